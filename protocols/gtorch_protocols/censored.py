"""A normal reading that is seen only on one side of a detection limit."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

# The values of `CensoredNormal.side`.
CENSORED_ABOVE = +1
CENSORED_BELOW = -1


class CensoredNormal(Distribution):
    """A normal reading that is censored at a detection limit, and may have no signal at all.

    With probability π = `present` there is a signal, X ~ N(loc, scale²). It is censored at or beyond `limit`: above
    it if `side` is +1, and below it if `side` is −1. A reading that is censored or has no signal is infinity. So

        density(x)      = π · φ((x − loc) / scale) / scale,
        P(not detected) = 1 − π + π · Φ(side · (loc − limit) / scale).
    """

    arg_constraints: ClassVar = {}

    def __init__(self, loc: Tensor, scale: Tensor, limit: float, side: int, present: Tensor) -> None:
        self.normal = Normal(loc, scale, validate_args=False)
        self.limit = limit
        self.side = side
        self.present = present
        super().__init__(self.normal.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """The possible readings. One that is censored above counts cycles, so 0 is a code, never a strong positive."""
        return constraints.greater_than(0.0) if self.side > 0 else constraints.real

    def log_prob(self, value: Tensor) -> Tensor:
        log_censored = torch.special.log_ndtr(self.side * (self.normal.loc - self.limit) / self.normal.scale)
        log_not_detected = torch.logaddexp((-self.present).log1p(), self.present.log() + log_censored)

        censored = self._is_censored(value)
        finite_value = torch.where(censored, self.limit, value)  # infinity would make the gradient NaN
        log_density = self.present.log() + self.normal.log_prob(finite_value)
        return torch.where(censored, log_not_detected, log_density)

    def sample(self, sample_shape: torch.Size | list[int] | tuple[int, ...] = ()) -> Tensor:
        signal = self.normal.sample(sample_shape)
        absent = torch.rand_like(signal) >= self.present
        return torch.where(self._is_censored(signal) | absent, math.inf, signal)

    def _is_censored(self, value: Tensor) -> Tensor:
        return value.isinf() | (self.side * (value - self.limit) >= 0)
