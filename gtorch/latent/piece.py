"""A batch of blocks with its people's covariates."""

from dataclasses import dataclass

from torch import Tensor

from gtorch.latent.batch import Batch
from gtorch.latent.numerics import LEAST_RISK


@dataclass(frozen=True)
class Piece:
    """`x` is `(column, person)`. `count` says how many people alike each stands for, and `weight` is by block."""

    batch: Batch
    x: Tensor
    offset: Tensor | None
    count: Tensor | None = None
    weight: Tensor | None = None

    def eta(self, coefficients: Tensor) -> Tensor:
        eta = coefficients @ self.x
        return eta if self.offset is None else eta + self.offset

    def counted(self, values: Tensor) -> Tensor:
        return values if self.count is None else values * self.count

    def each(self, values: Tensor) -> Tensor:
        return values if self.count is None else values / self.count

    def weighted(self, values: Tensor) -> Tensor:
        """`(..., person)` times each person's block's weight."""
        return values if self.weight is None else values * self.batch.spread(self.weight.expand(1, *self.batch.shape))

    def units(self, log_negative: Tensor) -> Tensor:
        """From each person's log(1 − risk) to each unit's."""
        return self.batch.total(self.counted(log_negative)).clamp(max=-LEAST_RISK)
