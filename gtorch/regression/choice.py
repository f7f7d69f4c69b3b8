"""Which row of a path is meant: the one at a λ, or the one that a rule chooses."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.criteria import best_row
from gtorch.errors import GtorchError
from gtorch.regression.model import FittedRegression
from gtorch.regression.path import cross_validation_dataset
from gtorch.selective.method import LambdaRule

# λ is printed to four figures, and a value that was copied from there should match.
LAM_TOLERANCE = 1e-3


def row_at(grid: Floats, lam: float) -> int:
    """Return the position of this λ in the grid."""
    row = int(np.argmin(np.abs(grid - lam)))
    if not np.isclose(grid[row], lam, rtol=LAM_TOLERANCE, atol=0):
        raise GtorchError(f"λ = {lam:g} was not fitted. The nearest that was is {grid[row]:.6g}.")
    return row


def row_minimising(criterion: Floats, rule: LambdaRule, any_converged: bool) -> int:
    """Return the row that minimises the rule's criterion, which is NaN where a fit failed."""
    if rule.name == "cv" and np.isnan(criterion).all() and any_converged:
        raise GtorchError(
            "Cross-validation failed at every λ: some fold has too little to fit. Use more folds, or AIC."
        )
    return best_row(np.nan_to_num(criterion, nan=np.inf, posinf=np.inf))


def chosen_row(regression: FittedRegression, rule: LambdaRule) -> int:
    """Return the row that AIC, BIC or cross-validation chooses."""
    path = regression.path
    if rule.name == "cv":
        deviance = cross_validation_dataset(regression, rule)["cv"].values
        return row_minimising(deviance, rule, any_converged=bool(path.usable.any()))
    return best_row(path.criterion(rule.cost(regression.sample.n_people)))
