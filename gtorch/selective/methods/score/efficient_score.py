"""The efficient score: the evidence on one combination of θ, made insensitive to every other.

For the combination cᵀθ it is U = aᵀ∇ℓ, with a ∝ A⁻¹c and aᵀc = 1, where A is an information matrix.

- Where each block is one binary test, A is the expected information, and U's variance is aᵀAa.
- Otherwise the expected information would need the schedule. A is then the information that the statuses would give,
  and a is corrected, by the observed information, on the parameters that were refitted. The variance is a blend of two
  unbiased estimates: the observed information, which falls with each doubtful positive, and the sum of the blocks'
  squared scores, which rises. Weighting the first by the share of information that pooling keeps cancels that.
- With random intercepts A is the observed information, and U is taken to be linear and normal.
"""

from dataclasses import dataclass

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.louis import complete_data_weights
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import LEAST_RISK, to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.events.homotopy import floored

NUMBERS = 2**22  # in the largest array
JITTER = 1e-11
MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class Efficient:
    """By `(point, target)`. `variance` is already multiplied by `inflation`, which allows for leverage.

    `skew` is U's third standardised moment, and `lumpiness` its absolute one. `direction` is a, by parameter.
    """

    score: Floats
    variance: Floats
    skew: Floats
    lumpiness: Floats
    inflation: Floats
    direction: Floats


def chances(evidence: Floats) -> tuple[Floats, Floats]:
    """Of a single test's result, and of the other result."""
    evidence = evidence.clip(-600, -LEAST_RISK)
    return np.exp(evidence), -np.expm1(evidence)


def _by_test(evidence: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Independent shares of the information: rows `(point, parameter, share)` with A = Σ row · rowᵀ, and skews."""
    seen, other = chances(evidence)
    return scores * (np.sqrt(seen) / np.sqrt(other))[:, None], (other - seen) / (np.sqrt(seen) * np.sqrt(other))


def _by_person(likelihood: Likelihood, theta: torch.Tensor) -> tuple[Floats, Floats]:
    """The same, were the statuses seen."""
    rows, skews = [], []
    for piece in likelihood.design.batches:
        negative, positive = chances(to_array(likelihood.link.log_negative(piece.eta(theta[:, : len(piece.x)]))))
        rows.append(
            to_array(
                complete_data_weights(piece, likelihood.link, theta[:, likelihood.layout.coefficients]).sqrt()[:, None]
                * piece.x
            )
        )
        skews.append(
            (negative - positive) / np.sqrt(negative * positive * (1 if piece.count is None else to_array(piece.count)))
        )
    return np.concatenate(rows, -1), np.concatenate(skews, -1)


def _inverse(matrix: Floats) -> Floats:
    unit = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)).clip(min=1e-150))
    outer = unit[..., None] * unit[..., None, :]
    return np.linalg.inv(matrix / outer + JITTER * np.eye(matrix.shape[-1])) / outer


def _corrected(direction: Floats, observed: Floats, weights: Floats, models: Flags) -> Floats:
    """Move a within each model, keeping aᵀc, until the observed information sees U as insensitive to its fit."""
    kept = np.flatnonzero(models.any((0, 1)))
    inside, weights = models[..., kept], (weights * models)[..., kept]
    matrix = np.where(
        inside[..., None] & inside[..., None, :], observed[:, None, kept[:, None], kept], np.eye(len(kept))
    )
    # Along c the information may be anything, even negative: a large term there takes it out of play.
    along = weights / np.linalg.norm(weights, axis=-1, keepdims=True)
    size = 10 * np.abs(matrix).max((-1, -2), keepdims=True)
    inverse = _inverse(matrix + size * along[..., None] * along[..., None, :])
    step, lever = ((inverse @ own[..., None])[..., 0] for own in ((direction @ observed)[..., kept] * inside, along))
    direction[..., kept] -= step - lever * ((step * along).sum(-1) / (lever * along).sum(-1))[..., None]
    return direction


def _observed(likelihood: Likelihood, theta: torch.Tensor) -> tuple[Floats, Floats]:
    at = likelihood.evaluate(theta, True)
    return to_array(at.score), _inverse(np.stack([floored(own, 1e-6) for own in to_array(at.information)]))


def _with_intercepts(likelihood: Likelihood, theta: torch.Tensor, weights: Floats) -> tuple[Floats, ...]:
    score, inverse = _observed(likelihood, theta)
    variance = 1 / (weights @ inverse * weights).sum(-1)
    direction, zeros = weights @ inverse * variance[..., None], np.zeros_like(variance)
    return (direction * score[:, None]).sum(-1), variance, zeros, zeros, zeros + 1, direction


def favoured(likelihood: Likelihood, point: Floats, among: Flags) -> Floats:
    """The combination of these parameters whose standardised efficient score is largest where they are all 0."""
    theta = to_tensor(point[None], likelihood.device)
    if likelihood.groupings:
        score, inverse = _observed(likelihood, theta)
    else:
        evidence, scores = map(to_array, scores_by_block(likelihood, theta))
        rows, _ = _by_test(evidence, scores) if likelihood.has_single_binary_tests else _by_person(likelihood, theta)
        outside, size = marginal_of(likelihood).outside_blocks(theta), rows.shape[1]
        score = (scores.sum(-1) + to_array(outside.score))[:, :size]
        inverse = _inverse(rows @ rows.mT + to_array(outside.information)[:, :size, :size])
    weights, places = np.zeros(len(point)), np.flatnonzero(among)
    weights[places] = np.linalg.solve(inverse[0][np.ix_(places, places)], point[places] + inverse[0, places] @ score[0])
    return weights


def _assess(likelihood: Likelihood, points: Floats, weights: Floats, models: Flags) -> tuple[Floats, ...]:
    theta, single = to_tensor(points, likelihood.device), likelihood.has_single_binary_tests
    if likelihood.groupings:
        return _with_intercepts(likelihood, theta, weights)
    evidence, scores = map(to_array, scores_by_block(likelihood, theta))
    outside = marginal_of(likelihood).outside_blocks(theta)
    known = to_array(outside.information)
    rows, skews = _by_test(evidence, scores) if single else _by_person(likelihood, theta)
    size = rows.shape[1]
    inverse = _inverse(rows @ rows.mT + known[:, :size, :size])
    direction = np.zeros_like(weights)
    direction[..., :size] = weights[..., :size] @ inverse
    variance = 1 / (direction * weights).sum(-1)
    direction *= variance[..., None]

    shares = direction[..., :size] @ rows / np.sqrt(variance)[..., None]
    squares = shares * shares
    leverage = (((inverse @ rows) * rows).sum(1)[:, None] - squares).clip(0, MAX_LEVERAGE)
    inflation = 1 + (squares * leverage / (1 - leverage)).sum(-1)
    cubes = squares * shares * skews[:, None]
    skew, lumpiness = cubes.sum(-1), (squares * np.abs(shares) * np.hypot(skews, 1)[:, None]).sum(-1)
    if not single:
        observed = to_array(likelihood.evaluate(theta, True).information)
        direction = _corrected(direction, observed, weights, models)
        curvature, apart = ((direction @ matrix * direction).sum(-1) for matrix in (observed, known))
        kept = (curvature / variance).clip(0, 1)
        blend = kept * curvature + (1 - kept) * (np.square(direction @ scores).sum(-1) + apart)
        skew, variance = skew * np.sqrt((blend / variance).clip(max=1)), blend
    score = (direction * (scores.sum(-1) + to_array(outside.score))[:, None]).sum(-1)
    return score, variance * inflation, skew, lumpiness, inflation, direction


def efficient(likelihood: Likelihood, points: Floats, weights: Floats, models: Flags) -> Efficient:
    """At `points` `(point, parameter)`.

    `weights` are the c, and `models` say what was refitted. Both are `(point, target, parameter)`.
    """
    step = max(1, NUMBERS // (likelihood.design.n_rows * likelihood.layout.size))
    chunks = [slice(first, first + step) for first in range(0, len(points), step)]
    parts = [_assess(likelihood, points[own], weights[own], models[own]) for own in chunks]
    return Efficient(*(np.concatenate(own) for own in zip(*parts, strict=True)))
