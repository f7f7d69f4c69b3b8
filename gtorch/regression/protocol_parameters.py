"""Estimated Se, Sp and parameters of the protocol, with Wald or profile-likelihood intervals."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import xarray as xr
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.regression.delta_method import warn_of_failed_profile
from gtorch.regression.model import FittedRegression
from gtorch.regression.profile_limits import LikelihoodRegion, is_accuracy_near_boundary
from gtorch.regression.refits import summarise_refits
from gtorch.selective.refit import LocalFit

# An Se or Sp this near to 0 or 1 is on the boundary, where the curvature in its logit says nothing.
BOUNDARY_MARGIN = 1e-4


@dataclass(frozen=True)
class ParameterEstimates:
    """By parameter, on the scale on which it is reported. Any estimated Se and Sp come first."""

    estimate: Floats
    sd: Floats
    lower: Floats
    upper: Floats


def protocol_parameters_dataset(regression: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    """Return the estimated parameters of the tests by (lam, parameter), from the refit at each of these rows."""
    names = regression.likelihood.model.reported_names()
    if names:
        summarise = partial(estimate_parameters, regression.likelihood, level=level)
        columns = summarise_refits(regression, rows, summarise, ParameterEstimates, shape=(len(names),))
    else:  # nothing needs a refit
        columns = {name: np.empty((len(rows), 0)) for name in ("estimate", "sd", "lower", "upper")}
    return xr.Dataset(
        {name: (("lam", "parameter"), column) for name, column in columns.items()},
        coords={"lam": regression.path.lam[rows], "parameter": np.array(names, dtype=object)},
    )


def estimate_parameters(likelihood: Likelihood, refit: LocalFit, level: float) -> ParameterEstimates:
    """Return the estimates at an unpenalised fit, with standard errors by the delta method.

    A probability's limits are symmetric in its logit, but an Se or Sp at or near 1 gets profile-likelihood limits.
    One that is at 1 has no standard error.
    """
    model = likelihood.model
    indices = np.arange(likelihood.layout.size)[likelihood.layout.assay_model]
    positions = np.searchsorted(refit.kept, indices)

    def as_reported(parameters: Tensor) -> Tensor:
        return model.at(parameters[None], model.reported)[0]

    parameters = to_tensor(refit.theta[indices], likelihood.device)
    estimate = to_array(as_reported(parameters))
    jacobian = to_array(torch.autograd.functional.jacobian(as_reported, parameters))
    sd = np.sqrt(np.diag(jacobian @ refit.covariance[np.ix_(positions, positions)] @ jacobian.T))

    z = special.ndtri((1 + level) / 2) * np.array([[-1], [1]])  # for the lower and the upper limit
    limits = estimate + z * sd
    is_probability = model.is_probability()
    probability = estimate[is_probability]
    logit_sd = sd[is_probability] / (probability * (1 - probability))
    limits[:, is_probability] = special.expit(special.logit(probability) + z * logit_sd)

    for position in np.flatnonzero(is_accuracy_near_boundary(refit)):
        limits[:, position] = _profile_limits(refit, indices[position], level)
        if np.isnan(limits[:, position]).any():
            warn_of_failed_profile([model.reported_names()[position]])
        if abs(estimate[position] - 0.5) > 0.5 - BOUNDARY_MARGIN:
            sd[position] = np.nan
    return ParameterEstimates(estimate, sd, lower=limits[0], upper=limits[1])


def _profile_limits(refit: LocalFit, index: int, level: float) -> Floats:
    """Return the limits of the Se or Sp whose logit is θ[index]. With n of n right, the lower is near exp(−χ²₁/2n)."""
    region = LikelihoodRegion(refit)
    drop = special.chdtri(1, 1 - level) / 2
    limits = np.array([region.extreme(lambda theta: special.expit(theta[index]), side, drop) for side in (-1, 1)])
    is_at_edge = np.abs(limits - 0.5) > special.expit(LOGIT_WALL - 1) - 0.5
    return np.where(is_at_edge, limits.round(), limits)
