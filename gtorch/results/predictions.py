"""Each person's chance of infection: from their covariates alone, or given the results too."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, require_level, require_one_of
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import differentiable
from gtorch.regression.bivariate import fitted_states, posterior_states, state_names
from gtorch.regression.random_effects import shifts_for
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.results.store import ResultStore, at_place

MAX_ADJUSTED = 500


def _labelled(
    answers: ResultStore, place: PathPosition, values: Floats, people: pd.Index, name: str, states: bool
) -> xr.DataArray:
    """`values` is `(lam, person)`; or, in a joint fit, `(lam, state, person)`."""
    coords, infections = {"lam": answers.path["lam"].values[answers.rows(place)]}, answers.recipe.infections
    if states and not infections:
        raise GtorchError("The four joint states need a fit with joint=True (--joint).")
    if infections:
        coords |= {"state": state_names(infections)} if states else {"infection": np.array(infections, object)}
        values = values if states else values[:, 1:3] + values[:, 3:]
    return at_place(place, xr.DataArray(values, coords | {"person": people.to_numpy()}, (*coords, "person"), name=name))


def predict(answers: ResultStore, place: PathPosition, people: pd.DataFrame, states: bool = False) -> xr.DataArray:
    """From the penalised coefficients."""
    recipe, rows, link = answers.recipe, answers.rows(place), get_link(answers.about["link"])
    (matrix, offset), coef = recipe.apply(people), answers.path.get("coef_stand_in", answers.path["coef"]).values[rows]
    if recipe.infections:
        each = np.concatenate([coef[:, :2, None], coef[:, 2:].reshape(len(coef), 2, -1)], -1)
        risk = fitted_states(link, each @ matrix.T + offset, answers.path["log_odds_ratio"].values[rows])
    else:
        shift, spread = (
            shifts_for(answers.path_effects().isel(lam=rows), recipe.random, people) if recipe.random else (0.0, 0.0)
        )
        risk = link.mean_risk(coef @ matrix.T + offset + shift, spread)
    return _labelled(answers, place, risk, pd.DataFrame(people).index, "risk", states)


@differentiable
def posterior(answers: ResultStore, place: PathPosition, states: bool = False) -> xr.DataArray:
    if (engine := answers.engine) is None:
        raise GtorchError(
            "A loaded fit holds nothing about the people who were tested. Fit again to get their probabilities."
        )
    rows, data = answers.rows(place), engine.sample
    values = posterior_states(engine, rows) if data.infections else engine.posterior(rows)[:, data.row_of_person()]
    return _labelled(answers, place, values, data.person_ids(), "probability", states)


def predict_interval(
    answers: ResultStore, place: PathPosition, people: pd.DataFrame, method: str, level: float
) -> xr.Dataset:
    """A person's linear predictor is a contrast of the selected terms, so `hybrid` can allow for their selection."""
    require_one_of("method for a prediction", method, ("naive", "hybrid"))
    refit, (matrix, offset) = answers.refit(int(answers.rows(place)[0])), answers.recipe.apply(people)
    terms, note = refit["term"].values.tolist(), refit.attrs["selection"]
    matrix = matrix[:, [answers.recipe.all_terms.index(term) for term in terms]]
    eta, quantile = (
        matrix @ refit["estimate"].values,
        special.stdtrit(min(refit.attrs["freedom"], 1e12), (1 + require_level(level)) / 2),
    )
    half = quantile * np.sqrt((matrix @ refit["covariance"].values * matrix).sum(-1))
    ends = np.array([eta, eta - half, eta + half])
    if method == "hybrid":
        if len(matrix) > MAX_ADJUSTED:
            raise GtorchError(
                f"Hybrid intervals take up to {MAX_ADJUSTED} people at a time; there are {len(matrix):,}."
            )
        contrasts = {f"person {row}": dict(zip(terms, own, strict=True)) for row, own in enumerate(matrix.tolist())}
        found = answers.infer(place, IntervalOptions.of(method, level=level, contrasts=contrasts)).isel(method=0)
        ends[1:], note = (found["lower"], found["upper"]), "The intervals allow for the selection of terms."
    lasso, risks = predict(answers, place, people), get_link(answers.about["link"]).risk(ends + offset)
    variables = {name: lasso.copy(data=own) for name, own in zip(("estimate", "lower", "upper"), risks, strict=True)}
    return xr.Dataset(variables | {"lasso": lasso}, attrs={"level": level, "selection": note})
