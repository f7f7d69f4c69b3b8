"""Giving methods' results their truncation sets, by replaying the selection."""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.optim.solution import Status
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.refit import LocalFit, Submodel

# In standard errors. No p-value from farther out can be told from zero.
FAR_Z = 40.0


def involves_selection(context: SelectionContext, request: InferenceRequest) -> Flags:
    """Return whether the data chose each row's model. At a fixed λ of 0 they did not, and Wald intervals stand."""
    lambda_was_chosen = request.rule is not None and len(context.path.lam) > 1
    return (context.path.lam[request.rows] > 0) | lambda_was_chosen


def indices_to_truncate(context: SelectionContext, request: InferenceRequest, results: list[MethodResult]) -> list[int]:
    """Return the indices of the results that need a truncation set."""
    was_selected = involves_selection(context, request)
    return [
        index for index, result in enumerate(results) if result.usable and len(result.targets) and was_selected[index]
    ]


def rows_by_target(request: InferenceRequest, results: list[MethodResult], indices: list[int]) -> Integers:
    """Return the path's row for each target of each of these results, in turn."""
    return np.repeat(request.rows[indices], [len(results[index].targets) for index in indices])


def truncate(replay: Replay, results: list[MethodResult], indices: list[int], lines: Lines) -> list[MethodResult]:
    """Return the results, with truncation sets for those at `indices`. There is a line for each of their targets."""
    truncated = list(results)
    try:
        truncation_sets = replay.truncation_sets(lines)
    except np.linalg.LinAlgError:
        for index in indices:
            truncated[index] = MethodResult(Status.NOT_CONVERGED, results[index].model)
        return truncated

    start = 0
    for index in indices:
        stop = start + len(results[index].targets)
        truncated[index] = replace(results[index], truncation_set=truncation_sets[start:stop])
        start = stop
    return truncated


def tilts_of_estimates(
    submodel: Submodel, request: InferenceRequest, refits: list[LocalFit], results: list[MethodResult]
) -> Floats:
    """Return Cov(score, estimate) / sd for each target of each result, as `(line, parameter)`.

    It is the move in every term's score that goes with one standard error of the estimate. What is left of the score
    is then independent of the estimate.
    """
    score_covariances = submodel.score_covariance(np.stack([refit.theta for refit in refits]), request.covariance)
    tilts = []
    for refit, result, score_covariance in zip(refits, results, score_covariances, strict=True):
        standardised_weights = request.targets.weights[np.ix_(result.targets, refit.kept)].T / result.sd
        estimate_per_score = (
            refit.inverse_information if request.covariance.meat_is_score_variance else refit.covariance
        )
        influence = estimate_per_score @ standardised_weights
        tilts.append((score_covariance[:, submodel.positions(refit.kept)] @ influence).T)
    return np.concatenate(tilts)
