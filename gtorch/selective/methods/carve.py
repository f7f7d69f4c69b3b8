"""Carving: selective intervals after a randomised selection, from all of the data.

The lasso saw each target's efficient score U only through U + e, where e is a part of the noise. So the selection event
truncates U + e, and U itself is only reweighted, by its chance of being selected (`carved_normal.py`). An estimate at
the edge of the selection then still says much, and no interval need be very long.

`intervals` uses only what `gtorch.Method` offers to any plug-in. `batch` adds nothing to it but speed.
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

from gtorch.optim.batched import in_step
from gtorch.selective.contract import Method
from gtorch.selective.method import MethodResult
from gtorch.selective.selection import Selection


class Carve(Method):
    """The method `carve`."""

    description = (
        "Carved intervals are selective intervals for a term's effect given all the other covariates, after a "
        "selection that saw the data with a little added noise. They use all of the data, without the noise, and "
        "condition on the event that the term was selected, through any choice of λ. They invert a test of the "
        "efficient score by the pivot of Panigrahi, Fry and Taylor. Their coverage has been checked by simulation."
    )
    full_model = True
    allows_for = ("lasso", "aic", "bic", "cv", "cv1se")
    truncates = True
    needs_noise = True
    inverts_score_test = True

    def intervals(self, selection: Selection) -> MethodResult:
        statistic = selection.efficient_score()
        noise, noise_sd = selection.noise_in(statistic)
        # These are the values of the statistic that are selected with this noise. Adding it gives those of their sum.
        noisy_set = selection.truncation_set(statistic) + noise[:, None, None]
        return statistic.truncated_to(noisy_set, noise_sd=noise_sd)

    def batch(self, selections: Sequence[Selection]) -> list[MethodResult]:
        """Take the data sets in step, so that they share the work of their efficient scores."""
        data_sets = groupby(selections, key=lambda selection: id(selection.context))
        one_by_one = super().batch
        by_data_set = in_step([partial(one_by_one, list(of_one)) for _, of_one in data_sets])
        return [result for results in by_data_set for result in results]
