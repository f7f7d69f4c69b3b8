"""Louis' complete, missing and observed information at the penalised fits, and the covariance of the refits."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.labelled import labelled, labels
from gtorch.likelihood.complete_information import louis_first_term
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.solution import Status
from gtorch.regression.diagnostics import status_names
from gtorch.regression.model import FittedRegression
from gtorch.regression.working.units import UserUnits, blank, parameters_in_models
from gtorch.selective.firth import Firth
from gtorch.selective.refit import LocalFit

# With more terms than this, the information is given only for those that are selected. Its size grows as their square.
MAX_UNSELECTED_TERMS = 200
MATRIX = ("lam", "term", "other_term")


def parameters_with_information(regression: FittedRegression, rows: Integers) -> Integers:
    """Return the indices of the parameters that `information_dataset` covers."""
    if len(regression.terms) > MAX_UNSELECTED_TERMS:
        return parameters_in_models(regression, rows)
    return np.arange(regression.likelihood.layout.size)


def information_dataset(regression: FittedRegression, rows: Integers) -> xr.Dataset:
    """Return `complete` and `observed` by (lam, term, other_term), and `share_lost` by (lam, term).

    With the Jacobian J of the user's units, an information I becomes J⁻ᵀ I J⁻¹. That is exact: the map is linear in the
    coefficients, and the score in every other parameter is 0 at the fit.
    """
    path = regression.path
    units = UserUnits(regression, parameters_with_information(regression, rows))
    shape = (len(rows), len(units.names), len(units.names))
    complete = np.full(shape, np.nan)
    observed = np.full(shape, np.nan)
    share_lost = np.full(shape[:2], np.nan)

    likelihood = regression.likelihood.restricted(to_tensor(units.parameters, regression.likelihood.device))
    if regression.settings.firth:
        likelihood = marginal_of(likelihood)
    if likelihood.groupings:
        warn(
            "no_complete_information",
            "With random intercepts only the observed information is given: the intercepts are latent too, so Louis' "
            "two terms would not measure what pooling lost.",
        )

    for index in np.flatnonzero(path.usable[rows]).tolist():
        theta = path.theta[rows[index]]
        point = to_tensor(theta[None, units.parameters], likelihood.device)
        jacobian = units.jacobian(theta)
        is_at_boundary = units.is_at_boundary(theta)
        observed_in_theta = to_array(likelihood.evaluate(point, information=True).information)[0]
        observed[index] = blank(_in_user_units(observed_in_theta, jacobian), is_at_boundary)
        if likelihood.groupings:
            continue

        complete_in_theta = to_array(louis_first_term(marginal_of(likelihood), point))[0]
        is_unknown = np.isnan(complete_in_theta.diagonal())
        if is_unknown.any():
            _warn_of_shortcut(regression)
            # The matrix is block diagonal, so a stand-in for the unknown block changes nothing in the other.
            complete_in_theta = np.where(np.isnan(complete_in_theta), np.eye(len(jacobian)), complete_in_theta)
        is_unknown |= is_at_boundary
        complete[index] = blank(_in_user_units(complete_in_theta, jacobian), is_unknown)

        if rows[index] not in path.separations:
            in_model = path.active[rows[index], units.parameters]
            variance_with_statuses = _variances(complete_in_theta, jacobian, in_model)
            variance_with_results = _variances(observed_in_theta, jacobian, in_model)
            share_lost[index] = np.where(is_unknown, np.nan, 1 - variance_with_statuses / variance_with_results)

    variables: dict[str, Any] = {
        "complete": (MATRIX, complete),
        "observed": (MATRIX, observed),
        "share_lost": (MATRIX[:2], share_lost),
        "status": ("lam", status_names(path.status[rows])),
    }
    return labelled(variables, labels(lam=path.lam[rows], term=units.names, other_term=units.names))


def _warn_of_shortcut(regression: FittedRegression) -> None:
    warn(
        "no_complete_information",
        f"{type(regression.settings.protocol).__name__}.log_evidence sums over the statuses by itself, so the "
        "parameters of the tests have an observed information, but no complete or missing one.",
    )


def _in_user_units(information: Floats, jacobian: Floats) -> Floats:
    inverse = np.linalg.inv(jacobian)
    converted = inverse.T @ information @ inverse
    return (converted + converted.T) / 2


def _variances(information: Floats, jacobian: Floats, in_model: Flags) -> Floats:
    """Return the variance that an information gives each term in the model, and each other term if it alone joined.

    It is NaN where the information is not positive definite.
    """
    variances = np.full(len(in_model), np.nan)
    try:
        cholesky = linalg.cholesky(information[np.ix_(in_model, in_model)], lower=True)
    except (np.linalg.LinAlgError, ValueError):
        return variances

    def inverse_quadratic_form(columns: Floats) -> Floats:
        return np.square(linalg.solve_triangular(cholesky, columns, lower=True)).sum(0)

    variances[in_model] = inverse_quadratic_form(jacobian[np.ix_(in_model, in_model)].T)
    left_out = ~in_model
    if left_out.any():
        given_model = information.diagonal()[left_out] - inverse_quadratic_form(information[np.ix_(in_model, left_out)])
        variances[left_out] = jacobian.diagonal()[left_out] ** 2 / np.where(given_model > 0, given_model, np.nan)
    return variances


def covariance_dataset(regression: FittedRegression, rows: Integers, estimator_name: str) -> xr.Dataset:
    """Return the `refit_covariance` by (lam, term, other_term), and which terms are `in_model`."""
    path = regression.path
    estimator = regression.covariance(estimator_name)
    units = UserUnits(regression, parameters_in_models(regression, rows))
    covariance = np.full((len(rows), len(units.names), len(units.names)), np.nan)
    status = path.status[rows].copy()
    usable = np.flatnonzero(path.usable[rows])

    if len(usable) and regression.settings.firth:
        firth = Firth(regression.selection)
        jacobian = units.jacobian(firth.theta)
        covariance[0] = jacobian @ firth.covariance @ jacobian.T
    elif len(usable):
        for index, refit in zip(usable, regression.selection.refit(rows[usable], estimator), strict=True):
            if refit.status == Status.OK:
                positions = units.positions(refit.kept)
                covariance[index, positions[:, None], positions] = _refit_covariance(refit, units)
            else:
                status[index] = refit.status

    variables: dict[str, Any] = {
        "refit_covariance": (MATRIX, covariance),
        "in_model": (MATRIX[:2], path.active[np.ix_(rows, units.parameters)] & path.usable[rows, None]),
        "status": ("lam", status_names(status)),
    }
    return labelled(variables, labels(lam=path.lam[rows], term=units.names, other_term=units.names))


def _refit_covariance(refit: LocalFit, units: UserUnits) -> Floats:
    """Return it in the user's units. It is NaN for a term that is infinite, at a boundary, or on one cluster."""
    positions = units.positions(refit.kept)
    jacobian = units.jacobian(refit.theta)[np.ix_(positions, positions)]
    weights = np.zeros((len(positions), len(refit.theta)))
    weights[:, refit.kept] = jacobian

    is_unknown = units.is_at_boundary(refit.theta)[positions]
    if refit.separation:
        is_unknown |= refit.separation.signs(weights) != 0
    if not refit.estimator.assumes_independent_blocks:
        is_unknown |= refit.degrees_of_freedom(weights) == 0
    covariance = jacobian @ refit.covariance @ jacobian.T
    return blank((covariance + covariance.T) / 2, is_unknown)
