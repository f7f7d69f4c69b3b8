"""How the data would differ if one target's efficient score were larger, and how far that score really varies."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.likelihood.monte_carlo import chain_replicas
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import SelectionContext
from gtorch.selective.methods.score.efficient_score import NUMBERS, chances
from gtorch.selective.methods.score.grid import ScoreGrid
from gtorch.selective.refit import chain_error


def _widened(curve: ScoreGrid, values: Floats) -> Floats:
    whole = np.zeros(curve.frame.n_all_parameters)
    whole[curve.frame.used] = values
    return whole


def robust_widening(curve: ScoreGrid, covariance: Covariance) -> float:
    """U's standard deviation by the sandwich, over that by the model."""
    if "widening" not in curve.extras:
        filling = curve.frame.score_covariance(_widened(curve, curve.theta)[None], covariance)[0]
        curve.extras["widening"] = np.sqrt(curve.direction @ filling @ curve.direction * curve.inflation) / curve.unit
    return float(curve.extras["widening"])


def sampling_error(curve: ScoreGrid) -> float:
    """The Gibbs sampler's error in the target's estimate."""
    likelihood = curve.frame.likelihood
    if not likelihood.design.sampled_batches:
        return 0.0
    theta = to_tensor(curve.theta[None], likelihood.device)
    scores = np.array([to_array(group.evaluate(theta).score) @ curve.direction for group in chain_replicas(likelihood)])
    return float(chain_error(scores)[0]) * curve.sd / curve.unit


def _shifts(curves: list[ScoreGrid]) -> Floats:
    """`(target, block)`: how far each result moves toward itself, as U rises by one unit: Cov(result, U) / Var(U)."""
    new = [curve for curve in curves if "shifts" not in curve.extras]
    for curve in new:
        likelihood = curve.frame.likelihood
        evidence, scores = map(to_array, scores_by_block(likelihood, to_tensor(curve.theta[None], likelihood.device)))
        curve.extras["shifts"] = np.exp(evidence[0]) * (curve.direction @ scores[0]) * curve.inflation / curve.unit
    return np.array([curve.extras["shifts"] for curve in curves])


def moves(
    fitted: SelectionContext, replay: Replay, curves: list[ScoreGrid], covariance: Covariance
) -> tuple[Floats, Floats | None]:
    """For one unit of each U: the tilt and the drift of ℓ, as `Replay.regions` takes them.

    Single tests' results are moved themselves, so that each λ's fit, and the choice among them, respond as they really
    would. With retests the data are nearly the statuses, for which a move is a plain tilt.
    """
    frame = replay.frame
    if covariance.is_robust:
        fillings = frame.score_covariance(np.array([_widened(curve, curve.theta) for curve in curves]), covariance)
        direction = np.array([_widened(curve, curve.direction)[frame.used] for curve in curves])
        tilt = (fillings @ direction[..., None])[..., 0]
        return tilt * (np.array([curve.unit for curve in curves]) / (tilt * direction).sum(-1))[:, None], None
    if not frame.likelihood.has_single_binary_tests:
        return np.array([_widened(curve, curve.weights)[frame.used] * curve.unit for curve in curves]), None
    shifts, theta = _shifts(curves), fitted.path.theta[replay.rows]
    step, tilts, levels = max(1, NUMBERS // (frame.likelihood.design.n_rows * len(frame.used))), [], []
    for first in range(0, len(theta), step):
        evidence, scores = map(to_array, scores_by_block(frame.likelihood, frame.tensor(theta[first : first + step])))
        other = chances(evidence)[1]
        tilts.append(np.moveaxis(scores / other[:, None] @ shifts.T, -1, 0))
        levels.append(shifts @ (evidence - np.log(other)).T)
    tilt = np.concatenate(tilts, 1)
    return tilt, np.concatenate(levels, 1) - (tilt * theta[:, frame.used]).sum(-1)
