"""The adaptive lasso's weights."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.optim.null_model import fit_null
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.problem import Problem
from gtorch.optim.screening import MAX_WORKING_SET
from gtorch.optim.solution import Status
from gtorch.optim.solvers import SOLVERS

# A first estimate of exactly 0 would give an infinite weight.
LEAST_ESTIMATE = 1e-8


class FirstEstimate(NamedTuple):
    """The estimate `theta` behind adaptive weights, and the `ridge` that it needed. Both are `(1, parameter)`."""

    theta: Tensor
    ridge: Tensor


def with_adaptive_weights(problem: Problem) -> Problem:
    """Return the problem to solve. If it is adaptive, each term's L1 weight is divided by a first estimate's size."""
    if not problem.adaptive:
        return problem
    sizes = (first_estimate(problem).theta * problem.penalty_scale).abs().clamp(min=LEAST_ESTIMATE)
    weighted_penalty = replace(problem.penalty_at_lam_1, l1=problem.penalty_at_lam_1.l1 / sizes)
    return replace(problem, penalty_at_lam_1=weighted_penalty, adaptive=False)


def first_estimate(problem: Problem) -> FirstEstimate:
    """Return the maximum likelihood estimate or, with none, a ridge fit with precision 1 on the standardised terms."""
    if problem.likelihood.layout.size > MAX_WORKING_SET:
        raise GtorchError(f"Adaptive weights need a fit of all terms at once; the limit is {MAX_WORKING_SET:,}.")

    solve = SOLVERS[problem.solver].off_path
    start = fit_null(problem).theta[None]
    penalty = no_penalty(torch.ones_like(start, dtype=torch.bool))
    first_fit = solve(problem.likelihood, penalty, start)
    if first_fit.status[0] != Status.OK:
        penalty = replace(penalty, l2=(problem.penalty_at_lam_1.l1 > 0).double())
        first_fit = solve(problem.likelihood, penalty, start)
    return FirstEstimate(first_fit.theta, penalty.l2)
