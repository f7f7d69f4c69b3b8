"""What a fitted regression implies for its people as a whole: their mean risk, over any random intercepts too."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.data.grouping import By, group_by
from gtorch.errors import GtorchError, listed, unknown
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.names import match
from gtorch.regression.model import FittedRegression
from gtorch.regression.random_effects import refit_at
from gtorch.selective.reference_distribution import joint_reference_distribution

NUDGE = 1e-5
MAX_VALUES = 100


def selection_note(engine: FittedRegression, row: int) -> str:
    selected = engine.path.lam[row] > 0
    return "The intervals do not allow for the selection of terms." if selected else "No terms were selected."


class Refit:
    """The selected model's maximum likelihood fit, and the delta method there."""

    def __init__(self, engine: FittedRegression, row: int) -> None:
        self.engine, self.point = engine, refit_at(engine, row)
        if self.point.separation or engine.settings.firth:
            raise GtorchError("This needs finite maximum likelihood estimates, so no infinite term and no firth=True.")
        self.count = np.ones(len(engine.sample.people)) if engine.sample.count is None else engine.sample.count
        self.law = joint_reference_distribution(
            engine.likelihood, self.point.estimator, np.arange(len(self.point.theta)) == 0
        )

    def risks(self, theta: Floats, eta: Floats) -> Floats:
        """By row of people, times the people in it."""
        spread = float(np.linalg.norm(theta[len(theta) - len(self.engine.likelihood.groupings) :]))
        return self.count * self.engine.likelihood.link.mean_risk(eta, spread)

    def limits(self, function: Callable[[Floats], Floats], level: float) -> Floats:
        """`(3, ...)`: the function's value and its Wald limits."""
        point = self.point
        centre, nudges = function(point.theta), NUDGE * np.eye(len(point.theta))[point.kept]
        slopes = np.stack([function(point.theta + nudge) - centre for nudge in nudges], -1) / NUDGE
        half = special.ndtri((1 + self.law.normal_level(level)) / 2) * np.sqrt(
            (slopes @ point.covariance * slopes).sum(-1)
        )
        return np.array([centre, centre - half, centre + half])


def averaged_dataset(engine: FittedRegression, row: int, by: By, level: float) -> xr.Dataset:
    refit, groups, likelihood = Refit(engine, row), group_by(engine.sample.people, by), engine.likelihood
    people = np.bincount(groups.code, refit.count)

    def log_odds(theta: Floats) -> Floats:
        eta = to_array(likelihood.design.eta(to_tensor(theta[None], likelihood.device)))[0]
        return special.logit(np.bincount(groups.code, refit.risks(theta, eta)) / people)

    variables = dict(zip(("estimate", "lower", "upper"), special.expit(refit.limits(log_odds, level)), strict=True))
    variables["n_people"] = np.rint(people).astype(np.int64)
    attrs = {"level": level, "selection": selection_note(engine, row)}
    return xr.Dataset({name: ("group", own) for name, own in variables.items()}, {"group": groups.labels}, attrs)


def _values(engine: FittedRegression, column: str, at: Sequence[Any] | None) -> list[Any]:
    levels = engine.design.recipe.levels[column]
    if at is None and levels is None:
        at = np.unique(engine.sample.people[column].dropna()).tolist()
        if len(at) != 2:
            raise GtorchError(
                f"Say which values of {column!r} to compare, as in at=[20, 30] (--adjusted {column}=20,30)."
            )
    values = list(dict.fromkeys(np.atleast_1d(np.array(levels if at is None else at, object))))
    if not 2 <= len(values) <= MAX_VALUES:
        raise GtorchError(f"Adjusted prevalences compare 2 to {MAX_VALUES} values; {column!r} has {len(values):,}.")
    return values


def adjusted_dataset(
    engine: FittedRegression, row: int, name: str, at: Sequence[Any] | None, level: float
) -> xr.Dataset:
    recipe, frame, refit = engine.design.recipe, engine.sample.people.frame, Refit(engine, row)
    if len(found := match(name, recipe.levels)) != 1:
        raise unknown("column", name, recipe.levels, " in the model")
    values, model = _values(engine, found[0], at), engine.path.active[row, : len(engine.terms)]
    designs = [recipe.apply(frame.assign(**{engine.sample.people.name(found[0]): own})) for own in values]
    designs = [(matrix[:, model], offset) for matrix, offset in designs]
    if same := [
        own for own, (matrix, _) in zip(values[1:], designs[1:], strict=True) if (matrix == designs[0][0]).all()
    ]:
        raise GtorchError(
            f"The selected model does not tell {found[0]} {listed(same)} from {listed(values[:1])}, which is "
            "no evidence "
            f"that they are alike. Keep it in the model with unpenalized={found[0]!r} (--unpenalized)."
        )

    def measures(theta: Floats) -> Floats:
        coef = engine.scaling.coefficients(theta)[model]
        risk = (
            np.array([refit.risks(theta, matrix @ coef + offset).sum() for matrix, offset in designs])
            / refit.count.sum()
        )
        return np.array([special.logit(risk), np.log(risk / risk[0]), risk - risk[0]])

    limits = refit.limits(measures, level)
    scales = {
        "prevalence": special.expit(limits[:, 0]),
        "risk_ratio": np.exp(limits[:, 1]),
        "risk_difference": limits[:, 2],
    }
    variables = {
        measure + end: ("value", own)
        for measure, numbers in scales.items()
        for end, own in zip(("", "_lower", "_upper"), numbers, strict=True)
    }
    attrs = {"level": level, "column": found[0], "selection": selection_note(engine, row)}
    return xr.Dataset(variables, {"value": np.array([str(own).removesuffix(".0") for own in values], object)}, attrs)


def refit_dataset(engine: FittedRegression, row: int) -> xr.Dataset:
    """The selected terms' coefficients and their covariance, from which a saved fit gives intervals for new people."""
    refit, model = Refit(engine, row), engine.path.active[row, : len(engine.terms)]
    weights, terms = engine.targets(None)[1].weights[model], np.array(engine.terms, object)[model]
    covariance = weights[:, refit.point.kept] @ refit.point.covariance @ weights[:, refit.point.kept].T
    variables = {"estimate": ("term", weights @ refit.point.theta), "covariance": (("other", "term"), covariance)}
    return xr.Dataset(
        variables, {"term": terms}, {"freedom": refit.law.freedom, "selection": selection_note(engine, row)}
    )
