"""One method's intervals as a labelled dataset, with their statuses and cautions."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.labelled import labelled, labels
from gtorch.regression.cautions import CautionFlags
from gtorch.regression.cluster_checks import term_statuses, warn_of_few_clusters
from gtorch.regression.diagnostics import caution_names, status_names, warn_of_cautions, warn_of_statuses
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import IntervalOptions
from gtorch.regression.separation import describe_separation
from gtorch.selective.contract import Method
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import InferenceRequest, LambdaRule, Targets
from gtorch.selective.methods.registry import METHODS
from gtorch.selective.methods.score.group_test import group_p_values
from gtorch.selective.reference_distribution import degrees_of_freedom_used


def intervals_dataset(
    regression: FittedRegression, rows: Integers, rule: LambdaRule | None, options: IntervalOptions
) -> xr.Dataset:
    """Return the intervals of the options' one method by (lam, term), at these rows of the path.

    `rule` is the one that chose λ, if any did.
    """
    path = regression.path
    (method,) = options.resolved()
    target_names, targets = regression.targets(options.contrasts)
    covariance = regression.covariance(options.covariance)
    request = InferenceRequest(rows, targets, options.level, covariance, rule, options.seed)
    intervals = regression.infer(method, request)

    by_term: dict[str, Any] = dict(intervals.numbers)
    if regression.settings.link == "logit":
        by_term |= _odds_ratios(intervals)
    if regression.settings.groups and options.contrasts is None:
        by_term["group_p_value"] = _group_p_values(regression, request, method)
    by_term["selected"] = _is_in_model(targets, path.active[rows] & path.usable[rows, None])
    by_term["in_model"] = _is_in_model(targets, intervals.model)
    if not covariance.assumes_independent_blocks:
        effective = intervals.degrees_of_freedom
        by_term["degrees_of_freedom"] = degrees_of_freedom_used(covariance, effective)
        by_term["term_status"] = term_statuses(covariance, effective)
        warn_of_few_clusters(covariance, effective, target_names, repr(method.name) if method.splits_data else "")
    elif regression.likelihood.groupings:
        by_term["degrees_of_freedom"] = intervals.degrees_of_freedom

    # The cautions take a missing standard error for a sign of aliasing. One cluster is another cause.
    sd_for_cautions = np.where(intervals.degrees_of_freedom == 0, 0.0, intervals.numbers["sd"])
    for_cautions = replace(intervals, numbers=intervals.numbers | {"sd": sd_for_cautions})
    cautions = regression.cautions.flags(rows, method, for_cautions, targets)
    _warn_of_statuses(regression, rows, method, intervals)
    _warn_of_cautions(regression, rows, method, intervals, cautions, target_names)
    rule_name = rule.name if rule and len(path.lam) > 1 else None
    if method.name not in METHODS:
        _warn_of_undeclared_selection(regression, rows, method, rule_name)
    elif rule_name and rule_name not in method.allows_for:
        _warn_of_ignored_rule(method, rule_name)
    if covariance.ignores_pooling:
        warn(
            "ignores_dependence_within_pools",
            f"The covariance {covariance.name!r} ignores dependence within pools, and is too small.",
            "Use 'sandwich'.",
        )

    variables: dict[str, Any] = {name: (("lam", "term"), values) for name, values in by_term.items()}
    variables["status"] = ("lam", status_names(intervals.status))
    variables["caution"] = ("lam", caution_names(cautions.by_row))
    return labelled(variables, labels(lam=path.lam[rows], term=target_names))


def _warn_of_ignored_rule(method: Method, rule_name: str) -> None:
    allows_for_lasso = "lasso" in method.allows_for
    ignored = "the choice of λ" if allows_for_lasso else "the selection, and the choice of λ"
    warn(
        "ignores_choice_of_lambda" if allows_for_lasso else "ignores_selection",
        f"The method {method.name!r} ignores {ignored} by {rule_name.upper()}, so it can cover too seldom.",
        "The default method allows for that.",
    )


def _warn_of_undeclared_selection(
    regression: FittedRegression, rows: Integers, method: Method, rule_name: str | None
) -> None:
    """Warn of each way in which the data picked the model that a plug-in does not claim to allow for."""
    used = []
    if regression.path.lam[rows].any():
        used += ["lasso", "adaptive"] if regression.problem.adaptive else ["lasso"]
    if rule_name:
        used.append(rule_name)
    undeclared = [source for source in used if source not in method.allows_for]
    if undeclared:
        warn(
            "undeclared_selection",
            f"The data picked the model, and the method {method.name!r} does not say that it allows for "
            f"{listed(undeclared)}. It may cover too seldom.",
            "If it does allow for that, add it to the method's `allows_for`.",
        )


def _odds_ratios(intervals: Intervals) -> dict[str, Floats]:
    with np.errstate(over="ignore"):  # a very distant limit becomes infinite
        return {
            "odds_ratio": np.exp(intervals.numbers["estimate"]),
            "odds_ratio_lower": np.exp(intervals.numbers["lower"]),
            "odds_ratio_upper": np.exp(intervals.numbers["upper"]),
        }


def _is_in_model(targets: Targets, models: Flags) -> Flags:
    """`(row, target)`: whether the row's model holds every parameter that the target needs."""
    return ~(~models @ targets.needs.T)


def _group_p_values(regression: FittedRegression, request: InferenceRequest, method: Method) -> Floats:
    """`(row, term)`: the selective p-value of each term's group. Only the score method has one."""
    n_terms = len(regression.terms)
    p_values = np.full((len(request.rows), n_terms), np.nan)
    if not method.inverts_score_test or regression.settings.firth:
        return p_values
    position_after_intercept = np.arange(regression.likelihood.layout.size) - 1
    groups = np.array([np.isin(position_after_intercept, members) for members in regression.settings.groups.values()])
    by_group = group_p_values(regression.selection, request, groups)
    for group, is_member in enumerate(groups):
        p_values[:, is_member[:n_terms]] = by_group[:, group, None]
    return p_values


def _warn_of_statuses(regression: FittedRegression, rows: Integers, method: Method, intervals: Intervals) -> None:
    """Name the method only for a status of its own. The path's statuses then read alike for every method."""
    lam = regression.path.lam[rows]
    status = intervals.status
    is_default_grid = regression.settings.lam is None
    is_due_to_method = (status != regression.path.status[rows]) | method.splits_data
    warn_of_statuses(status[~is_due_to_method], lam[~is_due_to_method], is_default_grid=is_default_grid)
    warn_of_statuses(status[is_due_to_method], lam[is_due_to_method], repr(method.name), is_default_grid)


def _warn_of_cautions(
    regression: FittedRegression,
    rows: Integers,
    method: Method,
    intervals: Intervals,
    cautions: CautionFlags,
    target_names: list[str],
) -> None:
    """Name the method only for a caution that is about its own intervals, and not about the data."""
    terms = {
        code: listed(np.array(target_names)[applies.any(0)])
        for code, applies in cautions.by_target.items()
        if applies.any()
    }
    terms["infinite_term"] = describe_separation(regression, intervals.separations)

    method_codes = {"outside_interval"}
    if method.splits_data:  # half of the data may be separated although the whole is not
        method_codes.add("infinite_term")
    about_data = {code: applies for code, applies in cautions.by_row.items() if code not in method_codes}
    about_method = {code: cautions.by_row[code] for code in method_codes}
    lam = regression.path.lam[rows]
    warn_of_cautions(about_data, lam, terms)
    warn_of_cautions(about_method, lam, terms, repr(method.name))
