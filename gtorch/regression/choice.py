"""Which row of a path is meant: the one at a λ, or the one that a rule chooses."""

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.criteria import best_row
from gtorch.errors import GtorchError
from gtorch.regression.compatibility import Feature, refuse_conflicts
from gtorch.regression.model import FittedRegression
from gtorch.selective.events.folds import cross_validation_of
from gtorch.selective.method import LambdaRule

# λ is printed to four figures, and a value that was copied from there should match.
LAM_TOLERANCE = 1e-3


def row_at(grid: Floats, lam: float) -> int:
    """Return the position of this λ in the grid."""
    row = int(np.argmin(np.abs(grid - lam)))
    if not np.isclose(grid[row], lam, rtol=LAM_TOLERANCE, atol=0):
        raise GtorchError(f"λ = {lam:g} was not fitted. The nearest that was is {grid[row]:.6g}.")
    return row


def cross_validation_dataset(regression: FittedRegression, rule: LambdaRule) -> xr.Dataset:
    """Return the cross-validated deviance `cv` at each λ, and its `standard_error` if the rule uses that.

    With sampled blocks the deviance is relative to its least value.
    """
    if rule.is_within_one_error:
        refuse_conflicts(regression.features | {Feature.ONE_STANDARD_ERROR})
    path = regression.path
    deviance = np.full(len(path.lam), np.nan)
    standard_error = np.full(len(path.lam), np.nan)
    if path.usable.any():
        held_out = cross_validation_of(regression.selection, rule)
        deviance = np.where(path.usable & np.isfinite(held_out.deviance), held_out.deviance, np.nan)
        standard_error = np.where(path.usable, held_out.standard_error, np.nan)
    if regression.likelihood.design.sampled_batches and np.isfinite(deviance).any():
        deviance -= np.nanmin(deviance)
    dataset = xr.Dataset({"cv": ("lam", deviance)}, {"lam": path.lam})
    return dataset.assign(standard_error=("lam", standard_error)) if rule.is_within_one_error else dataset


def cross_validated_criterion(dataset: xr.Dataset) -> xr.DataArray:
    """Return the deviance in a `cross_validation_dataset`, with any `standard_error` as a coordinate."""
    return (dataset.set_coords("standard_error") if "standard_error" in dataset else dataset)["cv"]


def row_minimising(criterion: xr.DataArray, rule: LambdaRule, any_converged: bool) -> int:
    """Return the row that the rule chooses by its criterion, which is NaN where a fit failed."""
    if rule.is_cross_validation and np.isnan(criterion.values).all() and any_converged:
        raise GtorchError(
            "Cross-validation failed at every λ: some fold has too little to fit. Use more folds, or AIC."
        )
    standard_error = criterion["standard_error"].values if rule.is_within_one_error else None
    return best_row(np.nan_to_num(criterion.values, nan=np.inf, posinf=np.inf), standard_error)


def chosen_row(regression: FittedRegression, rule: LambdaRule) -> int:
    """Return the row that AIC, BIC or cross-validation chooses."""
    path = regression.path
    if rule.is_cross_validation:
        deviance = cross_validated_criterion(cross_validation_dataset(regression, rule))
        return row_minimising(deviance, rule, any_converged=bool(path.usable.any()))
    return best_row(path.criterion(rule.cost(regression.sample.n_people)))
