"""Working sets: with many columns, solve on the few that matter, then check all the others."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.optim.batched import SolverTask, Steps
from gtorch.optim.problem import Penalty, Problem, Solution, Status

Posing = Callable[[MarginalLikelihood, Penalty, Tensor], SolverTask]

NARROW = 64  # up to this many parameters, all are worked on together
MAX_WORKING_SET = 3000
NEARLY = 0.9  # a column whose score is this close to its threshold is taken in at once


def is_narrow(problem: Problem) -> bool:
    """Whether all parameters are worked on together. Groups always are."""
    return problem.likelihood.n_parameters <= NARROW or problem.groups is not None


def widen(values: Tensor, kept: Tensor, size: int) -> Tensor:
    """Put `(lam, kept)` back among zeros, as `(lam, size)`."""
    return values.new_zeros(len(values), size).index_copy(1, kept, values)


def screened(
    pose: Posing, likelihood: MarginalLikelihood, penalty: Penalty, theta: Tensor, score: Tensor
) -> Steps[Solution]:
    """A solution that meets the KKT conditions on every column. It carries no information matrix."""
    working = ((theta != 0) | (penalty.l1 == 0)).any(0)
    while True:
        pull = torch.where(working, 0.0, (score.abs() / penalty.l1).amax(0))
        top = pull.topk(min(len(pull), max(NARROW // 2, int(working.sum()))))
        working[top.indices[top.values > NEARLY]] = True
        kept = working.nonzero()[:, 0]
        if len(kept) > MAX_WORKING_SET:
            raise GtorchError(f"Over {MAX_WORKING_SET:,} terms would be in the model at once. Use a larger λ.")
        found = yield pose(likelihood.restricted(kept), penalty[:, kept], theta[:, kept])
        theta = widen(found.theta, kept, len(working))
        at = likelihood.evaluate(theta)
        score = at.score * (found.status != Status.NOT_CONVERGED)[:, None]
        if not ((score.abs() > penalty.l1) & ~working).any():
            return replace(found, theta=theta, score=at.score, information=at.information)
