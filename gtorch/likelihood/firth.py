"""Firth's penalised likelihood, which keeps every estimate finite."""

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import LEAST_RISK, LOG_ZERO, backward
from gtorch.likelihood.objective import Evaluation, LikelihoodWrapper

# A log probability is held above this, so that its exponential's reciprocal is finite.
LEAST_LOG_PROBABILITY = -600.0


class FirthObjective(LikelihoodWrapper[MarginalLikelihood]):
    """ℓ(θ) + ½ log det I(θ), where I is the expected information of the results.

    Each block must be one binary test. If its result had the probability e, and its score is s, its expected
    information is s sᵀ e / (1 − e). So autograd gives I for any such protocol.
    """

    def expected_information(self, theta: Tensor) -> Tensor:
        """Return I, `(point, parameter, parameter)`, in a form that autograd can differentiate in `theta`."""
        information = self.zeros(len(theta), self.layout.size, self.layout.size)
        no_test_parameters = theta[:, :0]
        coefficients = theta if theta.requires_grad else theta.clone().requires_grad_()
        for batch in self.design.batches:
            eta = batch.eta(coefficients)
            units = batch.unit_log_negative(self.link.log_negative(eta))
            log_marginal = batch.plan.algorithm(units, no_test_parameters)
            (residuals,) = backward(log_marginal, [eta], again=True)
            block_scores = batch.plan.total(residuals[:, None] * batch.x).sum(-2)
            # A result that is certain has huge odds and a tiny score, so their product is formed before squaring.
            root_odds = (-log_marginal.clamp(LEAST_LOG_PROBABILITY, -LEAST_RISK)).expm1().rsqrt()
            factors = block_scores * root_odds[:, None]
            information = information + factors @ factors.mT
        return information

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        unpenalised = self.inner.evaluate(theta, information)
        theta = theta.clone().requires_grad_()
        cholesky, failed = torch.linalg.cholesky_ex(self.expected_information(theta))
        half_log_determinant = cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)
        (gradient,) = backward(half_log_determinant, [theta], again=information)

        penalised_information = unpenalised.information
        if information:
            hessian_rows = [backward(entry, [theta])[0] for entry in gradient.unbind(-1)]
            penalised_information = penalised_information - torch.stack(hessian_rows, 1)
        return Evaluation(
            loglik=torch.where(failed > 0, LOG_ZERO, unpenalised.loglik + half_log_determinant.detach()),
            score=unpenalised.score + gradient.detach(),
            information=penalised_information,
        )
