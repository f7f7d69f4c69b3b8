"""Each term's truncation set, with the pivot that it gives tabulated for plots."""

from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.labelled import labelled, labels
from gtorch.regression.diagnostics import status_names
from gtorch.regression.model import FittedRegression
from gtorch.selective.contract import Method
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import InferenceRequest
from gtorch.selective.pivot_functions import pivots_by_row, tabulate

# The pivot is tabulated at so many trial values within the interval, and beyond each limit. More would make a smoother
# curve, and a larger saved fit.
N_WITHIN = 41
N_BEYOND = 6
N_POINTS = N_WITHIN + 2 * N_BEYOND
# It goes this share of the interval's width beyond each limit.
MARGIN = 0.2
# On a side with no finite limit, it goes so many standard errors.
OPEN_REACH = 8.0


def truncation_dataset(
    regression: FittedRegression, method: Method, request: InferenceRequest, intervals: Intervals
) -> xr.Dataset:
    """Return the truncation sets, for the intercept and the terms that have one at some λ.

    `lower` and `upper` are by (lam, term, interval). `statistic`, `sd`, `trial_value`, `noise_sd` and the confidence
    limits `limit_lower` and `limit_upper` are by (lam, term). `pivot` is by (lam, term, point), at the trial values
    that are `offset` standard errors from the statistic.
    """
    by_row = pivots_by_row(regression.selection, method, request, intervals)
    terms = sorted({0}.union(*by_row))
    n_intervals = max([1, *(len(pivot.truncation_set) for pivots in by_row for pivot in pivots.values())])
    shape = (len(by_row), len(terms))
    ends = np.full((*shape, n_intervals, 2), np.nan)
    by_term = {name: np.full(shape, np.nan) for name in ("statistic", "sd", "trial_value", "noise_sd")}
    by_term["limit_lower"] = intervals.numbers["lower"][:, terms]
    by_term["limit_upper"] = intervals.numbers["upper"][:, terms]
    by_point = {name: np.full((*shape, N_POINTS), np.nan, np.float32) for name in ("offset", "pivot")}

    functions = {}
    for row, pivots in enumerate(by_row):
        for term, pivot in pivots.items():
            cell = (row, terms.index(term))
            ends[cell][: len(pivot.truncation_set)] = pivot.truncation_set
            by_term["statistic"][cell] = pivot.statistic
            by_term["sd"][cell] = pivot.sd
            by_term["trial_value"][cell] = pivot.trial_value
            by_term["noise_sd"][cell] = pivot.noise_sd
            if pivot.function is not None:
                functions[cell] = pivot.function

    statistic = by_term["statistic"]
    sd = by_term["sd"]
    offsets = _offsets((by_term["limit_lower"] - statistic) / sd, (by_term["limit_upper"] - statistic) / sd)
    if functions:
        cells = tuple(np.transpose(list(functions)))
        trial_values = statistic[..., None] + sd[..., None] * offsets
        by_point["offset"][cells] = offsets[cells]
        by_point["pivot"][cells] = tabulate(list(functions.values()), trial_values[cells])

    variables: dict[str, Any] = {
        "lower": (("lam", "term", "interval"), ends[..., 0]),
        "upper": (("lam", "term", "interval"), ends[..., 1]),
        **{name: (("lam", "term"), values) for name, values in by_term.items()},
        **{name: (("lam", "term", "point"), values) for name, values in by_point.items()},
        "status": ("lam", status_names(intervals.status)),
    }
    coords = labels(
        lam=regression.path.lam[request.rows],
        term=[regression.terms[term] for term in terms],
        interval=np.arange(n_intervals),
        point=np.arange(N_POINTS),
    )
    return labelled(variables, coords)


def _offsets(lower: Floats, upper: Floats) -> Floats:
    """Return rising trial values `(..., point)`, which include each finite confidence limit.

    They and the limits are in standard errors from the statistic.
    """
    start = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0).clip(max=0) - OPEN_REACH)
    stop = np.where(np.isfinite(upper), upper, start.clip(min=0) + OPEN_REACH)
    # A very wide interval still needs points near the statistic, where the pivot changes fastest.
    within = np.sinh(np.linspace(np.arcsinh(start), np.arcsinh(stop), N_WITHIN, axis=-1))
    beyond = MARGIN * (stop - start).clip(min=1)[..., None] * np.linspace(0, 1, N_BEYOND + 1)[1:] ** 2
    return np.concatenate([start[..., None] - beyond[..., ::-1], within, stop[..., None] + beyond], axis=-1)
