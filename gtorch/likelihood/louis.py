"""One batch's log evidence and its derivatives.

The chain is θ → η → each person's log(1 − risk) → each unit's sum of those → log evidence. Autograd
differentiates the link and the route, unless they have closed forms; the two other steps are linear. Blocks are
independent, so one backward pass gives every block's gradient, and each further pass gives one row of every
block's Hessian.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.links import Link
from gtorch.likelihood.numerics import backward


class Derivatives(ABC):
    """At `theta` `(lam, column + protocol parameter)`. `second` prepares for the information or the blocks' scores.

    `evidence` `(lam, block)` and `unit_score` `(lam, slot, block)` carry the blocks' weights.
    """

    evidence: Tensor
    unit_score: Tensor

    def __init__(self, piece: BlockBatch, link: Link, theta: Tensor, second: bool) -> None:
        self.piece, self.plan, self.x = piece, piece.plan, piece.x
        self.log_negative, slope, self._curvature = link.expansion(piece.eta(theta[:, : len(piece.x)]), second)
        self.slope, self.units = piece.counted(slope), piece.units(self.log_negative)

    def person_score(self) -> Tensor:
        """∂ℓ/∂η, `(lam, person)`."""
        return self.plan.scaled(self.slope, self.unit_score)

    def score(self) -> Tensor:
        """`(lam, parameter)`."""
        return self.person_score() @ self.x.T

    def posterior_mean(self) -> Tensor:
        """E[status | results], `(lam, person)`. For any link, ∂ℓ/∂log(1 − risk) = 1 − E[status]/risk."""
        return self.plan.scaled(self.log_negative.expm1(), self.unit_score - 1).clamp_(0, 1)

    def _jacobian(self) -> Tensor:
        """∂units/∂θ, `(lam, column, slot, block)`."""
        return self.plan.total_of_product(self.slope[:, None], self.x)

    def _link_part(self) -> Tensor:
        """Each person's share of the Hessian in η that comes from the link's own curvature."""
        assert self._curvature is not None
        return self.plan.scaled(self.piece.counted(self._curvature), self.unit_score)

    @abstractmethod
    def hessian(self) -> Tensor:
        """Minus Louis' information: `(lam, parameter, parameter)`."""

    def block_scores(self) -> Tensor:
        """`(lam, parameter, block)`."""
        return (self._jacobian() * self.unit_score[:, None]).sum(-2)

    def score_products(self) -> Tensor:
        """Σ over blocks of score · scoreᵀ, `(lam, parameter, parameter)`."""
        scores = self.block_scores()
        return scores @ scores.mT


class ByAutograd(Derivatives):
    def __init__(self, piece: BlockBatch, link: Link, theta: Tensor, second: bool) -> None:
        super().__init__(piece, link, theta, second)
        parameters = theta[:, len(self.x) :].clone().requires_grad_(theta.shape[1] > len(self.x))
        self.inputs = (
            [self.units.requires_grad_(), parameters] if parameters.requires_grad else [self.units.requires_grad_()]
        )
        evidence, weight = self.plan.algorithm.to_order(self.units, parameters, 1 + second), piece.weight
        self.weight = evidence.new_ones(()) if weight is None else weight
        self._weights: Any = weight
        if second and len(self.inputs) > 1:  # the derivative in a block's weight is that block's own score
            self._weights = self.weight.expand_as(evidence).clone().requires_grad_()
        self._gradients = backward(evidence, self.inputs, self._weights, again=second)
        self.evidence = evidence.detach() if weight is None else evidence.detach() * weight
        self.unit_score = self._gradients[0].detach()

    def score(self) -> Tensor:
        return torch.cat([super().score(), *(gradient.detach() for gradient in self._gradients[1:])], -1)

    def hessian(self) -> Tensor:
        n_slots, gradient, own = self.plan.shape[0], self._gradients[0], self._link_part()
        if n_slots == 1 and self.plan.is_plain and len(self.inputs) == 1:
            return self.piece.gram(own + backward(gradient, [self.units])[0][:, 0] * self.slope.square())

        jacobian = self._jacobian()
        if n_slots <= len(self.x):
            rows = [backward(gradient[:, slot], [self.units])[0][:, None] for slot in range(n_slots)]
            bent = rows[0] * jacobian[:, :, :1]
            for slot in range(1, n_slots):
                bent.addcmul_(rows[slot], jacobian[:, :, slot : slot + 1])
        else:
            bent = torch.stack([backward(gradient, [self.units], column)[0] for column in jacobian.unbind(1)], 1)
        hessian = self.piece.gram(own) + bent.flatten(-2) @ jacobian.flatten(-2).mT
        if len(self.inputs) > 1:
            pairs = [backward(entry, self.inputs) for entry in self._gradients[1].unbind(-1)]
            cross = torch.stack([pair[0].flatten(-2) for pair in pairs], 1) @ jacobian.flatten(-2).mT
            corner = torch.stack([pair[1] for pair in pairs], 1)
            hessian = torch.cat([torch.cat([hessian, cross.mT], -1), torch.cat([cross, corner], -1)], -2)
        return hessian

    def block_scores(self) -> Tensor:
        scores = [super().block_scores()]
        for gradient in self._gradients[1:]:
            scores += [(backward(entry, [self._weights])[0] * self.weight)[:, None] for entry in gradient.unbind(-1)]
        return torch.cat(scores, 1)


class InClosedForm(Derivatives):
    def __init__(self, piece: BlockBatch, link: Link, theta: Tensor, second: bool) -> None:
        super().__init__(piece, link, theta, second)
        self.local = self.plan.algorithm.closed_form(self.units, theta[:, len(self.x) :], piece.weight, piece.results)
        self.evidence, self.unit_score = self.local.evidence, self.local.slope

    def score(self) -> Tensor:
        more = self.local.parameter_slope
        return super().score() if more is None else torch.cat([super().score(), more.sum(-1)], -1)

    def block_scores(self) -> Tensor:
        more = self.local.parameter_slope
        return super().block_scores() if more is None else torch.cat([super().block_scores(), more], 1)

    def hessian(self) -> Tensor:
        own, diagonal = self._link_part(), self.local.diagonal()
        if self.plan.is_plain:  # then the units' own curvature joins the link's
            hessian = self.piece.gram(own.addcmul_(diagonal.flatten(-2), self.slope.square()))
            return hessian if self.local.is_diagonal else self.local.add_rest(hessian, self._jacobian().flatten(-2))
        jacobian = self._jacobian().flatten(-2)
        hessian = self.piece.gram(own).baddbmm_(jacobian * diagonal.flatten(-2)[:, None], jacobian.mT)
        return self.local.add_rest(hessian, jacobian)


def has_closed_form(piece: BlockBatch) -> bool:
    algorithm = piece.plan.algorithm
    return algorithm.has_closed_form and len(algorithm.model.start) == algorithm.n_covered


def derivatives(piece: BlockBatch, link: Link, theta: Tensor, second: bool) -> Derivatives:
    return (InClosedForm if has_closed_form(piece) else ByAutograd)(piece, link, theta, second)
