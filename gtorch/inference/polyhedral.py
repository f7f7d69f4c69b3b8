"""Intervals given the selected terms and their signs at a fixed λ, centred on the refit."""

from dataclasses import replace

import numpy as np

from gtorch.data.cells import Floats
from gtorch.inference.fitted import Answer, Fitted, Request
from gtorch.inference.naive import refitted
from gtorch.inference.refit import Frame
from gtorch.latent.numerics import to_array
from gtorch.solvers.problem import Status


def sign_region(coefficients: Floats, velocity: Floats) -> Floats:
    """How far each estimate can move before a lasso coefficient changes sign.

    `velocity` `(target, coefficient)` is each coefficient's move for one standard error of that estimate.
    """
    with np.errstate(divide="ignore"):
        crossing = -coefficients / velocity
    low = np.where(crossing < 0, crossing, -np.inf).max(-1, initial=-np.inf)
    high = np.where(crossing > 0, crossing, np.inf).min(-1, initial=np.inf)
    return np.stack([low, high], -1)[:, None]


def lasso_information(fitted: Fitted, frame: Frame, rows: np.ndarray) -> Floats:
    """The observed information at the lasso fits, on the frame's parameters."""
    known = fitted.path.information
    return frame.information(fitted.path.theta[rows]) if known is None else known[np.ix_(rows, frame.used, frame.used)]


def polyhedral(fitted: Fitted, request: Request) -> list[Answer]:
    path, (points, answers) = fitted.path, refitted(fitted, request)
    frame = fitted.refits.frame(path.active[request.rows])
    informations = lasso_information(fitted, frame, request.rows)
    l1, l2 = to_array(fitted.problem.l1), to_array(fitted.problem.l2)
    for place, (row, point, answer) in enumerate(zip(request.rows, points, answers, strict=True)):
        if not answer.usable or path.lam[row] == 0:
            continue
        kept, places = point.kept, frame.places(point.kept)
        hessian = informations[place][np.ix_(places, places)] + np.diag(path.lam[row] * l2[kept])
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            answers[place] = Answer(Status.NOT_POSITIVE_DEFINITE, answer.model)
            continue
        weights = request.targets.weights[np.ix_(answer.targets, kept)]
        # The move in the score that goes with one standard error of the estimate; under Louis, just the weights.
        tilt = point.information @ point.covariance @ weights.T / answer.sd
        velocity, penalised = np.linalg.solve(hessian, tilt).T, l1[kept] > 0
        answers[place] = replace(answer, region=sign_region(path.theta[row, kept][penalised], velocity[:, penalised]))
    return answers
