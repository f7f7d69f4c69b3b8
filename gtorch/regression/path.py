"""The lasso path, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.diagnostics import warn
from gtorch.labelled import labelled, labels
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.identifiability import unidentified_protocol_parameters
from gtorch.optim.separation import Separation
from gtorch.optim.solution import Status
from gtorch.regression.diagnostics import status_names, warn_of_cautions, warn_of_statuses
from gtorch.regression.model import FittedRegression
from gtorch.regression.separation import describe_separation
from gtorch.selective.firth import Firth
from gtorch.selective.method import LambdaRule

BY_TERM = ("lam", "term")


def path_dataset(regression: FittedRegression) -> xr.Dataset:
    """Return the penalised fit at each λ, in the user's units. Where a fit failed, its numbers are NaN."""
    path = regression.path
    is_sampled = bool(regression.likelihood.design.sampled_batches)
    separations = {row: separation for row, separation in path.separations.items() if path.usable[row]}
    _warn_of_failures(regression)
    if regression.settings.randomize:
        warn(
            "randomized_selection",
            f"The selection was randomised, so the selected model depends on the seed ({regression.settings.seed}).",
            "Fix the seed before you see the results. Trying several, and keeping one, makes the intervals invalid.",
        )

    # With sampled blocks the log-likelihood is known only up to a constant.
    loglik = np.where(path.usable & (not is_sampled), path.loglik - _added_by_noise(regression), np.nan)
    variables: dict[str, Any] = {
        "coef": (BY_TERM, _coefficients_with_infinities(regression, separations)),
        "selected": (BY_TERM, path.active[:, : len(regression.terms)] & path.usable[:, None]),
        "loglik": ("lam", loglik),
        "df": ("lam", path.active.sum(-1)),
        "aic": ("lam", _information_criterion(regression, "aic", relative=is_sampled)),
        "bic": ("lam", _information_criterion(regression, "bic", relative=is_sampled)),
        "kkt": ("lam", path.kkt),
        "converged": ("lam", path.usable),
        "multiple_optima": ("lam", path.multiple_optima),
        "status": ("lam", status_names(path.status)),
    }
    if separations:
        # Predictions need finite coefficients that give the same risks as the infinite ones.
        variables["coef_stand_in"] = (BY_TERM, _coefficients(regression, path.limiting_theta()))
        flags = {"infinite_term": np.isin(np.arange(len(path.lam)), list(separations))}
        warn_of_cautions(flags, path.lam, {"infinite_term": describe_separation(regression, separations.values())})
    if regression.settings.firth and path.usable[0]:
        # Firth's penalty is reported with the determinant of the information in the user's own units.
        change_of_units = np.log(regression.scaling.scale).sum()
        variables["penalised_loglik"] = ("lam", [Firth(regression.selection).max_loglik + change_of_units])
    if regression.sample.infections:
        log_odds_ratio = path.theta[:, regression.likelihood.layout.association.start]
        variables["log_odds_ratio"] = ("lam", np.where(path.usable, log_odds_ratio, np.nan))
    if is_sampled:
        variables["mc_error"] = (BY_TERM, _mc_errors(regression))
    attributes = {"link": regression.settings.link, "evidence": "sampled" if is_sampled else "exact"}
    return labelled(variables, labels(lam=path.lam, term=regression.terms), attributes)


def _added_by_noise(regression: FittedRegression) -> Floats | float:
    """`(lam)`: what a randomised fit's objective has beyond ℓ. AIC and BIC keep it, since they select."""
    perturbation = regression.selection.problem.perturbation
    if perturbation is None:
        return 0.0
    problem = regression.selection.problem
    theta = to_tensor(np.nan_to_num(regression.path.theta), regression.likelihood.device)
    if problem.basis is None:
        return to_array(perturbation.value(theta))
    return to_array(perturbation.in_basis(problem.basis).value(theta @ problem.basis.inverse().T))


def _warn_of_failures(regression: FittedRegression) -> None:
    """Warn of the path's statuses, and of any parameter of the protocol that may be their cause."""
    path = regression.path
    warn_of_statuses(path.status, path.lam, is_default_grid=regression.settings.lam is None)
    if path.usable.all():
        return
    last_failed_theta = path.theta[~path.usable][-1]
    names = unidentified_protocol_parameters(regression.likelihood, last_failed_theta)
    if names:
        protocol_name = type(regression.settings.protocol).__name__
        warn(
            "unidentified_protocol_parameter",
            f"In {protocol_name}, the data do not hold {' and '.join(names)} to one value: it diverges, or other "
            "parameters can stand in for it.",
            "Fix it, or give it outside data in `log_validation`.",
        )


def _coefficients(regression: FittedRegression, theta: Floats) -> Floats:
    """From θ `(lam, parameter)` to `(lam, term)` in the user's units, with NaN where the fit failed."""
    return np.where(regression.path.usable[:, None], regression.scaling.coefficients(theta), np.nan)


def _coefficients_with_infinities(regression: FittedRegression, separations: dict[int, Separation]) -> Floats:
    coefficients = _coefficients(regression, regression.path.theta)
    if separations:
        _, targets = regression.targets(None)
        for row, separation in separations.items():
            signs = separation.signs(targets.weights)
            is_infinite = signs != 0
            coefficients[row, is_infinite] = np.inf * signs[is_infinite]
    return coefficients


def _information_criterion(regression: FittedRegression, name: str, relative: bool) -> Floats:
    path = regression.path
    criterion = path.criterion(LambdaRule(name).cost(regression.sample.n_people))
    baseline = criterion.min() if relative else 0
    return np.where(path.usable, criterion, np.nan) - baseline


def _mc_errors(regression: FittedRegression) -> Floats:
    """`(lam, term)`: the Monte Carlo error of each penalised coefficient, which is due to the sampled blocks."""
    path = regression.path
    selection = regression.selection
    _, targets = regression.targets(None)
    errors = np.full((len(path.lam), len(regression.terms)), np.nan)
    rows = np.flatnonzero(path.usable)
    if not len(rows):
        return errors
    theta = path.theta[rows]
    models = path.active[rows]
    submodel = selection.refits.submodel(models)
    information = submodel.information(theta)
    fits = submodel.local_fits(theta, models, information, path.loglik[rows], selection.default_covariance)
    for row, fit in zip(rows, fits, strict=True):
        if fit.status == Status.OK:
            errors[row] = fit.mc_error(targets.weights[:, fit.kept])
    return errors
