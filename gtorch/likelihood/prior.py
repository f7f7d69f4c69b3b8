"""An objective with a normal prior, or in other variables, for working fits."""

import copy
from typing import Self

import torch
from torch import Tensor

from gtorch.likelihood.objective import Evaluation, Objective


class _ObjectiveWrapper(Objective):
    """An objective that is built on another, with a matrix for each point, or one `(1, ...)` that serves them all."""

    def __init__(self, inner: Objective, matrices: Tensor) -> None:
        self.inner = inner
        self.matrices = matrices
        self.layout = inner.layout
        self.device = inner.device
        self.n_individuals = inner.n_individuals
        self.eta_per_step = inner.eta_per_step
        self.noise = inner.noise

    def take(self, points: Tensor) -> Self:
        other = copy.copy(self)
        other.inner = self.inner.take(points)
        if len(self.matrices) > 1:
            other.matrices = self.matrices.index_select(0, points)
        if self.eta_per_step.ndim > 1 and len(self.eta_per_step) > 1:
            other.eta_per_step = self.eta_per_step.index_select(0, points)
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


class WithNormalPrior(_ObjectiveWrapper):
    """ℓ(θ) − θᵀPθ/2. The `matrices` are the prior's precision P, `(point, parameter, parameter)`."""

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        without_prior = self.inner.evaluate(theta, information)
        shrinkage = (theta[:, None] @ self.matrices)[:, 0]
        return Evaluation(
            loglik=without_prior.loglik.sub((shrinkage * theta).sum(-1), alpha=0.5),
            score=without_prior.score - shrinkage,
            information=without_prior.information + self.matrices if information else without_prior.information,
        )

    def approximate_information(self, theta: Tensor) -> Tensor | None:
        return self.inner.approximate_information(theta)

    def known_information(self, theta: Tensor) -> Tensor | None:
        return self.inner.known_information(theta)


class InBases(_ObjectiveWrapper):
    """The objective of φ, where θ = Bφ. The `matrices` are each point's B, `(point, parameter, parameter)`."""

    def __init__(self, inner: Objective, matrices: Tensor) -> None:
        super().__init__(inner, matrices)
        self.eta_per_step = (inner.eta_per_step[..., None] * matrices.abs()).sum(-2)

    def to_theta(self, phi: Tensor) -> Tensor:
        return (self.matrices @ phi[..., None])[..., 0]

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        in_theta = self.inner.evaluate(self.to_theta(theta), information)
        return Evaluation(
            loglik=in_theta.loglik,
            score=(in_theta.score[:, None] @ self.matrices)[:, 0],
            information=self._in_phi(in_theta.information) if information else in_theta.information,
        )

    def approximate_information(self, theta: Tensor) -> Tensor | None:
        information = self.inner.approximate_information(self.to_theta(theta))
        return None if information is None else self._in_phi(information)

    def known_information(self, theta: Tensor) -> Tensor | None:
        # The solver asks for that at its current points and at its trials, one after the other.
        parts = []
        for phi in theta.split(len(self.matrices)):
            information = self.inner.known_information(self.to_theta(phi))
            if information is None:
                return None
            parts.append(self._in_phi(information))
        return torch.cat(parts)

    def _in_phi(self, information: Tensor) -> Tensor:
        return self.matrices.mT @ information @ self.matrices
