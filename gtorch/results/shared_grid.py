"""The default grid of λ for infections that are fitted side by side: one that spans the grid each would have alone."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.diagnostics import collect_diagnostics
from gtorch.likelihood.numerics import to_tensor
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.batched import solve
from gtorch.optim.null_model import GRID_SIZE, default_grid, fit_null
from gtorch.optim.problem import Problem
from gtorch.optim.screening import needs_screening
from gtorch.optim.solution import Status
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
    if regression.n_positive_tests == 0:
        return np.empty(0)
    if not regression.settings.penalty_factors.any():
        return np.zeros(1)
    if regression.likelihood.design.sampled_batches:
        # The null fit depends on the Gibbs draws, and those are made near the path, so there is no shorter way.
        return grid_by_solving(regression)
    problem = _in_basis(with_adaptive_weights(regression.problem))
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
    largest_lam = grid[0]
    row = int(np.argmax(fitted.path.lam <= largest_lam))
    if fitted.path.status[row] != Status.OK:
        return False

    problem = fitted.selection.problem
    device = problem.likelihood.device
    start = to_tensor(fitted.path.theta[row], device)
    if problem.basis is not None:
        start = torch.linalg.solve(problem.basis, start)
        problem = _in_basis(problem)
    if needs_screening(problem):
        in_model = ((start != 0) | (problem.l1 == 0)).nonzero()[:, 0]
        start = start[in_model]
        problem = problem.restricted(in_model)
    solution = solve(problem.likelihood, problem.penalty(to_tensor(np.array([largest_lam]), device)), start[None])
    return bool(((solution.theta[0] != 0) & (problem.l1 > 0)).any())


def _in_basis(problem: Problem) -> Problem:
    """Return the problem in the coordinates in which its penalty is defined, as `solve_path` takes it."""
    if problem.basis is None:
        return problem
    return replace(problem, likelihood=problem.likelihood.in_basis(problem.basis), basis=None)
