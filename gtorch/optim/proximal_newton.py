"""Proximal Newton steps on the observed likelihood, for a batch of problems at once.

Each row has its own line search, folded into the main loop: an iteration tries one point for every row, and a
row whose point was no better tries a shorter step next time.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim.problem import Penalty, Solution, Status, polling_interval, tolerance
from gtorch.optim.quadratic_lasso import newton_target

MAX_ITERATIONS = 200
FIRST_RADIUS = 8.0  # the most that one coefficient's step may move anyone's η
SETTLED_STEP = 1e-7
RUNAWAY_STEP = 1e-3
FLAT_ITERATIONS = 4
LEAST_START = 0.05
COSTLY = (
    2e8  # rough operations for one information matrix, past which the information is updated rather than recomputed
)


def is_costly(likelihood: MarginalLikelihood | StackedObjective) -> bool:
    if isinstance(likelihood, StackedObjective):
        return False
    size, footprint = likelihood.n_parameters, likelihood.footprint
    work = likelihood.passes * (likelihood.n_rows * size**2 + 200 * footprint * size)
    return likelihood.device.type == "cpu" and work > COSTLY


def solution_at(
    likelihood: MarginalLikelihood | StackedObjective, penalty: Penalty, theta: Tensor, information: bool = True
) -> Solution:
    at = likelihood.evaluate(theta, information)
    status = torch.full_like(at.loglik, Status.NOT_CONVERGED, dtype=torch.int64)
    return Solution(theta, at.loglik, at.score, at.information, at.loglik - penalty.value(theta), status)


def repriced(solution: Solution, penalty: Penalty) -> Solution:
    """The same points as starts under another penalty."""
    status = torch.full_like(solution.status, Status.NOT_CONVERGED)
    return replace(solution, objective=solution.loglik - penalty.value(solution.theta), status=status)


def newton(
    likelihood: MarginalLikelihood | StackedObjective, penalty: Penalty, start: Tensor | Solution, roughly: float = 0.0
) -> Solution:
    """Climb from each start to a local maximum of ℓ − penalty. With `roughly`, a step that short ends it."""
    if likelihood.groupings:
        start = _off_zero(start, penalty, len(likelihood.groupings))
    if not likelihood.in_closed_form:
        return _climb(likelihood, penalty, start, roughly)
    with torch.inference_mode():  # it spares each of many small operations autograd's bookkeeping
        found = _climb(likelihood, penalty, start, roughly)
    return found.copy()


def _off_zero(start: Tensor | Solution, penalty: Penalty, count: int) -> Tensor | Solution:
    """ℓ is always level where a random intercept's sd is 0, so a start there could never leave."""
    theta = start.theta.clone() if isinstance(start, Solution) else start.clone()
    stuck = (theta[:, -count:].abs() < LEAST_START) & penalty.free[:, -count:]
    theta[:, -count:].masked_fill_(stuck, 2 * LEAST_START)
    return theta if stuck.any() else start


def _first(likelihood: MarginalLikelihood | StackedObjective, penalty: Penalty, theta: Tensor) -> Solution:
    """Where the routes make the information costly, that of the statuses stands in until it proves too far off."""
    if isinstance(likelihood, StackedObjective) or not (is_costly(likelihood) and likelihood.footprint):
        return solution_at(likelihood, penalty, theta)
    if likelihood.model.records.panel:
        return replace(solution_at(likelihood, penalty, theta, False), information=likelihood.score_products(theta))
    if len(likelihood.start):
        return solution_at(likelihood, penalty, theta)
    return replace(solution_at(likelihood, penalty, theta, False), information=likelihood.complete_information(theta))


def _climb(
    likelihood: MarginalLikelihood | StackedObjective, penalty: Penalty, start: Tensor | Solution, roughly: float
) -> Solution:
    now = start if isinstance(start, Solution) else _first(likelihood, penalty, start)
    # By row: its place in the batch, the share of the step to try, its radius, and iterations spent on flat ground.
    place, share = torch.arange(len(now), device=likelihood.device), torch.ones_like(now.loglik)
    radius, flat, done = FIRST_RADIUS * share, torch.zeros_like(share), list[tuple[Tensor, Solution]]()
    limit, costly, every = tolerance(likelihood), is_costly(likelihood), polling_interval(likelihood.device)
    rounding = 1e-13 * (now.objective.abs() + likelihood.n_people) + likelihood.noise

    for iteration in range(1, MAX_ITERATIONS + 1):
        gradient = penalty.gradient(now.theta, now.score)
        step = newton_target(now.theta, gradient, now.information, penalty) - now.theta
        size, kkt = step.abs(), penalty.violation(now.theta, gradient)
        length, level = size.amax(-1), kkt <= limit
        flat = flat.add_(1.0).mul_(level)  # toward infinity the slope vanishes but the steps do not
        settled = length <= roughly if roughly else level & (length <= SETTLED_STEP)
        settled |= flat > FLAT_ITERATIONS
        finished = settled | ~(share > 1e-12) | length.isnan()
        if every > 1 or (polled := bool(finished.any())):
            verdict = (length > max(RUNAWAY_STEP, roughly)) * int(Status.DIVERGED)
            now = replace(now, status=torch.where(settled, verdict, now.status))
            finished |= now.status != Status.NOT_CONVERGED
        if polled if every == 1 else iteration % every == 0:
            going = (~finished).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(now):
                done.append((place, now))
                now, penalty, likelihood = now.take(going), penalty.take(going), likelihood.take(going)
                place, share, radius, flat, rounding, step, size, kkt, finished = (
                    own.index_select(0, going)
                    for own in (place, share, radius, flat, rounding, step, size, kkt, finished)
                )

        allowed = radius / size.mul_(likelihood.reach).amax(-1)
        step *= torch.minimum(share, allowed * share.clamp(max=1))[:, None]
        trial = solution_at(likelihood, penalty, now.theta + step, information=not costly)
        gain = trial.objective - now.objective
        promised = (now.score * step).sum(-1).add_(gain).sub_(trial.loglik - now.loglik)
        better = (gain + rounding >= 1e-4 * promised) & (trial.score.sum(-1).abs_() < torch.inf) & ~finished
        if costly:
            trial = _with_information(likelihood, penalty, now, trial, kkt)
        radius = radius.addcmul(radius, better & (allowed < 1) & (share >= 1))
        # Where the objective curves upward the shifted Newton step is too timid, so the next is doubled.
        onward = ((gain > promised) & (promised > 1e-6)).double().add_(1.0)
        if every == 1 and better.all():
            now, share = trial, onward
        else:
            now, share = trial.where(better, now), torch.where(better, onward, share / 3)
    return _in_order([*done, (place, now)])


def _in_order(states: list[tuple[Tensor, Solution]]) -> Solution:
    """Each row's last state. The first of `states` holds all rows, and each later one some of them."""
    (_, found), *later = states
    if later:
        latest, first = torch.arange(len(found), device=found.theta.device), len(found)
        for place, _ in later:
            latest[place] = torch.arange(first, first := first + len(place), device=latest.device)
        found = Solution.stack([own for _, own in states]).take(latest)
    return found


def _with_information(
    likelihood: MarginalLikelihood | StackedObjective, penalty: Penalty, now: Solution, trial: Solution, kkt: Tensor
) -> Solution:
    """Carry the information over by BFGS while that converges fast, and recompute it when it does not."""
    if isinstance(likelihood, MarginalLikelihood) and likelihood.footprint and not len(likelihood.start):
        # The statuses' own information is cheap, so only the rest need be learnt.
        before, after = likelihood.complete_information(torch.cat([now.theta, trial.theta])).chunk(2)
        now = replace(now, information=now.information + after - before)
    moved, change = (trial.theta - now.theta)[..., None], (now.score - trial.score)[..., None]
    expected = now.information @ moved
    curvature, assumed = change.mT @ moved, expected.mT @ moved
    # Two infections' information costs from three to a dozen scores, so it is worth a few poor steps.
    progress = 0.8 if isinstance(likelihood, MarginalLikelihood) and likelihood.model.records.panel else 3
    if ((penalty.kkt(trial.theta, trial.score) > kkt / progress).any()) or (
        torch.minimum(curvature, assumed) <= 0
    ).any():
        return solution_at(likelihood, penalty, trial.theta)
    return replace(
        trial, information=now.information + change @ change.mT / curvature - expected @ expected.mT / assumed
    )
