"""The marginal likelihood's score, split by block or by individual. Robust covariances and score tests need these."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Integers
from gtorch.likelihood.blocks.nested import NestedPools
from gtorch.likelihood.louis import BatchDerivatives
from gtorch.likelihood.marginal import MarginalLikelihood, marginal_of
from gtorch.likelihood.numerics import to_tensor
from gtorch.likelihood.objective import Likelihood


def residuals(likelihood: Likelihood, theta: Tensor) -> Tensor:
    """Return ∂ℓ/∂η at `theta` `(1, parameter)`, as `(1, row)` in the data's own order."""
    by_batch = marginal_of(likelihood).derivatives(theta, second_order=False, matrices=False)
    return likelihood.design.in_data_order([derivatives.residuals() for _, derivatives in by_batch])


def scores_by_block(likelihood: Likelihood, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return each block's log marginal likelihood `(point, block)`, and its score `(point, parameter, block)`."""
    n_blocks = likelihood.design.n_blocks
    log_marginals = likelihood.zeros(len(theta), n_blocks)
    scores = likelihood.zeros(*theta.shape, n_blocks)
    second_order = likelihood.layout.n_assay_model > 0
    for points, derivatives in marginal_of(likelihood).derivatives(theta, second_order=second_order, matrices=True):
        blocks = to_tensor(derivatives.plan.blocks, likelihood.device)
        log_marginals[points, blocks] = derivatives.log_marginal
        scores[points, :, blocks] = derivatives.block_scores()
    return log_marginals, scores


def scores_in_batch_order(likelihood: Likelihood, theta: Tensor) -> tuple[Tensor, Tensor]:
    """As `scores_by_block`, but with the blocks in the `batch_order`, which spares moving them."""
    n_blocks = likelihood.design.n_blocks
    whole_shape = (len(theta), n_blocks)
    log_marginals = theta.new_empty(whole_shape)
    scores = theta.new_empty(*theta.shape, n_blocks)
    second_order = likelihood.layout.n_assay_model > 0
    blocks = slice(0, 0)
    for points, derivatives in marginal_of(likelihood).derivatives(theta, second_order=second_order, matrices=True):
        if derivatives.log_marginal.shape == whole_shape:
            return derivatives.log_marginal, _block_scores(derivatives, likelihood)
        if points.start == 0:  # the next batch begins
            blocks = slice(blocks.stop, blocks.stop + len(derivatives.plan.blocks))
        log_marginals[points, blocks] = derivatives.log_marginal
        scores[points, :, blocks] = _block_scores(derivatives, likelihood)
    return log_marginals, scores


def _block_scores(derivatives: BatchDerivatives, likelihood: Likelihood) -> Tensor:
    """Return `derivatives.block_scores()`. For coefficients alone, summing the rows' scores takes fewer passes."""
    if likelihood.layout.n_assay_model:
        return derivatives.block_scores()
    by_unit = derivatives.plan.total_of_product(derivatives.residuals()[:, None], derivatives.batch.x)
    return by_unit[..., 0, :] if by_unit.shape[-2] == 1 else by_unit.sum(-2)


def batch_order(likelihood: Likelihood) -> Integers:
    """Return the data's blocks, batch by batch."""
    return np.concatenate([batch.plan.blocks for batch in likelihood.design.batches])


def scores_by_row(likelihood: Likelihood, theta: Tensor) -> Tensor:
    """Return each row's share of the score at `theta` `(parameter)`, as `(parameter, row)`.

    A block's score in the assay model's parameters is shared equally among its rows.
    """
    layout = likelihood.layout
    shares = likelihood.zeros(layout.size, likelihood.design.n_rows)
    has_test_parameters = layout.n_assay_model > 0
    by_batch = marginal_of(likelihood).derivatives(theta[None], second_order=has_test_parameters, matrices=True)
    for _, derivatives in by_batch:
        plan = derivatives.plan
        x = derivatives.batch.x
        rows = to_tensor(plan.rows, likelihood.device)
        shares[layout.coefficients, rows] = derivatives.residuals() * x
        if has_test_parameters:
            rows_in_block = plan.total(torch.ones_like(x[0])).sum(0)
            share_by_block = derivatives.block_scores()[0, layout.assay_model] / rows_in_block
            shares[layout.assay_model, rows] = share_by_block[:, plan.block_of_individual()]
    return shares


def individual_score_products(likelihood: Likelihood, theta: Tensor) -> Tensor:
    """Return Σ s sᵀ over individuals' scores s in the coefficients, as if the members of a pool were independent."""

    def products(derivatives: BatchDerivatives) -> tuple[Tensor]:
        batch = derivatives.batch
        return (batch.gram(batch.per_individual(derivatives.residuals().square())),)

    (total,) = marginal_of(likelihood).sum_over_batches(theta, products, second_order=False, matrices=True)
    return total


def expected_positives(likelihood: Likelihood, theta: Tensor) -> float:
    """Return the sum of everyone's risks at `theta` `(1, parameter)`."""
    total = 0.0
    for batch in likelihood.design.batches:
        log_negative = likelihood.link.log_negative(batch.eta(theta[:, likelihood.layout.coefficients]))
        total += float(batch.times_count(-log_negative.expm1()).sum())
    return total


def loglik_ceiling(likelihood: Likelihood) -> float:
    """Return a value that ℓ never exceeds. It is ∞ unless the pools are nested and the tests' accuracy is known.

    No θ makes the results likelier than they are if each pool has the true status that best explains its own tests.
    """
    if not isinstance(likelihood, MarginalLikelihood) or not likelihood.has_only_blocks:
        return np.inf
    ceiling = 0.0
    for batch in likelihood.design.batches:
        algorithm = batch.plan.algorithm
        if not isinstance(algorithm, NestedPools) or batch.weight is not None:
            return np.inf
        _, _, log_larger_factors = algorithm.results
        ceiling += float(log_larger_factors.sum())
    return ceiling
