"""The line through the data along which an efficient score U changes, and the variation in U beyond the model's.

Selective inference holds fixed the part of the data that is uncorrelated with U. So when U rises by one standard
deviation, any other statistic T moves by Cov(T, U) / sd(U).
"""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.likelihood.monte_carlo import chain_replicas
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import SelectionContext
from gtorch.selective.methods.score.efficient_score import MAX_BATCH_NUMBERS, binary_probabilities
from gtorch.selective.methods.score.grid import ScoreGrid
from gtorch.selective.refit import Submodel, chain_error

# In standard deviations: how far the selection is replayed beyond the values of U at which the pivot is taken.
REACH_MARGIN = 6


def robust_sd_ratio(grid: ScoreGrid, covariance: Covariance) -> float:
    """Return U's standard deviation by a robust covariance's meat, over that by the model. For any other it is 1."""
    if not covariance.meat_is_score_variance:
        return 1.0
    if covariance.name not in grid.robust_sd_ratios:
        meat = grid.submodel.score_covariance(_on_all_parameters(grid, grid.theta)[None], covariance)[0]
        robust_sd = np.sqrt(grid.direction @ meat @ grid.direction * grid.inflation)
        grid.robust_sd_ratios[covariance.name] = float(robust_sd / grid.score_sd)
    return grid.robust_sd_ratios[covariance.name]


def monte_carlo_error(grid: ScoreGrid) -> float:
    """Return the Gibbs sampler's error in the target's estimate."""
    likelihood = grid.submodel.likelihood
    if not likelihood.design.sampled_batches:
        return 0.0
    theta = to_tensor(grid.theta[None], likelihood.device)
    scores = [to_array(chains.evaluate(theta).score) @ grid.direction for chains in chain_replicas(likelihood)]
    return float(chain_error(np.array(scores))[0]) * grid.sd / grid.score_sd


def tilts_and_drifts(
    context: SelectionContext, replay: Replay, grids: list[ScoreGrid], covariance: Covariance
) -> tuple[Floats, Floats | None]:
    """Return the change in ℓ for one standard deviation of each U, as the `tilt` and `drift` of `Lines`.

    Raising U while holding all that is uncorrelated with it moves any statistic T by Cov(T, U) / sd(U).

    - With single binary tests, T is each result. So every λ's fit, and the choice among them, respond as they would.
    - Otherwise T is the score. U = aᵀ score with I a = Var(U) c for the target cᵀθ, so the tilt is c · sd(U) at every
      λ, and there is no drift. That is exact if the statuses are seen, and with retests they nearly are.
    - With a sandwich, T is the score too, and its covariance is the meat.
    """
    submodel = replay.submodel
    if covariance.meat_is_score_variance:
        return _robust_tilts(submodel, grids, covariance), None
    if submodel.likelihood.has_single_binary_tests:
        return _moving_results(submodel, grids, context.path.theta[replay.rows])
    return np.array([_on_all_parameters(grid, grid.weights)[submodel.used] * grid.score_sd for grid in grids]), None


def _robust_tilts(submodel: Submodel, grids: list[ScoreGrid], covariance: Covariance) -> Floats:
    """Return Cov(score, U) / Var(U) by the meat, times U's standard deviation by the model."""
    meats = submodel.score_covariance(np.array([_on_all_parameters(grid, grid.theta) for grid in grids]), covariance)
    directions = np.array([_on_all_parameters(grid, grid.direction)[submodel.used] for grid in grids])
    covariances = (meats @ directions[..., None])[..., 0]
    variances = (covariances * directions).sum(-1)
    return covariances * (np.array([grid.score_sd for grid in grids]) / variances)[:, None]


def _moving_results(submodel: Submodel, grids: list[ScoreGrid], theta: Floats) -> tuple[Floats, Floats]:
    """Return the tilts `(target, lam, parameter)` and drifts `(target, lam)` from moving single tests' results.

    Moving a result, whose probability is p, by δ adds δ · logit p to ℓ. Expanding that about each λ's fit `theta` gives

        tilt = Σ δ s / (1 − p),        drift = Σ δ logit p − tiltᵀθ,

    summed over the blocks, since ∇ logit p = s / (1 − p) for the block's score s.
    """
    shifts = np.array([_result_shifts(grid) for grid in grids])
    batch_size = max(1, MAX_BATCH_NUMBERS // (submodel.likelihood.design.n_rows * len(submodel.used)))
    tilts = []
    added_loglik = []
    for start in range(0, len(theta), batch_size):
        points = submodel.tensor(theta[start : start + batch_size])
        block_loglik, block_scores = map(to_array, scores_by_block(submodel.likelihood, points))
        _, one_minus_p = binary_probabilities(block_loglik)
        logit_p = block_loglik - np.log(one_minus_p)
        logit_gradients = block_scores / one_minus_p[:, None]
        tilts.append(np.moveaxis(logit_gradients @ shifts.T, -1, 0))
        added_loglik.append(shifts @ logit_p.T)
    tilt = np.concatenate(tilts, 1)
    return tilt, np.concatenate(added_loglik, 1) - (tilt * theta[:, submodel.used]).sum(-1)


def _result_shifts(grid: ScoreGrid) -> Floats:
    """Return Cov(Y, U) / sd(U) for each block, where Y is the indicator of the result that was observed."""
    if grid.result_shifts is None:
        likelihood = grid.submodel.likelihood
        theta = to_tensor(grid.theta[None], likelihood.device)
        block_loglik, block_scores = map(to_array, scores_by_block(likelihood, theta))
        covariances = np.exp(block_loglik[0]) * (grid.direction @ block_scores[0])
        grid.result_shifts = covariances * grid.inflation / grid.score_sd
    return grid.result_shifts


def _on_all_parameters(grid: ScoreGrid, vector: Floats) -> Floats:
    """Extend a vector on the grid's submodel with zeros."""
    extended = np.zeros(grid.submodel.n_all_parameters)
    extended[grid.submodel.used] = vector
    return extended
