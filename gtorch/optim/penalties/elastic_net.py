"""The lasso and the elastic net."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gtorch.optim.penalties.penalty import NewtonStep, Penalty, Quadratic, identity_outside

# After this many exchanges that left no fewer signs wrong, pivoting exchanges one at a time.
PATIENCE = 3.0


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Σ l1 · |θ| + Σ l2 · θ²/2. It is the lasso where `l2` is 0."""

    name: ClassVar[str] = "lasso"
    is_lasso: ClassVar[bool] = True

    def sizes(self, values: Tensor) -> Tensor:
        return values.abs()

    def selected(self, theta: Tensor) -> Tensor:
        return (theta != 0) | (self.l1 == 0)

    def would_enter(self, gradient: Tensor) -> Tensor:
        return gradient.abs() > self.l1

    def value(self, theta: Tensor) -> Tensor:
        size = theta.abs()
        return (self.l1.addcmul(self.l2, size, value=0.5) * size).sum(-1)

    def kkt_violation(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The conditions are gradient = l1 · sign(θ) where θ ≠ 0, and |gradient| ≤ l1 where θ = 0."""
        signs = theta.sign()
        distance = gradient.addcmul(self.l1, signs, value=-1).abs_()
        minus_one_where_zero = signs.abs_().sub_(1.0)
        return distance.addcmul_(self.l1, minus_one_where_zero).amax(-1).relu_()

    def maximise_quadratic(self, information: Tensor, linear_term: Tensor, start: Tensor, tolerance: float) -> Tensor:
        gradient = linear_term - (information @ start[..., None])[..., 0]
        everything = torch.ones_like(self.free)
        quadratic = Quadratic(start, gradient, information, torch.linalg.cholesky_ex(information).L, everything)
        return _block_pivoting(quadratic, self.l1, start.sign())

    def newton_step(self, theta: Tensor, score: Tensor, information: Tensor) -> NewtonStep:
        """The same step as `Penalty.newton_step`, in far fewer operations.

        Guess that each working coordinate is active, with the sign that it has or that its gradient asks for. The
        objective is then smooth, and its gradient is the violation of the KKT conditions. Near an optimum the guess is
        right, and the step is one linear solve.
        """
        gradient = self.smooth_gradient(theta, score)
        is_nonzero = theta.bool()
        working = (gradient.abs() > self.l1).logical_or_(is_nonzero).logical_or_(self.l1.logical_not())
        quadratic = self.expansion(theta, gradient, information, working.logical_and_(self.free))
        signs = theta.where(is_nonzero, gradient).sign_()
        penalty_slope = self.l1 * signs
        penalised_gradient = (gradient - penalty_slope).mul_(working)
        step = torch.cholesky_solve(penalised_gradient.unsqueeze(-1), quadratic.cholesky).squeeze(-1)

        wrong_sign = (theta + step).mul_(penalty_slope) < 0
        if wrong_sign.any():
            points = wrong_sign.any(-1).nonzero()[:, 0]
            next_guess = signs.mul_(working & ~wrong_sign).index_select(0, points)
            unsolved = quadratic.take(points)
            target = _block_pivoting(unsolved, self.l1.index_select(0, points), next_guess)
            step.index_copy_(0, points, target - unsolved.theta)
        return NewtonStep(step, penalised_gradient.abs_().amax(-1))


def no_penalty(free: Tensor) -> ElasticNet:
    """Return the penalty of a maximum likelihood fit in the `free` coordinates, `(point, parameter)`."""
    zeros = torch.zeros_like(free, dtype=torch.float64)
    return ElasticNet(l1=zeros, l2=zeros, free=free)


def soft_threshold(values: Tensor, threshold: Tensor) -> Tensor:
    """The lasso's proximal operator: sign(x) · max(|x| − threshold, 0)."""
    return values - values.clamp(-threshold, threshold)


def _block_pivoting(quadratic: Quadratic, l1: Tensor, signs: Tensor) -> Tensor:
    """Solve the lasso on a quadratic by block principal pivoting (Júdice and Pires).

    Given a guess at the signs, the KKT conditions are linear. Solve them, and exchange the guesses that prove wrong.
    When that stops making progress, exchange only the last wrong one, which cannot cycle.
    """
    information = quadratic.information
    working = quadratic.working
    linear_term = quadratic.linear_term()
    unpenalised = (l1 == 0) & working
    n_parameters = l1.shape[-1]
    fewest_wrong: Tensor | int = n_parameters + 1
    patience: Tensor | float = 0.0

    for _ in range(20 + 4 * n_parameters):
        active = (signs != 0) | unpenalised
        right_side = linear_term.addcmul(l1, signs, value=-1) * active
        target = torch.linalg.solve_ex(identity_outside(information, active.double()), right_side).result
        gradient = linear_term - (information @ target[..., None])[..., 0]
        should_leave = (target * signs).mul_(l1) < 0
        should_enter = gradient.abs() > l1 * (1 + 1e-12)
        wrong = torch.where(active, should_leave, should_enter)
        if not wrong.any():
            return torch.where(working, target, quadratic.theta)

        n_wrong = wrong.sum(-1, keepdim=True)
        patience = torch.where(n_wrong < fewest_wrong, PATIENCE, patience - 1)
        fewest_wrong = n_wrong.clamp(max=fewest_wrong)
        position = torch.arange(1, n_parameters + 1, device=l1.device)
        is_last_wrong = position == (wrong * position).amax(-1, keepdim=True)
        exchanged = wrong & ((patience > 0) | is_last_wrong)
        signs = torch.where(exchanged, gradient.sign() * ~active, signs)

    # Where the signs are still wrong, fall back on one proximal gradient step, which is short but always uphill.
    step_size = 1 / information.abs().sum(-1)
    gradient_step = soft_threshold(quadratic.theta + step_size * quadratic.gradient, step_size * l1)
    target = torch.where(wrong.any(-1, keepdim=True), gradient_step, target)
    return torch.where(working, target, quadratic.theta)
