"""A normal reading that is seen only on one side of a detection limit."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints


class CensoredNormal(Distribution):
    """With chance `present`, N(loc, scale²), lost at or beyond `limit`. Otherwise lost. A lost reading is infinity.

    `side` is +1 if readings above the limit are lost, and −1 if those below are.
    """

    arg_constraints: ClassVar = {}

    def __init__(self, loc: Tensor, scale: Tensor, limit: float, side: int, present: Tensor) -> None:
        self.normal = Normal(loc, scale, validate_args=False)
        self.limit, self.side, self.present = limit, side, present
        super().__init__(self.normal.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """A reading that rises as the signal falls counts cycles, so 0 is a code and never a strong positive."""
        return constraints.greater_than(0.0) if self.side > 0 else constraints.real

    def _lost(self, value: Tensor) -> Tensor:
        return value.isinf() | (self.side * (value - self.limit) >= 0)

    def log_prob(self, value: Tensor) -> Tensor:
        lost = self._lost(value)
        beyond = torch.special.log_ndtr(self.side * (self.normal.loc - self.limit) / self.normal.scale)
        unseen = torch.logaddexp((-self.present).log1p(), self.present.log() + beyond)
        return torch.where(
            lost, unseen, self.present.log() + self.normal.log_prob(torch.where(lost, self.limit, value))
        )

    def sample(self, sample_shape: torch.Size | list[int] | tuple[int, ...] = ()) -> Tensor:
        value = self.normal.sample(sample_shape)
        return torch.where(self._lost(value) | (torch.rand_like(value) >= self.present), math.inf, value)
