"""Wald intervals from a refit of the selected model, as if it had been named beforehand."""

import numpy as np

from gtorch.data.cells import Flags, Integers
from gtorch.inference.fitted import Answer, Fitted, Request, Targets
from gtorch.inference.refit import Point
from gtorch.solvers.problem import Status

MAX_MC_ERROR = 0.1  # in standard errors


def wald(point: Point, status: int, model: Flags, targets: Targets, chosen: Integers | None = None) -> Answer:
    """The normal approximation at a fit, before any truncation. `status` is the lasso's own."""
    if point.status != Status.OK:
        return Answer(point.status, model)
    chosen = targets.within(model) if chosen is None else chosen
    weights = targets.weights[np.ix_(chosen, point.kept)]
    sd = np.sqrt(((weights @ point.covariance) * weights).sum(-1))
    mc_error = point.mc_error(weights)
    if (mc_error > MAX_MC_ERROR * sd).any():
        return Answer(Status.MONTE_CARLO_ERROR, model)
    return Answer(status, model, chosen, weights @ point.theta[point.kept], sd, mc_error, at_boundary=point.at_boundary)


def refitted(fitted: Fitted, request: Request) -> tuple[list[Point], list[Answer]]:
    path, rows = fitted.path, request.rows
    points = fitted.refits(path.active[rows], path.theta[rows], request.covariance)
    return points, [
        wald(point, path.status[row], path.active[row], request.targets)
        for point, row in zip(points, rows, strict=True)
    ]


def naive(fitted: Fitted, request: Request) -> list[Answer]:
    return refitted(fitted, request)[1]
