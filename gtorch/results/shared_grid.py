"""The default grid of λ for infections that are fitted side by side: one that spans the grid each would have alone."""

from collections.abc import Iterable

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.diagnostics import collect_diagnostics
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.null_model import GRID_SIZE, default_grid, fit_null
from gtorch.optim.path import keeps_a_term_at
from gtorch.regression.model import FittedRegression, Regression


def spanning_grid(grids: Iterable[Floats]) -> Floats:
    """Return the geometric grid from the largest λ of these grids to the smallest."""
    values = np.concatenate(list(grids))
    if not len(values):  # no infection has a positive test, so every fit fails at any λ
        return np.ones(1)
    if values.min() == 0:  # nothing is penalised
        return np.zeros(1)
    return np.geomspace(values.max(), values.min(), GRID_SIZE)


def grid_alone(regression: Regression) -> Floats:
    """Return the grid on which a regression would first be solved alone. It is empty if no test is positive."""
    if regression.is_all_negative:
        return np.empty(0)
    if not regression.settings.penalty_factors.any():
        return np.zeros(1)
    if regression.likelihood.design.sampled_batches:
        # The null fit depends on the Gibbs draws, and those are made near the path, so there is no shorter way.
        return grid_by_solving(regression)
    problem = with_adaptive_weights(regression.problem).in_basis()
    return default_grid(problem, fit_null(problem))


def grid_by_solving(regression: Regression) -> Floats:
    """Return the grid that a regression ends with alone. It solves a fresh copy, since sampling changes its state."""
    with collect_diagnostics():
        return Regression.build(regression.sample, regression.design, regression.settings).solve().path.lam


def may_extend_grid(fitted: FittedRegression, grid: Floats) -> bool:
    """Return whether a regression that was solved on the shared grid might, alone, have extended its `grid` upward.

    `solve_path` does that where another optimum beats the null model at the largest λ. Such an optimum shows on the
    shared path too, so this starts from the nearest fit at or below that λ, and sees whether any term stays selected.
    """
    if not grid.any() or fitted.likelihood.design.sampled_batches:
        return False
    return keeps_a_term_at(fitted.selection.problem, fitted.path, grid[0])
