"""The normal approximation at a refit, from which most methods start."""

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.optim.solution import Status
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext, Targets
from gtorch.selective.refit import LocalFit

MAX_MC_ERROR = 0.1  # in standard errors


def wald(point: LocalFit, status: int, model: Flags, targets: Targets, chosen: Integers | None = None) -> MethodResult:
    """The normal approximation at a fit, before any truncation. `status` is the lasso's own."""
    if point.status != Status.OK:
        return MethodResult(point.status, model)
    chosen = targets.within(model) if chosen is None else chosen
    if point.separation:
        chosen = chosen[point.separation.signs(targets.weights[chosen]) == 0]
    weights = targets.weights[chosen[:, None], point.kept]
    sd = np.sqrt(((weights @ point.covariance) * weights).sum(-1))
    mc_error = point.mc_error(weights)
    if point.chain_deviations is not None and (mc_error > MAX_MC_ERROR * sd).any():
        return MethodResult(Status.MONTE_CARLO_ERROR, model)
    return MethodResult(
        status,
        model,
        chosen,
        weights @ point.theta[point.kept],
        sd,
        mc_error,
        at_boundary=point.at_boundary,
        separated_fit=point if point.separation else None,
    )


def refitted(fitted: SelectionContext, question: InferenceRequest) -> tuple[list[LocalFit], list[MethodResult]]:
    path, rows = fitted.path, question.rows
    points = fitted.refits.fit(path.active[rows], path.theta[rows], question.covariance)
    return points, [
        wald(point, path.status[row], path.active[row], question.targets)
        for point, row in zip(points, rows, strict=True)
    ]
