"""The main table of a regression: each method's confidence intervals and p-values at one λ."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gtorch.method_notes import ignores_the_lasso, plug_in_notes
from gtorch.present.display import DisplayTable, rows_of
from gtorch.present.glossary import Glossary, TermKind
from gtorch.present.numbers import interval_column, level_text, p_value_text
from gtorch.present.statuses import any_succeeded
from gtorch.present.tables import effect_scale, list_terms, slopes


def interval_table(
    intervals: xr.Dataset, path: xr.Dataset, term_groups: Mapping[str, list[str]], glossary: Glossary
) -> DisplayTable:
    """Return a row for each covariate that any method has in its model, and two columns for each method.

    `intervals` is by (method, term). `term_groups` lists the terms of each group, if the penalty is a group lasso.
    """
    scale = effect_scale(intervals)
    in_any_model = intervals["in_model"].values.any(axis=0)
    shown = intervals.isel(term=in_any_model & slopes(intervals))

    headings = ["Term"]
    columns = [shown["term"].values.tolist()]
    for index, method in enumerate(intervals["method"].values.tolist()):
        of_method = shown.isel(method=index)
        headings += [_method_heading(method, intervals), "p"]
        columns.append(interval_column(of_method, scale.variables))
        columns.append([p_value_text(p_value) for p_value in of_method["p_value"].values])
    rows = rows_of(*columns)

    not_selected = intervals["term"].values[~in_any_model].tolist()
    return DisplayTable(
        title=f"{scale.plural} with {level_text(intervals)} intervals at {_describe_lam(intervals, path)}",
        headings=headings,
        rows=_with_group_rows(rows, intervals, term_groups),
        footnote=_footnote(intervals, glossary, columns[0], not_selected),
        source=intervals,
    )


def classical_name(method: str, intervals: xr.Dataset) -> str | None:
    """Return the classical interval that a method reduces to if there was no selection, and otherwise None."""
    if intervals.attrs.get("firth"):
        return "Profile"
    stays_itself = method == "split" or method in plug_in_notes(intervals.attrs)
    return "Wald" if intervals.attrs.get("unselected") and not stays_itself else None


def _method_heading(method: str, intervals: xr.Dataset) -> str:
    is_selective = not ignores_the_lasso(method, intervals.attrs)
    if method in plug_in_notes(intervals.attrs) and intervals.attrs["unselected"]:
        is_selective = False
    name = f"Selective ({method})" if is_selective else method[0].upper() + method[1:]
    return classical_name(method, intervals) or name


def _describe_lam(intervals: xr.Dataset, path: xr.Dataset) -> str:
    """Return the value of λ, and how it was chosen."""
    if intervals.attrs["unselected"]:
        return "λ = 0 (Firth's estimates)" if intervals.attrs.get("firth") else "λ = 0 (maximum likelihood)"
    lam = intervals.attrs.get("each_lam", f"{float(intervals['lam']):.4g}")
    rule = intervals.attrs["lam_choice"]
    if rule == "fixed":
        return f"λ = {lam}, fixed"
    criterion = {"cv": "cross-validation", "cv1se": "cross-validation (one standard error)"}.get(rule, rule.upper())
    grid = path["lam"].values
    return f"λ = {lam}, chosen by {criterion} among {len(grid)} values from {grid[0]:.4g} to {grid[-1]:.4g}"


def _with_group_rows(
    rows: list[list[str]], intervals: xr.Dataset, term_groups: Mapping[str, list[str]]
) -> list[list[str]]:
    """Insert a row above each group of terms, with the p-value of the whole group."""
    if "group_p_value" not in intervals:
        return rows
    group_starting_at = {terms[0]: group for group, terms in term_groups.items()}
    all_rows = []
    for row in rows:
        term = row[0]
        if term in group_starting_at:
            p_values = intervals["group_p_value"].sel(term=term).values  # (method,)
            if np.isfinite(p_values).any():
                all_rows.append(_group_row(group_starting_at[term], p_values))
        all_rows.append(row)
    return all_rows


def _group_row(group: str, p_values: np.ndarray) -> list[str]:
    row = [f"{group}, as a whole"]
    for p_value in p_values:
        row += ["", "" if np.isnan(p_value) else p_value_text(p_value)]  # a group has no interval
    return row


def _footnote(intervals: xr.Dataset, glossary: Glossary, shown_terms: list[str], not_selected: list[str]) -> str:
    """Return how to read the table, and what it leaves out."""
    methods = intervals["method"].values.tolist()
    succeeded = any_succeeded(intervals)
    notes = []
    if not succeeded:
        notes.append("No intervals can be given: see the warnings.")
    elif not shown_terms:
        notes.append("No covariate is in the model.")
    else:
        notes += _notes_on_terms(intervals, glossary, shown_terms, not_selected)

    if shown_terms and not intervals.attrs["unselected"]:
        notes += _notes_on_selection(intervals, glossary)
    if succeeded and intervals.attrs["covariance"].startswith("sandwich"):
        notes.append(f"The covariance is {intervals.attrs['covariance']!r}.")
    if "split" in methods:
        notes.append("Split selects on half of the blocks, so its terms and λ may differ.")

    if succeeded and intervals.attrs["evidence"] == "sampled":
        relative_mc_error = float((intervals["mc_error"] / intervals["sd"]).fillna(0).max())
        notes.append(f"Monte Carlo errors are at most {relative_mc_error:.2g} standard errors.")
    if succeeded and not_selected:
        notes.append(f"Not selected: {list_terms(not_selected)}.")
    return " ".join(notes)


def _notes_on_terms(
    intervals: xr.Dataset, glossary: Glossary, shown_terms: list[str], not_selected: list[str]
) -> list[str]:
    """Return what each row compares."""
    if not glossary.kinds:
        return ["Each is for a contrast of the coefficients."]
    notes = ["Each is for one unit of the term."]
    if glossary.reference_levels:
        levels = list_terms([f"{level} for {factor}" for factor, level in glossary.reference_levels.items()])
        notes = [f"Each is for one unit of the term, or against a factor's reference level: {levels}."]
        of_selected_model = [name for name in intervals["method"].values if name not in glossary.full_model_methods]
        if of_selected_model and any("[T." in term for term in not_selected):
            notes.append(f"For {' and '.join(of_selected_model)}, a level that was not selected joins the reference.")
    partial_terms = [term for term in shown_terms if glossary.kinds.get(term) is TermKind.PARTIAL]
    if partial_terms:
        notes.append(
            "These are only part of a covariate's effect, as in an interaction, a curve or a coding by contrasts, and "
            f"cannot be read alone: {list_terms(partial_terms)}."
        )
    return notes


def _notes_on_selection(intervals: xr.Dataset, glossary: Glossary) -> list[str]:
    """Return what each method allows for."""
    methods = intervals["method"].values.tolist()
    if methods == ["naive"]:
        return ["Naive intervals do not allow for the data having picked the terms, and can mislead."]
    selective = [name for name in methods if not ignores_the_lasso(name, intervals.attrs)]
    if not selective:
        return ["These methods do not claim to allow for the data having picked the terms."]
    notes = ["Selective intervals allow for the data having picked the terms."]
    if "naive" in methods:
        notes.append("Naive ones do not, and can mislead.")
    take_lam_as_fixed = [name for name in selective if name in glossary.fixed_lam_methods]
    if take_lam_as_fixed and intervals.attrs["lam_choice"] != "fixed":
        notes.append(f"Those of {' and '.join(take_lam_as_fixed)} do not allow for the choice of λ.")
    if "score" in methods:
        notes.append(
            "Score ones are for the effect given all covariates, selected or not. Their estimate is corrected for the "
            "selection, and is not the refit's."
        )
    if "carve" in methods:
        notes.append(
            "Carved ones are for the effect given all covariates, selected or not. Their estimate is corrected for the "
            "selection, which depends on the seed."
        )
    if "variable" in methods:
        notes.append("Variable ones are for the effect given all covariates, selected or not.")
    if glossary.note:
        notes.append(glossary.note)
    return notes
