"""The contract of a penalty: its value, its KKT residual, its quadratic step and its selection event."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from gtorch.optim.rows import Rows

# Added to the diagonal, relative to the matrix's norm. It keeps duplicated columns solvable.
DAMPING = 1e-10
# An indefinite matrix gets a diagonal shift of its norm over 2^k, for the largest k below this that is enough.
MAX_HALVINGS = 16
# The shift that is found is multiplied by this, so that the shifted matrix is not close to singular.
SHIFT_MARGIN = 1.5


class NewtonStep(NamedTuple):
    """A proximal Newton step `(point, parameter)`, and the KKT residual `(point)` where it starts."""

    step: Tensor
    kkt_residual: Tensor


@dataclass(frozen=True)
class Quadratic(Rows):
    """The smooth part of the penalised objective, to second order about `theta`.

    Only the coordinates in the `working` set may move. `information` is H, minus the Hessian on them made
    positive definite, and is the identity elsewhere. `cholesky` is its factor. All lead with the point.
    """

    theta: Tensor
    gradient: Tensor
    information: Tensor
    cholesky: Tensor
    working: Tensor

    def linear_term(self) -> Tensor:
        """Return b, such that the expansion on the working set is bᵀθ − θᵀHθ/2 and a constant."""
        return (self.gradient + (self.information @ (self.theta * self.working)[..., None])[..., 0]) * self.working


@dataclass(frozen=True)
class Penalty(Rows, ABC):
    """A penalty of the form Σ_g l1_g · size(θ_g) + Σ_j l2_j · θ_j²/2, at one λ for each point.

    g runs over groups of coordinates. For the lasso each is one coordinate, and its size is |θ_j|. For the group lasso
    the size is ‖θ_g‖, and every member carries its group's `l1` and size, which count once in the sum.

    A subclass says what a group's size is, and how to maximise a quadratic less the penalty. That is enough for
    proximal Newton steps, paths, cross-validation and selective inference, if the penalty is convex. A non-convex one,
    such as SCAD, would also need its own selection event, since a line through the data could jump between optima.
    `selected` follows the sizes, so a penalty that zeroes coordinates within a group overrides it. Such a penalty must
    also be built without the orthonormal basis that `regression/problem.py` gives to each of the group lasso's groups.

    Any further field must be a tensor `(point, parameter)`. If it is a weight that grows with λ, override `times`. If
    the norm of a score is not measured as that of θ is, as in the sparse group lasso, override `entry_ratio`.

    Attributes
    ----------
    l1, l2
        `(point, parameter)`: the weights, λ included. A parameter whose `l1` is 0 is always in the model.
    free
        `(point, parameter)`: the coordinates that may move. The others stay where they start.
    """

    l1: Tensor
    l2: Tensor
    free: Tensor

    name: ClassVar[str]  # in summaries, reports and saved fits
    # Whether the size is |θ|, coordinate by coordinate. Soft thresholding (and so proximal Adam) and screening then
    # apply, and the selection event is a union of polyhedra that `selective.events.homotopy` finds exactly. For any
    # other penalty that event is found by bisection, from `maximise_quadratic` and `selected`.
    is_lasso: ClassVar[bool] = False

    @abstractmethod
    def sizes(self, values: Tensor) -> Tensor:
        """Return, for each coordinate, the size of its group."""

    @abstractmethod
    def value(self, theta: Tensor) -> Tensor:
        """Return the penalty at each point, `(point)`."""

    @abstractmethod
    def kkt_violation(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """Return how far the `smooth_gradient` is from a subgradient of Σ l1 · size(θ), at its worst: `(point)`."""

    @abstractmethod
    def maximise_quadratic(self, information: Tensor, linear_term: Tensor, start: Tensor, tolerance: float) -> Tensor:
        """Return the θ that maximises bᵀθ − θᵀHθ/2 − Σ l1 · size(θ), for a positive definite H that includes `l2`."""

    def selected(self, theta: Tensor) -> Tensor:
        """Return which parameters are in the model, `(point, parameter)`."""
        return (self.sizes(theta) != 0) | (self.l1 == 0)

    def entry_ratio(self, score: Tensor) -> Tensor:
        """Return each coordinate's score over what the penalty can hold at 0. It enters the model once that exceeds 1.

        So at λ = 1 it is the λ at which it would enter. It is 0 for an unpenalised coordinate.
        """
        return torch.where(self.l1 > 0, self.sizes(score) / self.l1, 0.0)

    def smooth_gradient(self, theta: Tensor, score: Tensor) -> Tensor:
        """Return the gradient of ℓ − Σ l2 · θ²/2 in the free coordinates."""
        return score.addcmul(self.l2, theta, value=-1).mul_(self.free)

    def would_enter(self, gradient: Tensor) -> Tensor:
        """Return which coordinates the `smooth_gradient` would move away from 0."""
        return self.entry_ratio(gradient) > 1

    def kkt_residual(self, theta: Tensor, score: Tensor) -> Tensor:
        """Return the largest violation of the Karush-Kuhn-Tucker conditions for an optimum, `(point)`."""
        return self.kkt_violation(theta, self.smooth_gradient(theta, score))

    def newton_step(self, theta: Tensor, score: Tensor, information: Tensor) -> NewtonStep:
        """Return the step to the maximum of the penalised second-order expansion about `theta`.

        Only the coordinates that are in the model, or whose `smooth_gradient` is large enough to enter it, may move.
        Override it if a guess at the answer saves work.
        """
        gradient = self.smooth_gradient(theta, score)
        working = (self.selected(theta) | self.would_enter(gradient)) & self.free
        quadratic = self.expansion(theta, gradient, information, working)
        target = self.maximise_quadratic(quadratic.information, quadratic.linear_term(), theta, tolerance=1e-12)
        return NewtonStep(torch.where(working, target - theta, 0.0), self.kkt_violation(theta, gradient))

    def expansion(self, theta: Tensor, gradient: Tensor, information: Tensor, working: Tensor) -> Quadratic:
        """Return the expansion of ℓ − Σ l2 · θ²/2 on the `working` coordinates, made concave."""
        indicator = working.double()
        matrices = (information * indicator.unsqueeze(1)).mul_(indicator.unsqueeze(2))
        diagonal = matrices.diagonal(0, 1, 2)
        diagonal.add_(self.l2.where(working, 1.0))
        norm = matrices.abs().sum(-1).amax(-1, keepdim=True).clamp_(min=1e-200)
        diagonal.add_(norm, alpha=DAMPING)
        cholesky, failed = torch.linalg.cholesky_ex(matrices)
        if failed.any():
            _shift_to_positive_definite(matrices, norm, failed.nonzero()[:, 0])
            cholesky = torch.linalg.cholesky_ex(matrices).L
        return Quadratic(theta, gradient, matrices, cholesky, working)

    def times(self, lam: Tensor) -> Self:
        """From the penalty at λ = 1, with one point, to the penalty at each of `lam` `(point)`."""
        return replace(self.repeated(len(lam)), l1=lam[:, None] * self.l1, l2=lam[:, None] * self.l2)

    def batch_key(self) -> Hashable:
        """Return a key that is equal among penalties whose points can be concatenated."""
        return type(self)


def identity_outside(matrices: Tensor, indicator: Tensor) -> Tensor:
    """Return each matrix on the coordinates where `indicator` is 1, and the identity where it is 0."""
    masked = matrices * (indicator[:, :, None] * indicator[:, None])
    masked.diagonal(dim1=1, dim2=2).add_(1.0 - indicator)
    return masked


def _shift_to_positive_definite(matrices: Tensor, norm: Tensor, points: Tensor) -> None:
    """Shift the diagonal of these points' matrices, in place, by about twice their most negative eigenvalue.

    ℓ is not concave, so far from an optimum the information may well be indefinite.
    """
    indefinite = matrices[points]
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    shift = norm[points, :, None]  # the norm is always enough
    n_halvings = MAX_HALVINGS // 2
    while n_halvings:  # bisect on the exponent
        smaller = shift / 2**n_halvings
        too_small = torch.linalg.cholesky_ex(indefinite.addcmul(smaller, identity)).info > 0
        shift = torch.where(too_small[:, None, None], shift, smaller)
        n_halvings //= 2
    matrices[points] = indefinite.addcmul(shift, identity, value=SHIFT_MARGIN)
