"""Data splitting: select on a random half of the blocks, and refit on the other half.

The halves are independent, so Wald intervals from the second are valid for whatever the first selected. No selection
event has to be described, and so cross-validation and adaptive weights are allowed. The price is half of the data.
"""

import numpy as np

from gtorch.criteria import best_row
from gtorch.optim.cross_validation import cross_validate, random_folds, solve_path_on_blocks
from gtorch.selective.contract import PathMethod
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.refit import Refits
from gtorch.selective.wald import wald


class Split(PathMethod):
    """The method `split`."""

    description = (
        "Split intervals use data splitting. They select terms on a random half of the blocks, and estimate them on "
        "the other half."
    )
    allows_for = ("lasso", "aic", "bic", "cv", "cv1se", "adaptive")
    splits_data = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Decide again on the first half all that the data decided (the weights, the model, and any λ), and refit."""
        rule = request.rule
        in_first_half = random_folds(context.problem, 2, request.seed) == 0
        lam = context.path.lam if rule else context.path.lam[request.rows]
        path = solve_path_on_blocks(context.unweighted_problem, in_first_half, lam)

        if rule is None:
            rows = np.arange(len(lam))
        elif rule.is_cross_validation:
            folds = cross_validate(context.unweighted_problem, lam, rule.folds, rule.seed, in_first_half)
            standard_error = folds.standard_error if rule.is_within_one_error else None
            rows = np.array([best_row(np.where(path.usable, folds.deviance, np.inf), standard_error)])
        else:
            n_individuals = int(context.block_sizes[in_first_half].sum())
            rows = np.array([best_row(path.criterion(rule.cost(n_individuals)))])

        usable_rows = rows[path.usable[rows]]
        second_half = context.problem.likelihood.on_blocks(~in_first_half)
        refits = Refits(second_half).fit(path.active[usable_rows], path.theta[usable_rows], request.covariance)
        by_row = {
            row: wald(refit, path.status[row], path.active[row], request.targets)
            for row, refit in zip(usable_rows, refits, strict=True)
        }
        return [by_row.get(row) or MethodResult(path.status[row], path.active[row]) for row in rows]
