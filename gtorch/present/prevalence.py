"""Prevalences, their differences and the vector index, as tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.present.display import DisplayTable, rows_of
from gtorch.present.groups import grouping_columns, row_dimension, stack_infections
from gtorch.present.numbers import MISSING, ODDS_RATIO, interval_column, level_text, p_value_text


class Unit(NamedTuple):
    """What to call a result's numbers, and what to multiply them by for display."""

    label: str
    scale: float


class Caution(NamedTuple):
    """The mark that goes beside an estimate, and its explanation in the footnote."""

    mark: str
    meaning: str


ESTIMATOR_NAMES = {
    "mle": "Maximum likelihood estimates",
    "firth": "Firth's estimates",
    "mir": "Minimum infection rates",
}
INTERVAL_NAMES = {
    "profile": "profile-likelihood",
    "score": "score",
    "skew": "skew-corrected score",
    "exact": "exact",
    "wald": "Wald",
}
CAUTIONS = {
    "no_negatives": Caution("*", "Only the lower limit means anything."),
    "unclustered": Caution("†", "This interval does not allow for clustering."),
    "impossible_accuracy": Caution("!", "The results contradict the stated sensitivity or specificity."),
    "saturated_clusters": Caution("‡", "Many clusters had only positive pools, so this rests on the beta's tail."),
    "uncertain_correlation": Caution("#", "Too few clusters had positives to bound the correlation."),
    "pooled_within_clusters": Caution("§", "This assumes one common risk, and may be too low."),
    "informative_size": Caution("¶", "The share of all specimens differs from this mean over clusters."),
}
COUNT_HEADINGS = {"n_clusters": "Clusters", "n_pools": "Pools", "n_positive_pools": "Positive", "n_people": "Specimens"}


def group_labels(values: np.ndarray) -> list[str]:
    """Return a grouping column's values as text: dates without a time, and whole numbers without a decimal point."""
    if values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    return ["(missing)" if pd.isna(value) is True else str(value).removesuffix(".0") for value in values.tolist()]


def unit_of(result: xr.Dataset) -> Unit:
    """Return the unit in which a result is shown. A proportion is shown in percent."""
    if "per_night" in result:
        return Unit("Infected specimens per trap night", 1)
    is_difference = "comparison" in result.dims
    quantity = "Difference in prevalence" if is_difference else "Prevalence"
    per = result.attrs["per"]
    if per in (1, 100):
        return Unit(f"{quantity} in {'percentage points' if is_difference else 'percent'}", 100 / per)
    return Unit(f"{quantity} per {per:,.10g}", 1)


def prevalence_table(result: xr.Dataset) -> DisplayTable:
    """Return the table of a prevalence result: each group's labels, its counts, and its estimate with an interval."""
    stacked = stack_infections(result)
    unit = unit_of(stacked)
    labels = _label_columns(stacked)
    counts = _count_columns(stacked)
    if "correlation" in stacked and stacked["correlation"].ndim == 1 and stacked["correlation"].notnull().any():
        counts["Correlation"] = [MISSING if np.isnan(rho) else f"{rho:.2g}" for rho in stacked["correlation"].values]
    estimates = interval_column(stacked, scale=unit.scale)

    settings = stacked.attrs
    notes = [f"{ESTIMATOR_NAMES[settings['estimator']]}, with {INTERVAL_NAMES[settings['interval']]} intervals."]
    if "clusters" in settings:
        notes.append(settings["clusters"])
    for code, caution in CAUTIONS.items():
        marked_rows = np.flatnonzero(has_caution(stacked, code))
        for row in marked_rows:
            estimates[row] += f" {caution.mark}"
        if len(marked_rows):
            notes.append(f"{caution.mark} {caution.meaning}")
    if "joint" in result:
        notes.append(_association_note(result))

    return DisplayTable(
        title=f"{unit.label}, with {level_text(stacked)} intervals",
        headings=[*labels, *counts, "Estimate (interval)"],
        rows=rows_of(*labels.values(), *counts.values(), estimates),
        footnote=" ".join(notes),
        labels=len(labels),
        source=stacked,
    )


def has_caution(result: xr.Dataset, code: str) -> np.ndarray:
    """Return whether each row carries this caution."""
    if "caution" not in result:
        return np.zeros(result["estimate"].shape, bool)
    return result["caution"].values == code


def _label_columns(result: xr.Dataset) -> dict[str, list[str]]:
    """Return the columns that say what each row is, by heading."""
    columns = grouping_columns(result)
    if columns:
        return {name: group_labels(result[name].values) for name in columns}
    dim = row_dimension(result)
    return {dim.capitalize(): group_labels(result[dim].values)}


def _count_columns(result: xr.Dataset) -> dict[str, list[str]]:
    """Return the columns of counts, by heading. Tests are counted only if they are not just the pools."""
    headings = {name: heading for name, heading in COUNT_HEADINGS.items() if name in result}
    if "n_tests" in result and (result["n_tests"] != result.get("n_pools", 0)).any():
        headings["n_tests"] = "Tests"
    columns = {}
    for name, heading in headings.items():
        columns[heading] = [MISSING if pd.isna(count) else f"{count:,}" for count in result[name].values.tolist()]
    return columns


def _association_note(result: xr.Dataset) -> str:
    """Return the sentence that gives the odds ratio between two infections in each group."""
    odds_ratios = interval_column(result, ODDS_RATIO)
    clauses = []
    for group, odds_ratio, p_value in zip(result["group"].values, odds_ratios, result["p_value"].values, strict=True):
        clause = f"{odds_ratio}, p {p_value_text(p_value)}"
        clauses.append(f"{group}: {clause}" if result.sizes["group"] > 1 else clause)
    return f"The infections' odds ratio is {'; '.join(clauses)}."
