"""Intervals as a data frame with a row per term, and such a frame as a table for a paper."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from gtorch.names import are_intercepts
from gtorch.present.model import Table
from gtorch.present.numbers import number, p_text, with_interval
from gtorch.present.tidy import tidy

FIRST = ("infection", "lam", "method", "term", "reference", "estimate", "lower", "upper", "p_value")
KEYS = {"infection": "Infection", "lam": "λ", "method": "Method", "term": "Term", "reference": "Against"}
ODDS = ["odds_ratio", "odds_ratio_lower", "odds_ratio_upper"]
Levels = Mapping[str, Sequence[str] | None]


def _reference(term: str, model: Sequence[str], levels: Levels) -> str:
    """For each factor in the term, its levels that have no term of their own in the model."""
    found = []
    for column, known in levels.items():

        def has(name: str, level: str, column: str = column) -> bool:
            return column in name.partition(f"[T.{level}]")[0].rpartition("]:")[2] and f"[T.{level}]" in name

        if any(has(term, level) for level in known or ()):
            rest = [level for level in known or () if not any(has(other, level) for other in model)]
            found.append(" or ".join(rest))
    return ", ".join(found) or "the first level" * ("[T." in term)


def term_frame(intervals: xr.Dataset, levels: Levels, full_model: Mapping[str, bool]) -> pd.DataFrame:
    """`full_model` says, by method, whether a level is set against the reference alone, whatever else is selected."""
    frame, terms = tidy(intervals).reset_index(drop=True), intervals["term"].values.tolist()
    frame["reference"] = ""
    for key, own in frame.groupby([name for name in ("method", "infection", "lam") if name in frame]):
        model = terms if full_model[key[0]] else own["term"].tolist()
        frame.loc[own.index, "reference"] = [_reference(term, model, levels) for term in own["term"]]
    first = [name for name in FIRST if name in frame]
    frame = frame[first + [name for name in frame if name not in first]]
    frame.attrs = {name: intervals.attrs[name] for name in ("level", "link", "lam_choice", "warnings")}
    return frame


def _footnote(frame: pd.DataFrame) -> str:
    methods, selected = set(frame.get("method", ())), "lam" in frame and bool((frame["lam"] > 0).any())
    if not selected or not methods:
        return ""
    adjusted = ", ".join(sorted(methods - {"naive"}))
    lines = [f"Intervals and p-values ({adjusted}) allow for the lasso's selection of terms."] * bool(adjusted)
    return " ".join(lines + ["Naive intervals do not allow for the selection."] * ("naive" in methods))


def _cell(value: object) -> str:
    return number(value, 4) if isinstance(value, float) else "" if pd.isna(value) else str(value)


def for_reading(table: Table) -> Table:
    """With rows of text. A table of terms gets the usual columns of a paper."""
    if table.rows:
        return table
    frame = table.records()
    if not {"term", "estimate", "lower", "upper", "p_value"} <= set(frame):
        rows = [[_cell(cell) for cell in row] for row in frame.itertuples(index=False)]
        return Table(headings=list(map(str, frame.columns)), rows=rows)
    odds, level = set(ODDS) <= set(frame), (frame.attrs or table.source.attrs).get("level")
    shown = frame[[not (own and odds) for own in are_intercepts(frame["term"])]]
    keys = [
        name for name in KEYS if name == "term" or (name in shown and shown[name].nunique() > (name != "reference"))
    ]
    keys = [name for name in keys if name != "reference" or shown[name].str.len().any()]
    numbers = shown[ODDS if odds else ["estimate", "lower", "upper"]].itertuples(index=False)
    rows = [
        [*map(_cell, labels), with_interval(*own), p_text(p)]
        for labels, own, p in zip(shown[keys].itertuples(index=False), numbers, shown["p_value"], strict=True)
    ]
    heading = f"{'Odds ratio' if odds else 'Coefficient'} ({f'{100 * level:g}% ' if level else ''}interval)"
    return Table("", [*(KEYS[name] for name in keys), heading, "p"], rows, _footnote(frame), len(keys))
