"""The result of planning a study, in one sentence and a table."""

import math
from typing import Any

import numpy as np
import xarray as xr

from gtorch.present.display import DisplayTable, Summary
from gtorch.present.numbers import MISSING, number

# Enough designs to show the runners-up. The result itself holds them all.
N_DESIGNS_SHOWN = 5

# The headings of the variables that a table shows if the result has them.
ACCURACY_COLUMNS = {"sensitivity": "Sensitivity", "specificity": "Specificity", "ppv": "PPV", "npv": "NPV"}
DESIGN_COLUMNS = {
    "size": "Pool",
    "pools": "Pools",
    "stages": "Stages",
    "tests_per_person": "Tests per specimen",
    "tests_per_positive": "Per positive found",
    **ACCURACY_COLUMNS,
    "information_per_test": "Information per test",
    "cost_times_variance": "Cost × variance",
    "units": "Units",
    "total_cost": "Total cost",
}
SAMPLE_COLUMNS = {
    "n": "Specimens",
    "clusters": "Clusters",
    "tests": "Tests",
    "power": "Power",
    "real_alpha": "Real α",
    "sd": "Standard error",
}
WHOLE_NUMBERS = ("size", "pools", "stages", "units", "n", "clusters", "tests", "total_cost")
PROBABILITIES = (*ACCURACY_COLUMNS, "power", "real_alpha")

PREDICTIVE_VALUE_NOTE = "PPV and NPV are the shares of positive and of negative calls that are right."


def summary(result: xr.Dataset) -> Summary:
    """Summarise a plan in one sentence and a table.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `characteristics`, `power` or `sample_size`, or a recommendation's `designs`.

    Returns
    -------
    Summary
        Print it, or let a notebook show it.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> result = gtorch.planning.characteristics(Dorfman(5), 0.02, se=1, sp=1)
    >>> print(gtorch.planning.summary(result))
    At a prevalence of 2%, ... takes 0.296 tests per specimen, ...
    """
    if "rank" in result.dims:
        return _design_summary(result)
    if "n" in result:
        return _sample_size_summary(result)
    return _characteristics_summary(result)


def _characteristics_summary(result: xr.Dataset) -> Summary:
    """Summarise a protocol's operating characteristics. The sentence is about the first prevalence or infection."""
    rows = result["sensitivity"]
    result = result.transpose(*rows.dims)
    prevalences = [_percent(prevalence) for prevalence in _for_each_row(result["prevalence"], rows)]
    labels = {"Prevalence": prevalences}
    setting = f"At a prevalence of {prevalences[0]}"
    if "infection" in result.coords:
        infections = _for_each_row(result["infection"], rows)
        labels = {"Infection": infections, **labels}
        setting += f" for {infections[0]}"
    lead = f"{setting}, {result.attrs['protocol']} {_screening_performance(result)}."
    title = f"Operating characteristics ({result.attrs['method']})"
    return Summary({}, [_table(title, result, labels, DESIGN_COLUMNS, PREDICTIVE_VALUE_NOTE)], lead=lead)


def _for_each_row(coordinate: xr.DataArray, rows: xr.DataArray) -> list[Any]:
    """Return a coordinate's value for each entry of `rows`, which may have more dimensions than it has."""
    return coordinate.variable.set_dims(dict(rows.sizes)).values.ravel().tolist()


def _screening_performance(result: xr.Dataset) -> str:
    tests_per_specimen = float(result["tests_per_person"].values.flat[0])
    sensitivity = float(result["sensitivity"].values.flat[0])
    return f"takes {tests_per_specimen:.3g} tests per specimen, and finds {_percent(sensitivity)} of positives"


def _design_summary(designs: xr.Dataset) -> Summary:
    """Summarise designs that are ranked from the best."""
    best = designs.isel(rank=0)
    is_clustered = bool(best.get("pools", 1) > 1)
    if designs.attrs["goal"] == "tests":
        benefit = _screening_performance(best)
        footnote = f"Sensitivity is the share of positives found, over all stages. {PREDICTIVE_VALUE_NOTE}"
        if designs.attrs.get("rank_by") == "tests_per_positive":
            footnote = f"The best takes the fewest tests for each positive found. {footnote}"
        else:
            footnote = f"The best takes the fewest tests, which it may do by missing positives. {footnote}"
    else:
        benefit = "gives the most precision for the money"
        footnote = "Sensitivity is that of a pool with one positive."
        if "units" in best:
            units = "clusters" if is_clustered else "pools"
            benefit += f", and {float(best['units']):,.0f} {units} give ±{100 * designs.attrs['half_width']:g} points"
            footnote += f" Units are {units}."
    lead = f"At a prevalence of {_percent(designs.attrs['prevalence'])}, test {best['design'].item()}: that {benefit}."
    labels = {"Protocol": designs["protocol"].values[:N_DESIGNS_SHOWN].tolist()}
    columns = {name: heading for name, heading in DESIGN_COLUMNS.items() if name != "pools" or is_clustered}
    return Summary({}, [_table("The best designs", designs, labels, columns, footnote)], lead=lead)


def _sample_size_summary(result: xr.Dataset) -> Summary:
    """Summarise a sample size, for a coefficient, for a threshold of prevalence, or for an interval's width."""
    plan = result.attrs
    sample = f"{int(result['n']):,} specimens"
    if "clusters" in result:
        sample += f" in {float(result['clusters']):,.0f} clusters"
    footnote = f"It is {'one' if plan['sides'] == 1 else 'two'}-sided, with α = {plan['alpha']:g}."

    if "term" in plan:
        outcome = f"a power of {_percent(float(result['power']))} to find that {plan['term']} has an effect"
        if "choose" in plan:
            outcome += " after the lasso's selection"
        else:
            outcome += f", if its coefficient is {plan['effect']:g}"
    elif "threshold" in plan:
        side = "above" if plan["prevalence"] > plan["threshold"] else "below"
        outcome = (
            f"a power of {_percent(float(result['power']))} to show that a prevalence of "
            f"{_percent(plan['prevalence'])} is {side} {_percent(plan['threshold'])}"
        )
        footnote = f"{_decision_rule(result, side)} {footnote}"
        if "profile_alpha" in result:
            footnote += f" {_profile_reading(result, side)}"
        if float(result.get("n_stable", 0)) > float(result["n"]):
            footnote += (
                " The power is a saw-tooth in the number of pools: some larger samples fall short, "
                f"but none from {int(result['n_stable']):,} specimens up."
            )
    else:
        half_width = 100 * float(result["half_width"])
        outcome = f"a prevalence of {_percent(plan['prevalence'])} to within ±{half_width:.3g} points"

    lead = f"{sample}, in about {float(result['tests']):,.0f} tests, give {outcome}."
    return Summary({}, [_table("The sample", result, {}, SAMPLE_COLUMNS, footnote)], lead=lead)


def _decision_rule(result: xr.Dataset, side: str) -> str:
    """Say how to run the test of a threshold for which the plan was made."""
    method = result.attrs.get("method", "normal")
    if method == "normal":
        return (
            f"The test succeeds if the estimate is {side} {_percent(float(result['critical']))}. This is a normal "
            "approximation, whose real α and power may be far from those stated."
        )
    if method != "exact":
        return f"The test succeeds if {_limit_in_words(result, side)} is {side} {_percent(result.attrs['threshold'])}."
    n_pools = int(result["n_pools"])
    critical_pools = int(result["critical_pools"])
    if not 0 <= critical_pools <= n_pools:
        return f"With {n_pools:,} pools, no result can show that by the exact test."
    bound = "at most" if side == "below" else "at least"
    return f"The exact test succeeds if {bound} {critical_pools:,} of {n_pools:,} pools are positive."


def _limit_in_words(result: xr.Dataset, side: str) -> str:
    level = 1 - 2 * result.attrs["alpha"] / result.attrs["sides"]
    cluster = "cluster=..., " if "clusters" in result else ""
    return f"the {'upper' if side == 'below' else 'lower'} limit of gtorch.prevalence(data, {cluster}level={level:g})"


def _profile_reading(result: xr.Dataset, side: str) -> str:
    """Say what comes of going by the default interval, rather than by the count of positive pools."""
    limit = _limit_in_words(result, side)
    profile_alpha = float(result["profile_alpha"])
    if math.isclose(profile_alpha, float(result["real_alpha"])):
        return f"Going by {limit} gives the same verdict."
    if profile_alpha > result.attrs["alpha"]:
        return f"Go by that count: {limit} is more liberal, with a real α of {_percent(profile_alpha)}."
    return f"Going by {limit} instead has a power of {_percent(float(result['profile_power']))}."


def _table(
    title: str, result: xr.Dataset, labels: dict[str, list[str]], headings: dict[str, str], footnote: str
) -> DisplayTable:
    """Return a table of the columns `labels`, and then of each variable in `headings` that the result has."""
    columns = dict(labels)
    for name, heading in headings.items():
        if name in result:
            columns[heading] = _column(result, name)
    # The shortest column sets the number of rows, since only the best designs are given labels.
    rows = [list(row) for row in zip(*columns.values(), strict=False)]
    if any("±" in cell for row in rows for cell in row):
        footnote += " ± is one Monte Carlo error."
    return DisplayTable(title, list(columns), rows, footnote, labels=len(labels), source=result)


def _column(result: xr.Dataset, name: str) -> list[str]:
    values = result[name].values.ravel()
    error_name = f"{name}_mc_error"
    mc_errors = result[error_name].values.ravel() if error_name in result else np.zeros(len(values))
    return [_cell(name, value, mc_error) for value, mc_error in zip(values, mc_errors, strict=False)]


def _cell(name: str, value: float, mc_error: float) -> str:
    """Return a value of the variable `name`, with its Monte Carlo error if it was simulated."""
    if name in WHOLE_NUMBERS:
        return f"{value:,.0f}"
    if name in PROBABILITIES:
        if math.isnan(value):
            return MISSING
        return f"{100 * value:.2f} ± {100 * mc_error:.2f}%" if mc_error else f"{100 * value:.2f}%"
    return f"{number(value, 4)} ± {number(mc_error, 2)}" if mc_error else number(value, 4)


def _percent(proportion: float) -> str:
    return f"{100 * proportion:.3g}%"
