"""The contract of a covariance estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.data.sample import Sample
from gtorch.likelihood.objective import Likelihood


class Covariance(ABC):
    """An estimator of Cov(θ̂) of the form B⁻¹ M B⁻¹, with the bread B and the meat M.

    It is a choice made on a fit, apart from the likelihood: it changes no estimate. The methods take `theta`
    `(point, parameter)` and return `(point, parameter, parameter)`.
    """

    name: ClassVar[str]
    # Whether selective methods take the meat, and not the information, as the score's variance.
    meat_is_score_variance: ClassVar[bool]
    # Whether it is just the inverse of the information. Firth's penalty and random intercepts allow nothing else.
    is_model_based: ClassVar[bool] = False
    # Whether it takes a pool's members to be independent. It is then too small, and few methods and tests allow it.
    ignores_pooling: ClassVar[bool] = False
    # If blocks are not independent, a likelihood ratio must be scaled by a design effect, and a profile does not apply.
    assumes_independent_blocks: ClassVar[bool] = True

    @classmethod
    def for_sample(cls, sample: Sample) -> Self:
        """Return the estimator for these data. Override it if it needs some of their columns, such as coordinates."""
        return cls()

    def bread(self, likelihood: Likelihood, theta: Tensor, information: Floats) -> Floats:
        """Return B. By default it is the observed `information`."""
        return information

    @abstractmethod
    def meat(self, likelihood: Likelihood, theta: Tensor) -> Floats | None:
        """Return M, an estimate of the score's covariance; or None where that is B, so that the covariance is B⁻¹."""

    def degrees_of_freedom(self, share_of_data: float = 1.0) -> float:
        """Return the most that a standardised estimate's t distribution has, when this share of the data is used.

        If they are infinite, every estimate is referred to the normal distribution.
        """
        return np.inf

    def effective_degrees_of_freedom(
        self, likelihood: Likelihood, theta: Floats, model: Flags, hypotheses: Sequence[Floats]
    ) -> Floats:
        """Return the degrees of freedom of each hypothesis' estimated covariance. They are 0 if it has no estimate.

        `theta` and `model` are `(parameter)`. A hypothesis is one contrast or several, `(contrast, parameter)`.
        """
        return np.full(len(hypotheses), self.degrees_of_freedom())
