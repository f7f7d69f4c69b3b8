"""The lasso on a quadratic: the step inside each proximal Newton iteration."""

import torch
from torch import Tensor

from gtorch.solvers.problem import Penalty, polling_interval

DAMPING = 1e-10  # keeps duplicated columns solvable
RUNGS = 16  # shifts, each half of the last, among which one is sought that gives a positive definite matrix


def _masked(matrix: Tensor, kept: Tensor) -> Tensor:
    """The matrix on the kept coordinates, and the identity on the rest."""
    return torch.where(kept[:, :, None] & kept[:, None], matrix, torch.diag_embed((~kept).double()))


def positive_definite(matrix: Tensor) -> Tensor:
    """Each matrix, with about twice its most negative eigenvalue taken off the diagonal if it has one."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    size = matrix.abs().sum(-1).amax(-1)[:, None, None] + 1e-200
    matrix = matrix + DAMPING * size * identity

    def fails(shift: Tensor | float) -> Tensor:
        return (torch.linalg.cholesky_ex(matrix + shift * identity).info > 0)[:, None, None]

    indefinite = fails(0.0)
    if polling_interval(matrix.device) == 1 and not indefinite.any():
        return matrix
    shift, rungs = size, RUNGS
    while rungs := rungs // 2:
        shift = torch.where(fails(shift / 2**rungs), shift, shift / 2**rungs)
    return matrix + indefinite * 1.5 * shift * identity


def newton_target(theta: Tensor, score: Tensor, information: Tensor, penalty: Penalty) -> Tensor:
    """The optimum of the penalised second-order expansion, over the coordinates that are active or want to be.

    Block principal pivoting (Júdice and Pires): guess the signs, solve, and exchange the wrong guesses. When
    that stops making progress only one is exchanged at a time, which cannot cycle.
    """
    gradient, l1 = penalty.gradient(theta, score), penalty.l1
    always = (l1 == 0) & penalty.free
    working = ((theta != 0) | (gradient.abs() > l1) | always) & penalty.free
    hessian = positive_definite(_masked(information + torch.diag_embed(penalty.l2), working))
    start = theta * working
    pull = (gradient + (hessian @ start[..., None])[..., 0]) * working
    signs = torch.where(theta != 0, theta, gradient).sign() * working

    size, every = theta.shape[-1], polling_interval(theta.device)
    place = torch.arange(1, size + 1, device=theta.device)
    fewest = torch.full_like(signs[:, :1], size + 1)
    patience = torch.zeros_like(fewest)
    # A GPU gets a fixed number of exchanges; an unfinished one is still checked by the line search.
    for _ in range(20 + 4 * size if every == 1 else 8):
        active = (signs != 0) | always
        target = torch.linalg.solve_ex(_masked(hessian, active), (pull - l1 * signs) * active).result
        left = pull - (hessian @ target[..., None])[..., 0]
        wrong = torch.where(active, (target * signs < 0) & ~always, left.abs() > l1 * (1 + 1e-12))
        if every == 1 and not wrong.any():
            return torch.where(working, target, theta)
        count = wrong.sum(-1, keepdim=True)
        patience, fewest = torch.where(count < fewest, 3.0, patience - 1), torch.minimum(count, fewest)
        exchanged = wrong & ((patience > 0) | (place == (wrong * place).amax(-1, keepdim=True)))
        signs = torch.where(exchanged, left.sign() * ~active, signs)

    step = 1 / hessian.abs().sum(-1)
    cautious = soft_threshold(theta + step * gradient, step * l1)
    return torch.where(working, torch.where(wrong.any(-1, keepdim=True), cautious, target), theta)


def soft_threshold(values: Tensor, threshold: Tensor) -> Tensor:
    return values - values.clamp(-threshold, threshold)
