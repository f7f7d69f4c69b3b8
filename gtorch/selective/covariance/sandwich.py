"""Sandwich covariances for independent blocks."""

from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.likelihood.numerics import to_array
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import individual_score_products
from gtorch.selective.covariance.covariance import Covariance


class BlockSandwich(Covariance):
    """I⁻¹ (Σ s sᵀ) I⁻¹, over the blocks' scores s. It stays right if the regression is misspecified."""

    name = "sandwich"
    meat_is_score_variance = True

    def meat(self, likelihood: Likelihood, theta: Tensor) -> Floats:
        # Away from the maximum the blocks' scores do not average zero, so they are centred.
        score = to_array(likelihood.evaluate(theta).score)
        mean_part = score[:, :, None] * score[:, None] / likelihood.design.n_blocks
        return to_array(likelihood.score_products(theta)) - mean_part


class IndividualSandwich(Covariance):
    """The sandwich as Shen, Gregory and Huang print it: from the complete-data information and individuals' scores.

    The members of a pool are dependent given its result, so this is too small. It is here to reproduce the paper.
    """

    name = "sandwich-shen"
    meat_is_score_variance = False  # it is not a consistent estimate of that
    ignores_pooling = True

    def bread(self, likelihood: Likelihood, theta: Tensor, information: Floats) -> Floats:
        return to_array(likelihood.complete_information(theta))

    def meat(self, likelihood: Likelihood, theta: Tensor) -> Floats:
        return to_array(individual_score_products(likelihood, theta))
