"""Workbooks: Excel's `.xlsx`, `.xlsm`, `.xlsb` and `.xls`, and OpenDocument's `.ods`."""

import io
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed, unknown
from gtorch.io import grid
from gtorch.io.numerals import MAX_EXACT_INTEGER
from gtorch.io.outlines.outline import Cell, Outline, address
from gtorch.io.outlines.workbooks import Outlines, open_outlines
from gtorch.io.source import Format, Source
from gtorch.names import match

# How a zip archive begins, and how `.xls` does.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A sheet is read as a full rectangle, so one stray cell far away could take all the memory. A rectangle of more
# cells than this must have at least the following share of them filled.
MAX_SPARSE_CELLS = 2**22
MIN_FILLED_SHARE = 0.01
# Text of up to this many characters may be a level of a factor. Longer text is taken for a sentence.
MAX_LEVEL_LENGTH = 15
# Excel keeps 15 digits of a number.
MIN_ROUNDED_BY_EXCEL = 1e15


def recognises(source: Source) -> bool:
    return source.raw.startswith(SIGNATURES)


def read(source: Source) -> pd.DataFrame:
    """Read the sheet that `source.sheet` names, or else the first visible one that holds data."""
    import python_calamine

    outlines = open_outlines(source.raw, source.title)
    for sheet, outline in outlines.scanned.items():
        _require_compact(outline, sheet, source.title)
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.raw))
    if source.sheet is None:
        sheet = _choose_sheet(book, outlines, source)
    else:
        matches = match(source.sheet, book.sheet_names)
        if not matches:
            raise unknown("sheet", source.sheet, book.sheet_names, f" in {source.title}")
        sheet = matches[0]
    rows = _read_rows(book, sheet, outlines.of(sheet), source.title)
    return grid.to_frame(grid.Grid.from_rows(rows, source.title), source.title, source.decimal)


def _choose_sheet(book: Any, outlines: Outlines, source: Source) -> str:
    """Return the first visible sheet that holds data, and record the other filled ones on `source`."""
    from python_calamine import SheetVisibleEnum

    visible_sheets = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
    candidates = [sheet for sheet in visible_sheets if outlines.of(sheet).n_cells] or book.sheet_names[:1]
    chosen = candidates[0]
    if len(candidates) == 1:
        return chosen
    for sheet in candidates:
        _require_compact(outlines.of(sheet), sheet, source.title)
        if _holds_data(book.get_sheet_by_name(sheet).to_python(nrows=grid.SAMPLE_ROWS)):
            chosen = sheet
            break
    source.other_sheets = [sheet for sheet in candidates if sheet != chosen]
    warn(
        "sheets_not_read",
        f"Read the sheet {chosen!r} of {source.title}, and not {listed(source.other_sheets)}.",
        "Choose with sheet= (--sheet).",
    )
    return chosen


def _holds_data(top_rows: list[list[Any]]) -> bool:
    """Tell data from a sheet of notes: most rows of data have a number, or a short word that recurs."""
    rows = [row for row in top_rows if any(row) or 0 in row]
    word_counts = Counter(
        cell for row in rows for cell in row if isinstance(cell, str) and 0 < len(cell) <= MAX_LEVEL_LENGTH
    )
    body = rows[1:]
    n_data_rows = 0
    for row in body:
        n_data_rows += any(not isinstance(cell, str) or word_counts[cell] > 1 for cell in row)
    return 2 * n_data_rows > len(body)


def _require_compact(outline: Outline, sheet: str, title: str) -> None:
    """Refuse a sheet whose rectangle is huge and nearly empty, or over the limits."""
    area = outline.height * outline.width
    if area > MAX_SPARSE_CELLS and outline.n_cells < MIN_FILLED_SHARE * area:
        furthest_cells = dict.fromkeys([address(*outline.lowest), address(*outline.rightmost)])
        raise GtorchError(
            f"The sheet {sheet!r} of {title} has {outline.n_cells:,} filled cells, but reaches as far as "
            f"{' and '.join(furthest_cells)}. Delete what is stray there, or copy the table to a new sheet."
        )
    grid.require_shape(outline.height, outline.width, title)


def _read_rows(book: Any, sheet: str, outline: Outline, title: str) -> list[list[str]]:
    """Return a sheet's cells as text, with its errors spelled out and its merged cells filled in."""
    _require_compact(outline, sheet, title)
    cells = book.get_sheet_by_name(sheet)
    values = cells.to_python(skip_empty_area=False)
    rows = [[repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row] for row in values]
    _show_lost_digits(rows, values)
    _restore_errors(rows, outline.errors, title)
    _fill_merged_cells(rows, [*(cells.merged_cell_ranges or ()), *outline.merged])
    return rows


def _show_lost_digits(rows: list[list[str]], values: list[list[Any]]) -> None:
    """Write a column's long numbers with an exponent if they have been rounded, so that none passes for an id.

    Excel turns each digit after the 15th into 0. A library may store a 16th, which holds if a float can hold it.
    """
    for column, column_values in enumerate(zip(*values, strict=True)):
        long_numbers = {
            row: value
            for row, value in enumerate(column_values)
            if isinstance(value, int | float) and abs(value) >= MIN_ROUNDED_BY_EXCEL
        }
        all_end_in_zero = all(number % 10 == 0 for number in long_numbers.values())
        for row, number in long_numbers.items():
            if all_end_in_zero or abs(number) >= MAX_EXACT_INTEGER:
                rows[row][column] = np.format_float_scientific(float(number), trim="-").upper()


def _restore_errors(rows: list[list[str]], errors: dict[Cell, str], title: str) -> None:
    """Write each error's text into its cell, which calamine returned as blank or left off."""
    if not errors:
        return
    for (row, column), error in errors.items():
        while len(rows) <= row:
            rows.append([])
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = error
    first_cell, first_error = next(iter(errors.items()))
    warn(
        "spreadsheet_errors",
        f"In {title}, {len(errors):,} cells hold an error in place of a value (first {address(*first_cell)}: "
        f"{first_error}). #N/A counts as blank. Any other is refused if its column is used.",
    )


def _fill_merged_cells(rows: list[list[str]], merged_ranges: list[tuple[Cell, Cell]]) -> None:
    """Copy a cell that is merged down a column into each of its rows. One merged across is a title, and stays."""
    for (top, column), (bottom, _) in merged_ranges:
        for row in rows[top + 1 : bottom + 1]:
            row[column : column + 1] = rows[top][column : column + 1]


FORMAT = Format(recognises, read, has_sheets=True)
