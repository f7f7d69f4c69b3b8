"""The efficient score as a method's statistic: its normal approximation, and the limits from inverting its test."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.optim.batched import together
from gtorch.optim.solution import Status
from gtorch.selective import carved_normal
from gtorch.selective.events.lines import stack_truncation_sets
from gtorch.selective.method import InferenceRequest, Limits, MethodResult, SelectionContext
from gtorch.selective.methods.score.grid import ScoreGrid, ScoreGrids
from gtorch.selective.methods.score.inversion import invert_score_test
from gtorch.selective.methods.score.nodes import CENTRE
from gtorch.selective.methods.score.perturbation import monte_carlo_error, robust_sd_ratio
from gtorch.selective.refit import at_boundary
from gtorch.selective.wald import MAX_MC_ERROR


class _Case(NamedTuple):
    """A result whose test is to be inverted, with its targets' `robust_sd_ratios`."""

    result: MethodResult
    robust_sd_ratios: Floats


def efficient_scores(context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
    """Return each row's selected targets at their working estimates, with standard errors by the model."""
    models = context.path.active[request.rows]
    known_grids = context.shared(ScoreGrids)
    if known_grids.is_separated:
        return [MethodResult(Status.DIVERGED, model) for model in models]

    targets_by_row = [request.targets.within(model) for model in models]
    wanted = np.unique(np.concatenate(targets_by_row))
    wanted_grids = known_grids.for_targets(request.targets.weights[wanted], request.targets.needs[wanted])
    grids = dict(zip(wanted.tolist(), wanted_grids, strict=True))
    return [
        _at_working_estimates(context, row, targets, grids)
        for row, targets in zip(request.rows, targets_by_row, strict=True)
    ]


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
        score_grids=sound_grids,
    )


def robust_sd_ratios(result: MethodResult, request: InferenceRequest) -> Floats:
    """`(target)`: the standard errors by the request's covariance, over those by the model."""
    return np.array([robust_sd_ratio(grid, request.covariance) for grid in result.score_grids])


def with_score_limits(results: list[MethodResult], request: InferenceRequest) -> list[MethodResult]:
    """Invert the test, in one search, for each result that is of efficient scores and has no limits yet.

    In an audit or a study, the search serves other data sets too.
    """
    indices = [index for index, result in enumerate(results) if result.score_grids and result.limits is None]
    inverted = list(results)
    for is_carved in (False, True):
        batch = [index for index in indices if (results[index].noise_sd is not None) == is_carved]
        if batch:
            in_model_units = [_in_standard_errors_of_model(results[index]) for index in batch]
            cases = [_Case(result, robust_sd_ratios(result, request)) for result in in_model_units]
            key = (_inverted, is_carved, request.level, request.p_values, request.normalising)
            for index, result in zip(batch, together(key, partial(_inverted, request), cases), strict=True):
                inverted[index] = result
    return inverted


def _in_standard_errors_of_model(result: MethodResult) -> MethodResult:
    """Return the result in the unit that the grids use, which is not a robust standard error."""
    model_sd = np.array([grid.sd for grid in result.score_grids])
    ratio = result.sd / model_sd
    truncation_set = result.truncation_set
    return replace(
        result,
        sd=model_sd,
        truncation_set=None if truncation_set is None else truncation_set * ratio[:, None, None],
        noise_sd=None if result.noise_sd is None else result.noise_sd * ratio,
    )


def _inverted(request: InferenceRequest, cases: list[_Case]) -> list[MethodResult]:
    """Return these results, of which all or none are carved, with their estimates and limits."""
    results = [case.result for case in cases]
    grids = [grid for result in results for grid in result.score_grids]
    sd_ratio = np.concatenate([case.robust_sd_ratios for case in cases])
    truncation_set = stack_truncation_sets([_truncation_set_or_whole_line(result) for result in results])
    noise_sds = [result.noise_sd for result in results if result.noise_sd is not None]
    noise_sd = np.concatenate(noise_sds) if noise_sds else None
    estimate, limits = invert_score_test(grids, truncation_set, sd_ratio, request, noise_sd)

    is_open = np.zeros(len(grids), bool)
    if noise_sd is not None:
        is_open = np.isinf(limits.lower) | np.isinf(limits.upper) | np.isinf(estimate)
    if noise_sd is not None and is_open.any():
        normal = _by_normal_approximation(grids, truncation_set, noise_sd, sd_ratio, request.level)
        estimate, limits = _closed(estimate, limits, normal)

    inverted = []
    start = 0
    for result in results:
        part = slice(start, start + len(result.targets))
        part_limits = Limits(limits.lower[part], limits.upper[part], limits.p_value[part], is_open[part])
        inverted.append(replace(result, estimate=estimate[part], sd=result.sd * sd_ratio[part], limits=part_limits))
        start = part.stop
    return inverted


def _truncation_set_or_whole_line(result: MethodResult) -> Floats:
    if result.truncation_set is None:
        return np.tile([-np.inf, np.inf], (len(result.targets), 1, 1))
    return result.truncation_set


def _by_normal_approximation(
    grids: list[ScoreGrid], noisy_set: Floats, noise_sd: Floats, sd_ratio: Floats, level: float
) -> Floats:
    """Return the lower limit, the estimate and the upper limit `(3, case)` if each score were linear and normal."""
    model_sd = np.array([grid.sd for grid in grids])
    one_step_estimate = np.array([grid.centre + grid.sd * grid.values.z[CENTRE] for grid in grids])
    probabilities = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    means = carved_normal.solve(noisy_set / sd_ratio[:, None, None], noise_sd / sd_ratio, probabilities)
    return one_step_estimate + model_sd * sd_ratio * means


def _closed(estimate: Floats, limits: Limits, normal: Floats) -> tuple[Floats, Limits]:
    """Replace what is infinite by the normal approximation's.

    The score test rejects nothing on a side where the likelihood is flat, as it is for a rare covariate with no
    positives. The working model's weak prior keeps its own estimate finite there. A new limit is also put at least the
    normal interval's width beyond the other one, and never excludes a 0 that the test accepts.
    """
    normal_lower, normal_estimate, normal_upper = normal
    width = normal_upper - normal_lower
    new_lower = np.minimum(normal_lower, limits.upper.clip(max=width / 2) - width)
    new_upper = np.maximum(normal_upper, limits.lower.clip(min=-width / 2) + width)
    lower = np.where(np.isinf(limits.lower), new_lower, limits.lower)
    upper = np.where(np.isinf(limits.upper), new_upper, limits.upper)
    estimate = np.where(np.isinf(estimate), normal_estimate, estimate).clip(lower, upper)
    return estimate, replace(limits, lower=lower, upper=upper)
