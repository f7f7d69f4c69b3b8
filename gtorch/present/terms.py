"""Intervals as a data frame with a row for each term, and such a frame as a table for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from gtorch import method_notes
from gtorch.diagnostics import from_attributes
from gtorch.names import are_intercepts
from gtorch.present.display import DisplayTable
from gtorch.present.glossary import references
from gtorch.present.long_format import as_long_table
from gtorch.present.numbers import ESTIMATE, ODDS_RATIO, number, p_value_text, with_interval

LABEL_HEADINGS = {"infection": "Infection", "lam": "λ", "method": "Method", "term": "Term", "reference": "Against"}
LEADING_COLUMNS = (*LABEL_HEADINGS, *ESTIMATE, "p_value")
KEPT_ATTRIBUTES = (
    *("level", "link", "lam_choice", "warnings", "diagnostics", "covariance", "interval", "note"),
    method_notes.ATTRIBUTE,
)


def term_frame(
    intervals: xr.Dataset, levels: Mapping[str, Sequence[str]], full_model: Mapping[str, bool]
) -> pd.DataFrame:
    """Return tidy intervals with the column `reference`, which says what a factor's level is compared with.

    `levels` are by factor.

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
        against = references(model_terms, all_terms, levels)
        frame.loc[rows.index, "reference"] = [against[term] for term in terms]

    leading = [name for name in LEADING_COLUMNS if name in frame]
    frame = frame[leading + [name for name in frame if name not in leading]]
    frame.attrs = {name: intervals.attrs[name] for name in KEPT_ATTRIBUTES if name in intervals.attrs}
    return frame


def for_publication(table: DisplayTable) -> DisplayTable:
    """Return a table with rows of rounded text. Intervals for terms get the usual columns of a paper."""
    if table.rows:
        return table
    frame = table.records()
    if {"term", *ESTIMATE, "p_value"} <= set(frame):
        return _term_table(frame, frame.attrs or table.source.attrs)
    rows = [[_cell(value) for value in record] for record in frame.itertuples(index=False)]
    return DisplayTable(headings=[str(name) for name in frame.columns], rows=rows)


def _term_table(frame: pd.DataFrame, attributes: Mapping[Any, Any]) -> DisplayTable:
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
    level = attributes.get("level")
    interval_name = f"{100 * level:g}% interval" if level else "interval"
    return DisplayTable(
        headings=[*(LABEL_HEADINGS[name] for name in label_columns), f"{effect_name} ({interval_name})", "p"],
        rows=rows,
        footnote=f"{_selection_note(frame, attributes)} {attributes.get('note', '')}".strip(),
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


def _selection_note(frame: pd.DataFrame, attributes: Mapping[Any, Any]) -> str:
    """Return which of the methods allow for selection, if there was any."""
    is_penalised = "lam" in frame and (frame["lam"] > 0).any()
    if not is_penalised:
        return ""
    methods = set(frame.get("method", ()))
    selective_methods = ", ".join(
        sorted(name for name in methods if not method_notes.ignores_the_lasso(name, attributes))
    )
    notes = []
    if selective_methods:
        notes.append(
            f"Selective intervals and p-values ({selective_methods}) allow for the lasso's selection of terms."
        )
    for diagnostic in from_attributes(attributes):
        if diagnostic.code in ("ignores_choice_of_lambda", "undeclared_selection"):
            notes.append(diagnostic.message)
    if "score" in methods:
        notes.append("Score estimates are corrected for the selection, and are not the refit's.")
    if "carve" in methods:
        notes.append("Carved estimates are corrected for a selection that was randomised, and so depends on its seed.")
    if "naive" in methods:
        notes.append("Naive intervals do not allow for the selection.")
    return " ".join(notes)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return number(value, 4)
    return "" if pd.isna(value) else str(value)
