"""An immunoassay read as an optical density."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from gtorch import Protocol, Tests
from gtorch_protocols.censored import CensoredNormal
from gtorch_protocols.options import number


class OpticalDensity(Protocol):
    """Optical densities, censored at a detection limit. A pool reads the average of its members, plus noise.

    A negative specimen is N(negative, negative_sd²) and a positive one N(positive, positive_sd²); the reader
    adds N(0, noise²). A density at or below `limit` is not detected. Schedules act on densities above
    `cutoff`. Take the first four from your own controls: they have no default.
    """

    def __init__(
        self,
        negative: float,
        negative_sd: float,
        positive: float,
        positive_sd: float,
        noise: float = 0.01,
        limit: float = 0.0,
        cutoff: float | None = None,
    ) -> None:
        super().__init__()
        self.negative, self.positive = number("negative", negative), number("positive", positive, negative)
        self.negative_sd, self.positive_sd = (
            number("negative_sd", negative_sd, 0),
            number("positive_sd", positive_sd, 0),
        )
        self.noise, self.limit = number("noise", noise, 0), number("limit", limit)
        self.cutoff = self.negative + 3 * self.negative_sd if cutoff is None else number("cutoff", cutoff)

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        share = positives / tests.size
        loc = self.negative + share * (self.positive - self.negative)
        variance = (share * self.positive_sd**2 + (1 - share) * self.negative_sd**2) / tests.size + self.noise**2
        return CensoredNormal(loc, variance.sqrt(), self.limit, -1, torch.ones_like(loc))

    def is_positive(self, result: Tensor) -> Tensor:
        return result.isfinite() & (result > self.cutoff)
