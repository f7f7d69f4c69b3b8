"""Intervals as a data frame with a row for each term, and such a frame as a table for a paper."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from gtorch.names import are_intercepts
from gtorch.present.display import DisplayTable
from gtorch.present.long_format import as_long_table
from gtorch.present.numbers import ESTIMATE, ODDS_RATIO, number, p_value_text, with_interval

LABEL_HEADINGS = {"infection": "Infection", "lam": "λ", "method": "Method", "term": "Term", "reference": "Against"}
LEADING_COLUMNS = (*LABEL_HEADINGS, *ESTIMATE, "p_value")
KEPT_ATTRIBUTES = ("level", "link", "lam_choice", "warnings", "diagnostics")

# The levels of each column of the formula. A numeric column has None.
Levels = Mapping[str, Sequence[str] | None]


def term_frame(intervals: xr.Dataset, levels: Levels, full_model: Mapping[str, bool]) -> pd.DataFrame:
    """Return tidy intervals with the column `reference`, which says what a factor's level is compared with.

    `full_model` says, by method, whether the targets are coefficients of the model with every term. If they are those
    of the selected model, a level that was not selected joins the reference level.
    """
    frame = as_long_table(intervals).reset_index(drop=True)
    all_terms = intervals["term"].values.tolist()
    frame["reference"] = ""
    model_keys = [name for name in ("method", "infection", "lam") if name in frame]
    for (method, *_), rows in frame.groupby(model_keys):
        terms = rows["term"].tolist()
        model_terms = all_terms if full_model[method] else terms
        frame.loc[rows.index, "reference"] = [_reference(term, model_terms, levels) for term in terms]

    leading = [name for name in LEADING_COLUMNS if name in frame]
    frame = frame[leading + [name for name in frame if name not in leading]]
    frame.attrs = {name: intervals.attrs[name] for name in KEPT_ATTRIBUTES if name in intervals.attrs}
    return frame


def _reference(term: str, model_terms: Sequence[str], levels: Levels) -> str:
    """Return, for each factor in a term, the levels that appear in no term of the model."""
    references = []
    for column, column_levels in levels.items():
        if column_levels and any(_involves_level(term, column, level) for level in column_levels):
            references.append(" or ".join(_absent_levels(column, column_levels, model_terms)))
    description = ", ".join(references)
    if not description and "[T." in term:
        return "the first level"
    return description


def _absent_levels(column: str, levels: Sequence[str], model_terms: Sequence[str]) -> list[str]:
    return [level for level in levels if not any(_involves_level(term, column, level) for term in model_terms)]


def _involves_level(term: str, column: str, level: str) -> bool:
    """Return whether a term such as `C(site)[T.b]:C(sex)[T.m]` has the indicator of this level of this column."""
    before_level, indicator, _ = term.partition(f"[T.{level}]")
    factor = before_level.rpartition("]:")[2]
    return bool(indicator) and column in factor


def for_publication(table: DisplayTable) -> DisplayTable:
    """Return a table with rows of rounded text. Intervals for terms get the usual columns of a paper."""
    if table.rows:
        return table
    frame = table.records()
    if {"term", *ESTIMATE, "p_value"} <= set(frame):
        level = (frame.attrs or table.source.attrs).get("level")
        return _term_table(frame, level)
    rows = [[_cell(value) for value in record] for record in frame.itertuples(index=False)]
    return DisplayTable(headings=[str(name) for name in frame.columns], rows=rows)


def _term_table(frame: pd.DataFrame, level: float | None) -> DisplayTable:
    """Return each term's labels, its effect with an interval, and its p-value."""
    as_odds_ratios = set(ODDS_RATIO) <= set(frame)
    shown = frame
    if as_odds_ratios:  # an intercept's exponential is not an odds ratio
        shown = frame.loc[[not is_intercept for is_intercept in are_intercepts(frame["term"])]]
    label_columns = [name for name in LABEL_HEADINGS if _is_informative(shown, name)]
    effect_columns = ODDS_RATIO if as_odds_ratios else ESTIMATE

    rows = []
    for record in shown.to_dict("records"):
        labels = [_cell(record[name]) for name in label_columns]
        effect = with_interval(*(record[name] for name in effect_columns))
        rows.append([*labels, effect, p_value_text(record["p_value"])])

    effect_name = "Odds ratio" if as_odds_ratios else "Coefficient"
    interval_name = f"{100 * level:g}% interval" if level else "interval"
    return DisplayTable(
        headings=[*(LABEL_HEADINGS[name] for name in label_columns), f"{effect_name} ({interval_name})", "p"],
        rows=rows,
        footnote=_selection_note(frame),
        labels=len(label_columns),
    )


def _is_informative(frame: pd.DataFrame, column: str) -> bool:
    """Return whether a column of labels is worth showing: the term, any reference, and whatever varies."""
    if column not in frame:
        return False
    if column == "term":
        return True
    if column == "reference":
        return bool(frame[column].notna().any() and frame[column].str.len().any())
    return frame[column].nunique() > 1


def _selection_note(frame: pd.DataFrame) -> str:
    """Return which of the methods allow for selection, if there was any."""
    is_penalised = "lam" in frame and (frame["lam"] > 0).any()
    if not is_penalised:
        return ""
    methods = set(frame.get("method", ()))
    selective_methods = ", ".join(sorted(methods - {"naive"}))
    notes = []
    if selective_methods:
        notes.append(
            f"Selective intervals and p-values ({selective_methods}) allow for the lasso's selection of terms."
        )
    if "naive" in methods:
        notes.append("Naive intervals do not allow for the selection.")
    return " ".join(notes)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return number(value, 4)
    return "" if pd.isna(value) else str(value)
