"""Summaries: the same facts and tables as plain text or as HTML."""

import io
import textwrap
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jinja2
import numpy as np
import rich.box
import rich.console
import rich.table
import rich.text
import xarray as xr

from gtorch.data.design import INTERCEPT
from gtorch.errors import printable

WIDTH = 100
HEADINGS = {
    "hybrid": "Adjusted (hybrid)",
    "variable": "Adjusted (variable)",
    "polyhedral": "Adjusted (polyhedral)",
    "shen": "Adjusted (shen)",
    "split": "Adjusted (split)",
    "naive": "Naive",
}


@dataclass(frozen=True)
class Table:
    """Text in rows. The first `labels` columns are set to the left."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    footnote: str = ""
    labels: int = 1

    def __str__(self) -> str:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for place, heading in enumerate(self.headings):
            table.add_column(rich.text.Text(printable(heading)), justify="left" if place < self.labels else "right")
        for row in self.rows:
            table.add_row(*(rich.text.Text(printable(cell)) for cell in row))
        buffer = io.StringIO()
        rich.console.Console(file=buffer, width=2000, color_system=None, force_jupyter=False).print(table)
        body = [line.rstrip() for line in buffer.getvalue().splitlines()] if self.rows else []
        return "\n".join([printable(self.title), *body, *textwrap.wrap(printable(self.footnote), WIDTH)])


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or let a notebook show it."""

    facts: dict[str, str]
    tables: list[Table]
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        facts = "\n".join(_hanging(f"{name:<12}", text) for name, text in self.facts.items())
        warnings = "\n".join(_hanging("Warning: ", text) for text in self.warnings)
        return "\n\n".join(part for part in (facts, *map(str, self.tables), warnings) if part)

    def _repr_html_(self) -> str:
        return templates().get_template("summary.html").render(summary=self)


@cache
def templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("gtorch.results"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )


def _hanging(label: str, text: str) -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
    )


def number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or 10 ** (digits - 1) <= abs(value) < 1e5:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if 1e-4 <= abs(value) < 1e5 else f"{value:.1e}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Three digits, or as many more as it takes to show a narrow interval."""
    if np.isnan([estimate, lower, upper]).all():
        return "–"
    narrow = abs(estimate) / (upper - lower) if upper > lower and np.isfinite(estimate) else 0.0
    digits = int(np.clip(np.ceil(np.log10(max(narrow, 1.0))) + 2, 3, 7))
    return f"{number(estimate, digits)} ({number(lower, digits)} to {number(upper, digits)})"


def p_text(value: float) -> str:
    return "–" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _some(names: list[str], most: int = 25) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def facts(about: dict[str, Any], path: xr.Dataset) -> dict[str, str]:
    smallest, largest = about["pool_sizes"]
    sizes = (
        "one person each"
        if largest == 1
        else f"{largest} people each"
        if smallest == largest
        else f"{smallest} to {largest} people each"
    )
    positive = "" if about["n_positive_tests"] is None else f", {about['n_positive_tests']:,} positive"
    terms = path["term"].values.tolist()[1:]
    accuracy = "; ".join(f"{name} {about[name.lower()]}" for name in ("Se", "Sp") if about[name.lower()])
    penalty = "lasso" if about["l1_ratio"] == 1 else f"elastic net (l1_ratio {about['l1_ratio']:g})"
    model = (
        f"{'adaptive ' * about['adaptive']}{penalty} on {'standardised' if about['standardize'] else 'unscaled'} terms"
    )
    lines = {
        "People": f"{about['n_people']:,}, in {about['n_blocks']:,} independent blocks",
        "Tests": f"{about['n_tests']:,} of {sizes}{positive}",
        "Accuracy": accuracy,
        "Protocol": "" if about["protocol"] == "Standard" else about["protocol"],
        "Covariates": f"{len(terms):,} terms: {_some(terms)}" if terms else "none",
        "Always in": _some([term for term, weight in about["penalty_weights"].items() if weight == 0]),
        "Model": f"{about['link']} link; {model if path['lam'].values[0] > 0 else 'no penalty'}",
    }
    return {name: text for name, text in lines.items() if text}


def path_table(path: xr.Dataset) -> Table:
    rows = [
        [
            number(row["lam"], 4),
            row["status"].replace("_", " ") + (", more than one optimum" if row["multiple_optima"] else ""),
            str(count - 1) if row["converged"] else "–",
            *("–" if np.isnan(row[name]) else f"{row[name]:.2f}" for name in ("loglik", "aic", "bic")),
        ]
        for row, count in zip(
            path.drop_dims("term").to_dataframe().reset_index().to_dict("records"),
            path["selected"].values.sum(-1),
            strict=True,
        )
    ]
    return Table("The path", ["λ", "Status", "Terms", "Log-likelihood", "AIC", "BIC"], rows, labels=2)


def path_summary(about: dict[str, Any], path: xr.Dataset) -> Summary:
    return Summary(facts(about, path), [path_table(path)], about["notes"])


def scale_of(intervals: xr.Dataset) -> tuple[str, tuple[str, str, str]]:
    """What to call the numbers to show, and the variables that hold them."""
    if "odds_ratio" in intervals:
        return "Odds ratio", ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper")
    return f"Coefficient ({intervals.attrs['link']})", ("estimate", "lower", "upper")


def _how_chosen(intervals: xr.Dataset, path: xr.Dataset) -> str:
    rule, lam = intervals.attrs["lam_choice"], float(intervals["lam"])
    if intervals.attrs["unselected"]:
        return "λ = 0 (maximum likelihood)"
    among = f"among {path.sizes['lam']} values from {path['lam'].values[0]:.4g} to {path['lam'].values[-1]:.4g}"
    return f"λ = {lam:.4g}, " + (
        "fixed" if rule == "fixed" else f"chosen by {'cross-validation' if rule == 'cv' else rule.upper()} {among}"
    )


def interval_table(intervals: xr.Dataset, path: xr.Dataset) -> Table:
    """A row for each term that any method has in its model, and two columns for each method."""
    label, names = scale_of(intervals)
    methods, terms, wald = (
        intervals["method"].values.tolist(),
        intervals["term"].values.tolist(),
        intervals.attrs["unselected"],
    )
    values = np.stack([intervals[name].values for name in (*names, "p_value")], -1)
    shown = [place for place in np.flatnonzero(intervals["in_model"].values.any(0)) if terms[place] != INTERCEPT]
    rows = [
        [terms[place], *(cell for own in values[:, place] for cell in (with_interval(*own[:3]), p_text(own[3])))]
        for place in shown
    ]
    headings = [
        cell for method in methods for cell in ("Wald" if wald and method != "split" else HEADINGS[method], "p")
    ]
    left_out = [terms[place] for place in np.flatnonzero(~intervals["in_model"].values.any(0))]
    failed = not set(intervals["status"].values) & {"ok", "nothing_selected"}
    noise = float((intervals["mc_error"] / intervals["sd"]).fillna(0).max())
    lines = [
        ("No intervals can be given: see the warnings.", failed),
        ("No covariate is in the model.", not rows and not failed),
        ("Each is for one unit of the term, or against a factor's first level.", rows and not failed),
        ("Adjusted intervals allow for the data having picked the terms.", rows and not wald and methods != ["naive"]),
        ("Naive ones do not, and can mislead.", rows and not wald and "naive" in methods),
        ("Split selects on half of the blocks, so its terms and λ may differ.", "split" in methods),
        (
            f"Monte Carlo errors are at most {noise:.2g} standard errors.",
            intervals.attrs["evidence"] == "sampled" and not failed,
        ),
        (f"Not selected: {_some(left_out)}.", left_out and not failed),
    ]
    title = f"{label}s".replace(")s", ")").replace("Coefficient (", "Coefficients (")
    title += f" with {100 * intervals.attrs['level']:g}% intervals at {_how_chosen(intervals, path)}"
    return Table(title, ["Term", *headings], rows, " ".join(text for text, applies in lines if applies))


def estimate_table(title: str, result: xr.Dataset, dim: str, scale: float = 1.0) -> Table:
    cells = zip(
        result[dim].values, *(scale * result[name].values for name in ("estimate", "lower", "upper")), strict=True
    )
    return Table(
        title, [dim.capitalize(), "Estimate (interval)"], [[name, with_interval(*own)] for name, *own in cells]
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
    frame = frame[frame.groupby("term")["in_model"].transform("any") & (frame["term"] != INTERCEPT)]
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
    )


def _cell_or_reason(row: dict[Any, Any], names: tuple[str, str, str]) -> str:
    if row["status"] not in ("ok", "nothing_selected"):
        return row["status"].replace("_", " ")
    return with_interval(*(row[name] for name in names)) if row["in_model"] else "not selected"


def choice_summary(
    about: dict[str, Any], path: xr.Dataset, intervals: xr.Dataset, parameters: xr.Dataset | None, notes: list[str]
) -> Summary:
    tables = [interval_table(intervals, path)]
    if parameters is not None:
        tables.append(estimate_table("Estimated test parameters", parameters, "parameter"))
    return Summary(facts(about, path), tables, list(dict.fromkeys([*about["notes"], *notes])))
