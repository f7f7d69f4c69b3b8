"""Working sets: with many columns, solve on the few that matter, and then check the KKT conditions on the rest."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import Problem
from gtorch.optim.recorder import NO_RECORDER, Recorder
from gtorch.optim.solution import Solution, Status
from gtorch.optim.solvers import Solver

# Up to this many parameters, screening would save less than it costs.
MAX_UNSCREENED = 64
# The solver holds a dense information matrix of this order for each λ.
MAX_WORKING_SET = 3000
# A column whose score is this close to its threshold is taken in at once, which usually saves a round.
NEARLY_ACTIVE = 0.9
# A working set starts near its optimum and its information is not kept, so BFGS repays its extra steps much sooner than
# in other fits: from this many parameters, and this many operations for one information matrix.
MIN_PARAMETERS_FOR_UPDATES = 16
MIN_OPERATIONS_FOR_UPDATES = 1.5e6


def needs_screening(problem: Problem) -> bool:
    return problem.likelihood.layout.size > MAX_UNSCREENED and problem.penalty_at_lam_1.is_lasso


def with_zeros_elsewhere(values: Tensor, parameters: Tensor, n_parameters: int) -> Tensor:
    """From `(point, some parameters)` to `(point, parameter)`."""
    return values.new_zeros(len(values), n_parameters).index_copy(1, parameters, values)


def solve_screened(
    solver: Solver,
    likelihood: Likelihood,
    penalty: Penalty,
    theta: Tensor,
    score: Tensor,
    recorder: Recorder = NO_RECORDER,
) -> Solution:
    """Return a solution that meets the KKT conditions on every column. It carries no information matrix.

    `theta` is the start, and `score` is what the first working set is chosen by.
    """
    n_parameters = likelihood.layout.size
    working = penalty.selected(theta).any(0)
    while True:
        score_over_threshold = torch.where(working, 0.0, (score.abs() / penalty.l1).amax(0))
        most_new_columns = max(MAX_UNSCREENED // 2, int(working.sum()))  # the set at most doubles
        strongest = score_over_threshold.topk(min(n_parameters, most_new_columns))
        working[strongest.indices[strongest.values > NEARLY_ACTIVE]] = True
        parameters = working.nonzero()[:, 0]
        if len(parameters) > MAX_WORKING_SET:
            raise GtorchError(f"Over {MAX_WORKING_SET:,} terms would be in the model at once. Use a larger λ.")

        solution = _solve_working_set(
            solver,
            likelihood.restricted(parameters),
            penalty[:, parameters],
            theta[:, parameters],
            recorder=recorder.restricted(parameters),
        )
        theta = with_zeros_elsewhere(solution.theta, parameters, n_parameters)
        evaluation = likelihood.evaluate(theta)
        score = evaluation.score * (solution.status != Status.NOT_CONVERGED)[:, None]
        should_enter = (score.abs() > penalty.l1) & ~working
        if not should_enter.any():
            return replace(solution, theta=theta, score=evaluation.score, information=evaluation.information)


def _solve_working_set(
    solver: Solver, likelihood: Likelihood, penalty: Penalty, theta: Tensor, recorder: Recorder
) -> Solution:
    """Solve on these columns. Where the information is most of a step's work, it is computed once and then updated."""
    n_parameters = likelihood.layout.size
    operations = likelihood.design.n_rows * n_parameters**2
    is_large = n_parameters >= MIN_PARAMETERS_FOR_UPDATES and operations > MIN_OPERATIONS_FOR_UPDATES
    if not is_large or not likelihood.in_closed_form or likelihood.design.footprint:
        return solver(likelihood, penalty, theta, recorder=recorder)

    likelihood = copy.copy(likelihood)
    likelihood.costly_operations = MIN_OPERATIONS_FOR_UPDATES
    start: Tensor | Solution = theta
    if (theta == theta[:1]).all():  # a wave of λ shares its start, so one evaluation serves them all
        start = Solution.at(likelihood, penalty[:1], theta[:1]).repeated(len(theta)).as_start_for(penalty)
    return solver(likelihood, penalty, start, recorder=recorder)
