"""Selective intervals for a term's coefficient in the full model, given only that the term was selected.

The statistic is the maximum likelihood estimate with every term. Its target does not depend on what else was selected,
so the selection event need not either. The truncation set is then large, and the intervals need no cap.
"""

import numpy as np

from gtorch.selective.contract import PathMethod
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.truncation import FAR_Z, indices_to_truncate, rows_by_target, truncate
from gtorch.selective.wald import wald_at_full_fit


class Variable(PathMethod):
    """The method `variable`."""

    description = (
        "Variable intervals are selective intervals for a term's effect in the full model. They condition only on the "
        "event that the term was selected."
    )
    full_model = True
    allows_for = ("lasso", "aic", "bic")
    truncates = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return the full model's estimates of each row's selected targets, with their truncation sets."""
        full_fit, results = wald_at_full_fit(context, request)
        indices = indices_to_truncate(context, request, results)
        if full_fit is None or not indices:
            return results

        targets = np.concatenate([results[index].targets for index in indices])
        estimate = np.concatenate([results[index].estimate for index in indices])
        sd = np.concatenate([results[index].sd for index in indices])
        # Cov(score, estimate) / sd, so that the rest of the score is independent of the estimate.
        tilt = request.targets.weights[targets] @ full_fit.covariance @ full_fit.information / sd[:, None]

        replay = Replay.for_request(context, request)
        required = request.targets.needs[np.ix_(targets, replay.submodel.used)]
        lines = Lines(
            row=rows_by_target(request, results, indices),
            tilt=tilt[:, replay.submodel.used],
            reach=np.abs(estimate / sd).clip(max=FAR_Z) + FAR_Z,
            required=required,
            allowed=np.ones_like(required),
        )
        return truncate(replay, results, indices, lines)
