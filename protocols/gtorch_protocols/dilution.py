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

    For a test with k positives among m members,

        P(positive | k) = Se · (k/m)^exponent    if k > 0,
                          1 − Sp                 if k = 0.

    It has no schedule.

    Parameters
    ----------
    exponent : float
        The strength of the dilution effect. 0 gives `Standard`.
    estimate : bool
        Whether the exponent is fitted, starting from the value given.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    Dorfman testing finds fewer of the positives than the 0.95² = 0.90 that it would without dilution:

    >>> from gtorch_protocols import Dilution, Dorfman
    >>> diluted = Dilution(exponent=0.1, se=0.95, sp=0.99)
    >>> design = gtorch.planning.characteristics(diluted, prevalence=0.02, schedule=Dorfman(5))
    >>> round(design["sensitivity"].item(), 2)
    0.77
    """

    def __init__(self, exponent: float = 0.05, estimate: bool = False, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        self.estimate = flag("estimate", estimate)
        self.exponent = number("exponent", exponent)
        if exponent < 0 or (estimate and exponent == 0):
            raise GtorchError(f"exponent must be at least 0, and above 0 to be estimated; got {exponent!r}.")
        if self.estimate:
            # Fitting the square root keeps the exponent from going negative, and leaves "no dilution" an ordinary
            # point to reach.
            self.root = torch.nn.Parameter(torch.tensor(math.sqrt(exponent), dtype=torch.float64, device="cpu"))

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        exponent = self.root.square() if self.estimate else self.exponent
        positive_share = positives.clamp(min=1) / tests.size  # the clamp keeps log(0) out of the gradient
        diluted_sensitivity = tests.sensitivity * positive_share**exponent
        return Bernoulli(probs=torch.where(positives > 0, diluted_sensitivity, 1 - tests.specificity))

    def estimates(self) -> dict[str, Tensor]:
        return {"exponent": self.root.square()} if self.estimate else {}
