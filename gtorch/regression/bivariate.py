"""What a joint fit says of its two infections together: their four joint states, and their association."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from gtorch.arraytypes import Floats, Integers
from gtorch.diagnostics import warn
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm, state_probabilities
from gtorch.likelihood.links import Link
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.regression.association import Association, estimate_association
from gtorch.regression.model import FittedRegression
from gtorch.regression.refits import summarise_refits

N_STATES = 4


def state_names(infections: Sequence[str]) -> NDArray[np.object_]:
    """Return the labels of the four joint states."""
    return np.array(["neither", *(f"{name} only" for name in infections), "both"], object)


def fitted_states(link: Link, eta: Floats, log_ratio: Floats) -> Floats:
    """Return the states' probabilities given the covariates alone, `(..., state, individual)`.

    The linear predictors `eta` are `(..., infection, individual)`, and the log odds ratio is `(...)`.
    """
    log_negative = link.log_negative(torch.from_numpy(eta))
    log_odds_ratio = torch.from_numpy(np.array(log_ratio, float))[..., None]
    return torch.stack(state_probabilities(log_negative, log_odds_ratio), -2).numpy()


def posterior_states(regression: FittedRegression, rows: Integers) -> Floats:
    """Return the states' probabilities given the test results, `(row, state, individual)`. NaN where a fit failed."""
    path = regression.path
    posterior = np.full((len(rows), N_STATES, len(regression.sample.individuals)), np.nan)
    for position in np.flatnonzero(path.usable[rows]):
        posterior[position] = _posterior_at(regression, path.limiting_theta()[rows[position]])
    return posterior


def _posterior_at(regression: FittedRegression, theta: Floats) -> Floats:
    """Return `(state, individual)` at one θ."""
    likelihood = regression.likelihood
    n_individuals = len(regression.sample.individuals)
    point = to_tensor(theta[None], likelihood.device)
    coefficients = point[:, likelihood.layout.coefficients]
    test_parameters = point[:, likelihood.layout.assay_model]

    posterior = np.full((N_STATES, n_individuals), np.nan)
    for batch in likelihood.design.batches:
        plan = batch.plan
        log_negative = batch.unit_log_negative(likelihood.link.log_negative(batch.eta(coefficients)))
        algorithm = cast(BivariateAlgorithm, plan.algorithm)
        by_cell = to_array(algorithm.posterior(log_negative, test_parameters))[0]
        cell = np.arange(len(plan.rows)) if plan.cell is None else plan.cell.cpu().numpy()
        # The design has a row for each individual and infection. The first infection's rows stand for the individuals.
        is_first_infection = plan.rows < n_individuals
        posterior[:, plan.rows[is_first_infection]] = by_cell[:, cell[is_first_infection]]
    return posterior


def association_dataset(regression: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    """Return the infections' log odds ratio and odds ratio by `lam`, from the refit at each of these rows."""
    summarise = partial(estimate_association, regression.likelihood, level=level)
    columns = summarise_refits(regression, rows, summarise, Association)
    if np.isinf(columns["estimate"]).any():
        warn(
            "infinite_odds_ratio",
            "The infections' odds ratio is at 0 or infinity, as when nobody has both.",
            "Read only the interval's other limit.",
        )
    columns["odds_ratio"] = np.exp(columns["estimate"])
    columns["odds_ratio_lower"] = np.exp(columns["lower"])
    columns["odds_ratio_upper"] = np.exp(columns["upper"])
    return xr.Dataset(
        {name: ("lam", column) for name, column in columns.items()},
        coords={"lam": regression.path.lam[rows]},
        attrs={"level": level, "infections": " and ".join(regression.sample.infections)},
    )
