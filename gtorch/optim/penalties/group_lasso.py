"""The group lasso, by which a factor's or a spline's terms enter and leave together."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from gtorch.optim.penalties.penalty import Penalty

MAX_ITERATIONS = 60
ROUNDING = 1e-13  # relative
TINY = 1e-150  # stands for 0 in a denominator; its square is still a number


@dataclass(frozen=True)
class GroupLasso(Penalty):
    """Σ over groups l1 · ‖θ of the group‖ + Σ l2 · θ²/2.

    `group` `(point, parameter)` numbers each coordinate's group. It is the same at every point, and `l1` is the same
    within a group.
    """

    group: Tensor

    name = "group lasso"

    def sizes(self, values: Tensor) -> Tensor:
        sums_of_squares = torch.zeros_like(values).scatter_add_(-1, self.group, values.square())
        return sums_of_squares.sqrt_().gather(-1, self.group)

    def value(self, theta: Tensor) -> Tensor:
        # ‖θ‖ = Σ θ²/‖θ‖, which can be summed coordinate by coordinate.
        return ((self.l1 / self.sizes(theta).clamp_(min=TINY) + self.l2 / 2) * theta.square()).sum(-1)

    def kkt_violation(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The conditions are gradient = l1 · θ/‖θ‖ in a group that is selected, and ‖gradient‖ ≤ l1 in the others."""
        norm = self.sizes(theta)
        distance = self.sizes(gradient - self.l1 * theta / norm.clamp(min=TINY))
        return (distance - self.l1 * (norm == 0)).amax(-1).relu_()

    def maximise_quadratic(self, information: Tensor, linear_term: Tensor, start: Tensor, tolerance: float) -> Tensor:
        return group_lasso(information, linear_term, self.l1, self.group[0], start, tolerance)

    def batch_key(self) -> Hashable:
        return type(self), tuple(self.group[0].tolist())


def group_lasso(
    information: Tensor, linear_term: Tensor, l1: Tensor, group: Tensor, start: Tensor, tolerance: float = 1e-12
) -> Tensor:
    """Return the θ that maximises bᵀθ − θᵀHθ/2 − Σ w‖θ of a group‖, for a batch of problems.

    At the optimum each group's θ is s·v, where v = b − Hθ is its gradient and s ≥ 0 is a multiplier. Either s = 0 and
    ‖v‖ ≤ w, or ‖v‖ = w. Given the multipliers θ is one linear solve, and 1/‖v‖ is nearly linear in them, so Newton's
    method finds them quickly. They minimise the convex function Σ s w² − bᵀθ, which guards each step.

    H is positive definite. `group` is `(parameter)`, and the others lead with the point. `start` is a guess at θ.
    """
    membership = torch.nn.functional.one_hot(group.unique(return_inverse=True)[1]).to(linear_term.dtype)
    weight = l1 @ membership / membership.sum(0)  # w, by group
    is_penalised = (l1 > 0).to(linear_term.dtype)
    multipliers = (start.square() @ membership).sqrt() / weight.clamp(min=TINY) * (weight > 0)

    solution = start.clone()
    unfinished = torch.arange(len(start), device=start.device)
    best_multipliers = multipliers
    best_dual = torch.full_like(linear_term[:, 0], torch.inf)
    fallback_step = torch.zeros_like(multipliers)
    for _ in range(MAX_ITERATIONS):
        theta, gradient, sensitivity = _given_multipliers(
            information, linear_term, is_penalised, multipliers @ membership.T
        )
        dual = (multipliers * weight.square()).sum(-1) - (linear_term * theta).sum(-1)
        got_worse = ~(dual <= best_dual + ROUNDING * (1 + dual.abs()))[:, None]
        solution[unfinished] = torch.where(got_worse, solution[unfinished], theta)

        gradient_norm = (gradient.square() @ membership).sqrt()
        excess = (gradient_norm / weight.clamp(min=TINY) - 1) * (weight > 0)
        working = ((multipliers > 0) | (excess > 0)).to(linear_term.dtype)

        # At the solution a working group's gradient v has the norm of its weight w. Newton's method is applied to
        # 1/‖v‖ = 1/w, which is nearly linear in the multipliers. Times ‖v‖³, its equations are
        #     jacobian · step = ‖v‖² (‖v‖/w − 1).
        gradient_by_group = gradient[..., None] * membership * working[:, None]
        jacobian = gradient_by_group.mT @ sensitivity @ gradient_by_group
        right_side = gradient_norm.square() * excess * working
        diagonal = jacobian.diagonal(dim1=1, dim2=2)  # a view, through which the next two lines change the matrix
        diagonal.add_(1 - working)  # the other groups get the equation step = 0
        diagonal.mul_(1 + ROUNDING).add_(TINY)  # so that it is never exactly singular
        newton_step = torch.linalg.solve_ex(jacobian, right_side).result

        # A step that made things worse is replaced by ever shorter ones, each group on its own.
        fallback_step = torch.where(got_worse, fallback_step / 2, right_side / diagonal)
        best_multipliers = torch.where(got_worse, best_multipliers, multipliers)
        best_dual = torch.where(got_worse[:, 0], best_dual, dual)
        multipliers = (best_multipliers + torch.where(got_worse, fallback_step, newton_step)).clamp(min=0)

        going_on = (got_worse[:, 0] | ((excess * working).abs().amax(-1) > tolerance)).nonzero()[:, 0]
        if not len(going_on):
            break
        if len(going_on) < len(unfinished):
            unfinished = unfinished[going_on]
            information = information[going_on]
            linear_term = linear_term[going_on]
            is_penalised = is_penalised[going_on]
            weight = weight[going_on]
            multipliers = multipliers[going_on]
            best_multipliers = best_multipliers[going_on]
            best_dual = best_dual[going_on]
            fallback_step = fallback_step[going_on]
    return solution


def _given_multipliers(
    information: Tensor, linear_term: Tensor, is_penalised: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve (I + H diag(s)) v = b, where `multipliers` gives s by coordinate.

    Return θ, the gradient v, and the matrix (I + H diag(s))⁻¹H by which v falls as s rises. An unpenalised coordinate
    has no gradient, and its unknown is θ itself.
    """
    scale = multipliers * is_penalised + (1 - is_penalised)
    matrix = information * scale[:, None]
    matrix.diagonal(dim1=1, dim2=2).add_(is_penalised)
    solved = torch.linalg.solve_ex(matrix, torch.cat([linear_term[..., None], information], -1)).result
    unknowns = solved[..., 0]
    return unknowns * scale, unknowns * is_penalised, solved[..., 1:]
