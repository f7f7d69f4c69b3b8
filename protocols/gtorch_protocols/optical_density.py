"""An immunoassay read as an optical density."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from gtorch import Protocol, Tests
from gtorch_protocols.censored import CENSORED_BELOW, CensoredNormal
from gtorch_protocols.options import number

# The default cutoff, in standard deviations above a negative specimen's mean. It trades false alarms against misses.
CUTOFF_SDS = 3


class OpticalDensity(Protocol):
    """Optical densities, censored at a detection limit. A pool reads the average of its members, plus noise.

    For a test of m members, of whom a share w are positive, the density is normal with

        mean     = (1 − w) · negative + w · positive,
        variance = ((1 − w) · negative_sd² + w · positive_sd²) / m + noise².

    Take the first four arguments from your own controls: they have no default. It has no schedule.

    Parameters
    ----------
    negative, negative_sd : float
        The mean and standard deviation of a negative specimen's density.
    positive, positive_sd : float
        Those of a positive specimen's.
    noise : float
        The standard deviation of the reader's error.
    limit : float
        The detection limit. A density at or below it is not detected.
    cutoff : float, optional
        A schedule acts on densities above this as positive. By default, negative + 3 · negative_sd.

    Examples
    --------
    >>> from gtorch_protocols import OpticalDensity
    >>> elisa = OpticalDensity(negative=0.1, negative_sd=0.05, positive=1.5, positive_sd=0.4)
    >>> round(elisa.cutoff, 2)
    0.25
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
        self.negative = number("negative", negative)
        self.positive = number("positive", positive, above=negative)
        self.negative_sd = number("negative_sd", negative_sd, above=0)
        self.positive_sd = number("positive_sd", positive_sd, above=0)
        self.noise = number("noise", noise, above=0)
        self.limit = number("limit", limit)
        self.cutoff = self.negative + CUTOFF_SDS * self.negative_sd if cutoff is None else number("cutoff", cutoff)

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        positive_share = positives / tests.size
        mean = self.negative + positive_share * (self.positive - self.negative)
        member_variance = positive_share * self.positive_sd**2 + (1 - positive_share) * self.negative_sd**2
        variance = member_variance / tests.size + self.noise**2
        return CensoredNormal(mean, variance.sqrt(), self.limit, side=CENSORED_BELOW, present=torch.ones_like(mean))

    def is_positive(self, result: Tensor) -> Tensor:
        return result.isfinite() & (result > self.cutoff)
