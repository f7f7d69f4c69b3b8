"""The usual model of an imperfect test."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from gtorch import Protocol, Tests


class Standard(Protocol):
    """Any design, with tests that err at fixed rates. The default.

    P(positive) is Se if any member is positive, and 1 − Sp if none is.
    """

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        return Bernoulli(probs=torch.where(positives > 0, tests.sensitivity, 1 - tests.specificity))
