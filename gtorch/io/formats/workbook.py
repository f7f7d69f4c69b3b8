"""Workbooks: Excel's `.xlsx`, `.xlsm`, `.xlsb` and `.xls`, and OpenDocument's `.ods`."""

import io
from collections import Counter
from typing import Any

import pandas as pd

from gtorch.errors import GtorchError, listed, unknown, warn
from gtorch.io import grid
from gtorch.io.sheets import Outline, address, outliner
from gtorch.io.source import Format, Source
from gtorch.names import match

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A sheet is read as a full rectangle. One this large must not be nearly all empty.
MAX_SPARSE_CELLS, LEAST_FILLED = 2**22, 0.01


def read(source: Source) -> pd.DataFrame:
    import python_calamine

    outlines = outliner(source.raw, source.title)
    for name in outlines.loaded_at_once:
        _require_compact(outlines.of(name), name, source.title)
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.raw))
    if source.sheet is None:
        visible = python_calamine.SheetVisibleEnum.Visible
        shown = [item.name for item in book.sheets_metadata if item.visible == visible]
        names = [name for name in shown if outlines.of(name).n_cells] or book.sheet_names[:1]
        with_data = (name for name in names if len(names) > 1 and _holds_data(book, name, outlines.of(name), source))
        first = next(with_data, names[0])
        names, source.other_sheets = [first], [name for name in names if name != first]
        if source.other_sheets:
            warn(
                f"Read the sheet {first!r} of {source.title}, and not {listed(source.other_sheets)}. Choose with "
                "sheet= (--sheet)."
            )
    elif not (names := match(source.sheet, book.sheet_names)):
        raise unknown("sheet", source.sheet, book.sheet_names, f" in {source.title}")
    rows = _rows(book, names[0], outlines.of(names[0]), source.title)
    return grid.to_frame(grid.of_rows(rows, source.title), source.title, source.decimal)


def _holds_data(book: Any, sheet: str, outline: Outline, source: Source) -> bool:
    """Notes are sentences, or labels with words beside them. Data have numbers, or short words that recur."""
    _require_compact(outline, sheet, source.title)
    rows = [row for row in book.get_sheet_by_name(sheet).to_python(nrows=grid.SAMPLE_ROWS) if any(row) or 0 in row]
    counts = Counter(cell for row in rows for cell in row if isinstance(cell, str) and 0 < len(cell) <= 15)
    data = [any(not isinstance(cell, str) or counts[cell] > 1 for cell in row) for row in rows[1:]]
    return 2 * sum(data) > len(data)


def _require_compact(outline: Outline, sheet: str, title: str) -> None:
    area = outline.height * outline.width
    if area > MAX_SPARSE_CELLS and outline.n_cells < LEAST_FILLED * area:
        far = " and ".join(dict.fromkeys(address(*cell) for cell in (outline.lowest, outline.rightmost)))
        raise GtorchError(
            f"The sheet {sheet!r} of {title} has {outline.n_cells:,} filled cells, but reaches as far as {far}. "
            "Delete what is stray there, or copy the table to a new sheet."
        )
    grid.require_shape(outline.height, outline.width, title)


def _rows(book: Any, sheet: str, outline: Outline, title: str) -> list[list[str]]:
    _require_compact(outline, sheet, title)
    cells = book.get_sheet_by_name(sheet)
    rows = [
        [repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in cells.to_python(skip_empty_area=False)
    ]
    for (row, column), text in outline.errors.items():  # calamine gives these as blanks
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    # A cell merged down a column holds for each of its rows. One merged across is a title, and stays as it is.
    for (top, column), (bottom, _) in [*(cells.merged_cell_ranges or ()), *outline.merged]:
        for below in rows[top + 1 : bottom + 1]:
            below[column : column + 1] = rows[top][column : column + 1]
    if outline.errors:
        cell, text = next(iter(outline.errors.items()))
        warn(
            f"In {title}, {len(outline.errors):,} cells hold an error in place of a value (first {address(*cell)}: "
            f"{text}). #N/A counts as blank. Any other is refused if its column is used."
        )
    return rows


FORMAT = Format(lambda source: source.raw.startswith(MARKS), read, has_sheets=True)
