"""A test that misses more as positives are diluted."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from gtorch import GtorchError, Protocol, Tests
from gtorch_protocols.options import flag, number


class Dilution(Protocol):
    """Sensitivity falls with the share of a pool that is positive.

    With k positives among m members, P(positive) is Se · (k/m)^exponent; with none it is 1 − Sp.
    With `estimate`, the exponent is fitted, starting from the value given.
    """

    def __init__(self, exponent: float = 0.05, estimate: bool = False, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        self.estimate, self.exponent = flag("estimate", estimate), number("exponent", exponent)
        if exponent < 0 or (estimate and exponent == 0):
            raise GtorchError(f"exponent must be at least 0, and above 0 to be estimated; got {exponent!r}.")
        if self.estimate:
            # The square keeps it from going negative, and leaves "no dilution" an ordinary point to reach.
            self.root = torch.nn.Parameter(torch.tensor(math.sqrt(exponent), dtype=torch.float64, device="cpu"))

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        exponent = self.root.square() if self.estimate else self.exponent
        detected = tests.sensitivity * (positives.clamp(min=1) / tests.size) ** exponent
        return Bernoulli(probs=torch.where(positives > 0, detected, 1 - tests.specificity))

    def estimates(self) -> dict[str, Tensor]:
        return {"exponent": self.root.square()} if self.estimate else {}
