"""Data splitting: select on a random half of the blocks, and refit on the other half."""

import numpy as np

from gtorch.criteria import best_row
from gtorch.optim.cross_validation import cross_validate, random_folds, solve_path_on_blocks
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.refit import Refits
from gtorch.selective.wald import wald


def split(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    """All that the data decided is decided again on the first half: weights, the model, and λ if it was chosen."""
    likelihood, rule = fitted.problem.likelihood, question.rule
    first = random_folds(fitted.problem, 2, question.seed) == 0
    lam = fitted.path.lam if rule else fitted.path.lam[question.rows]
    path, rows = solve_path_on_blocks(fitted.unweighted_problem, first, lam), np.arange(len(lam))
    if rule and rule.name == "cv":
        deviance = cross_validate(fitted.unweighted_problem, lam, rule.folds, rule.seed, first)
        rows = rows[[best_row(np.where(path.usable, deviance, np.inf))]]
    elif rule:
        rows = rows[[best_row(path.criterion(rule.cost(int(fitted.block_sizes[first].sum()))))]]

    usable = rows[path.usable[rows]]
    points = Refits(likelihood.on_blocks(~first)).fit(path.active[usable], path.theta[usable], question.covariance)
    answers = {
        row: wald(point, path.status[row], path.active[row], question.targets)
        for row, point in zip(usable, points, strict=True)
    }
    return [answers.get(row) or MethodResult(path.status[row], path.active[row]) for row in rows]


METHOD = Method(
    answer=split,
    account=("Split intervals select terms on a random half of the blocks, and estimate them on the other half."),
    truncates=False,
    halves=True,
)
