"""The first term of Louis' identity, by itself: E[−∇²ℓ_c | z], where ℓ_c is the complete-data log-likelihood.

A fit never needs it, since autograd gives the difference of the two terms (`louis.py`). It is minus the Hessian of EM's

    Q(β, φ) = E[log P(y | β) | z] + E[log P(z | y, φ) | z],

with the posterior of the statuses y held fixed. So it has a block for the coefficients β, a block for the assay
model's parameters φ, and zeros between them.
"""

import torch
from torch import Tensor

from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import LEAST_RISK, backward


def louis_first_term(likelihood: MarginalLikelihood, theta: Tensor) -> Tensor:
    """Return E[−∇²ℓ_c | z] for one infection, `(point, parameter, parameter)`. It includes any validation studies."""
    coefficients = likelihood.layout.coefficients
    assay_model = likelihood.layout.assay_model
    information = likelihood.outside_blocks(theta).information
    for index, point in enumerate(theta.split(1)):
        for batch, posterior_mean in zip(likelihood.design.batches, likelihood.e_step(point), strict=True):
            weights = _weights(likelihood, batch, point, posterior_mean)
            information[index, coefficients, coefficients] += batch.gram(weights)[0]
            if likelihood.layout.n_assay_model:
                information[index, assay_model, assay_model] += _of_assay_model(likelihood, batch, point)
    return information


def _weights(likelihood: MarginalLikelihood, batch: BlockBatch, theta: Tensor, posterior_mean: Tensor) -> Tensor:
    """Return −∂²Q/∂η², `(point, row)`. With the logit link it is p (1 − p), where p is the risk.

    With u = log(1 − p) and m = E[y | z], it is m (1 − p) u′² / p² − (1 − m / p) u″.
    """
    eta = batch.eta(theta[:, likelihood.layout.coefficients])
    log_negative, slope, curvature = likelihood.link.expansion(eta, True)
    assert curvature is not None
    risk = (-log_negative.expm1()).clamp(min=LEAST_RISK)
    posterior_over_prior = posterior_mean / risk
    weights = posterior_over_prior * log_negative.exp() * slope.square() / risk - (1 - posterior_over_prior) * curvature
    return batch.times_weight(batch.times_count(weights))


def _of_assay_model(likelihood: MarginalLikelihood, batch: BlockBatch, theta: Tensor) -> Tensor:
    """Return one batch's −∇²Q in φ at one point. It is NaN if the protocol sums over the statuses by itself.

    An algorithm reads tables T of log P(results | statuses). The derivative of ℓ in an entry is the number of times
    that the entry is expected to apply, given the results. So Q is the sum of T ∂ℓ/∂T, with ∂ℓ/∂T held fixed.
    """
    parameters = theta[:, likelihood.layout.assay_model].clone().requires_grad_()
    log_negative = likelihood.link.log_negative(batch.eta(theta[:, likelihood.layout.coefficients]))
    with likelihood.model.recording() as tables:
        log_marginal = batch.plan.algorithm(batch.unit_log_negative(log_negative), parameters)
    if not tables:
        return torch.full_like(parameters.T @ parameters, torch.nan).detach()

    tables = [table for table in tables if table.requires_grad]
    q = likelihood.zeros(1)
    if tables:
        for table, expected_count in zip(tables, backward(log_marginal, tables, batch.weight), strict=True):
            q = q + (table * expected_count).sum()
    (gradient,) = backward(q, [parameters], again=True)
    return -torch.cat([backward(entry, [parameters])[0] for entry in gradient.unbind(-1)])
