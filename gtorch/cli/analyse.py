"""The commands that fit a regression, or use a saved one. Their docstrings are their help."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gtorch
from gtorch.cli import loading, parsing
from gtorch.cli.options import (
    Analysis,
    Assay,
    File,
    Joint,
    Level,
    Out,
    Penalty,
    Picking,
    Reading,
    Source,
    Terms,
    Text,
    option,
)
from gtorch.cli.output import check_outputs, diagnostics_last, for_terminal
from gtorch.cli.suggesting import suggesting
from gtorch.diagnostics import Diagnostic
from gtorch.errors import GtorchError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from gtorch.data.pooled import PooledData
    from gtorch.results.per_regression import PerRegression
    from gtorch.results.view import PathView

Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A file from `gtorch fit --save`.")]
Trace = Annotated[bool, option("Model", "Keep the solver's iterations in the file from --save.", name="--trace")]
SIMULATED = (
    "SIMULATED DATA: a made-up screening programme, with pools of 5 and retests. The true odds ratios are\n"
    "age 0.93, symptoms 2.5, new_partner 1.8 and contact 4. Every other is 1."
)


def fit(
    file: File,
    source: Source,
    assay: Assay,
    terms: Terms,
    penalty: Penalty,
    analysis: Analysis,
    joint: Joint = False,
    trace: Trace = False,
) -> None:
    """Select covariates by the lasso, and give odds ratios with intervals that allow for it."""
    from gtorch.cli.presenting import present

    if terms.covariates is not None and terms.formula is not None:
        raise GtorchError("Give --covariates or --formula, not both.")
    if trace and not analysis.save:
        raise GtorchError("--trace keeps the iterations in a saved fit, so give --save too.")
    _check_output_names(analysis, file, source.tests, source.detections)
    with diagnostics_last() as diagnostics, suggesting("fit", file, source, assay):
        # Parsed first, so that a slip in an option is reported before a large file is read.
        options = parsing.assay(assay) | parsing.penalty(penalty)
        cluster = parsing.names(terms.cluster)
        covariates = terms.formula or parsing.names(terms.covariates)
        data = loading.load(file, source)
        fitted = gtorch.fit(
            _with_diagnostics(data, diagnostics),
            covariates,
            offset=terms.offset,
            missing=terms.missing,
            seed=analysis.seed,
            cluster=cluster,
            cluster_correction=terms.cluster_correction,
            joint=joint,
            trace=trace,
            **options,
        )
        present(fitted, analysis, diagnostics)


def demo(analysis: Analysis) -> None:
    """Analyse a simulated screening programme."""
    from gtorch.cli.presenting import present

    _check_output_names(analysis)
    with diagnostics_last() as diagnostics:
        data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(), pool="pool", retest="retest")
        present(gtorch.fit(data, se=0.95, sp=0.98), analysis, diagnostics, remarks=(SIMULATED,))


def summary(saved: Saved, analysis: Analysis) -> None:
    """Print or report the results that were saved with a fit."""
    from gtorch.cli.presenting import present

    _check_output_names(analysis, saved)
    with diagnostics_last() as diagnostics:
        present(gtorch.load(saved), analysis, diagnostics)


def predict(
    saved: Saved,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="New people's covariates.")],
    reading: Reading,
    picking: Picking,
    person: Annotated[Text, option(None, "The person's id. By default, the row's number.", "COL")] = None,
    refit: Annotated[bool, option(None, "Give the refit's risks, with intervals.", name="--refit")] = False,
    level: Level = 0.95,
    out: Out = None,
) -> None:
    """Give new people's risks from a saved fit."""
    from gtorch.cli.presenting import picked_views
    from gtorch.data.layouts.individuals import individual_ids
    from gtorch.io.table import Table
    from gtorch.present.risks import prediction_table, risk_table
    from gtorch.results.multiplex import stores_of

    check_outputs((saved, file), (out,))
    with diagnostics_last():
        people = loading.table(file, reading)
        views = stores_of(gtorch.load(saved)).map(lambda store: picked_views(store, picking))
        risks = _refit_risks(views, people, level) if refit else _lasso_risks(views, people)
        if person:
            risks = risks.assign_coords(person=individual_ids(Table.of(people), person).to_numpy())
        if out:
            gtorch.write_table(risks, out)
        else:
            as_table: Callable[..., object] = prediction_table if refit else risk_table
            print(for_terminal(as_table(risks, "Person" if person else "Row")))


def _lasso_risks(views: "PerRegression[list[PathView]]", people: "pd.DataFrame") -> "xr.DataArray":
    from gtorch.cli.presenting import stack_by_lam
    from gtorch.results import predictions
    from gtorch.results.per_regression import join

    def risks_by_lam(picked: "list[PathView]") -> "xr.DataArray":
        return stack_by_lam([predictions.predict(view, people) for view in picked])

    return join(views.map(risks_by_lam))


def _refit_risks(views: "PerRegression[list[PathView]]", people: "pd.DataFrame", level: float) -> "xr.Dataset":
    from gtorch.results.predictions import predict_interval

    if views.is_side_by_side or len(views.first) > 1:
        raise GtorchError("--refit takes one infection, at one λ. Add --choose or --at.")
    return predict_interval(views.first[0], people, "naive", level)


def _with_diagnostics(data: "PooledData", diagnostics: list[Diagnostic]) -> "PooledData":
    """Return the data with everything that was said while the file was read, so that a saved fit keeps that too."""
    from gtorch.data.pooled import sample_of

    return gtorch.PooledData(replace(sample_of(data), diagnostics=tuple(diagnostics)))


def _check_output_names(analysis: Analysis, *inputs: Path | None) -> None:
    tables = (
        analysis.out,
        analysis.table,
        analysis.posterior,
        analysis.vary_out,
        analysis.audit_out,
        analysis.cluster_effects,
    )
    check_outputs(inputs, tables, others=(analysis.save,), report=analysis.report)
