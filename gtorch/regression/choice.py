"""Which row of a path is meant: the one at a λ, or the one that a rule chooses."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.criteria import best_row
from gtorch.errors import GtorchError
from gtorch.regression.model import FittedRegression
from gtorch.regression.path import validation_dataset
from gtorch.selective.method import LambdaRule


def row_at(grid: Floats, lam: float) -> int:
    row = int(np.argmin(np.abs(grid - lam)))
    if not np.isclose(grid[row], lam, rtol=1e-3, atol=0):
        raise GtorchError(f"λ = {lam:g} was not fitted. The nearest that was is {grid[row]:.6g}.")
    return row


def least_row(criterion: Floats, rule: LambdaRule, any_converged: bool) -> int:
    if rule.name == "cv" and np.isnan(criterion).all() and any_converged:
        raise GtorchError(
            "Cross-validation failed at every λ: some fold has too little to fit. Use more folds, or AIC."
        )
    return best_row(np.nan_to_num(criterion, nan=np.inf, posinf=np.inf))


def chosen_row(engine: FittedRegression, rule: LambdaRule) -> int:
    path = engine.path
    if rule.name == "cv":
        return least_row(validation_dataset(engine, rule)["cv"].values, rule, bool(path.usable.any()))
    return best_row(path.criterion(rule.cost(engine.sample.n_people)))
