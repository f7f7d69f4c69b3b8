"""Predictive margins: the mean fitted risk of the individuals, averaged over any random intercepts too.

All of them come from the selected model's refit, with limits by the delta method or by profile likelihood.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.grouping import By, group_by
from gtorch.errors import GtorchError, as_flag, listed, unknown
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.names import match
from gtorch.regression.cluster_bias import warn_of_common_risk_bias
from gtorch.regression.cluster_prevalences import conditional_log_odds
from gtorch.regression.compatibility import Feature
from gtorch.regression.delta_method import DeltaMethod
from gtorch.regression.diagnostics import explain
from gtorch.regression.margin_groups import complete_rows, conditioning_groupings
from gtorch.regression.model import FittedRegression
from gtorch.regression.saturation import is_saturated

# Each value that is compared needs a design matrix of its own.
MAX_VALUES = 100


@dataclass(frozen=True)
class CounterfactualDesign:
    """The selected terms' columns `(row, term)` and the offset, if every individual had one value of a covariate."""

    matrix: Floats
    offset: Floats | float


def fitted_prevalence_dataset(regression: FittedRegression, row: int, by: By, level: float) -> xr.Dataset:
    """Return each group's prevalence, as the mean of its fitted risks. Wald limits are symmetric in the log odds.

    A group that lies within one cluster of a mixed model, and is named by it, takes that cluster's own intercept.
    """
    groups = group_by(regression.sample.individuals, by)
    delta_method = DeltaMethod(regression, row, Feature.FITTED_PREVALENCE)
    is_conditioned = conditioning_groupings(regression, _selected_terms(regression, row), groups)
    count = _individuals_by_row(regression)
    group_sizes = np.bincount(groups.code, count)

    saturated = is_saturated(regression.likelihood, groups.code)
    if saturated.any():
        explain("saturated_pools", f"For {listed(groups.labels[saturated])}" if groups.texts else "In these data")
    if is_conditioned.any():
        interval = conditional_log_odds(delta_method, is_conditioned, groups.code, count, level)
        if delta_method.refit.at_boundary:
            explain("boundary", "For the clusters' prevalences")
    else:
        log_odds = partial(_log_odds_by_group, regression, groups.code)
        interval = delta_method.interval(log_odds, level, groups.labels.tolist(), saturated)
    _warn_if_clusters_bias(delta_method)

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

    The risk ratios and risk differences compare each value with the first. Individuals who lack a covariate have a
    risk that depends on none, so they are left out of the mean.
    """
    delta_method = DeltaMethod(regression, row, Feature.ADJUSTED_PREVALENCE)
    columns_in_model = regression.design.recipe.levels
    matches = match(name, columns_in_model)
    if not matches and any(match(name, grouping.columns) for grouping in regression.settings.random):
        raise GtorchError(
            f"{name!r} has random intercepts, and an adjusted prevalence needs a covariate. Use prevalence({name!r}) "
            f"or cluster_effects() (--cluster-effects), or fit C({name}) in their place."
        )
    if len(matches) != 1:
        raise unknown("column", name, columns_in_model, " in the model")
    column = matches[0]
    values = _values_to_compare(regression, column, requested_values)
    is_selected = _selected_terms(regression, row)
    designs = _counterfactual_designs(regression, column, values, is_selected)
    count = _individuals_by_row(regression)[complete_rows(regression)]

    def linked_measures(theta: Floats) -> Floats:
        """Return every value's log odds, then their log risk ratios, and then their risk differences."""
        coefficients = regression.scaling.coefficients(theta)[is_selected]
        etas = (design.matrix @ coefficients + design.offset for design in designs)
        prevalence = np.array([(count * _marginal_risks(regression, theta, eta)).sum() for eta in etas]) / count.sum()
        return np.concatenate(
            [special.logit(prevalence), np.log(prevalence / prevalence[0]), prevalence - prevalence[0]]
        )

    inverse_links: dict[str, Callable[[Floats], Floats]] = {
        "prevalence": special.expit,
        "risk_ratio": np.exp,
        "risk_difference": np.asarray,
    }
    value_labels = np.array([str(value).removesuffix(".0") for value in values], object)
    names = [f"{measure.replace('_', ' ')} at {label}" for measure in inverse_links for label in value_labels]
    saturated = is_saturated(regression.likelihood).item()
    if saturated:
        explain("saturated_pools", "In these data")
    interval = delta_method.interval(linked_measures, level, names, saturated)
    _warn_if_clusters_bias(delta_method)

    variables = {}
    for position, (measure, inverse_link) in enumerate(inverse_links.items()):
        of_measure = slice(position * len(values), (position + 1) * len(values))
        variables[measure] = ("value", inverse_link(interval.estimate[of_measure]))
        variables[f"{measure}_lower"] = ("value", inverse_link(interval.lower[of_measure]))
        variables[f"{measure}_upper"] = ("value", inverse_link(interval.upper[of_measure]))
    attributes = {"level": level, "column": column, "selection": _selection_note(regression, row)}
    if regression.design.incomplete is not None:
        attributes["n_incomplete"] = regression.sample.people_in(regression.design.incomplete)
    return xr.Dataset(variables, {"value": value_labels}, attributes)


def refit_dataset(regression: FittedRegression, row: int) -> xr.Dataset:
    """Return the selected terms' coefficients and covariance, from which even a saved fit gives intervals for risks."""
    delta_method = DeltaMethod(regression, row, Feature.REFIT_PREDICTION)
    refit = delta_method.refit
    if refit.at_boundary:
        explain("boundary", "For predicted risks")
    if is_saturated(regression.likelihood).any():
        explain("saturated_pools", "In these data")
    is_selected = _selected_terms(regression, row)
    terms, targets = regression.targets(None)
    weights = targets.weights[is_selected]
    weights_in_model = weights[:, refit.kept]
    variables = {
        "estimate": ("term", weights @ refit.theta),
        "covariance": (("other", "term"), weights_in_model @ refit.covariance @ weights_in_model.T),
    }
    if regression.settings.cluster is not None:
        variables["term_freedom"] = ("term", delta_method.degrees_of_freedom(weights_in_model))
    attributes = {"freedom": delta_method.reference.degrees_of_freedom, "selection": _selection_note(regression, row)}
    return xr.Dataset(variables, {"term": np.array(terms, object)[is_selected]}, attributes)


def prediction_degrees_of_freedom(regression: FittedRegression, row: int, matrix: Floats) -> Floats:
    """Return those of each x′β, for the selected terms' columns `(individual, term)`. NaN means one cluster."""
    delta_method = DeltaMethod(regression, row, Feature.REFIT_PREDICTION)
    _, targets = regression.targets(None)
    weights = targets.weights[_selected_terms(regression, row)][:, delta_method.refit.kept]
    patterns, pattern_of_individual = np.unique(matrix, axis=0, return_inverse=True)
    return delta_method.degrees_of_freedom(patterns @ weights)[pattern_of_individual.ravel()]


def _selected_terms(regression: FittedRegression, row: int) -> Flags:
    return regression.path.active[row, : len(regression.terms)]


def _log_odds_by_group(regression: FittedRegression, group_of_row: Integers, theta: Floats) -> Floats:
    """Return the log odds of each group's mean risk."""
    likelihood = regression.likelihood
    count = _individuals_by_row(regression)
    eta = to_array(likelihood.design.eta(to_tensor(theta[None], likelihood.device)))[0]
    expected_positives = np.bincount(group_of_row, count * _marginal_risks(regression, theta, eta))
    return special.logit(expected_positives / np.bincount(group_of_row, count))


def _warn_if_clusters_bias(delta_method: DeltaMethod) -> None:
    """With `cluster=`, warn if the overall prevalence is too low by enough to matter beside its standard error."""
    regression = delta_method.regression
    if regression.settings.cluster is None:
        return
    log_odds = partial(_log_odds_by_group, regression, np.zeros(len(regression.sample.individuals), np.int64))
    sd = np.sqrt(delta_method.variance(delta_method.gradient(log_odds)))
    relative_error = sd * special.expit(-log_odds(delta_method.refit.theta))
    warn_of_common_risk_bias(regression, delta_method.refit, relative_error.item())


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
            flag = as_flag("--adjusted", f"{column}=20,30")
            raise GtorchError(f"Say which values of {column!r} to compare, as in at=[20, 30] ({flag}).")
    values = list(dict.fromkeys(np.atleast_1d(np.array(candidates, object))))
    if not 2 <= len(values) <= MAX_VALUES:
        raise GtorchError(f"Adjusted prevalences compare 2 to {MAX_VALUES} values; {column!r} has {len(values):,}.")
    return values


def _counterfactual_designs(
    regression: FittedRegression, column: str, values: list[Any], is_selected: Flags
) -> list[CounterfactualDesign]:
    """Return a design for each value. Refuse any value that the selected model cannot tell from the first."""
    table = regression.sample.individuals.take(complete_rows(regression))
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
            f"no evidence that they are alike. Keep it in the model with unpenalized={column!r} "
            f"({as_flag('--unpenalized', column)})."
        )
    return designs
