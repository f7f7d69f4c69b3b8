"""Estimated Se, Sp and parameters of the protocol, with Wald intervals."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
import xarray as xr
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.identifiability import accuracy_sd
from gtorch.regression.model import FittedRegression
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

    A probability's limits are symmetric in its logit, unless it is on the boundary.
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

    accuracies = estimate[: likelihood.layout.n_accuracies]
    on_boundary = np.flatnonzero(np.abs(accuracies - 0.5) > 0.5 - BOUNDARY_MARGIN)
    if len(on_boundary):  # the interval is then one-sided
        sd[on_boundary] = _accuracy_sd_from_scores(refit)[on_boundary]
        limits[:, on_boundary] = (estimate[on_boundary] + z * sd[on_boundary]).clip(0, 1)
    return ParameterEstimates(estimate, sd, lower=limits[0], upper=limits[1])


def _accuracy_sd_from_scores(refit: LocalFit) -> Floats:
    """Return the standard error of each estimated Se and Sp, from the outer products of the blocks' scores."""
    likelihood = refit.model_likelihood()
    theta = refit.theta[refit.kept]
    score_products = to_array(likelihood.score_products(to_tensor(theta[None], likelihood.device)))[0]
    return accuracy_sd(likelihood, theta, score_products, np.ones(len(theta), bool))
