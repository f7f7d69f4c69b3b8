"""The line through the data along which an efficient score U changes, and the variation in U beyond the model's.

Selective inference holds fixed the part of the data that is uncorrelated with U. So when U rises by one standard
deviation, any other statistic T moves by Cov(T, U) / sd(U).
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.likelihood.monte_carlo import chain_replicas
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.scores import batch_order, scores_in_batch_order
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.events.bisection import PenalisedExpansions
from gtorch.selective.events.cross_validated import CrossValidatedChoice, Expansions
from gtorch.selective.events.lines import FoldShare, Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import SelectionContext
from gtorch.selective.methods.score.efficient_score import binary_probabilities, points_in_batch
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

    Pass the `Lines` through `with_shares`, for the sake of cross-validation and adaptive weights.
    """
    submodel = replay.submodel
    if covariance.meat_is_score_variance:
        return _robust_tilts(submodel, grids, covariance), None
    if submodel.likelihood.has_single_binary_tests:
        return _moving_results(submodel, _result_shifts(grids), context.path.theta[replay.rows][:, submodel.used])
    return np.array([_on_all_parameters(grid, grid.weights)[submodel.used] * grid.score_sd for grid in grids]), None


def with_shares(lines: Lines, replay: Replay, grids: list[ScoreGrid]) -> Lines:
    """Return lines from `tilts_and_drifts`, with how they move each fold and any first estimate. Each has a grid.

    Without this the replay gives every fold an equal share, although a rare covariate may lie in one or two.
    """
    choice = replay.cross_validated
    moves_results = lines.drift is not None
    if not moves_results:
        return lines if choice is None else replace(lines, folds=_shares_by_information(lines, replay, choice, grids))

    submodel = replay.submodel
    shifts = _result_shifts(grids)
    lines = replace(lines, first_tilt=_first_tilt(submodel, shifts, replay.expansions))
    if choice is None:
        return lines
    fold_of_block = to_tensor(choice.fold_of_block[batch_order(submodel.likelihood)], shifts.device)
    shares = []
    for index, fold in enumerate(choice.folds):
        held_out_shifts = shifts * (fold_of_block == index)
        training_shifts = shifts - held_out_shifts
        tilt, drift = _moving_results(submodel, torch.cat([training_shifts, held_out_shifts]), fold.theta)
        first_tilt = _first_tilt(submodel, training_shifts, fold.training)
        shares.append(FoldShare(tilt[: len(grids)], tilt[len(grids) :], drift[len(grids) :], first_tilt))
    return replace(lines, folds=tuple(shares))


def _shares_by_information(
    lines: Lines, replay: Replay, choice: CrossValidatedChoice, grids: list[ScoreGrid]
) -> tuple[FoldShare, ...]:
    """Give fold k the tilt Cov(its score, U) / sd(U) = Iₖa / sd(U), and an equal part of what those leave over."""
    used = replay.submodel.used
    directions = np.array([_on_all_parameters(grid, grid.direction)[used] * grid.sd for grid in grids])
    row = np.searchsorted(replay.rows, lines.row)
    by_fold = np.array([(fold.information[row] @ directions[..., None])[..., 0] for fold in choice.folds])
    by_fold += (lines.tilt - by_fold.sum(0)) / len(by_fold)

    shape = (len(grids), len(replay.rows), len(used))
    return tuple(
        FoldShare(
            training_tilt=np.broadcast_to((lines.tilt - tilt)[:, None], shape),
            held_out_tilt=np.broadcast_to(tilt[:, None], shape),
            held_out_drift=np.zeros(shape[:2]),
        )
        for tilt in by_fold
    )


def _first_tilt(submodel: Submodel, shifts: Tensor, expansions: Expansions) -> Floats | None:
    """Return the tilts about the first estimate of adaptive weights, if there are any."""
    if not isinstance(expansions, PenalisedExpansions) or expansions.weights is None:
        return None
    tilt, _ = _moving_results(submodel, shifts, expansions.weights.theta[None])
    return tilt[:, 0]


def _robust_tilts(submodel: Submodel, grids: list[ScoreGrid], covariance: Covariance) -> Floats:
    """Return Cov(score, U) / Var(U) by the meat, times U's standard deviation by the model."""
    meats = submodel.score_covariance(np.array([_on_all_parameters(grid, grid.theta) for grid in grids]), covariance)
    directions = np.array([_on_all_parameters(grid, grid.direction)[submodel.used] for grid in grids])
    covariances = (meats @ directions[..., None])[..., 0]
    variances = (covariances * directions).sum(-1)
    return covariances * (np.array([grid.score_sd for grid in grids]) / variances)[:, None]


def _moving_results(submodel: Submodel, shifts: Tensor, theta: Floats) -> tuple[Floats, Floats]:
    """Return the tilts `(target, lam, parameter)` and drifts `(target, lam)` from moving single tests' results.

    Moving a result, whose probability is p, by δ adds δ · logit p to ℓ. Expanding that about each λ's fit `theta` gives

        tilt = Σ δ s / (1 − p),        drift = Σ δ logit p − tiltᵀθ,

    summed over the blocks, since ∇ logit p = s / (1 − p) for the block's score s. The `shifts` δ are
    `(target, block)` in the `batch_order`, and `theta` is on the submodel's parameters.
    """
    likelihood = submodel.likelihood
    tilts = []
    added_loglik = []
    for points in to_tensor(theta, likelihood.device).split(points_in_batch(likelihood)):
        block_loglik, block_scores = scores_in_batch_order(likelihood, points)
        _, one_minus_p = binary_probabilities(block_loglik)
        logit_p = block_loglik - one_minus_p.log()
        logit_gradients = block_scores.div_(one_minus_p[:, None])
        tilts.append((logit_gradients @ shifts.T).movedim(-1, 0))
        added_loglik.append(shifts @ logit_p.T)
    tilt = to_array(torch.cat(tilts, 1))
    return tilt, to_array(torch.cat(added_loglik, 1)) - (tilt * theta).sum(-1)


def _result_shifts(grids: list[ScoreGrid]) -> Tensor:
    """Return Cov(Y, U) / sd(U) as `(grid, block)`, where Y is the indicator of the result that was observed."""
    covariances = torch.stack([grid.result_covariances for grid in grids if grid.result_covariances is not None])
    return covariances.mul_(to_tensor([[grid.sd] for grid in grids], covariances.device))


def _on_all_parameters(grid: ScoreGrid, vector: Floats) -> Floats:
    """Extend a vector on the grid's submodel with zeros."""
    extended = np.zeros(grid.submodel.n_all_parameters)
    extended[grid.submodel.used] = vector
    return extended
