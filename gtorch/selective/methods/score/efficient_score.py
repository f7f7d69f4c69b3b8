"""The efficient score for one linear combination of θ: its score, less the projection on the nuisance parameters'.

For the target cᵀθ it is U = aᵀ∇ℓ, with the direction a = A⁻¹c / (cᵀA⁻¹c), where A is an information matrix. To first
order U does not depend on the nuisance parameters, so it stays centred when small terms are left out of the fit.

- Where each block is one binary test, A is the expected information, and Var U = aᵀAa.
- Otherwise the expected information would need the testing schedule. A is then the complete-data information, and a is
  corrected, by the observed information, on the parameters that were refitted. The variance is a blend of two unbiased
  estimates: the observed information, which falls with each doubtful positive, and the sum of the blocks' squared
  scores, which rises. Weighting the first by the share of information that pooling keeps cancels that.
- With random intercepts A is the observed information, and U is taken to be linear and normal.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.louis import complete_data_weights
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import LEAST_RISK, to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import scores_in_batch_order
from gtorch.likelihood.stacked import StackedObjective
from gtorch.selective.events.homotopy import positive_definite
from gtorch.selective.methods.score.gain import response, result_covariances
from gtorch.selective.methods.score.sharing import consecutive_slices, shared

# The most numbers in one batch of the blocks' scores. It bounds the memory. A CPU is quicker with fewer.
MAX_BATCH_NUMBERS = 2**22
CPU_BATCH_NUMBERS = 2**19
# Added to a unit diagonal, so that duplicated columns can be inverted.
JITTER = 1e-11
# Leverages are cut off here, so that no one observation inflates the variance more than tenfold.
MAX_LEVERAGE = 0.9
# The exponential of this, and its reciprocal, are still ordinary floats.
LEAST_LOG_PROBABILITY = -600
# The least eigenvalue that an indefinite observed information is given.
INFORMATION_FLOOR = 1e-6


@dataclass(frozen=True)
class EfficientScore:
    """The efficient score U and its moments, each `(point, target)`.

    Attributes
    ----------
    score
        U.
    variance
        Its variance, already multiplied by `inflation`.
    skew
        Its standardised third moment.
    lyapunov_ratio
        The sum of its independent terms' standardised absolute third moments, or a bound on that. It is small when U is
        nearly normal.
    inflation
        The factor by which leverage raises the variance.
    response
        With single binary tests, the sum in `gain.py`. Otherwise it is 1.
    direction
        a, as `(point, target, parameter)`.
    result_covariances
        At a centre with single binary tests, each point's Cov(result, U), as `(target, block)` in the `batch_order`.
        Otherwise there are none.
    """

    score: Floats
    variance: Floats
    skew: Floats
    lyapunov_ratio: Floats
    inflation: Floats
    response: Floats
    direction: Floats
    result_covariances: Sequence[Tensor] = ()

    def __getitem__(self, points: slice) -> "EfficientScore":
        return EfficientScore(**{name: values[points] for name, values in vars(self).items()})


@dataclass(frozen=True)
class _Points:
    """One data set's arguments to `efficient_score`."""

    likelihood: Likelihood
    theta: Floats
    weights: Floats
    models: Flags
    central_covariances: Sequence[Tensor]


class _Moments(NamedTuple):
    """The arrays of `EfficientScore` that are `(point, target)`, while they are on the device."""

    score: Tensor
    variance: Tensor
    skew: Tensor
    lyapunov_ratio: Tensor
    inflation: Tensor
    response: Tensor


class _Pass(NamedTuple):
    """What one pass over the data gives, for some of the points."""

    moments: _Moments
    direction: Tensor
    result_covariances: Sequence[Tensor] = ()


class _InformationFactor(NamedTuple):
    """An information matrix as a sum over independent binary observations: A = `columns` @ `columns`ᵀ.

    `columns` is `(point, parameter, observation)`. `skews` `(point, observation)` is each one's skewness.
    """

    columns: Tensor
    skews: Tensor


def efficient_score(
    likelihood: Likelihood, theta: Floats, weights: Floats, models: Flags, central_covariances: Sequence[Tensor] = ()
) -> EfficientScore:
    """Return the efficient scores at `theta` `(point, parameter)`.

    `weights` are the c, and `models` say which parameters were refitted. Both are `(point, target, parameter)`.
    `central_covariances` has the `result_covariances` at each point's centre. Without them, each point is a centre.
    """
    kind = (weights.shape[1], likelihood.has_single_binary_tests, not central_covariances)
    return shared(_scores_together, _Points(likelihood, theta, weights, models, central_covariances), likelihood, kind)


def points_in_batch(likelihood: Likelihood) -> int:
    """Return at how many points to hold the blocks' scores at a time."""
    budget = CPU_BATCH_NUMBERS if likelihood.device.type == "cpu" else MAX_BATCH_NUMBERS
    return max(1, budget // (likelihood.design.n_rows * likelihood.layout.size))


def most_significant_contrast(likelihood: Likelihood, theta: Floats, among: Flags) -> Floats:
    """Return the combination of these parameters whose standardised efficient score is largest where all are 0."""
    point = to_tensor(theta[None], likelihood.device)
    if likelihood.groupings:
        score, inverse = _score_and_inverse_information(likelihood, point)
    else:
        block_loglik, block_scores = scores_in_batch_order(likelihood, point)
        columns = _information_factor(likelihood, point, block_loglik, block_scores).columns
        validation = marginal_of(likelihood).outside_blocks(point)
        covered = slice(columns.shape[1])
        score = (block_scores.sum(-1) + validation.score)[:, covered]
        inverse = _inverse(columns @ columns.mT + validation.information[:, covered, covered])

    tested = np.flatnonzero(among)
    covariance = to_array(inverse[0])
    one_step_estimate = theta[tested] + covariance[tested] @ to_array(score[0])
    weights = np.zeros(len(theta))
    weights[tested] = np.linalg.solve(covariance[np.ix_(tested, tested)], one_step_estimate)
    return weights


def binary_probabilities(log_probability: Tensor) -> tuple[Tensor, Tensor]:
    """Return the probability of a binary outcome and that of its opposite. Neither is 0."""
    log_probability = log_probability.clamp(LEAST_LOG_PROBABILITY, -LEAST_RISK)
    return log_probability.exp(), log_probability.expm1().neg_()


def _scores_together(data_sets: list[_Points]) -> list[EfficientScore]:
    """Return each data set's scores. Those that share their covariates share their passes, and all are read at once."""
    first = data_sets[0].likelihood
    theta = to_tensor(np.concatenate([points.theta for points in data_sets]), first.device)
    weights = to_tensor(np.concatenate([points.weights for points in data_sets]), first.device)
    models = np.concatenate([points.models for points in data_sets])
    central = [covariances for points in data_sets for covariances in points.central_covariances]
    n_points = [len(points.theta) for points in data_sets]

    passes = []
    for likelihood, part in _batches([points.likelihood for points in data_sets], n_points):
        if likelihood.groupings:
            passes.append(_with_random_intercepts(likelihood, theta[part], weights[part]))
        else:
            passes.append(_with_independent_blocks(likelihood, theta[part], weights[part], models[part], central[part]))

    moments = torch.cat([torch.stack(one_pass.moments) for one_pass in passes], 1)
    score, variance, skew, lyapunov_ratio, inflation, responses = to_array(moments)
    scores = EfficientScore(
        score=score,
        variance=variance,
        skew=skew,
        lyapunov_ratio=lyapunov_ratio,
        inflation=inflation,
        response=responses,
        direction=to_array(torch.cat([one_pass.direction for one_pass in passes])),
        result_covariances=[covariances for one_pass in passes for covariances in one_pass.result_covariances],
    )
    return [scores[part] for part in consecutive_slices(n_points)]


def _batches(likelihoods: list[Likelihood], n_points: list[int]) -> Iterable[tuple[Likelihood, slice]]:
    """Return the likelihood for each pass, with the points that it takes."""
    size = points_in_batch(likelihoods[0])
    if len(likelihoods) == 1:
        return [(likelihoods[0], slice(start, start + size)) for start in range(0, n_points[0], size)]
    return StackedObjective(likelihoods, n_points).passes(size)


def _with_random_intercepts(likelihood: Likelihood, theta: Tensor, weights: Tensor) -> _Pass:
    score, inverse = _score_and_inverse_information(likelihood, theta)
    variance = 1 / (weights @ inverse * weights).sum(-1)
    direction = weights @ inverse * variance[..., None]
    moments = _Moments(
        score=(direction * score[:, None]).sum(-1),
        variance=variance,
        skew=torch.zeros_like(variance),
        lyapunov_ratio=torch.zeros_like(variance),
        inflation=torch.ones_like(variance),
        response=torch.ones_like(variance),
    )
    return _Pass(moments, direction)


def _with_independent_blocks(
    likelihood: Likelihood, theta: Tensor, weights: Tensor, models: Flags, central_covariances: list[Tensor]
) -> _Pass:
    block_loglik, block_scores = scores_in_batch_order(likelihood, theta)
    validation = marginal_of(likelihood).outside_blocks(theta)
    factor = _information_factor(likelihood, theta, block_loglik, block_scores)
    columns = factor.columns

    covered = slice(columns.shape[1])  # the complete-data information covers only the coefficients
    inverse = _inverse(validation.information[:, covered, covered].baddbmm(columns, columns.mT))
    direction = torch.zeros_like(weights)
    direction[..., covered] = weights[..., covered] @ inverse
    variance = (direction * weights).sum(-1).reciprocal_()
    direction *= variance[..., None]

    standardised = direction[..., covered] / variance.sqrt()[..., None]
    skew, lyapunov_ratio, inflation = _skew_ratio_and_inflation(standardised, factor, inverse)

    covariances: Sequence[Tensor] = ()
    responses = torch.ones_like(variance)
    if likelihood.has_single_binary_tests:
        observed, opposite = binary_probabilities(block_loglik[:, None])
        terms_of_score = direction @ block_scores
        if central_covariances:
            at_centre = torch.stack(central_covariances)[:, None]
        else:
            at_centre = result_covariances(terms_of_score, observed)
            covariances = at_centre.unbind()
        responses = response(at_centre, terms_of_score, opposite)
    else:
        information = likelihood.evaluate(theta, information=True).information
        direction = _orthogonal_to_refitted(direction, information, weights, models)
        by_curvature = (direction @ information * direction).sum(-1)
        from_validation = (direction @ validation.information * direction).sum(-1)
        by_squared_scores = (direction @ block_scores).square_().sum(-1) + from_validation
        share_kept = (by_curvature / variance).clamp(0, 1)
        blend = share_kept * by_curvature + (1 - share_kept) * by_squared_scores
        skew = skew * (blend / variance).clamp(max=1).sqrt()
        variance = blend

    total_score = block_scores.sum(-1) + validation.score
    moments = _Moments(
        score=(direction * total_score[:, None]).sum(-1),
        variance=variance * inflation,
        skew=skew,
        lyapunov_ratio=lyapunov_ratio,
        inflation=inflation,
        response=responses,
    )
    return _Pass(moments, direction, covariances)


def _skew_ratio_and_inflation(
    standardised_direction: Tensor, factor: _InformationFactor, inverse: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return U's `skew`, `lyapunov_ratio` and `inflation`, from a / sd(U), and from A and its inverse."""
    columns, skews = factor
    # Standardised, U is a sum of independent terms of unit variance, with these loadings: (point, target, observation).
    loadings = standardised_direction @ columns
    squares = loadings.square()
    cubes = loadings.mul_(squares)
    skew = (cubes @ skews[..., None])[..., 0]
    lyapunov_ratio = (cubes.abs_() @ skews.square().add_(1.0).sqrt_()[..., None])[..., 0]

    # Each observation's share of the variance is divided by 1 − h, where h is its leverage on the nuisance parameters.
    total_leverage = (inverse @ columns).mul_(columns).sum(1, keepdim=True)
    leverage = (total_leverage - squares).clamp_(0, MAX_LEVERAGE)
    inflation = squares.mul_(leverage).div_(1 - leverage).sum(-1).add_(1.0)
    return skew, lyapunov_ratio, inflation


def _information_factor(
    likelihood: Likelihood, theta: Tensor, block_loglik: Tensor, block_scores: Tensor
) -> _InformationFactor:
    """Factor the expected information by test where each block is one, or else the complete-data one by individual."""
    if likelihood.has_single_binary_tests:
        observed, opposite = binary_probabilities(block_loglik)
        root_odds = observed.sqrt().div_(opposite.sqrt())
        return _InformationFactor(columns=block_scores * root_odds[:, None], skews=root_odds.reciprocal() - root_odds)

    coefficients = theta[:, likelihood.layout.coefficients]
    columns = []
    skews = []
    for batch in likelihood.design.batches:
        root_weights = complete_data_weights(batch, likelihood.link, coefficients).sqrt()
        columns.append(root_weights[:, None] * batch.x)
        negative, positive = binary_probabilities(likelihood.link.log_negative(batch.eta(coefficients)))
        skews.append((negative - positive) / batch.times_count(negative * positive).sqrt())
    if len(columns) == 1:
        return _InformationFactor(columns[0], skews[0])
    return _InformationFactor(torch.cat(columns, -1), torch.cat(skews, -1))


def _score_and_inverse_information(likelihood: Likelihood, theta: Tensor) -> tuple[Tensor, Tensor]:
    evaluation = likelihood.evaluate(theta, information=True)
    information = np.stack(
        [positive_definite(matrix, INFORMATION_FLOOR) for matrix in to_array(evaluation.information)]
    )
    return evaluation.score, _inverse(to_tensor(information, likelihood.device))


def _inverse(matrices: Tensor) -> Tensor:
    """Invert each matrix after scaling it to a unit diagonal and adding `JITTER`."""
    scale = matrices.diagonal(dim1=-2, dim2=-1).abs().clamp_(min=1e-150).sqrt_()
    scales = scale[..., None] * scale[..., None, :]
    scaled = matrices / scales
    scaled.diagonal(dim1=-2, dim2=-1).add_(JITTER)
    inverse: Tensor = torch.linalg.inv_ex(scaled).inverse
    return inverse / scales


def _orthogonal_to_refitted(direction: Tensor, observed: Tensor, weights: Tensor, models: Flags) -> Tensor:
    """Move a within each model, keeping aᵀc, until by the observed information U does not depend on the model's fit.

    It changes `direction`, and returns it.
    """
    in_any_model = np.flatnonzero(models.any((0, 1)))
    kept = to_tensor(in_any_model, direction.device)
    in_model = to_tensor(models[..., in_any_model], direction.device)
    both_in_model = in_model[..., None] & in_model[..., None, :]
    identity = torch.eye(len(kept), dtype=observed.dtype, device=observed.device)
    information = torch.where(both_in_model, observed[:, None, kept[:, None], kept], identity)

    # Along c the information may be anything, even negative. A large term there takes it out of play.
    contrast = weights[..., kept] * in_model
    contrast = contrast / torch.linalg.vector_norm(contrast, dim=-1, keepdim=True)
    large = 10 * information.abs().amax((-1, -2), keepdim=True)
    inverse = _inverse(information + large * contrast[..., None] * contrast[..., None, :])

    sensitivity = (direction @ observed)[..., kept] * in_model
    free_step = (inverse @ sensitivity[..., None])[..., 0]
    constraint_step = (inverse @ contrast[..., None])[..., 0]
    multiplier = (free_step * contrast).sum(-1) / (constraint_step * contrast).sum(-1)
    direction[..., kept] -= free_step - constraint_step * multiplier[..., None]
    return direction
