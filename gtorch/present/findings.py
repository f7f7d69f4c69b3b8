"""What an analysis found, as datasets, and the tables that the terminal, a notebook and the report all show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from gtorch.names import are_intercepts
from gtorch.present import tables
from gtorch.present.model import Summary, Table
from gtorch.present.risks import adjusted_table

MAX_TERMS_PLOTTED = 3


@dataclass(frozen=True)
class Findings:
    """`intervals` and `parameters` have a dataset for each λ that is shown. `varied` is a sensitivity analysis."""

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
    parts: Mapping[str, "Findings"] = field(default_factory=dict)  # each infection's, where they stand side by side

    def by_kind(self) -> dict[str, list[Table]]:
        """By kind, in the order in which they are shown."""
        title = "Estimated test parameters" + " at λ = {:.4g}" * (len(self.parameters) > 1)
        return {
            "intervals": [
                tables.interval_table(own, self.path, self.about.get("groups", {})) for own in self.intervals
            ],
            "associations": [tables.association_table(own) for own in self.associations],
            "adjusted": [adjusted_table(own) for own in self.adjusted],
            "components": [tables.spread_table(own) for own in self.components],
            "parameters": [
                tables.estimate_table(title.format(float(own["lam"])), own, "parameter") for own in self.parameters
            ],
            "tests": [tables.test_table(self.tests)] if self.tests else [],
            "audits": [tables.audit_table(own) for own in self.audits],
            "varied": [] if self.varied is None else [tables.accuracy_table(self.varied)],
        }

    def summary(self) -> Summary:
        shown = [table for kind in self.by_kind().values() for table in kind]
        return Summary(tables.facts(self.about, self.path), shown, self.warnings)


@dataclass(frozen=True)
class Background:
    """What a report adds. `across` has the intervals across λ, and `accounts` describe the methods."""

    across: xr.Dataset | None
    accounts: list[str]
    settings: dict[str, str]
    effects: xr.Dataset | None
    prevalences: Mapping[str, xr.Dataset | None]  # by infection, where those stand side by side


def path_summary(about: Mapping[str, Any], path: xr.Dataset) -> Summary:
    return Summary(tables.facts(about, path), [tables.path_table(path)], about["notes"])


def strongest(intervals: xr.Dataset) -> list[str]:
    """The few terms that get plots of their own."""
    z = abs(intervals["estimate"] / intervals["sd"]).isel(method=0).to_series().dropna()
    return [term for term in z.sort_values(ascending=False).index if not are_intercepts([term])[0]][:MAX_TERMS_PLOTTED]
