"""Intervals given the selected terms and their signs at a fixed λ, centred on the refit."""

from dataclasses import replace

import numpy as np

from gtorch.likelihood.numerics import to_array
from gtorch.optim.solution import Status
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.polyhedron import sign_region
from gtorch.selective.wald import refitted


def polyhedral(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    path, (points, answers) = fitted.path, refitted(fitted, question)
    frame = fitted.refits.submodel(path.active[question.rows])
    informations = fitted.lasso_information(frame, question.rows)
    l1, l2 = to_array(fitted.problem.l1), to_array(fitted.problem.l2)
    for place, (row, point, answer) in enumerate(zip(question.rows, points, answers, strict=True)):
        if not answer.usable or path.lam[row] == 0:
            continue
        kept, places = point.kept, frame.positions(point.kept)
        hessian = informations[place][np.ix_(places, places)] + np.diag(path.lam[row] * l2[kept])
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            answers[place] = MethodResult(Status.NOT_POSITIVE_DEFINITE, answer.model)
            continue
        weights = question.targets.weights[np.ix_(answer.targets, kept)]
        # The move in the score that goes with one standard error of the estimate; under Louis, just the weights.
        tilt = point.information @ point.covariance @ weights.T / answer.sd
        velocity, penalised = np.linalg.solve(hessian, tilt).T, l1[kept] > 0
        answers[place] = replace(answer, region=sign_region(path.theta[row, kept][penalised], velocity[:, penalised]))
    return answers


METHOD = Method(
    answer=polyhedral,
    account=("Polyhedral intervals centre on the refit, and condition on the terms and signs at a fixed λ."),
    ignores="the choice of λ",
    by_signs=True,
)
