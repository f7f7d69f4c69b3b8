"""PCR read as a cycle threshold."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from gtorch import Protocol, Tests
from gtorch_protocols.censored import CENSORED_ABOVE, CensoredNormal
from gtorch_protocols.options import number

# A contaminated negative pool is modelled as amplifying late: this many cycles before the limit, with this sd.
CONTAMINATION_CYCLES_BEFORE_LIMIT = 2
CONTAMINATION_SD = 2.0


class CycleThreshold(Protocol):
    """Ct values, censored at a detection limit. Halving the share of positives adds one cycle.

    For a test with k positives among m members,

        Ct ~ N(mean + log2(m/k), sd²)    if k > 0,
        Ct ~ N(limit − 2, 2²)            if k = 0, with probability `contamination`.

    The other negative pools do not amplify. It has no schedule.

    Parameters
    ----------
    mean, sd : float
        The mean and standard deviation of Ct for a positive specimen that is tested alone. Take them from your own
        positives: they have no default.
    limit : float
        The detection limit. A Ct from here up is not detected, and a schedule acts on any lower one as positive.
    contamination : float
        The probability that a pool with no positive member amplifies.

    Examples
    --------
    >>> from gtorch_protocols import CycleThreshold, MasterPool
    >>> pcr = CycleThreshold(mean=30, sd=3)
    >>> gtorch.simulate(pcr, coef=[-3], n=100, schedule=MasterPool(5)).n_tests
    20
    """

    def __init__(self, mean: float, sd: float, limit: float = 40.0, contamination: float = 0.01) -> None:
        super().__init__()
        self.limit = number("limit", limit, above=0)
        self.mean = number("mean", mean, above=0, below=self.limit)
        self.sd = number("sd", sd, above=0)
        self.contamination = 0.0 if contamination == 0 else number("contamination", contamination, above=0, below=1)

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        any_positive = positives > 0
        ones = torch.ones_like(positives * tests.size)  # gives plain numbers the tests' dtype and device
        diluted_mean = self.mean + (tests.size / positives.clamp(min=1)).log2()
        return CensoredNormal(
            loc=torch.where(any_positive, diluted_mean, self.limit - CONTAMINATION_CYCLES_BEFORE_LIMIT),
            scale=torch.where(any_positive, self.sd * ones, CONTAMINATION_SD),
            limit=self.limit,
            side=CENSORED_ABOVE,
            present=torch.where(any_positive, ones, self.contamination),
        )

    def is_positive(self, result: Tensor) -> Tensor:
        return result < self.limit
