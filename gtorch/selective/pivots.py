"""Inverting the pivots that an interval method gives.

A method's result is a normal approximation, perhaps with a truncation set. Without a set the interval is Wald's. With
one it inverts the truncated normal pivot. A target that separation makes infinite gets a one-sided interval.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.optim.batched import together
from gtorch.optim.separation import Separation
from gtorch.selective import carved_normal, truncated_normal
from gtorch.selective.events.lines import stack_truncation_sets
from gtorch.selective.method import InferenceRequest, Limits, MethodResult
from gtorch.selective.one_sided import one_sided_intervals
from gtorch.selective.reference_distribution import (
    degrees_of_freedom_of,
    widened_p_value,
    widening,
)

NUMBERS = ("estimate", "sd", "lower", "upper", "p_value", "mc_error")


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
    degrees_of_freedom
        `(row, target)`: the effective ones, whether or not the covariance uses Student's t. They are 0 for a target
        that rests on one cluster, which has only an estimate; infinite without clusters; and NaN without an estimate.
    results
        The method's result at each row, with its truncation sets. A method that ran separately for targets with
        different degrees of freedom has several at a row.
    """

    numbers: dict[str, Floats]
    status: Integers
    model: Flags
    at_boundary: Flags
    separations: list[Separation | None]
    degrees_of_freedom: Floats
    results: list[list[MethodResult]]


def blank_numbers(request: InferenceRequest) -> dict[str, Floats]:
    return {name: np.full((len(request.rows), len(request.targets.weights)), np.nan) for name in NUMBERS}


def intervals_from(results: list[MethodResult], request: InferenceRequest) -> Intervals:
    """Return the intervals of each row's result: by Student's t if it has degrees of freedom, or else by the normal."""
    numbers = blank_numbers(request)
    degrees_of_freedom = np.full_like(numbers["estimate"], np.nan)
    with_targets = [index for index, result in enumerate(results) if len(result.targets)]
    inverted = [index for index in with_targets if results[index].limits is not None]
    to_invert = [index for index in with_targets if results[index].limits is None]
    untruncated = [index for index in to_invert if results[index].truncation_set is None]
    carved = [index for index in to_invert if results[index].noise_sd is not None]
    truncated = [index for index in to_invert if index not in untruncated + carved]
    kinds = [indices for indices in (inverted, untruncated, truncated, carved) if indices]
    batches = [_Pivots([results[index] for index in indices], request) for indices in kinds]
    # A data set with nothing to invert waits here too, so that it stays in step with the others.
    inverses = together(_invert_all, _invert_all, batches)
    for indices, batch, inverse in zip(kinds, batches, inverses, strict=True):
        rows = np.repeat(indices, [len(result.targets) for result in batch.results])
        columns = np.concatenate([result.targets for result in batch.results])
        for name, values in inverse.items():
            numbers[name][rows, columns] = values
    for row, result in enumerate(results):
        effective = result.degrees_of_freedom
        degrees_of_freedom[row, result.targets] = np.inf if effective is None else effective
        for target, estimate in result.one_cluster_estimates.items():
            numbers["estimate"][row, target] = estimate
            degrees_of_freedom[row, target] = 0.0
    _fill_infinite_targets(numbers, degrees_of_freedom, results, request)
    withhold_one_cluster_intervals(numbers, degrees_of_freedom)
    return Intervals(
        numbers=numbers,
        status=np.array([result.status for result in results]),
        model=np.array([result.model for result in results]),
        at_boundary=np.array([result.at_boundary for result in results]),
        separations=[result.separated_fit.separation if result.separated_fit else None for result in results],
        degrees_of_freedom=degrees_of_freedom,
        results=[[result] for result in results],
    )


def withhold_one_cluster_intervals(numbers: dict[str, Floats], degrees_of_freedom: Floats) -> None:
    for name in ("sd", "lower", "upper", "p_value"):
        numbers[name][degrees_of_freedom == 0] = np.nan


@dataclass(frozen=True)
class _Pivots:
    """One data set's results of one kind, and the request that they answer."""

    results: list[MethodResult]
    request: InferenceRequest

    def batch_key(self) -> tuple[float | bool, ...]:
        """Return a key that is equal among pivots that one search can invert."""
        first = self.results[0]
        parts = (first.limits, first.truncation_set, first.noise_sd, first.cap_degrees_of_freedom)
        return (self.request.level, self.request.p_values, *(part is None for part in parts))


def _invert_all(batches: list[_Pivots]) -> list[dict[str, Floats]]:
    """Return `NUMBERS` for each batch. Those of one kind share a search, whichever data sets they come from."""
    by_key = defaultdict(list)
    for index, batch in enumerate(batches):
        by_key[batch.batch_key()].append(index)

    inverses = {}
    for indices in by_key.values():
        alike = [batches[index] for index in indices]
        degrees_of_freedom = [degrees_of_freedom_of(batch.results, batch.request.covariance) for batch in alike]
        results = [result for batch in alike for result in batch.results]
        numbers = _invert_pivots(results, np.concatenate(degrees_of_freedom), alike[0].request)
        start = 0
        for index, of_batch in zip(indices, degrees_of_freedom, strict=True):
            inverses[index] = {name: values[start : start + len(of_batch)] for name, values in numbers.items()}
            start += len(of_batch)
    return [inverses[index] for index in range(len(batches))]


def _invert_pivots(
    results: list[MethodResult], degrees_of_freedom: Floats, request: InferenceRequest
) -> dict[str, Floats]:
    """Return `NUMBERS` for every target of these results, in turn. They are of one kind, so one search serves."""
    estimate = np.concatenate([result.estimate for result in results])
    sd = np.concatenate([result.sd for result in results])
    mc_error = np.concatenate([result.mc_error for result in results])
    factor = widening(degrees_of_freedom, request.level)

    known_limits = [result.limits for result in results if result.limits is not None]
    if known_limits:
        limits = Limits(
            lower=np.concatenate([part.lower for part in known_limits]),
            upper=np.concatenate([part.upper for part in known_limits]),
            p_value=np.concatenate([part.p_value for part in known_limits]),
        )
    elif results[0].truncation_set is None:
        half_width = special.ndtri((1 + request.level) / 2) * sd * factor
        z = -np.abs(estimate / sd)
        tail = np.where(np.isinf(degrees_of_freedom), special.ndtr(z), special.stdtr(degrees_of_freedom, z))
        limits = Limits(estimate - half_width, estimate + half_width, 2 * tail)
    else:
        limits = _truncated_normal_limits(results, estimate, sd, factor, request)
        limits = replace(limits, p_value=widened_p_value(limits.p_value, degrees_of_freedom, request.level))
    return {
        "estimate": estimate,
        "sd": sd,
        "lower": limits.lower,
        "upper": limits.upper,
        "p_value": limits.p_value,
        "mc_error": mc_error,
    }


def _truncated_normal_limits(
    results: list[MethodResult], estimate: Floats, sd: Floats, factor: Floats, request: InferenceRequest
) -> Limits:
    """Invert the truncated normal pivots, with each standard error multiplied by its `factor`."""
    truncation_set = stack_truncation_sets(
        [result.truncation_set for result in results if result.truncation_set is not None]
    )
    truncation_set = truncation_set / factor[:, None, None]
    sd = sd * factor
    noise_sds = [result.noise_sd for result in results if result.noise_sd is not None]
    if noise_sds:
        return _carved_normal_limits(truncation_set, np.concatenate(noise_sds) / factor, estimate, sd, request.level)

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


def _carved_normal_limits(noisy_set: Floats, noise_sd: Floats, estimate: Floats, sd: Floats, level: float) -> Limits:
    lower, upper = carved_normal.solve(noisy_set, noise_sd, np.array([1 - level, 1 + level]) / 2)
    at_null = carved_normal.pivot_log_odds(noisy_set, noise_sd[:, None], -estimate / sd)
    return Limits(estimate + sd * lower, estimate + sd * upper, truncated_normal.two_sided(at_null))


def _fill_infinite_targets(
    numbers: dict[str, Floats], degrees_of_freedom: Floats, results: list[MethodResult], request: InferenceRequest
) -> None:
    """Write in the one-sided intervals of the targets that separation makes infinite, and their degrees of freedom."""
    solved: dict[tuple[int, bytes], tuple[Floats, Limits]] = {}  # many λ share one refit
    for row, result in enumerate(results):
        fit = result.separated_fit
        if fit is None:
            continue
        finite = [*result.targets, *result.one_cluster_estimates]
        infinite = np.setdiff1d(request.targets.within(result.model), finite)
        if not len(infinite):
            continue
        weights = request.targets.weights[infinite]
        is_robust = not fit.estimator.assumes_independent_blocks
        degrees_of_freedom[row, infinite] = fit.degrees_of_freedom(weights) if is_robust else np.inf
        key = (id(fit), infinite.tobytes())
        if key not in solved:
            solved[key] = one_sided_intervals(fit, weights, request.level, request.p_values)
        estimate, limits = solved[key]
        numbers["estimate"][row, infinite] = estimate
        numbers["lower"][row, infinite] = limits.lower
        numbers["upper"][row, infinite] = limits.upper
        numbers["p_value"][row, infinite] = limits.p_value
