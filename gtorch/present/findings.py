"""The results of a regression as datasets, and the tables of them that a terminal, a notebook and the report show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from gtorch.present import tables
from gtorch.present.display import DisplayTable, Summary
from gtorch.present.glossary import Glossary
from gtorch.present.interval_table import interval_table
from gtorch.present.risks import adjusted_prevalence_table

# Each such term adds up to two figures to a report.
MAX_TERMS_PLOTTED = 3


@dataclass(frozen=True)
class Findings:
    """Everything that the summary of a regression shows. A list of datasets has one for each λ that is shown.

    Attributes
    ----------
    about
        The description of the data and of the fit's settings.
    path
        The penalised fits, by (lam, term).
    intervals
        Confidence intervals, by (method, term).
    parameters
        The protocol's estimated parameters, such as Se and Sp.
    tests
        Hypothesis tests, one dataset for each hypothesis.
    varied
        The sensitivity analysis: intervals under other assumed Se and Sp.
    warnings
        The text of the diagnostics.
    audits
        The coverage of intervals in data sets simulated from the fit.
    components
        The standard deviations of the random intercepts.
    associations
        The odds ratio between two infections that were fitted jointly.
    adjusted
        Covariate-adjusted prevalences.
    parts
        Each infection's findings, where infections were fitted separately.
    glossary
        What the terms and the methods mean.
    """

    about: Mapping[str, Any]
    path: xr.Dataset
    intervals: list[xr.Dataset]
    parameters: list[xr.Dataset]
    tests: list[xr.Dataset]
    varied: xr.Dataset | None
    warnings: list[str]
    audits: list[xr.Dataset]
    components: list[xr.Dataset]
    associations: list[xr.Dataset] = field(default_factory=list)
    adjusted: list[xr.Dataset] = field(default_factory=list)
    parts: Mapping[str, "Findings"] = field(default_factory=dict)
    glossary: Glossary = field(default_factory=Glossary)

    def tables_by_kind(self) -> dict[str, list[DisplayTable]]:
        """Return the tables under the name of the field that they show, in the order of a summary."""
        term_groups = self.about.get("groups", {})
        several_lams = len(self.parameters) > 1
        return {
            "intervals": [
                interval_table(intervals, self.path, term_groups, self.glossary) for intervals in self.intervals
            ],
            "associations": [tables.association_table(association) for association in self.associations],
            "adjusted": [adjusted_prevalence_table(prevalences) for prevalences in self.adjusted],
            "components": [tables.variance_component_table(components) for components in self.components],
            "parameters": [tables.parameter_table(estimates, name_lam=several_lams) for estimates in self.parameters],
            "tests": [tables.hypothesis_table(self.tests)] if self.tests else [],
            "audits": [tables.audit_table(audit) for audit in self.audits],
            "varied": [] if self.varied is None else [tables.sensitivity_analysis_table(self.varied)],
        }

    def summary(self) -> Summary:
        """Return the description of the fit, every table, and the warnings."""
        all_tables = [table for same_kind in self.tables_by_kind().values() for table in same_kind]
        return Summary(tables.facts(self.about, self.path), all_tables, self.warnings)


@dataclass(frozen=True)
class Background:
    """What a report shows beyond the summary.

    Attributes
    ----------
    across
        Intervals at every λ, by (method, lam, term), if they were computed.
    accounts
        A description of each inference method.
    settings
        What is needed to repeat the analysis, by label.
    effects
        The clusters' predicted random intercepts.
    prevalences
        The overall prevalence: by infection where infections were fitted separately, and otherwise under "".
    warnings
        The text of the diagnostics of the prevalences and the random intercepts.
    """

    across: xr.Dataset | None
    accounts: list[str]
    settings: dict[str, str]
    effects: xr.Dataset | None
    prevalences: Mapping[str, xr.Dataset | None]
    warnings: list[str]


def path_summary(about: Mapping[str, Any], path: xr.Dataset) -> Summary:
    """Return the summary of a fit before any λ has been chosen."""
    return Summary(tables.facts(about, path), [tables.path_table(path)], about["notes"])


def strongest_terms(intervals: xr.Dataset) -> list[str]:
    """Return the few covariates with the largest |estimate / standard error| by the first method, largest first."""
    slopes = intervals.isel(method=0, term=tables.slopes(intervals))
    z_scores = abs(slopes["estimate"] / slopes["sd"]).to_series().dropna()
    return z_scores.sort_values(ascending=False).index[:MAX_TERMS_PLOTTED].tolist()
