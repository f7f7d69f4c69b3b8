"""Prevalences, their differences and the vector index, as tables."""

import numpy as np
import xarray as xr

from gtorch.present.groups import by_names, in_rows
from gtorch.present.model import Table
from gtorch.present.numbers import p_text, with_interval

ESTIMATORS = {"mle": "Maximum likelihood estimates", "firth": "Firth's estimates", "mir": "Minimum infection rates"}
INTERVALS = {"profile": "profile-likelihood", "score": "score", "skew": "skew-corrected score", "wald": "Wald"}
CAUTIONS = {"no_negatives": ("*", "Only the lower limit means anything."), "unclustered": ("†", "This one cannot.")}
COUNTS = {"n_clusters": "Clusters", "n_pools": "Pools", "n_positive_pools": "Positive", "n_people": "Specimens"}


def texts_of(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    return ["(missing)" if own != own or own is None else str(own).removesuffix(".0") for own in values.tolist()]


def unit_of(result: xr.Dataset) -> tuple[str, float]:
    """What to call the numbers, and what to multiply them by."""
    if "per_night" in result:
        return "Infected specimens per trap night", 1
    what, per = "Difference in prevalence" if "comparison" in result.dims else "Prevalence", result.attrs["per"]
    if per in (1, 100):
        return what + (" in percentage points" if "comparison" in result.dims else " in percent"), 100 / per
    return f"{what} per {per:,.10g}", 1


def _association(result: xr.Dataset) -> str:
    cells = zip(
        *(result[name].values for name in ("group", "odds_ratio", "odds_ratio_lower", "odds_ratio_upper", "p_value")),
        strict=True,
    )
    each = [
        f"{group}: " * (result.sizes["group"] > 1) + f"{with_interval(*own)}, p {p_text(p)}" for group, *own, p in cells
    ]
    return f" The infections' odds ratio is {'; '.join(each)}."


def rate_table(result: xr.Dataset) -> Table:
    association, result = _association(result) if "joint" in result else "", in_rows(result)
    unit, scale = unit_of(result)
    names = by_names(result) or ["comparison" if "comparison" in result.dims else "group"]
    columns = {name if by_names(result) else name.capitalize(): texts_of(result[name].values) for name in names}
    counts = {name: heading for name, heading in COUNTS.items() if name in result}
    if "n_tests" in result and (result["n_tests"] != result.get("n_pools", 0)).any():
        counts["n_tests"] = "Tests"
    shown = [
        *columns.values(),
        *(["–" if own != own else f"{own:,}" for own in result[name].values.tolist()] for name in counts),
        [
            with_interval(*own)
            for own in zip(*(scale * result[name].values for name in ("estimate", "lower", "upper")), strict=True)
        ],
    ]
    footnote = f"{ESTIMATORS[result.attrs['estimator']]}, with {INTERVALS[result.attrs['interval']]} intervals."
    footnote += f" {result.attrs['clusters']}" if "clusters" in result.attrs else ""
    for name, (mark, meaning) in CAUTIONS.items():
        if "caution" in result and (cautioned := result["caution"].values == name).any():
            shown[-1] = [text + f" {mark}" * bool(own) for text, own in zip(shown[-1], cautioned, strict=True)]
            footnote += f" {mark} {meaning}"
    title, headings = f"{unit}, with {100 * result.attrs['level']:g}% intervals", [*columns, *counts.values()]
    rows = [list(row) for row in zip(*shown, strict=True)]
    return Table(title, [*headings, "Estimate (interval)"], rows, footnote + association, len(names), result)
