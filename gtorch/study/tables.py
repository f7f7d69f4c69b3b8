"""A study's results as tables to read."""

import numpy as np
import xarray as xr

from gtorch.present.model import Summary, Table
from gtorch.present.numbers import number
from gtorch.present.tables import with_error


def percent(result: xr.Dataset, name: str) -> str:
    return with_error(float(result[name]), float(result[f"{name}_mc_error"]))


def summary(result: xr.Dataset) -> Summary:
    """The main figures of `run`'s dataset, for a terminal or a notebook."""
    rows = []
    for rule in result["rule"].values:
        for method in result["method"].values:
            own = result.sel({"method": method, "rule": rule})
            null, real = own.sel(effect="null"), own.sel(effect="real")
            power = own["power"].values[own["truth"].values != 0]
            rows.append(
                [
                    rule,
                    method,
                    *(percent(side, "pooled_coverage") for side in (null, real)),
                    percent(own, "type_1_error_per_data_set"),
                    f"{100 * power.mean():.1f}" if len(power) else "–",
                    *(number(float(side["width"].sel(quantile=0.5))) for side in (null, real)),
                    str(int(own["failed"])),
                ]
            )
    headings = ["λ", "Method", "Cover null", "Cover real", "Type I", "Power", "Width null", "Width real", "Failed"]
    footnote = (
        "Rates are percentages, ± one Monte Carlo error. Coverage is among selected terms, and widths are medians. "
        "Type I is the mean over data sets; among selected null terms it is 100 less their coverage."
    )
    facts = {
        "Replicates": f"{result.attrs['replicates']:,}, from seed {result.attrs['seed']}",
        "Tests": f"{float(result['n_tests']):,.0f} on average",
    }
    medians = result["lam_chosen"].to_pandas().median()[np.isnan(result["lam"].values)]
    if len(medians):
        facts["Median λ"] = ", ".join(f"{number(lam)} by {rule.upper()}" for rule, lam in medians.items())
    table = Table(f"{100 * result.attrs['level']:g}% intervals", headings, rows, footnote, labels=2, source=result)
    return Summary(facts, [table], result.attrs["errors"].splitlines())
