"""Selective score intervals, for a term's coefficient in the full model, given only that the term was selected.

The statistic is the target's efficient score. Its truncation set is found once, at the working model's estimate, and
serves for every trial value.
"""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.optim.solution import Status
from gtorch.selective.contract import PathMethod
from gtorch.selective.events.lines import Lines, stack_truncation_sets
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, Limits, MethodResult, SelectionContext
from gtorch.selective.methods.score.grid import ScoreGrid, ScoreGrids
from gtorch.selective.methods.score.inversion import invert_score_test
from gtorch.selective.methods.score.perturbation import (
    REACH_MARGIN,
    monte_carlo_error,
    robust_sd_ratio,
    tilts_and_drifts,
    with_shares,
)
from gtorch.selective.refit import at_boundary
from gtorch.selective.truncation import FAR_Z, indices_to_truncate, rows_by_target, truncate
from gtorch.selective.wald import MAX_MC_ERROR


class Score(PathMethod):
    """The method `score`."""

    description = (
        "Score intervals are selective intervals for a term's effect given all the other covariates, selected or not. "
        "They hold the values that a test of the efficient score does not reject, conditional on the event that the "
        "term was selected, through any adaptive weights and any choice of λ by AIC, BIC or cross-validation. The "
        "estimate is the value at which the observed score is the median of its conditional distribution. Their "
        "coverage has been checked by simulation."
    )
    full_model = True
    allows_for = ("lasso", "aic", "bic", "cv", "cv1se", "adaptive")
    truncates = True
    inverts_score_test = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return each row's estimates and limits, for the targets that were selected there."""
        models = context.path.active[request.rows]
        known_grids = context.shared(ScoreGrids)
        if known_grids.is_separated:
            return [MethodResult(Status.DIVERGED, model) for model in models]

        targets_by_row = [request.targets.within(model) for model in models]
        wanted = np.unique(np.concatenate(targets_by_row))
        wanted_grids = known_grids.for_targets(request.targets.weights[wanted], request.targets.needs[wanted])
        grids = dict(zip(wanted.tolist(), wanted_grids, strict=True))

        results = [
            _at_working_estimates(context, row, targets, grids)
            for row, targets in zip(request.rows, targets_by_row, strict=True)
        ]
        results = _with_truncation_sets(context, request, results, grids)
        return _with_limits(request, results, grids)


def _at_working_estimates(
    context: SelectionContext, row: int, targets: Integers, grids: dict[int, ScoreGrid]
) -> MethodResult:
    """Return the normal approximation at the grids' centres. An aliased target is left out."""
    model = context.path.active[row]
    statuses = [grids[target].status for target in targets]
    if Status.NOT_CONVERGED in statuses:
        return MethodResult(Status.NOT_CONVERGED, model)

    targets = targets[np.array(statuses) == Status.OK]
    sound_grids = [grids[target] for target in targets]
    sd = np.array([grid.sd for grid in sound_grids])
    mc_error = np.array([monte_carlo_error(grid) for grid in sound_grids])
    if (mc_error > MAX_MC_ERROR * sd).any():
        return MethodResult(Status.MONTE_CARLO_ERROR, model)
    return MethodResult(
        status=context.path.status[row],
        model=model,
        targets=targets,
        estimate=np.array([grid.centre for grid in sound_grids]),
        sd=sd,
        mc_error=mc_error,
        at_boundary=any(at_boundary(grid.submodel.likelihood, grid.theta) for grid in sound_grids),
    )


def _with_truncation_sets(
    context: SelectionContext, request: InferenceRequest, results: list[MethodResult], grids: dict[int, ScoreGrid]
) -> list[MethodResult]:
    """Add the values of each efficient score at which its target would still be selected."""
    indices = indices_to_truncate(context, request, results)
    if not indices:
        return results
    replay = Replay.for_request(context, request)
    targets = np.concatenate([results[index].targets for index in indices])
    distinct, of_line = np.unique(targets, return_inverse=True)
    tilt, drift = tilts_and_drifts(context, replay, [grids[target] for target in distinct], request.covariance)

    # The p-value looks as far past zero as the estimate is before it.
    z = np.concatenate([np.abs(results[index].estimate / results[index].sd) for index in indices])
    sd_ratio = np.array([robust_sd_ratio(grids[target], request.covariance) for target in targets])
    required = request.targets.needs[np.ix_(targets, replay.submodel.used)]
    lines = Lines(
        row=rows_by_target(request, results, indices),
        tilt=tilt[of_line],
        reach=(2 * z.clip(max=FAR_Z) + REACH_MARGIN) * sd_ratio.clip(min=1),
        required=required,
        allowed=np.ones_like(required),
        drift=None if drift is None else drift[of_line],
    )
    return truncate(replay, results, indices, with_shares(lines, replay, [grids[target] for target in targets]))


def _with_limits(
    request: InferenceRequest, results: list[MethodResult], grids: dict[int, ScoreGrid]
) -> list[MethodResult]:
    """Invert the test for every target at every row, in one search."""
    cases = [grids[target] for result in results for target in result.targets]
    if not cases:
        return results
    sd_ratio = np.array([robust_sd_ratio(grid, request.covariance) for grid in cases])
    truncation_set = stack_truncation_sets([_truncation_set_or_whole_line(result) for result in results])
    estimate, limits = invert_score_test(cases, truncation_set, sd_ratio, request)

    inverted = []
    start = 0
    for result in results:
        part = slice(start, start + len(result.targets))
        part_limits = Limits(limits.lower[part], limits.upper[part], limits.p_value[part])
        sd = result.sd * sd_ratio[part]
        inverted.append(replace(result, estimate=estimate[part], sd=sd, limits=part_limits))
        start = part.stop
    return inverted


def _truncation_set_or_whole_line(result: MethodResult) -> Floats:
    if result.truncation_set is None:
        return np.tile([-np.inf, np.inf], (len(result.targets), 1, 1))
    return result.truncation_set
