"""Shen, Gregory and Huang's intervals: one step from the lasso fit, given the terms and signs at a fixed λ."""

from dataclasses import replace

import numpy as np

from gtorch.likelihood.numerics import to_array
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.polyhedron import sign_region
from gtorch.selective.wald import wald


def shen(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    path, rows = fitted.path, question.rows
    frame = fitted.refits.submodel(path.active[rows])
    information = fitted.lasso_information(frame, rows)
    points = frame.local_fits(path.theta[rows], path.active[rows], information, path.loglik[rows], question.covariance)
    completes = frame.complete_information(path.theta[rows])
    l1, l2 = to_array(fitted.problem.l1), to_array(fitted.problem.l2)
    answers = []
    for row, point, complete in zip(rows, points, completes, strict=True):
        kept, places, lam = point.kept, frame.positions(point.kept), path.lam[row]
        complete, lasso, stepped = (complete[np.ix_(places, places)], path.theta[row, kept], path.theta[row].copy())
        if not point.status:
            stepped[kept] += np.linalg.solve(complete, lam * (l1[kept] * np.sign(lasso) + l2[kept] * lasso))
        answer = wald(replace(point, theta=stepped), path.status[row], path.active[row], question.targets)
        if answer.usable and lam > 0:
            velocity = point.covariance @ question.targets.weights[np.ix_(answer.targets, kept)].T / answer.sd
            if l2.any():
                velocity = np.linalg.solve(complete + np.diag(lam * l2[kept]), complete @ velocity)
            penalised = l1[kept] > 0
            answer = replace(answer, region=sign_region(lasso[penalised], velocity.T[:, penalised]))
        answers.append(answer)
    return answers


METHOD = Method(
    answer=shen,
    account=(
        "Shen intervals are those of Shen, Gregory and Huang, Post-selection Inference in Regression Models for "
        "Group Testing Data (Biometrics). They take λ as fixed."
    ),
    ignores="the choice of λ",
    by_signs=True,
)
