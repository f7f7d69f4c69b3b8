"""A likelihood with a normal prior, for working fits that must stay finite."""

from torch import Tensor

from gtorch.likelihood.objective import Evaluation, Likelihood, LikelihoodWrapper


class WithNormalPrior(LikelihoodWrapper[Likelihood]):
    """ℓ(θ) − θᵀPθ/2, for the prior's `precision` P, `(parameter, parameter)`."""

    def __init__(self, inner: Likelihood, precision: Tensor) -> None:
        super().__init__(inner)
        self.precision = precision
        self.noise = inner.noise
        self.n_passes = inner.n_passes
        self.groupings = inner.groupings

    @property
    def in_closed_form(self) -> bool:
        return self.inner.in_closed_form

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        without_prior = self.inner.evaluate(theta, information)
        shrinkage = theta @ self.precision
        return Evaluation(
            loglik=without_prior.loglik - (shrinkage * theta).sum(-1) / 2,
            score=without_prior.score - shrinkage,
            information=without_prior.information + self.precision if information else without_prior.information,
        )
