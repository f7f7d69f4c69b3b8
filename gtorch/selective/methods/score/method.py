"""Selective score intervals, for a term's coefficient in the full model, given only that the term was selected.

The statistic is the target's efficient score. Its truncation set is found once, at the working model's estimate, and
serves for every trial value.
"""

import numpy as np

from gtorch.selective.contract import PathMethod
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.methods.score.perturbation import (
    REACH_MARGIN,
    robust_sd_ratio,
    tilts_and_drifts,
    with_shares,
)
from gtorch.selective.methods.score.statistic import efficient_scores
from gtorch.selective.truncation import FAR_Z, indices_to_truncate, rows_by_target, truncate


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
        """Return each row's efficient scores with their truncation sets. `infer` then inverts their tests."""
        return _with_truncation_sets(context, request, efficient_scores(context, request))


def _with_truncation_sets(
    context: SelectionContext, request: InferenceRequest, results: list[MethodResult]
) -> list[MethodResult]:
    """Add the values of each efficient score at which its target would still be selected."""
    indices = indices_to_truncate(context, request, results)
    if not indices:
        return results
    replay = Replay.for_request(context, request)
    targets = np.concatenate([results[index].targets for index in indices])
    grids = {
        target: grid for result in results for target, grid in zip(result.targets, result.score_grids, strict=True)
    }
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
