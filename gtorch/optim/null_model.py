"""The model with no penalised term, and the grid of λ that it suggests."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.batched import SolverTask, Steps
from gtorch.optim.problem import Penalty, Problem, Solution, Status
from gtorch.optim.proximal_newton import RUNAWAY_STEP, is_costly, solution_at
from gtorch.optim.screening import is_narrow

GRID_SIZE = 25
TRIAL_RISKS = np.array([1e-5, 1e-4, 1e-3, 0.005, 0.02, 0.05, 0.12, 0.3, 0.6, 0.9])


@dataclass(frozen=True)
class NullFit:
    """`theta` and `score` are `(parameter)`. Below `bound` the null model is not even a local optimum.

    `at` is the same point as a start, with its information if that is cheap.
    """

    theta: Tensor
    score: Tensor
    at: Solution
    bound: float


def level_points(likelihood: MarginalLikelihood, risks: Floats) -> Tensor:
    """θ with everyone at about the same risk, `(risk, parameter)`."""
    theta = likelihood.zeros(len(risks), likelihood.n_parameters)
    theta[:, 0] = to_tensor(likelihood.link.eta_of_risk(risks), likelihood.device) - likelihood.mean_offset
    theta[:, likelihood.n_columns :] = likelihood.start
    return theta


def best_level_point(likelihood: MarginalLikelihood) -> Tensor:
    trials = level_points(likelihood, TRIAL_RISKS)
    return trials[likelihood.evaluate(trials).loglik.argmax()]


def _heights(likelihood: MarginalLikelihood, trials: Tensor) -> Tensor:
    """ℓ at the trials, from the middle outward for as long as it does not fall. The others get −∞."""
    loglik, middle = likelihood.zeros(len(trials)) - torch.inf, len(trials) // 2
    for place, step in ((middle, 1), (middle - 1, -1)):
        while 0 <= place < len(trials):
            loglik[place] = likelihood.block_loglik(trials[place, None])[0]
            if loglik[place] < loglik.max() - 2:
                break
            place += step
    return loglik


def fit_null(problem: Problem, climb: bool = True) -> Steps[NullFit]:
    """If the null fit runs off to infinity, every score vanishes there; a finite point stands in for it.

    The protocol's parameters stay at their starts: often it takes the covariates to identify them. Without
    `climb`, a point at which everyone has one risk will do.
    """
    kept = (problem.l1 == 0).nonzero()[:, 0]
    likelihood = problem.likelihood.restricted(kept)
    trials = level_points(likelihood, TRIAL_RISKS)
    costly = is_costly(problem.likelihood) or likelihood.passes > 1
    loglik = _heights(likelihood, trials) if costly else likelihood.block_loglik(trials)
    free = torch.arange(len(kept), device=kept.device) < likelihood.n_columns
    theta = problem.likelihood.zeros(len(problem.l1))
    found = (
        (yield SolverTask(likelihood, Penalty.none(free[None]), trials[loglik.argmax()][None], roughly=RUNAWAY_STEP))
        if climb
        else None
    )
    sound = found is not None and found.status[0] == Status.OK
    theta[kept] = (
        found.theta[0] if found is not None and sound else trials[(loglik >= loglik.max() - 2).nonzero()[-1, 0]]
    )
    whole = problem.likelihood
    at = solution_at(
        whole, problem.penalty(theta.new_zeros(1)), theta[None], is_narrow(problem) and not is_costly(whole)
    )
    score = at.score[0]
    return NullFit(theta, score, at, float(torch.where(problem.l1 > 0, problem.sizes(score) / problem.l1, 0.0).max()))


def default_grid(problem: Problem, null: NullFit) -> Floats:
    """From where nothing is selected down to where λ is small beside the score's own noise.

    With many columns it stops before noise alone would select more of them than the data can carry. The ends
    are rounded to powers of √2, so that the grid, which inference takes as fixed, seldom moves with the results.
    """
    l1 = to_array(problem.l1)[: problem.likelihood.n_columns]
    spreads = torch.nn.functional.pad(problem.likelihood.score_spread(null.theta), (0, len(problem.l1) - len(l1)))
    sizes, counts = (to_array(problem.sizes(own))[: len(l1)][l1 > 0] for own in (spreads, torch.ones_like(spreads)))
    spread, noise = (sizes / counts).clip(min=1e-3), sizes.clip(min=1e-3) / l1[l1 > 0]
    tolerated = np.clip(np.median(spread) ** 2 / 2, 10, 100)
    depth = max(0.1, -ndtri(min(0.5, tolerated / (2 * len(noise)))))
    top, bottom = max(1.05 * null.bound, 4 * noise.max()), depth * np.quantile(noise, 0.1)
    return np.geomspace(2 ** (np.ceil(2 * np.log2(top)) / 2), 2 ** (np.round(2 * np.log2(bottom)) / 2), GRID_SIZE)
