"""Gathering the results that a table, a summary or a plot shows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.by_infection import attributed
from gtorch.diagnostics import Diagnostic, collect_diagnostics, from_attributes
from gtorch.errors import GtorchError, device_memory_errors
from gtorch.names import INTERCEPT
from gtorch.present.display import Summary
from gtorch.present.findings import Findings, path_summary
from gtorch.present.multiplex import together
from gtorch.present.terms import term_frame
from gtorch.regression.request import AccuracyGrid, IntervalOptions, PathPosition
from gtorch.results.glossary import glossary_of, levels_by_factor, merged, method_notes
from gtorch.results.per_regression import PerRegression
from gtorch.results.store import ResultStore
from gtorch.results.view import INFER_NOTE, PathView


@dataclass(frozen=True)
class ShownIntervals:
    """Intervals at one λ, by (method, term), and the diagnostics to show beside them."""

    intervals: xr.Dataset
    diagnostics: list[Diagnostic]


@dataclass(frozen=True)
class Extras:
    """What a summary is asked to show beyond the intervals.

    Attributes
    ----------
    accuracy_grid
        The values of Se and Sp for a sensitivity analysis, which is by the first method.
    hypotheses
        For each test, the terms that are zero under it.
    adjustments
        For each covariate-adjusted prevalence, the column and its values.
    """

    accuracy_grid: AccuracyGrid | None = None
    hypotheses: Sequence[Sequence[str] | None] = ()
    adjustments: Sequence[tuple[str, Sequence[Any] | None]] = ()


NO_EXTRAS = Extras()
SCORE_NOTE = "With no method named, infer() and --out give {}'s numbers, not these."


@device_memory_errors()
def shown_intervals(view: PathView, request: IntervalOptions, for_file: bool = False) -> ShownIntervals:
    """Return the intervals to display at one λ, or to write to a file. No diagnostic is issued."""
    differs_from_summary = for_file and view.summary_differs_from_infer(request)
    if view.is_unselected and not request.methods:
        request = request.using("naive")
    request = view.request_for_file(request) if for_file else view.request_for_display(request)
    with collect_diagnostics() as diagnostics:
        intervals = view.infer(request)

    contrasts = {} if request.contrasts else _contrasts_of_finite_levels(intervals, view.store.recipe.sources)
    if contrasts:
        with collect_diagnostics(), suppress(GtorchError):
            of_contrasts = view.infer(replace(request, contrasts=contrasts))
            intervals = xr.concat(
                [intervals, of_contrasts], "term", data_vars="minimal", coords="minimal", compat="override"
            )

    intervals = intervals.assign_attrs(unselected=int(view.is_unselected))
    if differs_from_summary:
        intervals.attrs["note"] = INFER_NOTE.format(request.methods[0])
    if view.store.about.get("firth"):
        intervals.attrs["firth"] = 1
    # A column that is labelled "naive" needs no warning to say that it is.
    worth_showing = [diagnostic for diagnostic in diagnostics if diagnostic.code != "ignores_selection"]
    return ShownIntervals(intervals, worth_showing)


def _contrasts_of_finite_levels(
    intervals: xr.Dataset, terms_by_covariate: Mapping[str, list[str]]
) -> dict[str, dict[str, float]]:
    """Return contrasts among a factor's other levels, if its reference level is separated.

    With no positives at the reference level, say, every comparison with it is infinite. Those among the others are not.
    """
    estimates = dict(zip(intervals["term"].values, intervals["estimate"].values[0], strict=True))
    intercept = estimates.get(INTERCEPT, 0)
    contrasts: dict[str, dict[str, float]] = {}
    if not np.isinf(intercept):
        return contrasts
    for terms in terms_by_covariate.values():
        finite_levels = [term for term in terms if estimates.get(term) == -intercept]
        for term in finite_levels[1:]:
            baseline = finite_levels[0]
            baseline_level = baseline.rpartition("[T.")[2].removesuffix("]")
            contrasts[f"{term} against {baseline_level}"] = {term: 1.0, baseline: -1.0}
    return contrasts


@device_memory_errors()
def diagnostics_at(view: PathView) -> list[Diagnostic]:
    """Return the diagnostics of the data, of the fit, and of the intervals that a summary shows at one λ."""
    try:
        of_intervals = shown_intervals(view, IntervalOptions()).diagnostics
    except GtorchError:
        if view.store.regression_if_any is not None:
            raise
        of_intervals = []  # they were not saved
    return list(dict.fromkeys([*view.store.diagnostics, *of_intervals]))


@device_memory_errors()
def gather(views: Sequence[PathView], request: IntervalOptions, extras: Extras = NO_EXTRAS) -> Findings:
    """Return what a summary shows of one regression, at one λ for each view. The `extras` are at the first."""
    first_view = views[0]
    store = first_view.store
    shown = [shown_intervals(view, request) for view in views]

    parameters = []
    components = []
    associations = []
    varied = None
    with collect_diagnostics() as other_diagnostics:
        if store.about["estimated"]:
            parameters = [view.protocol_parameters(request.level) for view in views]
        if store.recipe.random:
            components = [view.variance_components(request.level) for view in views]
        if store.recipe.infections:
            associations = [view.association(request.level) for view in views]
        tests = [first_view.test(terms, request.covariance) for terms in extras.hypotheses]
        for column, values in extras.adjustments:
            first_view.adjusted(column, values, request.level)  # it is read back below, with any from earlier
        if extras.accuracy_grid:
            leading_method = shown[0].intervals["method"].values[0]
            for_terms = replace(request, methods=(leading_method,), contrasts=None)
            varied = first_view.vary_accuracy(for_terms, extras.accuracy_grid)

    diagnostics = store.diagnostics
    for at_one_lam in shown:
        diagnostics += at_one_lam.diagnostics
    diagnostics += other_diagnostics
    audits = []
    adjusted = []
    for view in views:
        adjusted += view.stored_adjustments()
        audit = view.largest_stored_audit()
        if audit is not None:
            audits.append(audit)
            diagnostics += from_attributes(audit.attrs)
    for prevalences in adjusted:
        diagnostics += from_attributes(prevalences.attrs)
    note = ""
    if first_view.summary_differs_from_infer(request):
        note = SCORE_NOTE.format(*first_view.methods_to_infer(request))

    return Findings(
        about=store.about,
        path=store.path,
        intervals=[at_one_lam.intervals for at_one_lam in shown],
        parameters=parameters,
        tests=tests,
        varied=varied,
        warnings=list(dict.fromkeys(str(diagnostic) for diagnostic in diagnostics)),
        audits=audits,
        components=components,
        associations=associations,
        adjusted=adjusted,
        glossary=glossary_of(store.recipe, shown[0].intervals, of_contrasts=bool(request.contrasts), note=note),
    )


def merge_findings(findings: PerRegression[Findings]) -> Findings:
    """Return every regression's findings as one set of tables."""
    if not findings.is_side_by_side:
        return findings.first
    by_infection = findings.by_infection()
    warnings = attributed({infection: part.warnings for infection, part in by_infection.items()})
    glossary = merged({infection: part.glossary for infection, part in by_infection.items()})
    return replace(together(by_infection, warnings), glossary=glossary)


def intervals_for_table(view: PathView, request: IntervalOptions) -> xr.Dataset:
    """Return the intervals that were asked for, or by default those of the method that a summary leads with."""
    if not request.methods:
        request = request.using("naive" if view.is_unselected else view.request_for_display(request).methods[0])
    return view.infer(request)


def as_frame(intervals: xr.Dataset, store: ResultStore) -> pd.DataFrame:
    """Return intervals as a data frame, with the reference level of each factor's term."""
    targets_full_model = {name: method.full_model for name, method in method_notes(intervals).items()}
    return term_frame(intervals, levels_by_factor(store.recipe), targets_full_model)


def fit_summary(store: ResultStore) -> Summary:
    """Return the summary of the path. If that is one unpenalised fit, its intervals come first."""
    of_path = path_summary(store.about, store.path)
    if not store.path["lam"].values.any():
        with suppress(GtorchError):  # a loaded fit may not hold them
            of_intervals = gather([PathView(store, PathPosition(0))], IntervalOptions()).summary()
            return replace(of_intervals, tables=[*of_intervals.tables, *of_path.tables])
    return of_path
