"""PCR read as a cycle threshold."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from gtorch import Protocol, Tests
from gtorch_protocols.censored import CensoredNormal
from gtorch_protocols.options import number


class CycleThreshold(Protocol):
    """Ct values, censored at a detection limit. Halving the share of positives adds one cycle.

    With k positives among m members, Ct is N(mean + log2(m/k), sd²). With none, a share `contamination` of
    tests read N(limit − 2, 2²) and the rest do not amplify. A Ct from `limit` up is not detected.
    Take `mean` and `sd` from your own positives tested alone: they have no default.
    """

    def __init__(self, mean: float, sd: float, limit: float = 40.0, contamination: float = 0.01) -> None:
        super().__init__()
        self.limit = number("limit", limit, 0)
        self.mean, self.sd = number("mean", mean, 0, self.limit), number("sd", sd, 0)
        self.contamination = 0.0 if contamination == 0 else number("contamination", contamination, 0, 1)

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        infected, one = positives > 0, torch.ones_like(positives * tests.size)
        loc = torch.where(infected, self.mean + (tests.size / positives.clamp(min=1)).log2(), self.limit - 2)
        scale, present = (torch.where(infected, self.sd * one, 2.0), torch.where(infected, one, self.contamination))
        return CensoredNormal(loc, scale, self.limit, +1, present)

    def is_positive(self, result: Tensor) -> Tensor:
        return result < self.limit
