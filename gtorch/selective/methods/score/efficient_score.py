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

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.louis import complete_data_weights
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import LEAST_RISK, to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.events.homotopy import positive_definite

# The most numbers in one batch of the blocks' scores. It bounds the memory.
MAX_BATCH_NUMBERS = 2**22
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
    direction
        a, as `(point, target, parameter)`.
    """

    score: Floats
    variance: Floats
    skew: Floats
    lyapunov_ratio: Floats
    inflation: Floats
    direction: Floats


class _InformationFactor(NamedTuple):
    """An information matrix as a sum over independent binary observations: A = `columns` @ `columns`ᵀ.

    `columns` is `(point, parameter, observation)`. `skews` `(point, observation)` is each one's skewness.
    """

    columns: Floats
    skews: Floats


def efficient_score(likelihood: Likelihood, theta: Floats, weights: Floats, models: Flags) -> EfficientScore:
    """Return the efficient scores at `theta` `(point, parameter)`.

    `weights` are the c, and `models` say which parameters were refitted. Both are `(point, target, parameter)`.
    """
    batch_size = max(1, MAX_BATCH_NUMBERS // (likelihood.design.n_rows * likelihood.layout.size))
    parts = []
    for start in range(0, len(theta), batch_size):
        batch = slice(start, start + batch_size)
        points = to_tensor(theta[batch], likelihood.device)
        if likelihood.groupings:
            parts.append(_with_random_intercepts(likelihood, points, weights[batch]))
        else:
            parts.append(_with_independent_blocks(likelihood, points, weights[batch], models[batch]))
    return EfficientScore(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})


def most_significant_contrast(likelihood: Likelihood, theta: Floats, among: Flags) -> Floats:
    """Return the combination of these parameters whose standardised efficient score is largest where all are 0."""
    point = to_tensor(theta[None], likelihood.device)
    if likelihood.groupings:
        score, inverse = _score_and_inverse_information(likelihood, point)
    else:
        block_loglik, block_scores = map(to_array, scores_by_block(likelihood, point))
        columns = _information_factor(likelihood, point, block_loglik, block_scores).columns
        validation = marginal_of(likelihood).outside_blocks(point)
        covered = slice(columns.shape[1])
        score = (block_scores.sum(-1) + to_array(validation.score))[:, covered]
        inverse = _inverse(columns @ columns.mT + to_array(validation.information)[:, covered, covered])

    tested = np.flatnonzero(among)
    one_step_estimate = theta[tested] + inverse[0, tested] @ score[0]
    weights = np.zeros(len(theta))
    weights[tested] = np.linalg.solve(inverse[0][np.ix_(tested, tested)], one_step_estimate)
    return weights


def binary_probabilities(log_probability: Floats) -> tuple[Floats, Floats]:
    """Return the probability of a binary outcome and that of its opposite. Neither is 0."""
    log_probability = log_probability.clip(LEAST_LOG_PROBABILITY, -LEAST_RISK)
    return np.exp(log_probability), -np.expm1(log_probability)


def _with_random_intercepts(likelihood: Likelihood, theta: Tensor, weights: Floats) -> EfficientScore:
    score, inverse = _score_and_inverse_information(likelihood, theta)
    variance = 1 / (weights @ inverse * weights).sum(-1)
    direction = weights @ inverse * variance[..., None]
    return EfficientScore(
        score=(direction * score[:, None]).sum(-1),
        variance=variance,
        skew=np.zeros_like(variance),
        lyapunov_ratio=np.zeros_like(variance),
        inflation=np.ones_like(variance),
        direction=direction,
    )


def _with_independent_blocks(likelihood: Likelihood, theta: Tensor, weights: Floats, models: Flags) -> EfficientScore:
    block_loglik, block_scores = map(to_array, scores_by_block(likelihood, theta))
    validation = marginal_of(likelihood).outside_blocks(theta)
    validation_information = to_array(validation.information)
    columns, skews = _information_factor(likelihood, theta, block_loglik, block_scores)

    covered = slice(columns.shape[1])  # the complete-data information covers only the coefficients
    inverse = _inverse(columns @ columns.mT + validation_information[:, covered, covered])
    direction = np.zeros_like(weights)
    direction[..., covered] = weights[..., covered] @ inverse
    variance = 1 / (direction * weights).sum(-1)
    direction *= variance[..., None]

    # Standardised, U is a sum of independent terms of unit variance, with these loadings: (point, target, observation).
    loadings = direction[..., covered] @ columns / np.sqrt(variance)[..., None]
    squares = loadings * loadings
    skew = (squares * loadings * skews[:, None]).sum(-1)
    lyapunov_ratio = (squares * np.abs(loadings) * np.hypot(skews, 1)[:, None]).sum(-1)

    # Each observation's share of the variance is divided by 1 − h, where h is its leverage on the nuisance parameters.
    total_leverage = ((inverse @ columns) * columns).sum(1)
    leverage = (total_leverage[:, None] - squares).clip(0, MAX_LEVERAGE)
    inflation = 1 + (squares * leverage / (1 - leverage)).sum(-1)

    if not likelihood.has_single_binary_tests:
        observed = to_array(likelihood.evaluate(theta, information=True).information)
        direction = _orthogonal_to_refitted(direction, observed, weights, models)
        by_curvature = (direction @ observed * direction).sum(-1)
        from_validation = (direction @ validation_information * direction).sum(-1)
        by_squared_scores = np.square(direction @ block_scores).sum(-1) + from_validation
        share_kept = (by_curvature / variance).clip(0, 1)
        blend = share_kept * by_curvature + (1 - share_kept) * by_squared_scores
        skew = skew * np.sqrt((blend / variance).clip(max=1))
        variance = blend

    total_score = block_scores.sum(-1) + to_array(validation.score)
    return EfficientScore(
        score=(direction * total_score[:, None]).sum(-1),
        variance=variance * inflation,
        skew=skew,
        lyapunov_ratio=lyapunov_ratio,
        inflation=inflation,
        direction=direction,
    )


def _information_factor(
    likelihood: Likelihood, theta: Tensor, block_loglik: Floats, block_scores: Floats
) -> _InformationFactor:
    """Factor the expected information by test where each block is one, or else the complete-data one by individual."""
    if likelihood.has_single_binary_tests:
        observed, opposite = binary_probabilities(block_loglik)
        return _InformationFactor(
            columns=block_scores * (np.sqrt(observed) / np.sqrt(opposite))[:, None],
            skews=(opposite - observed) / (np.sqrt(observed) * np.sqrt(opposite)),
        )

    coefficients = theta[:, likelihood.layout.coefficients]
    columns = []
    skews = []
    for batch in likelihood.design.batches:
        root_weights = complete_data_weights(batch, likelihood.link, coefficients).sqrt()
        columns.append(to_array(root_weights[:, None] * batch.x))
        negative, positive = binary_probabilities(to_array(likelihood.link.log_negative(batch.eta(coefficients))))
        count = 1 if batch.count is None else to_array(batch.count)
        skews.append((negative - positive) / np.sqrt(negative * positive * count))
    return _InformationFactor(np.concatenate(columns, -1), np.concatenate(skews, -1))


def _score_and_inverse_information(likelihood: Likelihood, theta: Tensor) -> tuple[Floats, Floats]:
    evaluation = likelihood.evaluate(theta, information=True)
    information = np.stack(
        [positive_definite(matrix, INFORMATION_FLOOR) for matrix in to_array(evaluation.information)]
    )
    return to_array(evaluation.score), _inverse(information)


def _inverse(matrices: Floats) -> Floats:
    """Invert each matrix after scaling it to a unit diagonal and adding `JITTER`."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)).clip(min=1e-150))
    scales = scale[..., None] * scale[..., None, :]
    return np.linalg.inv(matrices / scales + JITTER * np.eye(matrices.shape[-1])) / scales


def _orthogonal_to_refitted(direction: Floats, observed: Floats, weights: Floats, models: Flags) -> Floats:
    """Move a within each model, keeping aᵀc, until by the observed information U does not depend on the model's fit.

    It changes `direction`, and returns it.
    """
    kept = np.flatnonzero(models.any((0, 1)))
    in_model = models[..., kept]
    both_in_model = in_model[..., None] & in_model[..., None, :]
    information = np.where(both_in_model, observed[:, None, kept[:, None], kept], np.eye(len(kept)))

    # Along c the information may be anything, even negative. A large term there takes it out of play.
    contrast = (weights * models)[..., kept]
    contrast = contrast / np.linalg.norm(contrast, axis=-1, keepdims=True)
    large = 10 * np.abs(information).max((-1, -2), keepdims=True)
    inverse = _inverse(information + large * contrast[..., None] * contrast[..., None, :])

    sensitivity = (direction @ observed)[..., kept] * in_model
    free_step = (inverse @ sensitivity[..., None])[..., 0]
    constraint_step = (inverse @ contrast[..., None])[..., 0]
    multiplier = (free_step * contrast).sum(-1) / (constraint_step * contrast).sum(-1)
    direction[..., kept] -= free_step - constraint_step * multiplier[..., None]
    return direction
