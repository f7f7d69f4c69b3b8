"""Each individual's probability of infection: from their covariates alone, or given the test results too."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.diagnostics import as_attributes, from_attributes, record_diagnostics, warn
from gtorch.errors import GtorchError, require_level, require_one_of
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import differentiable
from gtorch.regression.bivariate import fitted_states, posterior_states, state_names
from gtorch.regression.delta_method import warn_of_one_cluster
from gtorch.regression.margins import prediction_degrees_of_freedom
from gtorch.regression.random_effects import random_intercepts_for
from gtorch.regression.request import IntervalOptions
from gtorch.results.view import PathView

# Each individual is a contrast with a selective interval of its own, so this bounds the time taken.
MAX_HYBRID_PREDICTIONS = 500
# Stands in for infinite degrees of freedom: Student's t is then the normal distribution.
MAX_DEGREES_OF_FREEDOM = 1e12


def predict(view: PathView, people: pd.DataFrame, states: bool = False) -> xr.DataArray:
    """Return new individuals' risks from the penalised coefficients."""
    path = view.store.path
    recipe = view.store.recipe
    link = get_link(view.store.about["link"])
    matrix, offset = recipe.apply(people)
    coef = path.get("coef_stand_in", path["coef"]).values[view.rows]  # finite, even under separation

    if recipe.infections:
        # The two intercepts come first, and then each infection's slopes.
        intercepts = coef[:, :2, None]
        slopes = coef[:, 2:].reshape(len(coef), 2, -1)
        eta = np.concatenate([intercepts, slopes], -1) @ matrix.T + offset  # (lam, infection, person)
        risks = fitted_states(link, eta, path["log_odds_ratio"].values[view.rows])
    elif recipe.random:
        intercept_mean, intercept_sd = random_intercepts_for(view.penalised_cluster_effects(), recipe.random, people)
        risks = link.mean_risk(coef @ matrix.T + offset + intercept_mean, intercept_sd)
    else:
        risks = link.mean_risk(coef @ matrix.T + offset, 0.0)
    return _labelled(view, risks, pd.DataFrame(people).index, "risk", states)


@differentiable
def posterior(view: PathView, states: bool = False) -> xr.DataArray:
    """Return each tested individual's probability of infection given all results, at the penalised coefficients."""
    regression = view.store.regression_if_any
    if regression is None:
        raise GtorchError(
            "A loaded fit holds nothing about the people who were tested. Fit again to get their probabilities."
        )
    sample = regression.sample
    if sample.infections:
        probabilities = posterior_states(regression, view.rows)
    else:
        probabilities = regression.posterior(view.rows)[:, sample.row_of_individual()]
    return _labelled(view, probabilities, sample.individual_ids(), "probability", states)


def predict_interval(view: PathView, people: pd.DataFrame, method: str, level: float) -> xr.Dataset:
    """Return new individuals' risks from the refit, with limits that are found for x'β and then transformed."""
    require_one_of("method for a prediction", method, ("naive", "hybrid"))
    recipe = view.store.recipe
    refit = view.refit()
    terms = refit["term"].values.tolist()
    full_matrix, offset = recipe.apply(people)
    matrix = full_matrix[:, [recipe.all_terms.index(term) for term in terms]]
    eta = matrix @ refit["estimate"].values
    require_level(level)

    if method == "hybrid":
        intervals = _hybrid_intervals(view, terms, matrix, level)
        lower = intervals["lower"].values
        upper = intervals["upper"].values
        selection_note = "The intervals allow for the selection of terms."
        diagnostics = from_attributes(intervals.attrs)
    else:
        with record_diagnostics() as of_clusters:
            freedom = _degrees_of_freedom(view, refit, matrix)
            warn_of_one_cluster([f"person {name}" for name in pd.DataFrame(people).index[np.isnan(freedom)]])
        diagnostics = [*from_attributes(refit.attrs), *of_clusters]
        quantile = special.stdtrit(np.minimum(freedom, MAX_DEGREES_OF_FREEDOM), (1 + level) / 2)
        standard_error = np.sqrt((matrix @ refit["covariance"].values * matrix).sum(-1))
        lower = eta - quantile * standard_error
        upper = eta + quantile * standard_error
        selection_note = refit.attrs["selection"]

    link = get_link(view.store.about["link"])
    lasso = predict(view, people)
    variables = {
        "estimate": lasso.copy(data=link.risk(eta + offset)),
        "lower": lasso.copy(data=link.risk(lower + offset)),
        "upper": lasso.copy(data=link.risk(upper + offset)),
        "lasso": lasso,
    }
    return xr.Dataset(variables, attrs={"level": level, "selection": selection_note, **as_attributes(diagnostics)})


@differentiable
def _degrees_of_freedom(view: PathView, refit: xr.Dataset, matrix: Floats) -> Floats:
    """Return those of each row's x'β. With `cluster=` they differ, and are NaN for one that rests on one cluster."""
    if "term_freedom" not in refit:
        return np.full(len(matrix), refit.attrs["freedom"])
    if view.store.regression_if_any is not None:
        return prediction_degrees_of_freedom(view.store.regression, view.row, matrix)
    warn(
        "approximate_degrees_of_freedom",
        "A loaded fit has no clusters, so each risk takes the fewest degrees of freedom among its terms.",
        "For its own, which usually give a narrower interval, fit again.",
    )
    return np.asarray(np.where(matrix != 0, refit["term_freedom"].values, np.inf).min(-1))


def _hybrid_intervals(view: PathView, terms: list[str], matrix: Floats, level: float) -> xr.Dataset:
    """Return a selective interval for each row's x'β, which is a contrast of the selected terms."""
    if len(matrix) > MAX_HYBRID_PREDICTIONS:
        raise GtorchError(
            f"Hybrid intervals take up to {MAX_HYBRID_PREDICTIONS} people at a time; there are {len(matrix):,}."
        )
    contrasts = {
        f"person {row}": dict(zip(terms, covariates, strict=True)) for row, covariates in enumerate(matrix.tolist())
    }
    return view.infer(IntervalOptions.of("hybrid", level=level, contrasts=contrasts)).isel(method=0)


def _labelled(view: PathView, probabilities: Floats, ids: pd.Index, name: str, states: bool) -> xr.DataArray:
    """Label probabilities that are `(lam, person)` or, in a joint fit, `(lam, state, person)`.

    The states are neither infection, the first only, the second only, and both.
    """
    infections = view.store.recipe.infections
    if states and not infections:
        raise GtorchError("The four joint states need a fit with joint=True (--joint).")
    coords: dict[str, Any] = {"lam": view.store.path["lam"].values[view.rows]}
    if states:
        coords["state"] = state_names(infections)
    elif infections:
        coords["infection"] = np.array(infections, object)
        probabilities = probabilities[:, 1:3] + probabilities[:, 3:]
    coords["person"] = ids.to_numpy()
    return view.squeezed(xr.DataArray(probabilities, coords, dims=tuple(coords), name=name))
