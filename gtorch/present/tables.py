"""Labelled datasets as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gtorch.names import are_intercepts
from gtorch.present.model import Table
from gtorch.present.numbers import number, p_text, with_interval


def _some(names: list[str], most: int = 25) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def slopes(result: xr.Dataset) -> Any:
    """Which terms are not intercepts."""
    return ~np.array(are_intercepts(result["term"].values), bool)


def facts(about: Mapping[str, Any], path: xr.Dataset) -> dict[str, str]:
    smallest, largest = about["pool_sizes"]
    sizes = (
        "one person each"
        if largest == 1
        else f"{largest} people each"
        if smallest == largest
        else f"{smallest} to {largest} people each"
    )
    positive = "" if about["n_positive_tests"] is None else f", {about['n_positive_tests']:,} positive"
    terms = path["term"].values[slopes(path)].tolist()
    accuracy = "; ".join(f"{name} {about[name.lower()]}" for name in ("Se", "Sp") if about[name.lower()])
    penalty = "lasso" if about["l1_ratio"] == 1 else f"elastic net (l1_ratio {about['l1_ratio']:g})"
    penalty = "group " * bool(about.get("groups")) + penalty
    model = (
        f"{'adaptive ' * about['adaptive']}{penalty} on {'standardised' if about['standardize'] else 'unscaled'} terms"
    )
    blocks = "blocks" if about.get("clusters") else "independent blocks"
    unpenalised = "Firth's penalty" if about.get("firth") else "no penalty"
    lines = {
        "People": f"{about['n_people']:,}, in {about['n_blocks']:,} {blocks}",
        "Infections": about.get("infections", ""),
        "Clusters": about.get("clusters", ""),
        "Tests": f"{about['n_tests']:,} of {sizes}{positive}",
        "Left out": about.get("left_out", ""),
        "Accuracy": accuracy,
        "Protocol": "" if about["protocol"] == "Standard" else about["protocol"],
        "Covariates": f"{len(terms):,} term{'s' * (len(terms) > 1)}: {_some(terms)}" if terms else "none",
        "Always in": _some([term for term, weight in about["penalty_weights"].items() if weight == 0]),
        "Model": f"{about['link']} link; {model if path['lam'].values[0] > 0 else unpenalised}",
    }
    return {name: text for name, text in lines.items() if text}


def path_table(path: xr.Dataset) -> Table:
    rows = [
        [
            number(row["lam"], 4),
            row["status"].replace("_", " ") + (", more than one optimum" if row["multiple_optima"] else ""),
            str(count) if row["converged"] else "–",
            *("–" if np.isnan(row[name]) else f"{row[name]:.2f}" for name in ("loglik", "aic", "bic")),
        ]
        for row, count in zip(
            path.drop_dims("term").to_dataframe().reset_index().to_dict("records"),
            path["selected"].values[:, slopes(path)].sum(-1),
            strict=True,
        )
    ]
    return Table("The path", ["λ", "Status", "Terms", "Log-likelihood", "AIC", "BIC"], rows, labels=2, source=path)


def scale_of(intervals: xr.Dataset) -> tuple[str, tuple[str, str, str]]:
    """What to call the numbers to show, and the variables that hold them."""
    if "odds_ratio" in intervals:
        return "Odds ratio", ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper")
    return f"Coefficient ({intervals.attrs['link']})", ("estimate", "lower", "upper")


def _how_chosen(intervals: xr.Dataset, path: xr.Dataset) -> str:
    rule, lam = intervals.attrs["lam_choice"], float(intervals["lam"])
    if intervals.attrs["unselected"]:
        return "λ = 0 (Firth's estimates)" if intervals.attrs.get("firth") else "λ = 0 (maximum likelihood)"
    among = f"among {path.sizes['lam']} values from {path['lam'].values[0]:.4g} to {path['lam'].values[-1]:.4g}"
    return f"λ = {intervals.attrs.get('each_lam', f'{lam:.4g}')}, " + (
        "fixed" if rule == "fixed" else f"chosen by {'cross-validation' if rule == 'cv' else rule.upper()} {among}"
    )


def plain_name(method: str, intervals: xr.Dataset) -> str | None:
    """What every method comes to when nothing was selected."""
    if intervals.attrs.get("unselected") and method != "split":
        return "Profile" if intervals.attrs.get("firth") else "Wald"
    return None


def heading(method: str, intervals: xr.Dataset) -> str:
    if name := plain_name(method, intervals):
        return name
    return "Naive" if method == "naive" else f"Adjusted ({method})"


def _with_groups(rows: list[list[str]], intervals: xr.Dataset, groups: Mapping[str, list[str]]) -> list[list[str]]:
    """Put each group's own p-value in a row above its terms."""
    firsts = {terms[0]: name for name, terms in groups.items()} if "group_p_value" in intervals else {}
    whole = []
    for row in rows:
        if row[0] in firsts and np.isfinite(own := intervals["group_p_value"].sel(term=row[0]).values).any():
            cells = (cell for value in own for cell in ("", "" if np.isnan(value) else p_text(value)))
            whole.append([f"{firsts[row[0]]}, as a whole", *cells])
        whole.append(row)
    return whole


def interval_table(intervals: xr.Dataset, path: xr.Dataset, groups: Mapping[str, list[str]]) -> Table:
    """A row for each term that any method has in its model, and two columns for each method."""
    label, names = scale_of(intervals)
    methods, terms, wald = (
        intervals["method"].values.tolist(),
        intervals["term"].values.tolist(),
        intervals.attrs["unselected"],
    )
    values = np.stack([intervals[name].values for name in (*names, "p_value")], -1)
    shown = list(np.flatnonzero(intervals["in_model"].values.any(0) & slopes(intervals)))
    rows = [
        [terms[place], *(cell for own in values[:, place] for cell in (with_interval(*own[:3]), p_text(own[3])))]
        for place in shown
    ]
    headings = [cell for method in methods for cell in (heading(method, intervals), "p")]
    left_out = [terms[place] for place in np.flatnonzero(~intervals["in_model"].values.any(0))]
    failed = not set(intervals["status"].values) & {"ok", "nothing_selected"}
    noise = float((intervals["mc_error"] / intervals["sd"]).fillna(0).max())
    lines = [
        ("No intervals can be given: see the warnings.", failed),
        ("No covariate is in the model.", not rows and not failed),
        ("Each is for one unit of the term, or against a factor's first level.", rows and not failed),
        ("Adjusted intervals allow for the data having picked the terms.", rows and not wald and methods != ["naive"]),
        ("Naive ones do not, and can mislead.", rows and not wald and "naive" in methods),
        (
            "Score ones are for the effect given all covariates, selected or not.",
            rows and not wald and "score" in methods,
        ),
        ("Split selects on half of the blocks, so its terms and λ may differ.", "split" in methods),
        (
            f"Monte Carlo errors are at most {noise:.2g} standard errors.",
            intervals.attrs["evidence"] == "sampled" and not failed,
        ),
        (f"Not selected: {_some(left_out)}.", left_out and not failed),
    ]
    title = f"{label}s".replace(")s", ")").replace("Coefficient (", "Coefficients (")
    title += f" with {100 * intervals.attrs['level']:g}% intervals at {_how_chosen(intervals, path)}"
    footnote = " ".join(text for text, applies in lines if applies)
    return Table(title, ["Term", *headings], _with_groups(rows, intervals, groups), footnote, source=intervals)


def with_error(value: float, error: float) -> str:
    """A rate as a percentage, with its Monte Carlo error."""
    return "–" if np.isnan(value) else f"{100 * value:.1f}" + ("" if np.isnan(error) else f" ± {100 * error:.1f}")


def audit_table(audit: xr.Dataset) -> Table:
    rows, level = [], audit.attrs["level"]
    rate, error = audit["coverage"].values, audit["coverage_mc_error"].values
    short = (
        rate + 2 * np.fmax(error, np.sqrt(level * (1 - level) / audit["n_intervals"].values.clip(min=1))) < level - 0.02
    )
    for place, method in enumerate(audit["method"].values):
        cells = (*map(with_error, rate[place], error[place]), *map(number, audit["width"].values[place]))
        rows.append([method, "too low" * bool(short[place].any()), *cells, str(audit["failed"].values[place])])
    footnote = (
        f"The share of {100 * level:g}% intervals that held the truth, ± one Monte Carlo error, for selected terms "
        'whose true effect was zero ("null") or not ("real"). Widths are medians, of coefficients. Failed counts '
        f"data sets that gave no intervals. The audit takes the model, Se and Sp to be right. Its schedule was "
        f"{audit.attrs['schedule']}."
    )
    headings = ["Method", "", "Cover null", "Cover real", "Width null", "Width real", "Failed"]
    title = f"Audit: {audit.attrs['replicates']:,} data sets simulated from this fit"
    return Table(title, headings, rows, footnote, labels=2, source=audit.drop_dims("term"))


def estimate_table(title: str, result: xr.Dataset, dim: str, scale: float = 1.0) -> Table:
    cells = zip(
        result[dim].values, *(scale * result[name].values for name in ("estimate", "lower", "upper")), strict=True
    )
    return Table(
        title,
        [dim.capitalize(), "Estimate (interval)"],
        [[name, with_interval(*own)] for name, *own in cells],
        source=result,
    )


def spread_table(components: xr.Dataset) -> Table:
    cells = zip(*(components[name].values for name in ("grouping", "sd", "lower", "upper")), strict=True)
    return Table(
        f"How much the clusters differ, at λ = {float(components['lam']):.4g}",
        ["Grouping", "Standard deviation (interval)"],
        [[name, with_interval(*own)] for name, *own in cells],
        "Of the clusters' intercepts, on the link's scale. The effects above compare people in the same cluster.",
        source=components,
    )


def association_table(found: xr.Dataset) -> Table:
    own = [float(found[name]) for name in ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper", "p_value")]
    return Table(
        f"How the infections go together, at λ = {float(found['lam']):.4g}",
        ["Infections", "Odds ratio (interval)", "p"],
        [[found.attrs["infections"], with_interval(*own[:3]), p_text(own[3])]],
        "Above 1, people who have one are likelier to have the other, given the covariates in the model.",
        source=found,
    )


def test_table(results: list[xr.Dataset]) -> Table:
    rows = [
        [row["hypothesis"], row["test"], number(row["statistic"]), str(row["df"]), p_text(row["p_value"])]
        for result in results
        for row in result.to_dataframe(["hypothesis", "test"]).reset_index().to_dict("records")
    ]
    return Table("Tests that terms are zero", ["Terms", "Test", "χ²", "df", "p"], rows, labels=2)


def accuracy_table(varied: xr.Dataset) -> Table:
    """The first method's intervals under each assumed Se and Sp."""
    label, names = scale_of(varied)
    dims = [dim for dim in ("se", "sp") if dim in varied.dims]
    frame = varied.isel(method=0).to_dataframe(["term", *dims]).reset_index()
    frame = frame[frame.groupby("term")["in_model"].transform("any") & ~np.array(are_intercepts(frame["term"]))]
    rows = [
        [row["term"], *(f"{row[dim]:g}" for dim in dims), _cell_or_reason(row, names)]
        for row in frame.to_dict("records")
    ]
    title = f"If Se and Sp are otherwise ({varied['method'].values[0]})"
    return Table(
        title,
        ["Term", *(dim.capitalize() for dim in dims), label],
        rows,
        "" if rows else "No covariate is in the model.",
        source=varied,
    )


def _cell_or_reason(row: dict[Any, Any], names: tuple[str, str, str]) -> str:
    if row["status"] not in ("ok", "nothing_selected"):
        return row["status"].replace("_", " ")
    return with_interval(*(row[name] for name in names)) if row["in_model"] else "not selected"
