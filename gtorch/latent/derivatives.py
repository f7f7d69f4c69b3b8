"""One batch's log evidence and its derivatives, all from autograd.

The chain is θ → η → each person's log(1 − risk) → each unit's sum of those → log evidence. Autograd
differentiates the link and the route; the two other steps are linear. Blocks are independent, so one
backward pass gives every block's gradient, and each further pass gives one row of every block's Hessian.
"""

from typing import Any

import torch
from torch import Tensor

from gtorch.latent.links import Link
from gtorch.latent.numerics import LEAST_RISK
from gtorch.latent.piece import Piece


def backward(output: Tensor, wrt: list[Tensor], direction: Tensor | None = None, again: bool = False) -> list[Tensor]:
    """`directionᵀ ∂output/∂wrt`, with zeros where there is no dependence. `again` allows another derivative."""
    if not output.requires_grad:
        return [torch.zeros_like(item) for item in wrt]
    # Given a direction of its own, autograd checks its shape symbolically, which is slow and imports SymPy.
    total = (output if direction is None else output * direction).sum()
    return list(torch.autograd.grad(total, wrt, retain_graph=True, create_graph=again, materialize_grads=True))


class Derivatives:
    """At `theta` `(lam, column + protocol parameter)`. `second` prepares for the information or the blocks' scores."""

    def __init__(self, piece: Piece, link: Link, theta: Tensor, second: bool) -> None:
        batch, x, weight = piece.batch, piece.x, piece.weight
        self.piece, self.batch, self.x = piece, batch, x
        self.eta = piece.eta(theta[:, : len(x)]).requires_grad_()
        log_negative = link.log_negative(self.eta)
        (self._slope,) = backward(piece.counted(log_negative), [self.eta], again=second)
        self.log_negative, self.slope = log_negative.detach(), self._slope.detach()

        self.units = piece.units(self.log_negative).requires_grad_()
        self.parameters = theta[:, len(x) :].clone().requires_grad_(theta.shape[1] > len(x))
        self.inputs = [self.units, self.parameters] if self.parameters.requires_grad else [self.units]
        evidence = batch.route(self.units, self.parameters)
        self.weight = evidence.new_ones(()) if weight is None else weight
        self._weights: Any = weight
        if second and len(self.inputs) > 1:  # the derivative in a block's weight is that block's own score
            self._weights = self.weight.expand_as(evidence).clone().requires_grad_()
        self._gradients = backward(evidence, self.inputs, self._weights, again=second)
        self.evidence = evidence.detach() if weight is None else evidence.detach() * weight
        self.unit_score = self._gradients[0].detach()

    def person_score(self) -> Tensor:
        """∂ℓ/∂η, `(lam, person)`."""
        return self.batch.spread(self.unit_score) * self.slope

    def score(self) -> Tensor:
        """`(lam, parameter)`."""
        columns = self.person_score() @ self.x.T
        return torch.cat([columns, *(gradient.detach() for gradient in self._gradients[1:])], -1)

    def risk(self) -> Tensor:
        return -torch.expm1(self.log_negative)

    def posterior_mean(self) -> Tensor:
        """E[status | results], `(lam, person)`. For any link, ∂ℓ/∂log(1 − risk) = 1 − E[status]/risk."""
        return (self.risk() * (1 - self.batch.spread(self.unit_score))).clamp(0, 1)

    def complete_weight(self) -> Tensor:
        """Each person's information about η, were the statuses seen: `(lam, person)`."""
        odds = torch.expm1(-self.log_negative).clamp(min=LEAST_RISK)
        return self.piece.weighted(self.piece.each(self.slope.square())) / odds

    def gram(self, weight: Tensor) -> Tensor:
        """Xᵀ diag(weight) X, `(lam, column, column)`."""
        if len(weight) > len(self.x):  # then the columns' products are the smaller temporary
            return (weight @ (self.x[:, None] * self.x).flatten(0, 1).T).unflatten(-1, (len(self.x), -1))
        return (weight[:, None] * self.x) @ self.x.T

    def _jacobian(self) -> Tensor:
        """∂units/∂θ, `(lam, column, slot, block)`."""
        return self.batch.total_of_product(self.slope[:, None], self.x)

    def observed_information(self) -> Tensor:
        """Louis' information, as minus the Hessian: `(lam, parameter, parameter)`."""
        (curvature,) = backward(self._slope, [self.eta])
        own = self.batch.spread(self.unit_score) * curvature
        n_slots, gradient = self.batch.shape[0], self._gradients[0]
        if n_slots == 1 and len(self.batch.people) == len(self.batch.blocks) and len(self.inputs) == 1:
            return -self.gram(own + backward(gradient, [self.units])[0][:, 0] * self.slope.square())

        jacobian = self._jacobian()
        if n_slots <= len(self.x):
            rows = [backward(gradient[:, slot], [self.units])[0][:, None] for slot in range(n_slots)]
            bent = rows[0] * jacobian[:, :, :1]
            for slot in range(1, n_slots):
                bent.addcmul_(rows[slot], jacobian[:, :, slot : slot + 1])
        else:
            bent = torch.stack([backward(gradient, [self.units], column)[0] for column in jacobian.unbind(1)], 1)
        hessian = self.gram(own) + bent.flatten(-2) @ jacobian.flatten(-2).mT
        if len(self.inputs) > 1:
            pairs = [backward(entry, self.inputs) for entry in self._gradients[1].unbind(-1)]
            cross = torch.stack([pair[0].flatten(-2) for pair in pairs], 1) @ jacobian.flatten(-2).mT
            corner = torch.stack([pair[1] for pair in pairs], 1)
            hessian = torch.cat([torch.cat([hessian, cross.mT], -1), torch.cat([cross, corner], -1)], -2)
        return -hessian

    def score_products(self) -> Tensor:
        """Σ over blocks of score · scoreᵀ, `(lam, parameter, parameter)`."""
        scores = [(self._jacobian() * self.unit_score[:, None]).sum(-2)]
        for gradient in self._gradients[1:]:
            scores += [backward(entry, [self._weights])[0][:, None] * self.weight for entry in gradient.unbind(-1)]
        stacked = torch.cat(scores, 1)
        return stacked @ stacked.mT
