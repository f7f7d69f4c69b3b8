"""A likelihood with a weak prior on the spread of the log odds, for working fits that must stay finite."""

import copy

from torch import Tensor

from gtorch.latent.likelihood import Evaluation, Likelihood


class Shrunk(Likelihood):
    """ℓ − ½ × the variance of η among people. Unlike a ridge, that does not depend on how the terms are coded."""

    precision: Tensor

    @classmethod
    def of(cls, plain: Likelihood, centred: Tensor) -> "Shrunk":
        """`centred` is the columns' covariance, padded with zeros to `(parameter, parameter)`."""
        other = copy.copy(plain)
        other.__class__ = cls
        assert isinstance(other, cls)
        other.precision = centred
        return other

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        plain, pull = super().evaluate(theta, information), theta @ self.precision
        return Evaluation(
            plain.loglik - (pull * theta).sum(-1) / 2,
            plain.score - pull,
            plain.information + self.precision if information else plain.information,
        )
