"""Each target's pivot as a function of its trial value, rebuilt from what a method returned.

The pivot is the probability, given the selection, of a statistic above the one observed. Every allowance that the
interval makes is folded into it: a hybrid interval's cap, Student's t, and the score's skewness. So it is α/2 at the
lower limit and 1 − α/2 at the upper, whatever the method.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.selective import carved_normal, truncated_normal
from gtorch.selective.contract import Method
from gtorch.selective.intervals import Intervals, score_truncates_t
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.methods.score.inversion import PivotsOnGrid
from gtorch.selective.methods.score.nodes import CENTRE
from gtorch.selective.methods.score.perturbation import robust_sd_ratio
from gtorch.selective.reference_distribution import (
    ReferenceDistribution,
    degrees_of_freedom_of,
    reference_distributions,
    widened_p_value,
    widening,
)

WHOLE_LINE = np.array([[-np.inf, np.inf]])
# So many pivots are tabulated in one batch. More would save little time, and take more memory.
PIVOTS_PER_BATCH = 64


@dataclass(frozen=True)
class Pivot:
    """One target's truncated statistic at one λ, in the target's own units.

    Attributes
    ----------
    statistic, sd
        The observed statistic and its standard error.
    truncation_set
        `(interval, 2)`: the values of the statistic that give the selection event, as disjoint intervals in order.
    function
        From trial values to the pivot. It is None for a method that found its limits in a way of its own.
    trial_value
        For a score test, the value at which the statistic and the set were taken.
    noise_sd
        After a randomised selection, the set is for the statistic plus noise with this standard deviation.
    """

    statistic: float
    sd: float
    truncation_set: Floats
    function: Callable[[Floats], Floats] | None
    trial_value: float = np.nan
    noise_sd: float = 0.0


def pivots_by_row(
    context: SelectionContext, method: Method, request: InferenceRequest, intervals: Intervals
) -> list[dict[int, Pivot]]:
    """Return each row's pivots by target. A target without an interval, or with an infinite estimate, has none."""
    with_random_intercepts: dict[int, ReferenceDistribution] = {}
    if context.problem.likelihood.groupings:
        models = context.path.active[request.rows] | method.full_model
        for indices, reference in reference_distributions(
            context.problem.likelihood, request.covariance, request.targets, models, method.splits_data
        ):
            with_random_intercepts |= dict.fromkeys(indices.tolist(), reference)

    grids = {id(grid): grid for results in intervals.results for result in results for grid in result.score_grids}
    on_grid = cache(lambda grid_id: PivotsOnGrid(grids[grid_id]))  # many λ share a target's grid
    by_row: list[dict[int, Pivot]] = []
    for row, results in enumerate(intervals.results):
        by_row.append({})
        for result in results:
            degrees_of_freedom = degrees_of_freedom_of([result], request.covariance).tolist()
            for position, target in enumerate(result.targets.tolist()):
                if np.isnan(intervals.numbers["lower"][row, target]):
                    continue
                if result.score_grids:
                    robust = ReferenceDistribution.of(request.covariance, intervals.degrees_of_freedom[row, target])
                    reference = with_random_intercepts.get(target, robust)
                    pivots = on_grid(id(result.score_grids[position]))
                    pivot = _of_score(context, request, result, position, reference, pivots)
                else:
                    reference = with_random_intercepts.get(target, ReferenceDistribution())
                    pivot = _of_estimate(request, result, position, degrees_of_freedom[position], reference)
                by_row[row][target] = pivot
    return by_row


def _disjoint_intervals(result: MethodResult, position: int) -> Floats:
    """Return one target's truncation set without its padding, and with intervals that touch joined."""
    if result.truncation_set is None:
        return WHOLE_LINE
    joined: list[list[float]] = []
    for lower, upper in sorted(result.truncation_set[position].tolist()):
        if upper <= lower:
            continue
        if joined and lower <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], upper)
        else:
            joined.append([lower, upper])
    return np.array(joined).reshape(-1, 2)


def _from_log_odds(log_odds: Floats, adjust_p_value: Callable[[Floats], Floats]) -> Floats:
    """Return the pivot, after an adjustment that is defined for two-sided p-values."""
    tail = adjust_p_value(truncated_normal.two_sided(log_odds)) / 2
    return np.where(log_odds > 0, 1 - tail, tail)


@dataclass(frozen=True)
class _TruncatedEstimate:
    """The pivot function of an estimate that is a truncated normal. Its set and its noise are in standard errors.

    `level` is the normal one that goes with the `reference`. Without a cap or noise, their attributes are None.
    """

    estimate: float
    sd: float
    standardised_set: Floats
    degrees_of_freedom: float
    cap_degrees_of_freedom: float | None
    noise_sd: float | None
    reference: ReferenceDistribution
    level: float

    def __call__(self, trial_values: Floats) -> Floats:
        return _tabulate_estimates([self], trial_values[None])[0]

    def batch_key(self) -> Hashable:
        """Return a key that is equal among pivots that can be tabulated together."""
        form = (len(self.standardised_set), self.cap_degrees_of_freedom is None, self.noise_sd is None)
        return form, self.reference, self.level


def tabulate(functions: Sequence[Callable[[Floats], Floats]], trial_values: Floats) -> Floats:
    """Return each pivot's function at its own trial values, `(pivot, point)`. Those of one form share the work."""
    values = np.empty_like(trial_values)
    batches: dict[Hashable, dict[int, _TruncatedEstimate]] = defaultdict(dict)
    for index, function in enumerate(functions):
        if isinstance(function, _TruncatedEstimate):
            batches[function.batch_key(), index // PIVOTS_PER_BATCH][index] = function
        else:
            values[index] = function(trial_values[index])
    for batch in batches.values():
        values[list(batch)] = _tabulate_estimates(list(batch.values()), trial_values[list(batch)])
    return values


def _tabulate_estimates(pivots: list[_TruncatedEstimate], trial_values: Floats) -> Floats:
    """Return pivots that share a batch key at `(pivot, point)`. Each pair of a pivot and a point is one case."""
    first = pivots[0]
    level = first.level

    def by_case(by_pivot: ArrayLike) -> Floats:
        return np.repeat(by_pivot, trial_values.shape[1], axis=0)

    degrees_of_freedom = by_case([pivot.degrees_of_freedom for pivot in pivots])
    factor = by_case(widening(np.array([pivot.degrees_of_freedom for pivot in pivots]), level))
    cap = np.full_like(factor, np.inf)
    alpha_of_cap = np.zeros_like(factor)
    if first.cap_degrees_of_freedom is not None:
        cap_degrees_of_freedom = np.array([pivot.cap_degrees_of_freedom for pivot in pivots])
        widths = truncated_normal.cap_width(1 - level, cap_degrees_of_freedom)
        cap = by_case(widths)
        alpha_of_cap = by_case(special.chdtrc(cap_degrees_of_freedom, widths**2))

    def adjust_p_value(within_cap: Floats) -> Floats:
        normal_p_value = alpha_of_cap + (1 - alpha_of_cap) * within_cap
        if np.isfinite(degrees_of_freedom).any():
            normal_p_value = widened_p_value(normal_p_value, degrees_of_freedom, level)
        return first.reference.p_value(normal_p_value)

    estimate = by_case([pivot.estimate for pivot in pivots])
    sd = by_case([pivot.sd for pivot in pivots])
    mean = (trial_values.ravel() - estimate) / (sd * factor)
    widened_set = by_case([pivot.standardised_set for pivot in pivots]) / factor[:, None, None]
    capped_set = np.clip(widened_set, (mean - cap)[:, None, None], (mean + cap)[:, None, None])
    if first.noise_sd is None:
        log_odds = truncated_normal.pivot_log_odds(capped_set, mean)
    else:
        noise_sd = by_case(np.array([pivot.noise_sd for pivot in pivots])) / factor
        log_odds = carved_normal.pivot_log_odds(capped_set, noise_sd[:, None], mean)
    log_odds = np.where(np.abs(mean) < cap, log_odds, np.copysign(np.inf, mean))
    return _from_log_odds(log_odds, adjust_p_value).reshape(trial_values.shape)


def _of_estimate(
    request: InferenceRequest,
    result: MethodResult,
    position: int,
    degrees_of_freedom: float,
    reference: ReferenceDistribution,
) -> Pivot:
    """Return the pivot of an estimate that is a truncated normal."""
    caps = result.cap_degrees_of_freedom
    function = _TruncatedEstimate(
        estimate=float(result.estimate[position]),
        sd=float(result.sd[position]),
        standardised_set=_disjoint_intervals(result, position),
        degrees_of_freedom=degrees_of_freedom,
        cap_degrees_of_freedom=None if caps is None else float(caps[position]),
        noise_sd=None if result.noise_sd is None else float(result.noise_sd[position]),
        reference=reference,
        level=reference.normal_level(request.level),
    )
    return Pivot(
        statistic=function.estimate,
        sd=function.sd,
        truncation_set=function.estimate + function.sd * function.standardised_set,
        function=function if result.limits is None else None,
        noise_sd=function.sd * (function.noise_sd or 0.0),
    )


def _of_score(
    context: SelectionContext,
    request: InferenceRequest,
    result: MethodResult,
    position: int,
    reference: ReferenceDistribution,
    pivots: PivotsOnGrid,
) -> Pivot:
    """Return the score test's pivot.

    Its set is one of efficient scores U at the working model's estimate μ₀. They are put into the target's units as the
    one-step estimates μ₀ + se · U / sd(U).
    """
    grid = result.score_grids[position]
    standardised_set = _disjoint_intervals(result, position)
    if score_truncates_t(context, reference, request.level):
        request = replace(request, normalising=reference.normalised)
        reference = ReferenceDistribution()
    noise_sd = None if result.noise_sd is None else result.noise_sd[[position]]
    log_odds_at = partial(
        pivots.log_odds_at, standardised_set, robust_sd_ratio(grid, request.covariance), request, noise_sd
    )

    def function(trial_values: Floats) -> Floats:
        return _from_log_odds(log_odds_at((trial_values - grid.centre) / grid.sd), reference.p_value)

    statistic = grid.centre + grid.sd * float(grid.values.z[CENTRE])
    return Pivot(
        statistic=statistic,
        sd=float(result.sd[position]),
        truncation_set=statistic + grid.sd * standardised_set,
        function=function,
        trial_value=grid.centre,
        noise_sd=0.0 if noise_sd is None else grid.sd * float(noise_sd[0]),
    )
