"""A study's results as a table to read."""

import numpy as np
import xarray as xr

from gtorch.diagnostics import from_attributes
from gtorch.present.display import DisplayTable, Summary
from gtorch.present.numbers import number
from gtorch.present.tables import percent_with_mc_error

HEADINGS = ("λ", "Method", "Cover null", "Cover non-null", "Type I", "Power", "Width null", "Width non-null", "Failed")
FOOTNOTE = (
    "Rates are percentages, ± one Monte Carlo error. Coverage is among selected covariates, and widths are medians. "
    "Type I is the mean over data sets; among selected null covariates it is 100 less their coverage."
)


def summary(result: xr.Dataset) -> Summary:
    """Summarise a study, for a terminal or a notebook.

    Parameters
    ----------
    result : xarray.Dataset
        What `run` returned.

    Returns
    -------
    Summary
        The coverage, Type I error, power and median width for each rule and method, and why any replicates failed.

    Examples
    --------
    >>> analysis = {"at": [1], "choose": (), "method": "naive"}
    >>> scenario = gtorch.study.Scenario(protocol="individual", coef=[-1, 1], n=200, se=1, sp=1, **analysis)
    >>> "2, from seed 0" in str(gtorch.study.summary(gtorch.study.run(scenario, 2, workers=1)))
    True
    """
    rows = [_table_row(result, rule, method) for rule in result["rule"].values for method in result["method"].values]
    title = f"{100 * result.attrs['level']:g}% intervals"
    table = DisplayTable(title, list(HEADINGS), rows, FOOTNOTE, labels=2, source=result)
    notes = [str(diagnostic) for diagnostic in from_attributes(result.attrs)]
    notes += result.attrs["errors"].splitlines()
    return Summary(_facts(result), [table], notes)


def _table_row(result: xr.Dataset, rule: str, method: str) -> list[str]:
    """Return the cells under `HEADINGS`."""
    measures = result.sel({"method": method, "rule": rule})
    null = measures.sel(effect="null")
    non_null = measures.sel(effect="real")
    powers = measures["power"].values[measures["truth"].values != 0]
    return [
        rule,
        method,
        _percentage(null, "pooled_coverage"),
        _percentage(non_null, "pooled_coverage"),
        _percentage(measures, "type_1_error_per_data_set"),
        f"{100 * powers.mean():.1f}" if len(powers) else "–",
        _median_width(null),
        _median_width(non_null),
        str(int(measures["failed"])),
    ]


def _percentage(measures: xr.Dataset, name: str) -> str:
    return percent_with_mc_error(float(measures[name]), float(measures[f"{name}_mc_error"]))


def _median_width(measures: xr.Dataset) -> str:
    return number(float(measures["width"].sel(quantile=0.5)))


def _facts(result: xr.Dataset) -> dict[str, str]:
    """Return the lines above the table."""
    facts = {
        "Replicates": f"{result.attrs['replicates']:,}, from seed {result.attrs['seed']}",
        "Tests": f"{float(result['n_tests']):,.0f} on average",
    }
    is_criterion = np.isnan(result["lam"].values)
    median_lambdas = result["lam_chosen"].to_pandas().median()[is_criterion]
    if len(median_lambdas):
        facts["Median λ"] = ", ".join(f"{number(lam)} by {rule.upper()}" for rule, lam in median_lambdas.items())
    return facts
