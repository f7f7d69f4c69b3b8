"""Running an interval method, with each target referred to the normal distribution or to Student's t."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.optim.batched import together
from gtorch.optim.solution import Status
from gtorch.selective.contract import Method, checked_results
from gtorch.selective.covariance.model_based import InverseInformation
from gtorch.selective.firth import Firth, has_firth_penalty
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.methods.score.grid import projects_on_all_terms
from gtorch.selective.methods.score.statistic import with_score_limits
from gtorch.selective.pivots import Intervals as Intervals
from gtorch.selective.pivots import blank_numbers, intervals_from, withhold_one_cluster_intervals
from gtorch.selective.reference_distribution import (
    ReferenceDistribution,
    reference_distributions,
)
from gtorch.selective.selection import Selection

# With random intercepts and fewer degrees of freedom than this, `score` truncates Student's t itself. With more, the
# cheaper change of level serves.
FEW_DEGREES_OF_FREEDOM = 50
# It does so with robust errors too, if the change of level would go beyond this. Such a level has few digits left.
EXTREME_LEVEL = 1 - 1e-6
# `score` runs once for each number of degrees of freedom, so many are rounded down to one of these, as in a printed
# table. That widens a 95% interval by about half a percent at most.
TABULATED_DEGREES_OF_FREEDOM = np.array([50, 60, 80, 120, 250, 1000])


def infer(context: SelectionContext, method: Method, request: InferenceRequest) -> Intervals:
    """Return a method's intervals, with each target referred to the normal distribution or to Student's t."""
    if context.problem.likelihood.groupings:
        return _with_random_intercepts(context, method, request)
    if request.covariance.assumes_independent_blocks:
        return intervals_from(_results_by_row(context, method, request), request)
    if method.inverts_score_test:
        return _robust_limits_of_method(context, method, request)
    results = _results_by_row(context, method, request)
    if any(result.limits is not None for result in results):  # they were found with no regard to Student's t
        return _robust_limits_of_method(context, method, request)
    completed = [
        _with_degrees_of_freedom(context, method, request, row, result)
        for row, result in zip(request.rows, results, strict=True)
    ]
    return intervals_from(completed, request)


def score_truncates_t(context: SelectionContext, reference: ReferenceDistribution, level: float) -> bool:
    """Whether a score test truncates Student's t itself, and does not just change its level."""
    if context.problem.likelihood.groupings:
        return reference.degrees_of_freedom < FEW_DEGREES_OF_FREEDOM
    return reference.normal_level(level) > max(level, EXTREME_LEVEL)


def _with_degrees_of_freedom(
    context: SelectionContext, method: Method, request: InferenceRequest, row: int, result: MethodResult
) -> MethodResult:
    """Complete a robust result. A method that does not start from `wald` gets them at the lasso's fit."""
    if not len(result.targets):
        return result
    degrees_of_freedom = result.degrees_of_freedom
    if degrees_of_freedom is None:
        hypotheses = list(request.targets.weights[result.targets, None])
        degrees_of_freedom = request.covariance.effective_degrees_of_freedom(
            context.problem.likelihood, context.path.theta[row], result.model | method.full_model, hypotheses
        )
    if method.splits_data:
        degrees_of_freedom = np.minimum(degrees_of_freedom, request.covariance.degrees_of_freedom(share_of_data=0.5))
    return replace(result, degrees_of_freedom=degrees_of_freedom)


def _with_random_intercepts(context: SelectionContext, method: Method, request: InferenceRequest) -> Intervals:
    """Run the method once for the targets at each level of the groupings."""
    models = context.path.active[request.rows] | method.full_model
    parts = []
    for indices, reference in reference_distributions(
        context.problem.likelihood, request.covariance, request.targets, models, method.splits_data
    ):
        truncates_t = method.inverts_score_test and score_truncates_t(context, reference, request.level)
        intervals = _referred_to(reference, context, method, _for_targets(request, indices), truncates_t)
        parts.append(_Part(indices, reference.degrees_of_freedom, intervals))
    return _joined(parts, request)


def _robust_limits_of_method(context: SelectionContext, method: Method, request: InferenceRequest) -> Intervals:
    """Run a method that finds its own limits, once for the targets with each number of degrees of freedom."""
    effective = _full_model_degrees_of_freedom(context, request)
    uses_students_t = np.isfinite(request.covariance.degrees_of_freedom())
    if uses_students_t:
        n_below = np.searchsorted(TABULATED_DEGREES_OF_FREEDOM, effective * (1 + 1e-9), side="right")
        effective = np.where(n_below > 0, TABULATED_DEGREES_OF_FREEDOM[n_below - 1], effective)
    used = effective if uses_students_t else np.where(effective > 0, np.inf, 0.0)

    parts = []
    for degrees_of_freedom in np.unique(used):
        indices = np.flatnonzero(used == degrees_of_freedom)
        part_request = _for_targets(request, indices)
        reference = ReferenceDistribution(degrees_of_freedom)
        if degrees_of_freedom == 0:  # only the estimate is kept, and it needs some variance
            part_request = replace(part_request, covariance=InverseInformation(), p_values=False)
            reference = ReferenceDistribution()
        truncates_t = method.inverts_score_test and score_truncates_t(context, reference, request.level)
        intervals = _referred_to(reference, context, method, part_request, truncates_t)
        parts.append(_Part(indices, effective[indices], intervals))
    return _joined(parts, request)


def _full_model_degrees_of_freedom(context: SelectionContext, request: InferenceRequest) -> Floats:
    """Return each target's, given all other terms, at the least penalised fit.

    With too many terms for that, they are given those that any row of the request selects.
    """
    likelihood = context.problem.likelihood
    path = context.path
    models = path.active[request.rows] & path.usable[request.rows, None]
    wanted = np.unique(np.concatenate([request.targets.within(model) for model in models]))
    if not len(wanted):
        return np.ones(len(request.targets.weights))

    model = np.asarray(models.any(0) | projects_on_all_terms(likelihood))
    hypotheses = list(request.targets.weights[wanted, None])
    of_wanted = request.covariance.effective_degrees_of_freedom(
        likelihood, path.limiting_theta()[path.usable][-1], model, hypotheses
    )
    effective = np.full(len(request.targets.weights), of_wanted[0])  # the others get no interval, and need no run
    effective[wanted] = of_wanted
    return effective


@dataclass(frozen=True)
class _Part:
    """The intervals of the targets at `indices`, with their effective degrees of freedom."""

    indices: Integers
    degrees_of_freedom: Floats | float
    intervals: Intervals


def _for_targets(request: InferenceRequest, indices: Integers) -> InferenceRequest:
    return replace(request, targets=request.targets.take(indices))


def _referred_to(
    reference: ReferenceDistribution,
    context: SelectionContext,
    method: Method,
    request: InferenceRequest,
    truncates_t: bool,
) -> Intervals:
    """Return the intervals of targets that share a reference distribution."""
    if truncates_t:
        request = replace(request, normalising=reference.normalised)
        reference = ReferenceDistribution()
    request = replace(request, level=reference.normal_level(request.level))
    intervals = intervals_from(_results_by_row(context, method, request), request)
    return replace(intervals, numbers=intervals.numbers | {"p_value": reference.p_value(intervals.numbers["p_value"])})


def _joined(parts: list[_Part], request: InferenceRequest) -> Intervals:
    """Put the parts side by side. A row that failed in any of them has no numbers."""
    numbers = blank_numbers(request)
    degrees_of_freedom = np.full_like(numbers["estimate"], np.nan)
    for part in parts:
        degrees_of_freedom[:, part.indices] = part.degrees_of_freedom
        for name, values in part.intervals.numbers.items():
            numbers[name][:, part.indices] = values

    results: list[list[MethodResult]] = [[] for _ in request.rows]
    for part in parts:
        for of_row, (result,) in zip(results, part.intervals.results, strict=True):
            of_row.append(replace(result, targets=part.indices[result.targets]))

    status = np.max([part.intervals.status for part in parts], 0)
    for values in numbers.values():
        values[status > Status.NOTHING_SELECTED] = np.nan
    degrees_of_freedom[np.isnan(numbers["estimate"])] = np.nan
    withhold_one_cluster_intervals(numbers, degrees_of_freedom)
    at_boundary = np.any([part.intervals.at_boundary for part in parts], 0)
    return replace(
        parts[0].intervals,
        numbers=numbers,
        status=status,
        at_boundary=at_boundary,
        degrees_of_freedom=degrees_of_freedom,
        results=results,
    )


def _results_by_row(context: SelectionContext, method: Method, request: InferenceRequest) -> list[MethodResult]:
    """Run the method at the rows whose fits are sound. The other rows keep the path's status."""
    path = context.path
    usable_rows = request.rows[path.usable[request.rows]]
    if not len(usable_rows):
        results = []
    elif has_firth_penalty(context):
        results = [context.shared(Firth).intervals(request)]
    else:
        usable_request = replace(request, rows=usable_rows)
        selections = [Selection(context, usable_request, row) for row in usable_rows.tolist()]
        results = together(id(method), partial(checked_results, method), selections)
        results = with_score_limits(results, usable_request)
    by_row = dict(zip(usable_rows, results, strict=True))
    return [by_row.get(row) or MethodResult(path.status[row], path.active[row]) for row in request.rows]
