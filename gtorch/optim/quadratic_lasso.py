"""The lasso on a quadratic: the step inside each proximal Newton iteration."""

from typing import Any

import torch
from torch import Tensor

from gtorch.optim.group_lasso import group_lasso
from gtorch.optim.problem import GroupPenalty, Penalty, polling_interval

DAMPING = 1e-10  # keeps duplicated columns solvable
RUNGS = 16  # shifts, each half of the last, among which one is sought that gives a positive definite matrix


def _masked(matrix: Tensor, kept: Tensor) -> Tensor:
    """The matrix on the coordinates at which `kept` is 1, and the identity where it is 0."""
    masked = matrix * (kept[:, :, None] * kept[:, None])
    masked.diagonal(dim1=1, dim2=2).add_(1.0 - kept)
    return masked


def _positive_definite(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix, less about twice its most negative eigenvalue on the diagonal if it has one; and its factor.

    It writes over the matrix given.
    """
    size, diagonal = matrix.abs().sum(-1).amax(-1, keepdim=True), matrix.diagonal(dim1=1, dim2=2)
    diagonal.add_(size.add_(1e-200), alpha=DAMPING)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    on_cpu = polling_interval(matrix.device) == 1
    if on_cpu and not failed.any():
        return matrix, factor
    rows: Tensor | slice = failed.nonzero()[:, 0] if on_cpu else slice(None)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    some, shift, rungs = matrix[rows], size[rows, :, None], RUNGS
    while rungs := rungs // 2:
        smaller = shift / 2**rungs
        fails = torch.linalg.cholesky_ex(some.addcmul(smaller, identity)).info > 0
        shift = torch.where(fails[:, None, None], shift, smaller)
    matrix[rows] = some.addcmul(shift * (failed[rows, None, None] > 0), identity, value=1.5)
    return matrix, torch.linalg.cholesky_ex(matrix).L


def newton_target(theta: Tensor, gradient: Tensor, information: Tensor, penalty: Penalty) -> Tensor:
    """The optimum of the penalised second-order expansion, over the coordinates that are active or want to be.

    `gradient` is the penalty's. The first guess is that every such coordinate is active, with the sign that it has
    or wants, and near an optimum that is right.
    """
    l1, zero = penalty.l1, penalty.sizes(theta) == 0
    working = (~zero | (penalty.sizes(gradient) > l1) | (l1 == 0)) & penalty.free
    kept = working.double()
    hessian = _masked(information, kept)
    hessian.diagonal(dim1=1, dim2=2).addcmul_(penalty.l2, kept)
    hessian, factor = _positive_definite(hessian)
    if isinstance(penalty, GroupPenalty):
        pull = (gradient + (hessian @ theta[..., None])[..., 0]) * kept
        return group_lasso(hessian, pull, l1, penalty.group[0], theta)
    signs = torch.where(zero, gradient, theta).sign_().mul_(kept)
    slope = gradient.addcmul(l1, signs, value=-1).mul_(kept)
    target = torch.cholesky_solve(slope.unsqueeze_(-1), factor).squeeze(-1).add(theta)
    wrong = (target * signs).mul_(l1) < 0
    if polling_interval(theta.device) > 1:
        return _pivoted(theta, gradient, hessian, l1, working, signs * ~wrong)
    if wrong.any():
        rows = wrong.any(-1).nonzero()[:, 0]
        some = (own.index_select(0, rows) for own in (theta, gradient, hessian, l1, working, signs.mul_(~wrong)))
        target.index_copy_(0, rows, _pivoted(*some))
    return target


def _pivoted(theta: Tensor, gradient: Tensor, hessian: Tensor, l1: Tensor, working: Tensor, signs: Tensor) -> Tensor:
    """Block principal pivoting (Júdice and Pires): guess the signs, solve, and exchange the wrong guesses.

    When that stops making progress only one is exchanged at a time, which cannot cycle.
    """
    always, size, every = (l1 == 0) & working, theta.shape[-1], polling_interval(theta.device)
    pull = (gradient + (hessian @ (theta * working)[..., None])[..., 0]) * working
    fewest: Any = size + 1
    patience: Any = 0.0
    # A GPU gets a fixed number of exchanges; an unfinished one is still checked by the line search.
    for _ in range(20 + 4 * size if every == 1 else 8):
        active = (signs != 0) | always
        target = torch.linalg.solve_ex(
            _masked(hessian, active.double()), pull.addcmul(l1, signs, value=-1) * active
        ).result
        left = pull - (hessian @ target[..., None])[..., 0]
        wrong = torch.where(active, (target * signs).mul_(l1) < 0, left.abs() > l1 * (1 + 1e-12))
        if every == 1 and not wrong.any():
            return torch.where(working, target, theta)
        count, place = wrong.sum(-1, keepdim=True), torch.arange(1, size + 1, device=theta.device)
        patience, fewest = torch.where(count < fewest, 3.0, patience - 1), count.clamp(max=fewest)
        exchanged = wrong & ((patience > 0) | (place == (wrong * place).amax(-1, keepdim=True)))
        signs = torch.where(exchanged, left.sign() * ~active, signs)

    step = 1 / hessian.abs().sum(-1)
    cautious = soft_threshold(theta + step * gradient, step * l1)
    return torch.where(working, torch.where(wrong.any(-1, keepdim=True), cautious, target), theta)


def soft_threshold(values: Tensor, threshold: Tensor) -> Tensor:
    return values - values.clamp(-threshold, threshold)
