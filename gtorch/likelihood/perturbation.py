"""The randomised objective: a likelihood with noise added to its score, for the lasso to select with."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gtorch.likelihood.objective import Evaluation, Likelihood, LikelihoodWrapper


@dataclass(frozen=True)
class Perturbation:
    """The term ωᵀθ − Σ εⱼθⱼ²/2, for the `noise` ω and the `ridge` ε. Both are `(parameter)` or `(point, parameter)`.

    With imperfect tests or a rare covariate, ℓ is flat far out, and ℓ + ωᵀθ could rise for ever. The ridge stops that.
    """

    noise: Tensor
    ridge: Tensor

    def value(self, theta: Tensor) -> Tensor:
        """`(point)`, at `theta` `(point, parameter)`."""
        return ((self.noise - self.ridge * theta / 2) * theta).sum(-1)

    def added_to(self, evaluation: Evaluation, theta: Tensor) -> Evaluation:
        """Return a likelihood's evaluation at `theta`, with this term."""
        information = evaluation.information
        if information.numel():
            information = information + torch.diag_embed(self.ridge)
        score = evaluation.score + self.noise - self.ridge * theta
        return Evaluation(evaluation.loglik + self.value(theta), score, information)

    def without(self, share: "Perturbation") -> "Perturbation":
        return Perturbation(self.noise - share.noise, self.ridge - share.ridge)

    def restricted(self, parameters: Tensor) -> "Perturbation":
        return Perturbation(self.noise[parameters], self.ridge[parameters])

    def in_basis(self, basis: Tensor) -> "Perturbation":
        """Return the same noise on φ, where θ = `basis` @ φ. The ridge is then on φ's penalised entries."""
        return replace(self, noise=self.noise @ basis)


class Perturbed(LikelihoodWrapper[Likelihood]):
    """ℓ(θ) plus a perturbation. It is only for solving a path: all inference is from the likelihood itself."""

    def __init__(self, inner: Likelihood, perturbation: Perturbation) -> None:
        super().__init__(inner)
        self.perturbation = perturbation

    def wrap(self, inner: Likelihood) -> None:
        super().wrap(inner)
        self.noise = inner.noise
        self.n_passes = inner.n_passes
        self.groupings = inner.groupings

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        return self.perturbation.added_to(self.inner.evaluate(theta, information), theta)

    def restricted(self, parameters: Tensor) -> Self:
        other = copy.copy(self)
        other.wrap(self.inner.restricted(parameters))
        other.perturbation = self.perturbation.restricted(parameters)
        return other

    @property
    def in_closed_form(self) -> bool:
        return self.inner.in_closed_form

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    @property
    def required_progress(self) -> float:
        return self.inner.required_progress

    def approximate_information(self, theta: Tensor) -> Tensor | None:
        return self.inner.approximate_information(theta)

    def known_information(self, theta: Tensor) -> Tensor | None:
        return self.inner.known_information(theta)
