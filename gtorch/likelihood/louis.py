"""The E-step and Louis' information, from derivatives of the log marginal likelihood.

Let y be the latent statuses and z the results. The log marginal likelihood is

    ℓ(θ) = log Σ_y P(z | y) P(y | θ).

Its derivatives are moments of the complete-data score S_c under the posterior of y:

    ∇ℓ   = E[S_c | z]                      (Fisher's identity, which gives the E-step)
    −∇²ℓ = E[−∇S_c | z] − Var[S_c | z]     (Louis' identity: complete less missing information)

So neither needs deriving by hand for a new protocol. A block algorithm computes ℓ, and autograd differentiates it: once
for the E-step (`BatchDerivatives.e_step`), and twice for Louis' information (`BatchDerivatives.hessian`).
The second derivative is the difference of Louis' two terms, so neither has to be formed by itself.

The chain is θ → η → each individual's log(1 − risk) → each unit's sum of those, u → each block's ℓ. The first and
third steps are linear. Blocks are independent, so one backward pass gives every block's gradient, and each further
pass gives one row of every block's Hessian.

There are two implementations, which are tested to be equal. `ByAutograd` serves every protocol. `InClosedForm` is a
faster one for arrays and nested pools (master pools and hierarchies) whose tests ask only whether any member is
positive, when no parameter of the protocol's own is estimated.

Louis, T. A. (1982). Finding the observed information matrix when using the EM algorithm. JRSS B 44, 226-233.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.links import Link
from gtorch.likelihood.numerics import LEAST_RISK, backward

# From this many columns on, leaving lone individuals out of a matrix product saves more than picking the others costs.
MIN_COLUMNS_TO_PICK_CELLS = 16


class BatchDerivatives(ABC):
    """One batch's log marginal likelihood and its derivatives, at `theta` `(point, parameter)`.

    `second_order` prepares for `hessian`, and for the blocks' scores in the assay model's parameters.

    Attributes
    ----------
    log_marginal
        `(point, block)`: each block's ℓ, times its weight.
    unit_score
        `(point, slot, block)`: ∂ℓ/∂u, with the same weights.
    """

    log_marginal: Tensor
    unit_score: Tensor

    def __init__(self, batch: BlockBatch, link: Link, theta: Tensor, second_order: bool) -> None:
        self.batch = batch
        self.plan = batch.plan
        self.n_columns = len(batch.x)
        eta = batch.eta(theta[:, : self.n_columns])
        self.log_negative, link_slope, self.link_curvature = link.expansion(eta, second_order)
        self.unit_slope = batch.times_count(link_slope)  # ∂u/∂η, by row
        self.unit_log_negative = batch.unit_log_negative(self.log_negative)

    def e_step(self) -> Tensor:
        """The E-step: E[status | results], `(point, row)`.

        For any link, Fisher's identity gives

            E[status | results] = risk · (1 − ∂ℓ/∂u),

        where u is the sum of log(1 − risk) over the individual's unit. That holds for a block of weight 1. One of
        weight 0 gets its prior risks, and then counts for nothing in the M-step.
        """
        risk = -self.log_negative.expm1()
        posterior_over_prior = 1 - self.unit_score
        # `scaled` multiplies each row's value by that of its unit.
        return self.plan.scaled(risk, posterior_over_prior).clamp_(0, 1)

    def residuals(self) -> Tensor:
        """∂ℓ/∂η, `(point, row)`. With the logit link it is E[status | results] − risk."""
        return self.plan.scaled(self.unit_slope, self.unit_score)

    def score(self) -> Tensor:
        """∇ℓ, `(point, parameter)`. Subclasses add the assay model's parameters to the coefficients here."""
        return self.residuals() @ self.batch.x.T

    def block_scores(self) -> Tensor:
        """Each block's own ∇ℓ, `(point, parameter, block)`."""
        return (self.unit_jacobian() * self.unit_score[:, None]).sum(-2)

    @abstractmethod
    def hessian(self) -> Tensor:
        """∇²ℓ, which is minus Louis' information: `(point, parameter, parameter)`.

        With J = ∂u/∂β, its block for the coefficients is J (∂²ℓ/∂u²) Jᵀ + Xᵀ diag(∂ℓ/∂u · ∂²u/∂η²) X.
        """

    def unit_jacobian(self) -> Tensor:
        """J = ∂u/∂β, `(point, column, slot, block)`."""
        return self.plan.total_of_product(self.unit_slope[:, None], self.batch.x)

    def curvature_from_link(self) -> Tensor:
        """∂ℓ/∂u · ∂²u/∂η², `(point, row)`."""
        assert self.link_curvature is not None
        return self.plan.scaled(self.batch.times_count(self.link_curvature), self.unit_score)


class ByAutograd(BatchDerivatives):
    """The derivatives for any protocol and any block algorithm."""

    def __init__(self, batch: BlockBatch, link: Link, theta: Tensor, second_order: bool) -> None:
        super().__init__(batch, link, theta, second_order)
        self.has_assay_parameters = theta.shape[1] > self.n_columns
        assay_parameters = theta[:, self.n_columns :].clone().requires_grad_(self.has_assay_parameters)
        self.inputs = [self.unit_log_negative.requires_grad_()]
        if self.has_assay_parameters:
            self.inputs.append(assay_parameters)

        log_marginal = self.plan.algorithm.log_marginal_to_order(
            self.unit_log_negative, assay_parameters, 2 if second_order else 1
        )

        self.block_weights = batch.weight
        if second_order and self.has_assay_parameters:
            # The gradient's derivative in a block's weight is that block's own score, which `block_scores` needs.
            weights = log_marginal.new_ones(()) if batch.weight is None else batch.weight
            self.block_weights = weights.expand_as(log_marginal).clone().requires_grad_()
        self.gradients = backward(log_marginal, self.inputs, self.block_weights, again=second_order)
        self.unit_score = self.gradients[0].detach()
        self.log_marginal = log_marginal.detach() if batch.weight is None else log_marginal.detach() * batch.weight

    def score(self) -> Tensor:
        if not self.has_assay_parameters:
            return super().score()
        return torch.cat([super().score(), self.gradients[1].detach()], -1)

    def block_scores(self) -> Tensor:
        scores = [super().block_scores()]
        if self.has_assay_parameters:
            assert self.block_weights is not None
            for total_score in self.gradients[1].unbind(-1):
                (by_block,) = backward(total_score, [self.block_weights])
                scores.append((by_block * self.block_weights.detach())[:, None])
        return torch.cat(scores, 1)

    def hessian(self) -> Tensor:
        link_part = self.curvature_from_link()
        n_slots = self.plan.shape[0]
        if n_slots == 1 and self.plan.is_plain and not self.has_assay_parameters:
            # Each block is one row, so the whole Hessian in η is diagonal.
            (unit_curvature,) = backward(self.gradients[0], [self.unit_log_negative])
            return self.batch.gram(link_part + unit_curvature[:, 0] * self.unit_slope.square())

        jacobian = self.unit_jacobian()
        flat_jacobian = jacobian.flatten(-2)
        hessian = self.batch.gram(link_part) + self._times_unit_hessian(jacobian).flatten(-2) @ flat_jacobian.mT
        if not self.has_assay_parameters:
            return hessian

        second_derivatives = [backward(score, self.inputs) for score in self.gradients[1].unbind(-1)]
        cross = torch.stack([in_units.flatten(-2) for in_units, _ in second_derivatives], 1) @ flat_jacobian.mT
        among_test_parameters = torch.stack([in_parameters for _, in_parameters in second_derivatives], 1)
        coefficient_rows = torch.cat([hessian, cross.mT], -1)
        test_parameter_rows = torch.cat([cross, among_test_parameters], -1)
        return torch.cat([coefficient_rows, test_parameter_rows], -2)

    def _times_unit_hessian(self, jacobian: Tensor) -> Tensor:
        """Return J ∂²ℓ/∂u², by a backward pass for each slot or for each column, whichever are fewer."""
        unit_gradient = self.gradients[0]
        n_slots = self.plan.shape[0]
        if n_slots > self.n_columns:
            return torch.stack(
                [backward(unit_gradient, [self.unit_log_negative], column)[0] for column in jacobian.unbind(1)], 1
            )
        hessian_rows = [
            backward(unit_gradient[:, slot], [self.unit_log_negative])[0][:, None] for slot in range(n_slots)
        ]
        product = hessian_rows[0] * jacobian[:, :, :1]
        for slot in range(1, n_slots):
            product.addcmul_(hessian_rows[slot], jacobian[:, :, slot : slot + 1])
        return product


class InClosedForm(BatchDerivatives):
    """The same derivatives, from a block algorithm that supplies its own. They take a fraction of the time."""

    def __init__(self, batch: BlockBatch, link: Link, theta: Tensor, second_order: bool) -> None:
        super().__init__(batch, link, theta, second_order)
        assay_parameters = theta[:, self.n_columns :]
        self.in_units = self.plan.algorithm.closed_form(
            self.unit_log_negative, assay_parameters, batch.weight, batch.results
        )
        self.log_marginal = self.in_units.log_marginal

    @cached_property
    def unit_score(self) -> Tensor:  # type: ignore[override]
        """∂ℓ/∂u. An algorithm may put off working it out, which spares a caller who needs only ℓ."""
        return self.in_units.slope

    def score(self) -> Tensor:
        if self.in_units.parameter_slope is None:
            return super().score()
        return torch.cat([super().score(), self.in_units.parameter_slope.sum(-1)], -1)

    def block_scores(self) -> Tensor:
        if self.in_units.parameter_slope is None:
            return super().block_scores()
        return torch.cat([super().block_scores(), self.in_units.parameter_slope], 1)

    def hessian(self) -> Tensor:
        link_part = self.curvature_from_link()
        unit_diagonal = self.in_units.diagonal().flatten(-2)
        if self.plan.is_plain:
            # Each unit is one row, so the diagonal in u is a diagonal in η too, and joins the link's.
            hessian = self.batch.gram(link_part.addcmul_(unit_diagonal, self.unit_slope.square()))
            if self.in_units.is_diagonal:
                return hessian
            return self.in_units.add_remainder(hessian, self.unit_jacobian().flatten(-2))
        jacobian = self.unit_jacobian().flatten(-2)
        picked = jacobian
        if self.plan.cell is not None and self.n_columns >= MIN_COLUMNS_TO_PICK_CELLS:
            # The same holds for each unit of one row, so only those of several rows need J.
            shared = self.plan.shared_cells
            lone_diagonal = self.plan.to_individuals(unit_diagonal.index_fill(-1, shared, 0.0)[:, None])
            link_part.addcmul_(lone_diagonal, self.unit_slope.square())
            picked = jacobian.index_select(-1, shared)
            unit_diagonal = unit_diagonal.index_select(-1, shared)
        hessian = self.batch.gram(link_part).baddbmm_(picked * unit_diagonal[:, None], picked.mT)
        return self.in_units.add_remainder(hessian, jacobian)


def has_closed_form(batch: BlockBatch) -> bool:
    """Whether the batch's algorithm has its own derivatives, and they cover every parameter being estimated."""
    algorithm = batch.plan.algorithm
    return algorithm.has_closed_form and len(algorithm.model.start) == algorithm.n_closed_form_parameters


def differentiate(batch: BlockBatch, link: Link, theta: Tensor, second_order: bool) -> BatchDerivatives:
    """Return a batch's derivatives: in closed form if it has one, and otherwise by autograd."""
    kind = InClosedForm if has_closed_form(batch) else ByAutograd
    return kind(batch, link, theta, second_order)


def complete_data_weights(batch: BlockBatch, link: Link, coefficients: Tensor) -> Tensor:
    """Return W, each row's information about η if its status were seen: `(point, row)`.

    W = risk′² / (risk (1 − risk)), which for the logit link is risk (1 − risk). XᵀWX is the first term of Louis'
    identity for that link, and its expectation for any other.
    """
    log_negative, slope, _ = link.expansion(batch.eta(coefficients), False)
    odds = torch.expm1(-log_negative).clamp_(min=LEAST_RISK)
    return batch.times_weight(batch.times_count(slope.square())) / odds


def complete_data_residuals(batch: BlockBatch, link: Link, coefficients: Tensor, posterior_mean: Tensor) -> Tensor:
    """Return ∂Q/∂η, `(point, row)`. EM's Q is the complete-data log-likelihood, with the E-step's means for y."""
    log_negative, slope, _ = link.expansion(batch.eta(coefficients), False)
    minus_risk = log_negative.expm1().clamp_(max=-LEAST_RISK)
    # Q's slope in log(1 − risk) is 1 − mean / risk.
    residuals = slope.addcdiv(slope * posterior_mean, minus_risk)
    return batch.times_weight(batch.times_count(residuals))
