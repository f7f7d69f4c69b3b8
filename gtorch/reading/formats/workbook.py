"""Workbooks: Excel's `.xlsx`, `.xlsm`, `.xlsb` and `.xls`, and OpenDocument's `.ods`."""

import io
from typing import Any

import pandas as pd

from gtorch.errors import GtorchError, listed, unknown, warn
from gtorch.names import match
from gtorch.reading import grid
from gtorch.reading.sheets import Outline, address, outliner
from gtorch.reading.source import Format, Source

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
        if len(names) > 1:
            warn(
                f"Read the sheet {names[0]!r} of {source.title}, and not {listed(names[1:])}. Choose with sheet= "
                "(--sheet)."
            )
    elif not (names := match(source.sheet, book.sheet_names)):
        raise unknown("sheet", source.sheet, book.sheet_names, f" in {source.title}")
    rows = _rows(book, names[0], outlines.of(names[0]), source.title)
    return grid.to_frame(grid.of_rows(rows, source.title), source.title, source.decimal)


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
    rows = [
        [repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    ]
    for (row, column), text in outline.errors.items():  # calamine gives these as blanks
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    if outline.errors:
        cell, text = next(iter(outline.errors.items()))
        warn(
            f"In {title}, {len(outline.errors):,} cells hold an error in place of a value (first {address(*cell)}: "
            f"{text}). #N/A counts as blank. Any other is refused if its column is used."
        )
    return rows


FORMAT = Format(lambda source: source.raw.startswith(MARKS), read, has_sheets=True)
