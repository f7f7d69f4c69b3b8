"""Proximal Newton steps on the observed likelihood, for a batch of problems at once.

Each row has its own line search, folded into the main loop: an iteration tries one point for every row, and a
row whose point was no better tries a shorter step next time.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gtorch.latent.likelihood import Likelihood
from gtorch.solvers.problem import Penalty, Rows, Solution, Status, polling_interval, tolerance
from gtorch.solvers.quadratic import newton_target

MAX_ITERATIONS = 200
FIRST_RADIUS = 8.0  # the most that one coefficient's step may move anyone's η
SETTLED_STEP = 1e-7
RUNAWAY_STEP = 1e-3
FLAT_ITERATIONS = 4
COSTLY = (
    2e8  # rough operations for one information matrix, past which the information is updated rather than recomputed
)


@dataclass(frozen=True)
class Search(Rows):
    """By row: its place in the batch, the share of the step to try, its radius, and iterations spent on flat ground."""

    place: Tensor
    share: Tensor
    radius: Tensor
    flat: Tensor


def is_costly(likelihood: Likelihood) -> bool:
    size, footprint = likelihood.n_parameters, sum(piece.batch.route.footprint for piece in likelihood.pieces)
    return likelihood.device.type == "cpu" and likelihood.n_rows * size**2 + 200 * footprint * size > COSTLY


def solution_at(likelihood: Likelihood, penalty: Penalty, theta: Tensor, information: bool = True) -> Solution:
    at = likelihood.evaluate(theta, information)
    status = torch.full_like(at.loglik, Status.NOT_CONVERGED, dtype=torch.int64)
    return Solution(theta, at.loglik, at.score, at.information, at.loglik - penalty.value(theta), status)


def repriced(solution: Solution, penalty: Penalty) -> Solution:
    """The same points as starts under another penalty."""
    status = torch.full_like(solution.status, Status.NOT_CONVERGED)
    return replace(solution, objective=solution.loglik - penalty.value(solution.theta), status=status)


def newton(likelihood: Likelihood, penalty: Penalty, start: Tensor | Solution, roughly: bool = False) -> Solution:
    """Climb from each start to a local maximum of ℓ − penalty. `roughly` is for points that will only be starts."""
    now = start if isinstance(start, Solution) else solution_at(likelihood, penalty, start)
    place, ones = torch.arange(len(now), device=likelihood.device), torch.ones_like(now.loglik)
    search, done = Search(place, ones, FIRST_RADIUS * ones, 0 * ones), now[place]
    limit, costly, every = tolerance(likelihood), is_costly(likelihood), polling_interval(likelihood.device)

    for iteration in range(1, MAX_ITERATIONS + 1):
        step = newton_target(now.theta, now.score, now.information, penalty) - now.theta
        length, kkt = step.abs().amax(-1), penalty.kkt(now.theta, now.score)
        # Toward infinity the slope vanishes but the steps do not.
        search = replace(search, flat=(search.flat + 1) * (kkt <= limit))
        finished = ((kkt <= limit) & (length <= SETTLED_STEP)) | (search.flat > FLAT_ITERATIONS)
        finished = finished | (length <= RUNAWAY_STEP) if roughly else finished
        verdict = torch.where(length > RUNAWAY_STEP, Status.DIVERGED, Status.OK)
        now = replace(now, status=torch.where(finished, verdict, now.status))
        finished = (now.status != Status.NOT_CONVERGED) | ~(search.share > 1e-12) | length.isnan()
        if iteration % every == 0 and finished.any():
            done.put(search.place, now)
            going = (~finished).nonzero()[:, 0]
            if not len(going):
                return done
            now, search, penalty = now[going], search[going], penalty[going]
            step, kkt, finished = step[going], kkt[going], finished[going]

        allowed = search.radius / (step.abs() * likelihood.reach).amax(-1)
        theta = now.theta + torch.minimum(search.share, allowed * search.share.clamp(max=1))[:, None] * step
        trial = solution_at(likelihood, penalty, theta, information=not costly)
        gain = trial.objective - now.objective
        promised = (now.score * (theta - now.theta)).sum(-1) + gain - (trial.loglik - now.loglik)
        rounding = 1e-13 * (now.objective.abs() + likelihood.n_people)
        better = (gain >= 1e-4 * promised - rounding) & trial.score.sum(-1).isfinite() & ~finished
        if costly:
            trial = _with_information(likelihood, penalty, now, trial, kkt)
        radius = torch.where(better & (allowed < 1) & (search.share >= 1), 2 * search.radius, search.radius)
        # Where the objective curves upward the shifted Newton step is too timid, so the next is doubled.
        timid = (gain > promised) & (promised > 1e-6)
        search = replace(search, share=torch.where(better, 1.0 + timid.double(), search.share / 3), radius=radius)
        now = trial if every == 1 and better.all() else trial.where(better, now)
    done.put(search.place, now)
    return done


def _with_information(
    likelihood: Likelihood, penalty: Penalty, now: Solution, trial: Solution, kkt: Tensor
) -> Solution:
    """Carry the information over by BFGS while that converges fast, and recompute it when it does not."""
    moved, change = (trial.theta - now.theta)[..., None], (now.score - trial.score)[..., None]
    expected = now.information @ moved
    curvature, assumed = change.mT @ moved, expected.mT @ moved
    if ((penalty.kkt(trial.theta, trial.score) > kkt / 3).any()) or (torch.minimum(curvature, assumed) <= 0).any():
        return solution_at(likelihood, penalty, trial.theta)
    return replace(
        trial, information=now.information + change @ change.mT / curvature - expected @ expected.mT / assumed
    )
