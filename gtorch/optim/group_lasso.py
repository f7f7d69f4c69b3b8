"""The group lasso on a quadratic: the most of bᵀθ − θᵀHθ/2 − Σ w‖θ of a group‖, for a batch of problems.

At the optimum each group's θ is s·v, where v = b − Hθ is what is left of its score. Either s = 0 and ‖v‖ ≤ w, or
‖v‖ = w. Given the s, θ is one linear solve, and 1/‖v‖ is nearly linear in them: so Newton's method finds them quickly.
They minimise a convex function, which guards each step.
"""

import torch
from torch import Tensor

MAX_ITERATIONS = 60


def _solved(hessian: Tensor, pull: Tensor, penalised: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """θ, v, and the matrix K by which v falls as s rises. `scale` is s by coordinate."""
    scale = scale * penalised + (1 - penalised)
    matrix = hessian * scale[:, None]
    matrix.diagonal(dim1=1, dim2=2).add_(penalised)
    solved = torch.linalg.solve_ex(matrix, torch.cat([pull[..., None], hessian], -1)).result
    return solved[..., 0] * scale, solved[..., 0] * penalised, solved[..., 1:]


def group_lasso(
    hessian: Tensor, pull: Tensor, l1: Tensor, group: Tensor, start: Tensor, tolerance: float = 1e-12
) -> Tensor:
    """H is positive definite. `group` is `(parameter)`, and the others lead with the batch. `start` is a guess at θ."""
    member = torch.nn.functional.one_hot(group.unique(return_inverse=True)[1]).to(pull.dtype)
    weight, penalised = l1 @ member / member.sum(0), (l1 > 0).to(pull.dtype)
    bound, found = weight.clamp(min=1e-150), start.clone()
    scale = (start.square() @ member).sqrt() / bound * (weight > 0)
    place, before, base = torch.arange(len(pull), device=pull.device), torch.full_like(pull[:, 0], torch.inf), scale
    cautious = torch.zeros_like(scale)
    for _ in range(MAX_ITERATIONS):
        theta, left, falls = _solved(hessian, pull, penalised, scale @ member.T)
        value = (scale * weight.square()).sum(-1) - (pull * theta).sum(-1)
        worse = ~(value <= before + 1e-13 * (1 + value.abs()))[:, None]
        size = (left.square() @ member).sqrt()
        excess = (size / bound - 1) * (weight > 0)
        working = ((scale > 0) | (excess > 0)).to(pull.dtype)
        found[place] = torch.where(worse, found[place], theta)

        spread = left[..., None] * member * working[:, None]
        slopes, wanted = spread.mT @ falls @ spread, size.square() * excess * working
        diagonal = slopes.diagonal(dim1=1, dim2=2).add_(1 - working).mul_(1 + 1e-13).add_(1e-150)
        # A step that made things worse is replaced by ever shorter ones, each group on its own.
        cautious = torch.where(worse, cautious / 2, wanted / diagonal)
        base, before = torch.where(worse, base, scale), torch.where(worse[:, 0], before, value)
        scale = (base + torch.where(worse, cautious, torch.linalg.solve_ex(slopes, wanted).result)).clamp(min=0)
        going = (worse[:, 0] | ((excess * working).abs().amax(-1) > tolerance)).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(place):
            hessian, pull, penalised, weight, bound, scale, place, before, base, cautious = (
                own[going] for own in (hessian, pull, penalised, weight, bound, scale, place, before, base, cautious)
            )
    return found
