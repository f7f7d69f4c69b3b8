"""Predictive margins: the mean fitted risk of the individuals, averaged over any random intercepts too.

All of them come from the selected model's refit, with limits by the delta method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.data.grouping import By, group_by
from gtorch.errors import GtorchError, listed, unknown
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.names import match
from gtorch.regression.compatibility import Feature, refuse_conflicts
from gtorch.regression.model import FittedRegression
from gtorch.regression.refits import refit_at
from gtorch.selective.reference_distribution import joint_reference_distribution

# The step of the forward differences, in standardised units. It trades truncation error against rounding error.
DIFFERENCE_STEP = 1e-5
# Each value that is compared needs a design matrix of its own.
MAX_VALUES = 100


@dataclass(frozen=True)
class WaldInterval:
    """Estimates and their limits, all of one shape."""

    estimate: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class CounterfactualDesign:
    """The selected terms' columns `(row, term)` and the offset, if every individual had one value of a covariate."""

    matrix: Floats
    offset: Floats | float


class DeltaMethod:
    """Wald intervals for smooth functions of θ, at the selected model's maximum likelihood fit.

    `purpose` is what the user asked for, by which a fit that cannot give it is refused.
    """

    def __init__(self, regression: FittedRegression, row: int, purpose: Feature) -> None:
        refuse_conflicts(regression.features | {purpose})
        self.refit = refit_at(regression, row)
        if self.refit.separation:
            raise GtorchError("This needs finite maximum likelihood estimates, and the model has an infinite term.")
        is_intercept = np.arange(len(self.refit.theta)) == 0
        self.reference = joint_reference_distribution(regression.likelihood, self.refit.estimator, is_intercept)

    def interval(self, function: Callable[[Floats], Floats], level: float) -> WaldInterval:
        """Return f(θ) ± z √(g′ V g), where g is the gradient of f and V is the covariance of θ."""
        theta = self.refit.theta
        estimate = function(theta)
        steps = DIFFERENCE_STEP * np.eye(len(theta))[self.refit.kept]
        gradient = np.stack([function(theta + step) - estimate for step in steps], -1) / DIFFERENCE_STEP
        sd = np.sqrt((gradient @ self.refit.covariance * gradient).sum(-1))
        half_width = special.ndtri((1 + self.reference.normal_level(level)) / 2) * sd
        return WaldInterval(estimate, estimate - half_width, estimate + half_width)


def fitted_prevalence_dataset(regression: FittedRegression, row: int, by: By, level: float) -> xr.Dataset:
    """Return each group's prevalence, as the mean of its fitted risks. The limits are symmetric in the log odds."""
    delta_method = DeltaMethod(regression, row, Feature.FITTED_PREVALENCE)
    likelihood = regression.likelihood
    groups = group_by(regression.sample.individuals, by)
    count = _individuals_by_row(regression)
    group_sizes = np.bincount(groups.code, count)

    def log_odds(theta: Floats) -> Floats:
        eta = to_array(likelihood.design.eta(to_tensor(theta[None], likelihood.device)))[0]
        expected_positives = np.bincount(groups.code, count * _marginal_risks(regression, theta, eta))
        return special.logit(expected_positives / group_sizes)

    interval = delta_method.interval(log_odds, level)
    variables = {
        "estimate": ("group", special.expit(interval.estimate)),
        "lower": ("group", special.expit(interval.lower)),
        "upper": ("group", special.expit(interval.upper)),
        "n_people": ("group", np.rint(group_sizes).astype(np.int64)),
    }
    attributes = {"level": level, "selection": _selection_note(regression, row)}
    return xr.Dataset(variables, {"group": groups.labels}, attributes)


def adjusted_dataset(
    regression: FittedRegression, row: int, name: str, requested_values: Sequence[Any] | None, level: float
) -> xr.Dataset:
    """Return covariate-adjusted prevalences: the mean risk if everyone had each value of one column.

    The risk ratios and risk differences compare each value with the first.
    """
    delta_method = DeltaMethod(regression, row, Feature.ADJUSTED_PREVALENCE)
    columns_in_model = regression.design.recipe.levels
    matches = match(name, columns_in_model)
    if len(matches) != 1:
        raise unknown("column", name, columns_in_model, " in the model")
    column = matches[0]
    values = _values_to_compare(regression, column, requested_values)
    is_selected = regression.path.active[row, : len(regression.terms)]
    designs = _counterfactual_designs(regression, column, values, is_selected)
    count = _individuals_by_row(regression)

    def linked_measures(theta: Floats) -> Floats:
        """`(measure, value)`: the log odds, the log risk ratio and the risk difference."""
        coefficients = regression.scaling.coefficients(theta)[is_selected]
        etas = (design.matrix @ coefficients + design.offset for design in designs)
        prevalence = np.array([(count * _marginal_risks(regression, theta, eta)).sum() for eta in etas]) / count.sum()
        return np.array([special.logit(prevalence), np.log(prevalence / prevalence[0]), prevalence - prevalence[0]])

    interval = delta_method.interval(linked_measures, level)
    inverse_links: dict[str, Callable[[Floats], Floats]] = {
        "prevalence": special.expit,
        "risk_ratio": np.exp,
        "risk_difference": np.asarray,
    }
    variables = {}
    for position, (measure, inverse_link) in enumerate(inverse_links.items()):
        variables[measure] = ("value", inverse_link(interval.estimate[position]))
        variables[f"{measure}_lower"] = ("value", inverse_link(interval.lower[position]))
        variables[f"{measure}_upper"] = ("value", inverse_link(interval.upper[position]))
    value_labels = np.array([str(value).removesuffix(".0") for value in values], object)
    attributes = {"level": level, "column": column, "selection": _selection_note(regression, row)}
    return xr.Dataset(variables, {"value": value_labels}, attributes)


def refit_dataset(regression: FittedRegression, row: int) -> xr.Dataset:
    """Return the selected terms' coefficients and covariance, from which even a saved fit gives intervals for risks."""
    delta_method = DeltaMethod(regression, row, Feature.REFIT_PREDICTION)
    refit = delta_method.refit
    is_selected = regression.path.active[row, : len(regression.terms)]
    terms, targets = regression.targets(None)
    weights = targets.weights[is_selected]
    weights_in_model = weights[:, refit.kept]
    variables = {
        "estimate": ("term", weights @ refit.theta),
        "covariance": (("other", "term"), weights_in_model @ refit.covariance @ weights_in_model.T),
    }
    attributes = {"freedom": delta_method.reference.degrees_of_freedom, "selection": _selection_note(regression, row)}
    return xr.Dataset(variables, {"term": np.array(terms, object)[is_selected]}, attributes)


def _selection_note(regression: FittedRegression, row: int) -> str:
    if regression.path.lam[row] > 0:
        return "The intervals do not allow for the selection of terms."
    return "No terms were selected."


def _individuals_by_row(regression: FittedRegression) -> Floats:
    sample = regression.sample
    return np.ones(len(sample.individuals)) if sample.count is None else sample.count


def _marginal_risks(regression: FittedRegression, theta: Floats, eta: Floats) -> Floats:
    """Return the risk at each linear predictor, averaged over the sum of any random intercepts."""
    likelihood = regression.likelihood
    total_sd = float(np.linalg.norm(theta[likelihood.layout.random_sds]))
    return likelihood.link.mean_risk(eta, total_sd)


def _values_to_compare(regression: FittedRegression, column: str, requested: Sequence[Any] | None) -> list[Any]:
    """Return the distinct values requested. The default is a factor's levels, or the two values of a binary column."""
    candidates = regression.design.recipe.levels[column] if requested is None else requested
    if candidates is None:
        candidates = np.unique(regression.sample.individuals[column].dropna()).tolist()
        if len(candidates) != 2:
            raise GtorchError(
                f"Say which values of {column!r} to compare, as in at=[20, 30] (--adjusted {column}=20,30)."
            )
    values = list(dict.fromkeys(np.atleast_1d(np.array(candidates, object))))
    if not 2 <= len(values) <= MAX_VALUES:
        raise GtorchError(f"Adjusted prevalences compare 2 to {MAX_VALUES} values; {column!r} has {len(values):,}.")
    return values


def _counterfactual_designs(
    regression: FittedRegression, column: str, values: list[Any], is_selected: Flags
) -> list[CounterfactualDesign]:
    """Return a design for each value. Refuse any value that the selected model cannot tell from the first."""
    table = regression.sample.individuals
    designs = []
    for value in values:
        matrix, offset = regression.design.recipe.apply(table.frame.assign(**{table.name(column): value}))
        designs.append(CounterfactualDesign(matrix[:, is_selected], offset))
    like_the_first = [
        value
        for value, design in zip(values[1:], designs[1:], strict=True)
        if (design.matrix == designs[0].matrix).all()
    ]
    if like_the_first:
        raise GtorchError(
            f"The selected model does not tell {column} {listed(like_the_first)} from {listed(values[:1])}, which is "
            f"no evidence that they are alike. Keep it in the model with unpenalized={column!r} (--unpenalized)."
        )
    return designs
