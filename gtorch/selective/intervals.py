"""Running an interval method, and inverting the pivots that it gives.

A method's result is a normal approximation, perhaps with a truncation set. Without a set the interval is Wald's. With
one it inverts the truncated normal pivot. A target that separation makes infinite gets a one-sided interval.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.optim.separation import Separation
from gtorch.optim.solution import Status
from gtorch.selective import truncated_normal
from gtorch.selective.firth import Firth, has_firth_penalty
from gtorch.selective.method import InferenceRequest, Limits, Method, MethodResult, SelectionContext, Targets
from gtorch.selective.one_sided import one_sided_intervals
from gtorch.selective.reference_distribution import ReferenceDistribution, reference_distributions

NUMBERS = ("estimate", "sd", "lower", "upper", "p_value", "mc_error")
# With random intercepts and fewer degrees of freedom than this, `score` truncates Student's t itself. With more, the
# cheaper change of level serves.
FEW_DEGREES_OF_FREEDOM = 50


@dataclass(frozen=True)
class Intervals:
    """One method's intervals at some rows of the path.

    Attributes
    ----------
    numbers
        Each of `NUMBERS`, as `(row, target)`. It is NaN where there is none.
    status
        `(row)`: a `Status`.
    model
        `(row, parameter)`: the model that the method took as selected.
    at_boundary
        `(row)`: whether an estimated Se or Sp is at 1.
    separations
        Each row's directions of separation, if it has any.
    """

    numbers: dict[str, Floats]
    status: Integers
    model: Flags
    at_boundary: Flags
    separations: list[Separation | None]


def infer(context: SelectionContext, method: Method, request: InferenceRequest) -> Intervals:
    """Return a method's intervals, with each target referred to the normal distribution or to Student's t."""
    likelihood = context.problem.likelihood
    if request.covariance.assumes_independent_blocks and not likelihood.groupings:
        return _normal_intervals(context, method, request)

    targets = request.targets
    models = context.path.active[request.rows] | method.full_model
    numbers = _blank_numbers(request)
    parts = []
    for indices, reference in reference_distributions(
        likelihood, request.covariance, targets, models, method.splits_data
    ):
        part_request = replace(request, targets=Targets(targets.weights[indices], targets.needs[indices]))
        if method.inverts_score_test and likelihood.groupings and reference.degrees_of_freedom < FEW_DEGREES_OF_FREEDOM:
            part_request = replace(part_request, normalising=reference.normalised)
            reference = ReferenceDistribution()
        part = _normal_intervals(context, method, replace(part_request, level=reference.normal_level(request.level)))
        for name, values in part.numbers.items():
            numbers[name][:, indices] = reference.p_value(values) if name == "p_value" else values
        parts.append(part)

    status = np.max([part.status for part in parts], 0)
    for values in numbers.values():
        values[status > Status.NOTHING_SELECTED] = np.nan
    return replace(parts[0], numbers=numbers, status=status)


def _blank_numbers(request: InferenceRequest) -> dict[str, Floats]:
    return {name: np.full((len(request.rows), len(request.targets.weights)), np.nan) for name in NUMBERS}


def _normal_intervals(context: SelectionContext, method: Method, request: InferenceRequest) -> Intervals:
    """Return a method's intervals with the normal as the reference distribution."""
    results = _results_by_row(context, method, request)
    numbers = _blank_numbers(request)
    with_targets = [index for index, result in enumerate(results) if len(result.targets)]
    untruncated = [index for index in with_targets if results[index].truncation_set is None]
    truncated = [index for index in with_targets if results[index].truncation_set is not None]
    for indices in (untruncated, truncated):
        if indices:
            batch = [results[index] for index in indices]
            rows = np.repeat(indices, [len(result.targets) for result in batch])
            columns = np.concatenate([result.targets for result in batch])
            for name, values in _invert_pivots(batch, request).items():
                numbers[name][rows, columns] = values
    _fill_infinite_targets(numbers, results, request)
    return Intervals(
        numbers=numbers,
        status=np.array([result.status for result in results]),
        model=np.array([result.model for result in results]),
        at_boundary=np.array([result.at_boundary for result in results]),
        separations=[result.separated_fit.separation if result.separated_fit else None for result in results],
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
        results = method.compute(context, replace(request, rows=usable_rows))
    by_row = dict(zip(usable_rows, results, strict=True))
    return [by_row.get(row) or MethodResult(path.status[row], path.active[row]) for row in request.rows]


def _invert_pivots(results: list[MethodResult], request: InferenceRequest) -> dict[str, Floats]:
    """Return `NUMBERS` for every target of these results, in turn. They are of one kind, so one search serves."""
    estimate = np.concatenate([result.estimate for result in results])
    sd = np.concatenate([result.sd for result in results])
    mc_error = np.concatenate([result.mc_error for result in results])

    known_limits = [result.limits for result in results if result.limits is not None]
    if known_limits:
        limits = Limits(
            lower=np.concatenate([part.lower for part in known_limits]),
            upper=np.concatenate([part.upper for part in known_limits]),
            p_value=np.concatenate([part.p_value for part in known_limits]),
        )
    elif results[0].truncation_set is None:
        half_width = special.ndtri((1 + request.level) / 2) * sd
        limits = Limits(estimate - half_width, estimate + half_width, 2 * special.ndtr(-np.abs(estimate / sd)))
    else:
        limits = _truncated_normal_limits(results, estimate, sd, request)
    return {"estimate": estimate, "sd": sd, **vars(limits), "mc_error": mc_error}


def _truncated_normal_limits(
    results: list[MethodResult], estimate: Floats, sd: Floats, request: InferenceRequest
) -> Limits:
    truncation_set = np.concatenate([result.truncation_set for result in results if result.truncation_set is not None])
    caps = [result.cap_degrees_of_freedom for result in results if result.cap_degrees_of_freedom is not None]
    cap_degrees_of_freedom = np.concatenate(caps) if caps else None
    lower, upper = truncated_normal.interval(truncation_set, request.level, cap_degrees_of_freedom)

    null_mean = -estimate / sd  # the value 0, in standard errors from the estimate
    if cap_degrees_of_freedom is None:
        p_value = truncated_normal.p_value(truncation_set, null_mean)
    elif request.p_values:
        p_value = truncated_normal.capped_p_value(truncation_set, null_mean, cap_degrees_of_freedom, request.level)
    else:
        p_value = np.full(len(estimate), np.nan)
    return Limits(estimate + sd * lower, estimate + sd * upper, p_value)


def _fill_infinite_targets(numbers: dict[str, Floats], results: list[MethodResult], request: InferenceRequest) -> None:
    """Write into `numbers` the one-sided intervals of the targets that separation makes infinite."""
    solved: dict[tuple[int, bytes], tuple[Floats, Limits]] = {}  # many λ share one refit
    for row, result in enumerate(results):
        if result.separated_fit is None:
            continue
        infinite = np.setdiff1d(request.targets.within(result.model), result.targets)
        if not len(infinite):
            continue
        key = (id(result.separated_fit), infinite.tobytes())
        if key not in solved:
            weights = request.targets.weights[infinite]
            solved[key] = one_sided_intervals(result.separated_fit, weights, request.level, request.p_values)
        estimate, limits = solved[key]
        numbers["estimate"][row, infinite] = estimate
        numbers["lower"][row, infinite] = limits.lower
        numbers["upper"][row, infinite] = limits.upper
        numbers["p_value"][row, infinite] = limits.p_value
