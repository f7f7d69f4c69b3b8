"""Hybrid selective intervals, for the coefficients of the selected model.

The statistic is the unpenalised refit's estimate. The selection event is that this model is selected, with any signs
and at whichever λ the criterion chooses, so the truncation set is a union of intervals.

Inverting the truncated normal pivot alone gives very wide intervals when the estimate is near the edge of that set. So
each candidate value is tested only within Scheffé's bound of itself (McCloskey, arXiv:2011.12873). That caps the width,
and makes the coverage an average over selections.
"""

from dataclasses import replace

import numpy as np

from gtorch.selective.contract import PathMethod
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.reference_distribution import degrees_of_freedom_of, widening
from gtorch.selective.truncated_normal import cap_width
from gtorch.selective.truncation import FAR_Z, indices_to_truncate, rows_by_target, tilts_of_estimates, truncate
from gtorch.selective.wald import wald_at_refits


class Hybrid(PathMethod):
    """The method `hybrid`."""

    description = (
        "Hybrid intervals are selective intervals, centred on the selected model's unpenalised refit. They condition "
        "on the event that this model was selected, through any choice of λ by AIC or BIC, and their width is capped "
        "as McCloskey proposed (arXiv:2011.12873). Their coverage is an average over selections, and has been checked "
        "by simulation."
    )
    allows_for = ("lasso", "aic", "bic")
    truncates = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return each row's refit, with its truncation sets and the degrees of freedom of its caps."""
        refits, results = wald_at_refits(context, request)
        indices = indices_to_truncate(context, request, results)
        if not indices:
            return results

        n_slopes = context.problem.likelihood.layout.n_coefficients - 1
        for index in indices:
            has_intercept = request.targets.weights[results[index].targets, 0] != 0
            results[index] = replace(results[index], cap_degrees_of_freedom=n_slopes + has_intercept.astype(float))
        to_truncate = [results[index] for index in indices]

        # The interval looks two caps to each side. The p-value looks as far past zero as the estimate is before it.
        z = np.concatenate([np.abs(result.estimate / result.sd) for result in to_truncate]).clip(max=FAR_Z)
        cap = cap_width(1 - request.level, np.array(n_slopes + 1.0))
        cap = cap * widening(degrees_of_freedom_of(to_truncate, request.covariance), request.level)
        reach = 2 * cap
        if request.p_values:
            reach = np.maximum(reach, 2 * z + cap)

        replay = Replay.for_request(context, request)
        used = replay.submodel.used
        models = np.concatenate([np.tile(result.model[used], (len(result.targets), 1)) for result in to_truncate])
        lines = Lines(
            row=rows_by_target(request, results, indices),
            tilt=tilts_of_estimates(replay.submodel, request, [refits[index] for index in indices], to_truncate),
            reach=reach,
            required=models,
            allowed=models,
        )
        return truncate(replay, results, indices, lines)
