"""The inverse of Louis' observed information."""

from torch import Tensor

from gtorch.likelihood.objective import Likelihood
from gtorch.selective.covariance.covariance import Covariance


class InverseInformation(Covariance):
    """I⁻¹, which is right if the model is. `likelihood/louis.py` computes I."""

    name = "louis"
    meat_is_score_variance = False
    is_model_based = True

    def meat(self, likelihood: Likelihood, theta: Tensor) -> None:
        return None
