"""Rows that are in a table and are not data: a row of units under the header, and rows of totals."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.parsing import cells, dates, results
from gtorch.diagnostics import warn
from gtorch.io.table import Table
from gtorch.io.text import NUMBER

TOTAL = r"(?:grand |sub-? ?)?tota(?:ls?|le|al|ux)|sum(?:me|a)?|gesamt|insgesamt|合計|合计"
SURELY_TOTAL = rf"(?i)\s*(?:{TOTAL})\W*"
MAYBE_TOTAL = rf"(?i)\s*(?:(?:.*\W)?(?:{TOTAL})(?:\W.*)?|overall|combined|all(?: .*)?)\s*"
UNIT = r"[(\[].*[)\]]|[^\d\s]+/[^\d\s]+|[-–]"  # such as (years), mg/l or a dash

# How many rows, or columns, a quick test looks at. More would be surer, and slower.
N_PROBES = 50
# A longer table is a machine's export: only its two ends are searched for totals.
MAX_SEARCHED_ROWS = 100_000
# In a shorter table, a last row without a label is too likely to be the others' sum by chance.
MIN_ROWS_FOR_BARE_TOTAL = 5


def without_summary_rows(table: Table, categories: tuple[str, ...] = ()) -> Table:
    """Return the table without its row of units and its totals, with a warning for each kind that it had.

    A row that holds one of the `categories` of result is no row of units, even if that is written as "+/-".
    """
    if len(table) > 2 and _first_row_is_units(table) and not _first_row_holds(table, categories):
        warn("units_row", f"Took {table.row(0)} of {table.title} for the columns' units, and left it out.")
        table = table.take(slice(1, None))
    if len(table) < 2:
        return table
    is_total = _total_rows(table)
    if not is_total.any():
        return table
    rows = table.row(int(np.argmax(is_total)))
    if is_total.sum() > 1:
        rows += f" and {is_total.sum() - 1:,} more"
    warn("total_rows", f"Took {rows} of {table.title} for totals, and left that out.")
    return table.take(~is_total)


def _first_row_holds(table: Table, categories: tuple[str, ...]) -> bool:
    words = {results.word_of(category) for category in categories}
    return any(results.word_of(str(cell)) in words for cell in table.frame.iloc[0])


def _is_datum(text: str) -> bool:
    """Return whether a cell is plainly a number, a result or a date."""
    word = results.word_of(text)
    is_result = any(pattern.fullmatch(word) for pattern in (results.POSITIVE, results.NEGATIVE, results.UNTESTED))
    return bool(re.fullmatch(NUMBER, text) or (is_result and len(word) > 1) or dates.parse(text, "dmy"))


def _first_cell_recurs(column: pd.Series) -> bool:
    first, *others = map(str, column.array[:N_PROBES].tolist())
    return first in others


def _holds_only_numbers(column: pd.Series) -> bool:
    values, is_word = cells.as_numbers(column)
    return not is_word.any() and not np.isnan(values).all()


def _first_row_is_units(table: Table) -> bool:
    """Return whether it has brackets above numbers; or else has no cell that is data, and looks like units."""
    names = cells.text_columns(table)
    if all(_first_cell_recurs(table.frame[name]) for name in names):  # settles most tables at once
        return False
    top = table.frame[names].iloc[:N_PROBES]
    first_row = top.iloc[0]
    below = top.iloc[1:]
    texts = {name: str(cell).strip() for name, cell in first_row.items() if pd.notna(cell) and str(cell).strip()}
    like_units = {name for name, text in texts.items() if re.fullmatch(UNIT, text)}
    like_data = {name for name, text in texts.items() if _is_datum(text) or (below[name] == text).any()}
    above_numbers = {name for name in texts.keys() - like_data if _holds_only_numbers(below[name])}
    n_bracketed = sum(texts[name][0] in "([" for name in like_units & above_numbers)
    if n_bracketed >= 2:
        return True
    n_filled = table.frame.iloc[0].count() - (first_row == "").sum()  # in columns of every type
    if not texts or like_data or len(texts) < n_filled:
        return False
    n_signs = len(above_numbers) + (1 if like_units else 0)
    return n_signs >= 2 or like_units == texts.keys()


def _has_label(table: Table, pattern: str) -> Flags:
    """Flag the rows in which some text matches the pattern."""
    has_label = np.zeros(len(table), bool)
    for name in cells.text_columns(table):
        codes, values = pd.factorize(table.frame[name])
        has_label |= np.append(cells.matching(values, pattern), False)[codes]
    return has_label


@dataclass(frozen=True)
class _Section:
    """Some rows' sum and largest value, by column."""

    total: Floats
    largest: Floats

    @classmethod
    def of(cls, rows: Floats) -> "_Section":
        return cls(np.nansum(rows, axis=0), np.nan_to_num(rows).max(axis=0, initial=0))

    def __add__(self, other: "_Section") -> "_Section":
        return _Section(self.total + other.total, np.maximum(self.largest, other.largest))

    def is_summed_in(self, row: Floats) -> Flags:
        """Flag the columns in which a row holds the sum, and is more than a copy of the largest."""
        return np.isclose(row, self.total) & (row > self.largest)


def _total_rows(table: Table) -> Flags:
    """Flag any row labelled as a total that adds up, and a last row labelled only "Total" or made of sums."""
    n_rows = len(table)
    if n_rows <= MAX_SEARCHED_ROWS:
        is_labelled = _has_label(table, MAYBE_TOTAL)
    else:
        is_labelled = np.zeros(n_rows, bool)
        is_labelled[[0, -1]] = _has_label(table.take([0, -1]), MAYBE_TOTAL)
    is_total = np.zeros(n_rows, bool)
    if not is_labelled.any() and not _last_row_may_be_sums(table):
        return is_total

    numbers = np.column_stack([cells.as_numbers(column)[0] for _, column in table.frame.items()])
    if 2 * is_labelled.sum() <= n_rows + 1:  # a label that most rows have is data
        is_total = _labelled_rows_that_add_up(numbers, is_labelled)
    if _has_label(table.take([-1]), SURELY_TOTAL)[0] and is_labelled[~is_total].sum() == 1:
        is_total[-1] = True
    last_row = numbers[-1]
    is_sum = _Section.of(numbers[:-1][~is_total[:-1]]).is_summed_in(last_row)
    fits_a_total = is_sum | np.isnan(last_row) | (last_row <= 1)  # a total may come with an overall proportion
    if n_rows >= MIN_ROWS_FOR_BARE_TOTAL and is_sum.sum() >= 2 and fits_a_total.all():
        is_total[-1] = True
    return is_total


def _labelled_rows_that_add_up(numbers: Floats, is_labelled: Flags) -> Flags:
    """Flag the labelled rows that are the sum of some section. `numbers` is `(row, column)`."""
    is_total = np.zeros(len(numbers), bool)
    labelled_rows = np.flatnonzero(is_labelled)
    all_data = _Section.of(numbers[~is_labelled])
    no_rows = _Section.of(numbers[:0])
    since_last_total = no_rows
    all_above = no_rows
    section_start = 0
    first_uncounted = 0
    for row, next_label in pairwise([*labelled_rows.tolist(), len(numbers)]):
        just_above = _Section.of(numbers[first_uncounted:row])
        since_last_total += just_above
        all_above += just_above
        first_uncounted = row
        below = _Section.of(numbers[row + 1 : next_label])
        sections = (since_last_total, all_above, below, all_data)
        is_subtotal_of_one = row == section_start + 1 and np.isclose(numbers[row], numbers[section_start]).sum() >= 2
        if is_subtotal_of_one or any(section.is_summed_in(numbers[row]).any() for section in sections):
            is_total[row] = True
            since_last_total = no_rows
            section_start = row + 1
            first_uncounted = row + 1
    return is_total


def _last_row_may_be_sums(table: Table) -> bool:
    """A quick test, which spares nearly every table the full one: each last number above 1 is its column's sum."""
    n_largest = 0
    for name in table.dtypes:
        values = table.plain_numbers(name)
        if values is None or not values[-1] > 1:
            continue
        if values[-1] <= np.nanmax(values[:-1][:N_PROBES], initial=0):
            return False
        if not np.isclose(values[-1], np.nansum(values[:-1])):  # as in a column of rising ids
            return False
        n_largest += 1
        if n_largest > N_PROBES:
            break
    return n_largest >= 2
