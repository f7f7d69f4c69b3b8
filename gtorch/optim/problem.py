"""What a solver is asked, and what it answers."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.stacked import StackedObjective


class Status(IntEnum):
    """How things went at one λ. From `NO_POSITIVES` on, the numbers are withheld."""

    OK = 0
    NOTHING_SELECTED = 1
    NO_POSITIVES = 2
    DIVERGED = 3
    NOT_CONVERGED = 4
    NOT_POSITIVE_DEFINITE = 5
    COLLINEAR = 6
    UNIDENTIFIED = 7
    MONTE_CARLO_ERROR = 8


@dataclass(frozen=True)
class Rows:
    """Tensors that share a first dimension: one row for each problem in a batch."""

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(values[rows] for values in self._values()))

    def take(self, rows: Tensor) -> Self:
        """As indexing by an integer tensor, which is several times slower."""
        return type(self)(*(values.index_select(0, rows) for values in self._values()))

    def copy(self) -> Self:
        return type(self)(*(values.clone() for values in self._values()))

    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[0]

    def _values(self) -> list[Tensor]:
        return list(vars(self).values())

    def put(self, rows: Any, other: Self) -> None:
        for mine, theirs in zip(self._values(), other._values(), strict=True):
            mine[rows] = theirs

    def where(self, keep: Tensor, other: Self) -> Self:
        """These rows where `keep`, and the other's elsewhere."""
        pairs = zip(self._values(), other._values(), strict=True)
        return type(self)(*(torch.where(keep.view(-1, *[1] * (mine.ndim - 1)), mine, theirs) for mine, theirs in pairs))

    @classmethod
    def stack(cls, parts: list[Self]) -> Self:
        return cls(*(torch.cat(values) for values in zip(*(part._values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Penalty(Rows):
    """Σ l1·|θ| + l2·θ²/2. Coordinates that are not `free` stay where they start. All are `(lam, parameter)`."""

    l1: Tensor
    l2: Tensor
    free: Tensor

    @classmethod
    def none(cls, free: Tensor) -> "Penalty":
        zeros = torch.zeros_like(free, dtype=torch.float64)
        return cls(zeros, zeros, free)

    def sizes(self, values: Tensor) -> Tensor:
        """For each coordinate, the size that `l1` is set against."""
        return values.abs()

    def value(self, theta: Tensor) -> Tensor:
        size = theta.abs()
        return (self.l1.addcmul(self.l2, size, value=0.5) * size).sum(-1)

    def gradient(self, theta: Tensor, score: Tensor) -> Tensor:
        """The slope of the objective's smooth part."""
        return score.addcmul(self.l2, theta, value=-1).mul_(self.free)

    def kkt(self, theta: Tensor, score: Tensor) -> Tensor:
        """The largest violation of the conditions for an optimum, `(lam)`."""
        return self.violation(theta, self.gradient(theta, score))

    def violation(self, theta: Tensor, gradient: Tensor) -> Tensor:
        signs = theta.sign()
        excess = gradient.addcmul(self.l1, signs, value=-1).abs_()
        return excess.addcmul_(self.l1, signs.abs_().sub_(1.0)).amax(-1).relu_()


@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """Σ l1·‖θ of a group‖ + l2·θ²/2. `group` numbers each coordinate's group, within which `l1` is the same."""

    group: Tensor

    def sizes(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add_(-1, self.group, values.square()).sqrt_().gather(-1, self.group)

    def value(self, theta: Tensor) -> Tensor:
        return ((self.l1 / self.sizes(theta).clamp_(min=1e-150) + self.l2 / 2) * theta.square()).sum(-1)

    def violation(self, theta: Tensor, gradient: Tensor) -> Tensor:
        size = self.sizes(theta)
        excess = self.sizes(gradient - self.l1 * theta / size.clamp(min=1e-150))
        return (excess - self.l1 * (size == 0)).amax(-1).relu_()


@dataclass(frozen=True)
class Groups:
    """Terms that enter together. θ = `mixing` @ φ, where each group's columns are orthonormal in φ.

    The penalty is on φ, so it is the spread of the group's part of η, however the group is coded.
    """

    group: Tensor
    mixing: Tensor


@dataclass(frozen=True)
class Solution(Rows):
    """Where a solver stopped. `information` may be approximate, or empty."""

    theta: Tensor
    loglik: Tensor
    score: Tensor
    information: Tensor
    objective: Tensor
    status: Tensor


@dataclass(frozen=True)
class Problem:
    """A likelihood, and each parameter's penalty `(parameter)` at λ = 1.

    `unit` takes a standardised coefficient to the scale on which it is penalised.
    """

    likelihood: MarginalLikelihood
    l1: Tensor
    l2: Tensor
    unit: Tensor
    solver: str
    adaptive: bool = False
    groups: Groups | None = None

    def penalty(self, lam: Tensor) -> Penalty:
        l1 = lam[:, None] * self.l1
        plain = (l1, lam[:, None] * self.l2, torch.ones_like(l1, dtype=torch.bool))
        return Penalty(*plain) if self.groups is None else GroupPenalty(*plain, self.groups.group.expand_as(l1))

    def sizes(self, values: Tensor) -> Tensor:
        """As a penalty's, for `(parameter)`."""
        return self.penalty(values.new_ones(1)).sizes(values[None])[0]

    def restricted(self, parameters: Tensor) -> "Problem":
        l1, l2, unit = self.l1[parameters], self.l2[parameters], self.unit[parameters]
        return replace(self, likelihood=self.likelihood.restricted(parameters), l1=l1, l2=l2, unit=unit)


def tolerance(likelihood: MarginalLikelihood | StackedObjective) -> float:
    """The KKT residual that counts as converged. The score is a sum over people, and so is its rounding."""
    return 1e-7 * max(1.0, likelihood.n_people / 2000)


def polling_interval(device: torch.device) -> int:
    """How many iterations pass between looks at the convergence flags. On a GPU each look stalls it."""
    return 1 if device.type == "cpu" else 4
