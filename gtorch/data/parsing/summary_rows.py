"""Rows that are in a table and are not data: a row of units under the header, and rows of totals."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.parsing import cells, dates, results
from gtorch.errors import warn
from gtorch.io.table import Table
from gtorch.io.text import NUMBER

TOTALS = r"(?:grand |sub-? ?)?tota(?:ls?|le|al|ux)|sum(?:me|a)?|gesamt|insgesamt|合計|合计"
MAYBE_TOTALS = rf"(?i)\s*(?:(?:.*\W)?(?:{TOTALS})(?:\W.*)?|overall|combined|all(?: .*)?)\s*"
SAMPLE = 50
MAX_CHECKED = 100_000  # a longer table is a machine's export: only its two ends are looked at


def without_margins(table: Table) -> Table:
    if len(table) > 2 and _first_is_units(table):
        warn(f"Took {table.row(0)} of {table.title} for the columns' units, and left it out.")
        table = table.take(slice(1, None))
    if len(table) > 1 and (totals := _totals(table)).any():
        more = f" and {totals.sum() - 1:,} more" if totals.sum() > 1 else ""
        warn(f"Took {table.row(int(np.argmax(totals)))}{more} of {table.title} for totals, and left that out.")
        table = table.take(~totals)
    return table


def _text_columns(table: Table) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]


def _is_datum(cell: str) -> bool:
    word = results.word_of(cell)
    known = results.POSITIVE.fullmatch(word) or results.NEGATIVE.fullmatch(word) or results.UNTESTED.fullmatch(word)
    return bool(re.fullmatch(NUMBER, cell) or (known and len(word) > 1) or dates.parse(cell, "dmy"))


def _first_is_units(table: Table) -> bool:
    """It has brackets above numbers; or none of its cells is a value or comes again, and they look like units."""
    names = _text_columns(table)
    if all(head[0] in head[1:] for head in ([*map(str, table.frame[name].array[:SAMPLE].tolist())] for name in names)):
        return False
    top = table.frame[names].iloc[:SAMPLE]
    filled = {name: str(cell).strip() for name, cell in top.iloc[0].items() if pd.notna(cell) and str(cell).strip()}
    marked = {name for name, cell in filled.items() if re.fullmatch(r"[(\[].*[)\]]|[^\d\s]+/[^\d\s]+|[-–]", cell)}
    plain = {name for name, cell in filled.items() if _is_datum(cell) or (top[name].iloc[1:] == cell).any()}
    above_numbers = set()
    for name in filled.keys() - plain:
        values, words = cells.as_numbers(top[name].iloc[1:])
        above_numbers |= set() if words.any() or np.isnan(values).all() else {name}
    if sum(filled[name][0] in "([" for name in marked & above_numbers) >= 2:
        return True
    if not filled or plain or len(filled) < table.frame.iloc[0].count() - (top.iloc[0] == "").sum():
        return False
    return len(above_numbers) + bool(marked) >= 2 or marked == filled.keys()


def _labelled(table: Table, pattern: str) -> Flags:
    found = np.zeros(len(table), bool)
    for name in _text_columns(table):
        codes, values = pd.factorize(table.frame[name])
        found |= np.append(cells.matching(values, pattern), False)[codes]
    return found


def _sums(row: Floats, others: Floats) -> Flags:
    """By column: whether the row holds the others' sum, and is more than a copy of the largest."""
    return np.isclose(row, np.nansum(others, 0)) & (row > np.nan_to_num(others).max(0, initial=0))


def _totals(table: Table) -> Flags:
    """A row labelled as a total that adds up, a last row labelled only "Total", or one that is nothing but sums."""
    n = len(table)
    found, labelled = np.zeros(n, bool), np.zeros(n, bool)
    rows: Any = slice(None) if n <= MAX_CHECKED else [0, -1]
    labelled[rows] = _labelled(table if n <= MAX_CHECKED else table.take([0, -1]), MAYBE_TOTALS)
    if not labelled.any() and not _may_be_sums(table):
        return found
    numbers, start = np.column_stack([cells.as_numbers(column)[0] for _, column in table.frame.items()]), 0
    for row in np.flatnonzero(labelled) if 2 * labelled.sum() <= n + 1 else ():
        # The rows since the last total, all the rows above, or those below as far as the next label.
        below = numbers[row + 1 : row + 1 + np.argmax(np.append(labelled[row + 1 :], True))]
        parts = (numbers[start:row], numbers[:row][~found[:row]], below, numbers[~labelled])
        copied = row == start + 1 and np.isclose(numbers[row], numbers[start]).sum() >= 2  # a subtotal of one row
        if copied or any(_sums(numbers[row], own).any() for own in parts):
            found[row], start = True, int(row) + 1
    found[-1] |= _labelled(table.take([-1]), rf"(?i)\s*(?:{TOTALS})\W*")[-1] and labelled[~found].sum() == 1
    given, sums = ~np.isnan(numbers[-1]), _sums(numbers[-1], numbers[:-1][~found[:-1]])
    found[-1] |= n > 4 and sums.sum() >= 2 and (sums | ~given | (numbers[-1] <= 1)).all()
    return found


def _may_be_sums(table: Table) -> bool:
    """A quick test, which spares nearly every table the full one: in two columns the last number is the largest."""
    greater = 0
    for name in table.dtypes:
        values = table.plain_numbers(name)
        if values is None:
            continue
        if values[-1] > 1 and values[-1] <= np.nanmax(values[: min(SAMPLE, len(values) - 1)], initial=0):
            return False
        greater += values[-1] > 1
        if greater > SAMPLE:
            break
    return bool(greater >= 2)
