"""From the data and the options to solved regressions, each in a store with its diagnostics."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.by_infection import for_each
from gtorch.data import multiplex
from gtorch.data.pooled import PooledData, sample_of
from gtorch.data.sample import Sample
from gtorch.diagnostics import Diagnostic, as_attributes, collect_diagnostics, issue
from gtorch.likelihood.accuracy import of_infection
from gtorch.optim.recorder import Recorder, TraceRecorder
from gtorch.regression.cluster_checks import check_clusters
from gtorch.regression.fit import build_regression
from gtorch.regression.metadata import describe
from gtorch.regression.model import Regression
from gtorch.regression.options import FitOptions, lam_grid
from gtorch.regression.path import path_dataset
from gtorch.results.per_regression import PerRegression, one_regression, side_by_side
from gtorch.results.shared_grid import grid_alone, grid_by_solving, may_extend_grid, spanning_grid
from gtorch.results.store import ResultStore
from gtorch.results.tracing import store_trace


@dataclass(frozen=True)
class _Unsolved:
    """A regression that is ready to solve, and the diagnostics of reading its data and of building it.

    `options` are the user's. `infection` is empty unless several are fitted side by side.
    """

    regression: Regression
    diagnostics: list[Diagnostic]
    options: FitOptions
    infection: str = ""


def solve_regressions(data: PooledData, options: FitOptions) -> PerRegression[ResultStore]:
    """Fit one regression, or one for each infection, and issue the diagnostics that are new."""
    sample = sample_of(data)
    if sample.infections and not options.joint:
        stores = _solve_side_by_side(sample, options)
    else:
        with collect_diagnostics() as diagnostics:
            regression = build_regression(data, options)
        stores = one_regression(_solve(_Unsolved(regression, [*sample.diagnostics, *diagnostics], options)))

    def issue_new_diagnostics(store: ResultStore) -> None:
        issue(diagnostic for diagnostic in store.diagnostics if diagnostic not in sample.diagnostics)

    stores.map(issue_new_diagnostics)
    return stores


def _solve(unsolved: _Unsolved, shared_grid: Floats | None = None) -> ResultStore:
    """Solve the path. Its diagnostics are kept on it, and are not yet issued."""
    regression = unsolved.regression
    if shared_grid is not None:
        regression = replace(regression, settings=replace(regression.settings, lam=lam_grid(shared_grid)))
    with collect_diagnostics() as of_solving:
        fitted = regression.solve(TraceRecorder if unsolved.options.trace else Recorder)
        if shared_grid is not None:  # it is still a default grid, which is meant to begin with nothing selected
            fitted = replace(fitted, settings=replace(fitted.settings, lam=None))
        path = path_dataset(fitted)
        check_clusters(fitted)
    diagnostics = list(dict.fromkeys([*unsolved.diagnostics, *of_solving]))
    path.attrs.update(as_attributes(diagnostics))
    about = describe(fitted, [str(diagnostic) for diagnostic in diagnostics], unsolved.options, unsolved.infection)
    store = ResultStore(path, about, fitted.design.recipe, fitted)
    if unsolved.options.trace:
        store_trace(store)
    return store


def _solve_side_by_side(sample: Sample, options: FitOptions) -> PerRegression[ResultStore]:
    """Fit each infection alone, all on the same grid of λ."""
    unsolved = side_by_side(for_each(sample.infections, partial(_build_for_infection, sample, options)))
    if unsolved.first.regression.settings.lam is not None:
        return unsolved.map(_solve)

    grids = unsolved.map(lambda infection: grid_alone(infection.regression))
    shared_grid = spanning_grid(grids.values)
    stores = unsolved.map(partial(_solve, shared_grid=shared_grid))

    # Rarely, an infection's grid would have been extended upward. Only solving it alone tells how far.
    final_grids = []
    for infection, store, grid in zip(unsolved.values, stores.values, grids.values, strict=True):
        final_grids.append(grid_by_solving(infection.regression) if may_extend_grid(store.regression, grid) else grid)
    extended_grid = spanning_grid(final_grids)
    if np.array_equal(extended_grid, shared_grid):
        return stores
    return unsolved.map(partial(_solve, shared_grid=extended_grid))


def _build_for_infection(sample: Sample, options: FitOptions, infection: str) -> _Unsolved:
    with collect_diagnostics() as diagnostics:
        multiplex.warn_of_shared_retests(sample)
        data = PooledData(multiplex.only(sample, infection))
        se = of_infection(options.se, infection, sample.infections)
        sp = of_infection(options.sp, infection, sample.infections)
        regression = build_regression(data, replace(options, se=se, sp=sp))
    return _Unsolved(regression, [*sample.diagnostics, *diagnostics], options, infection)
