"""The normal approximation at a refit, from which most methods start."""

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.inference.fitted import Answer, Fitted, Question, Targets
from gtorch.inference.refit import Point
from gtorch.solvers.problem import Status

MAX_MC_ERROR = 0.1  # in standard errors


def wald(point: Point, status: int, model: Flags, targets: Targets, chosen: Integers | None = None) -> Answer:
    """The normal approximation at a fit, before any truncation. `status` is the lasso's own."""
    if point.status != Status.OK:
        return Answer(point.status, model)
    chosen = targets.within(model) if chosen is None else chosen
    if point.escape:
        chosen = chosen[point.escape.signs(targets.weights[chosen]) == 0]
    weights = targets.weights[chosen[:, None], point.kept]
    sd = np.sqrt(((weights @ point.covariance) * weights).sum(-1))
    mc_error = point.mc_error(weights)
    if point.noise is not None and (mc_error > MAX_MC_ERROR * sd).any():
        return Answer(Status.MONTE_CARLO_ERROR, model)
    return Answer(
        status,
        model,
        chosen,
        weights @ point.theta[point.kept],
        sd,
        mc_error,
        at_boundary=point.at_boundary,
        escaped=point if point.escape else None,
    )


def refitted(fitted: Fitted, question: Question) -> tuple[list[Point], list[Answer]]:
    path, rows = fitted.path, question.rows
    points = fitted.refits(path.active[rows], path.theta[rows], question.covariance)
    return points, [
        wald(point, path.status[row], path.active[row], question.targets)
        for point, row in zip(points, rows, strict=True)
    ]
