"""A plan in one sentence, and as a table."""

import xarray as xr

from gtorch.present.model import Summary, Table
from gtorch.present.numbers import number

SHOWN = 5
CALLS = {"sensitivity": "Sensitivity", "specificity": "Specificity", "ppv": "PPV", "npv": "NPV"}
COLUMNS = {
    "size": "Pool",
    "pools": "Pools",
    "stages": "Stages",
    "tests_per_person": "Tests a person",
    **CALLS,
    "information_per_test": "Information a test",
    "cost_times_variance": "Cost × variance",
    "units": "Units",
    "total_cost": "Total cost",
}
SIZES = {"n": "Specimens", "clusters": "Clusters", "tests": "Tests", "power": "Power", "sd": "Standard error"}
ABOUT_CALLS = "PPV and NPV are the shares of positive and of negative calls that are right."


def percent(value: float) -> str:
    return f"{100 * value:.3g}%"


def _cell(name: str, value: float, error: float = 0.0) -> str:
    if name in ("size", "pools", "stages", "units", "n", "clusters", "tests", "total_cost"):
        return f"{value:,.0f}"
    if name in (*CALLS, "power"):
        return f"{100 * value:.2f}" + (f" ± {100 * error:.2f}" if error else "") + "%" if value == value else "–"
    return number(value, 4) + (f" ± {number(error, 2)}" if error else "")


def _table(title: str, result: xr.Dataset, first: dict[str, list[str]], columns: dict[str, str], note: str) -> Table:
    cells = {
        heading: list(map(_cell, [name] * result[name].size, result[name].values.flat, errors.values.flat))
        for name, heading in columns.items()
        if name in result
        for errors in [result.get(f"{name}_mc_error", 0 * result[name])]
    }
    rows = [list(row) for row in zip(*(first | cells).values(), strict=False)]
    note += " ± is one Monte Carlo error." * any("±" in cell for row in rows for cell in row)
    return Table(title, [*first, *cells], rows, note.strip(), len(first), result)


def _designs(result: xr.Dataset) -> Summary:
    top, where = result.isel(rank=0), f"At a prevalence of {percent(result.attrs['prevalence'])}"
    lead, note = f"{where}, test {top['design'].item()}", ABOUT_CALLS
    if result.attrs["goal"] == "tests":
        lead += f": that takes {float(top['tests_per_person']):.3g} tests a person, and finds "
        lead += f"{percent(float(top['sensitivity']))} of positives."
    else:
        lead += ": that gives the most precision for the money"
        unit, note = "clusters" if top["pools"] > 1 else "pools", "Sensitivity is that of a pool with one positive."
        if "units" in top:
            lead += f", and {float(top['units']):,.0f} {unit} give ±{100 * result.attrs['half_width']:g} points"
            note += f" Units are {unit}."
        lead += "."
    first = {"Protocol": result["protocol"].values[:SHOWN].tolist()}
    columns = {name: text for name, text in COLUMNS.items() if name != "pools" or top.get("pools", 1) > 1}
    return Summary({}, [_table("The best designs", result, first, columns, note)], lead=lead)


def _sizes(result: xr.Dataset) -> Summary:
    about, clusters = result.attrs, f" in {float(result['clusters']):,.0f} clusters" if "clusters" in result else ""
    lead, note = f"{int(result['n']):,} specimens{clusters}, in about {float(result['tests']):,.0f} tests, give ", ""
    if "term" in about:
        lead += f"a power of {percent(float(result['power']))} to find that {about['term']} has an effect"
        lead += (
            f", if its coefficient is {about['effect']:g}."
            if "choose" not in about
            else " after the lasso's selection."
        )
    elif "threshold" in about:
        side = "above" if about["prevalence"] > about["threshold"] else "below"
        lead += f"a power of {percent(float(result['power']))} to show that a prevalence of "
        lead += f"{percent(about['prevalence'])} is {side} {percent(about['threshold'])}."
        note = f"The test succeeds if the estimate is {side} {percent(float(result['critical']))}. "
    else:
        lead += (
            f"a prevalence of {percent(about['prevalence'])} to within ±{100 * float(result['half_width']):.3g} points."
        )
    note += f"It is {'one' if about['sides'] == 1 else 'two'}-sided, with α = {about['alpha']:g}."
    return Summary({}, [_table("The sample", result, {}, SIZES, note)], lead=lead)


def summary(result: xr.Dataset) -> Summary:
    """One sentence and a table, from `characteristics`, `power`, `sample_size`, or a recommendation's `designs`."""
    if "rank" in result.dims:
        return _designs(result)
    if "n" in result:
        return _sizes(result)
    levels = result["prevalence"].values.ravel()
    tests, found = (float(result[name].values.flat[0]) for name in ("tests_per_person", "sensitivity"))
    lead = f"At a prevalence of {percent(levels[0])}, {result.attrs['protocol']} takes {tests:.3g} tests a person, "
    first = {"Prevalence": list(map(percent, levels))}
    if "infection" in result.dims:
        first = {"Infection": result["infection"].values.tolist()} | first
        lead = lead.replace(",", f" for {first['Infection'][0]},", 1)
    table = _table(f"Operating characteristics ({result.attrs['method']})", result, first, COLUMNS, ABOUT_CALLS)
    return Summary({}, [table], lead=f"{lead}and finds {percent(found)} of positives.")
