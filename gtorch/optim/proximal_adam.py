"""EM, with proximal Adam steps for the penalised M-step."""

from dataclasses import replace

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.optim.problem import Penalty, Solution, Status, tolerance
from gtorch.optim.proximal_newton import RUNAWAY_STEP, repriced, solution_at
from gtorch.optim.quadratic_lasso import newton_target, soft_threshold

LEARNING_RATE = 0.25
MOMENTUM, MEMORY = 0.8, 0.99
# With this much momentum, steps up to 18 / curvature are stable.
STEP_CAP = 5.0
STEPS_PER_E_STEP = 5
E_STEPS_PER_ROUND = 25
MAX_ROUNDS = 200


class ProximalAdam:
    """Adam's state. The soft threshold takes the same per-coordinate step as the gradient, so zeros are exact."""

    def __init__(self, theta: Tensor) -> None:
        self.mean, self.square, self.count = torch.zeros_like(theta), torch.zeros_like(theta), 0

    def step(self, theta: Tensor, gradient: Tensor, l1: Tensor, curvature: Tensor) -> Tensor:
        """Near the optimum gradients vanish and Adam's own steps would not, so `curvature` caps them."""
        self.count += 1
        self.mean = self.mean.lerp(gradient, 1 - MOMENTUM)
        self.square = self.square.lerp(gradient.square(), 1 - MEMORY)
        spread = (self.square / (1 - MEMORY**self.count)).sqrt()
        size = 1 / torch.maximum(spread / LEARNING_RATE, curvature / min(self.count, STEP_CAP))
        return soft_threshold(theta + size * self.mean / (1 - MOMENTUM**self.count), size * l1)


def _em_step(
    likelihood: MarginalLikelihood,
    penalty: Penalty,
    theta: Tensor,
    adam: ProximalAdam,
    curvature: Tensor,
    n_steps: int,
    shared: bool = False,
) -> Tensor:
    """With `shared`, all rows start at one point."""
    split, anchor, points = likelihood.n_columns, theta, theta[:1] if shared else theta
    means = likelihood.e_step(points)
    # The protocol's parameters climb a quadratic with Q's slope, which at the E-step is the observed score.
    slope = likelihood.evaluate(points).score[:, split:] if theta.shape[1] > split else theta[:, split:]
    for _ in range(n_steps):
        rest = slope - (curvature * (theta - anchor))[:, split:]
        score = torch.cat([likelihood.complete_score(theta[:, :split], means), rest], -1)
        theta = adam.step(theta, penalty.gradient(theta, score), penalty.l1, curvature + penalty.l2)
    return theta


def _curvature(likelihood: MarginalLikelihood, at: Solution) -> Tensor:
    """A bound on Q's curvature along each coordinate, `(lam, parameter)`."""
    bound = likelihood.complete_information(at.theta).abs().sum(-1)
    if likelihood.n_parameters > likelihood.n_columns:
        bound[:, likelihood.n_columns :] = at.information[:, likelihood.n_columns :].abs().sum(-1)
    return bound + 1e-8


def warm_up(likelihood: MarginalLikelihood, penalty: Penalty, start: Solution) -> Tensor:
    """One short EM step from a start that all rows share."""
    curvature = _curvature(likelihood, start[:1])
    return _em_step(likelihood, penalty, start.theta, ProximalAdam(start.theta), curvature, 3, shared=True)


def adam(likelihood: MarginalLikelihood, penalty: Penalty, start: Tensor | Solution) -> Solution:
    """EM all the way. The information is used only to judge convergence, between rounds."""
    now = repriced(start, penalty) if isinstance(start, Solution) else solution_at(likelihood, penalty, start)
    place = torch.arange(len(now), device=likelihood.device)
    done, state = now[place], ProximalAdam(now.theta)
    for _ in range(MAX_ROUNDS):
        length = (
            (newton_target(now.theta, penalty.gradient(now.theta, now.score), now.information, penalty) - now.theta)
            .abs()
            .amax(-1)
        )
        finished = penalty.kkt(now.theta, now.score) <= tolerance(likelihood)
        verdict = torch.where(length > RUNAWAY_STEP, Status.DIVERGED, Status.OK)
        done.put(place, replace(now, status=torch.where(finished, verdict, now.status)))
        going = (~finished & now.objective.isfinite()).nonzero()[:, 0]
        if not len(going):
            break
        now, penalty, place = now[going], penalty[going], place[going]
        state.mean, state.square = state.mean[going], state.square[going]
        theta, curvature = now.theta, _curvature(likelihood, now)
        for _ in range(E_STEPS_PER_ROUND):
            theta = _em_step(likelihood, penalty, theta, state, curvature, STEPS_PER_E_STEP)
        now = solution_at(likelihood, penalty, theta)
    return done
