"""A sensitivity analysis: the same intervals over a grid of assumed Se and Sp."""

from collections.abc import Callable
from dataclasses import asdict
from itertools import product

import numpy as np
import xarray as xr

from gtorch.diagnostics import collect_diagnostics, issue
from gtorch.errors import GtorchError
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.progress import progress
from gtorch.regression.diagnostics import EXPLANATIONS, explain
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import AccuracyGrid
from gtorch.regression.uninformative import UNINFORMATIVE

# Statuses and cautions are said once for the whole grid. Replacing a column of Se or Sp is what was asked for.
# An uninformative interval would be named again at every point.
SILENCED_CODES = frozenset({*EXPLANATIONS, UNINFORMATIVE, "accuracy_column_replaced"})


def sensitivity_dataset(
    regression: FittedRegression, grid: AccuracyGrid, intervals_of: Callable[[FittedRegression], xr.Dataset]
) -> xr.Dataset:
    """Fit again at each point of the grid, and return the intervals with the new dimensions `se`, `sp` or both."""
    axes = {name: values for name, values in asdict(grid).items() if values}
    if not axes:
        raise GtorchError("Give values of se, of sp, or of both to vary.")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]

    datasets = []
    with progress("Varying Se and Sp", len(points)) as advance, collect_diagnostics() as diagnostics:
        solvers = (regression.with_accuracy(point.get("se"), point.get("sp")).solve for point in points)
        for varied_regression in run_in_batches(solvers, batch_size(regression.likelihood)):
            intervals = intervals_of(varied_regression)
            # A λ that a rule chose may differ from point to point, so it becomes a variable.
            datasets.append(intervals if "lam" in intervals.dims else intervals.reset_coords("lam"))
            advance(1)
    analysis = _stack_on_grid(datasets, axes)

    issue(diagnostic for diagnostic in diagnostics if diagnostic.code not in SILENCED_CODES)
    for code in sorted(_statuses_and_cautions(analysis) - {"ok", "nothing_selected"}):
        explain(code, "For some values of Se and Sp", terms="some term")
    return analysis


def _stack_on_grid(datasets: list[xr.Dataset], axes: dict[str, list[float]]) -> xr.Dataset:
    """Join the grid's datasets, which are listed with the last axis changing fastest."""
    first = datasets[0]
    grid_shape = [len(values) for values in axes.values()]
    variables = {}
    for name, variable in first.data_vars.items():
        stacked = np.stack([dataset[name].values for dataset in datasets])
        variables[name] = ((*axes, *variable.dims), stacked.reshape(*grid_shape, *variable.shape))
    return xr.Dataset(variables, {**axes, **first.coords}, first.attrs)


def _statuses_and_cautions(analysis: xr.Dataset) -> set[str]:
    cells = [*analysis["status"].values.ravel(), *analysis["caution"].values.ravel()]
    return set(" ".join(cells).split())
