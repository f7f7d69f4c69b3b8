"""Outlines of Excel's old binary `.xls`."""

import io

from gtorch.io.outlines.outline import Outline, binary_error
from gtorch.io.text import UNCALCULATED

# The record in which xlwt names a file's author. It stores empty text for each formula's value, and in no other cell.
XLWT_AUTHOR_RECORD = b"\x5c\x00\x70\x00None "


def scan_workbook(raw: bytes) -> dict[str, Outline]:
    """Return every sheet's outline, by the sheet's name."""
    import xlrd

    # With ragged rows, xlrd does not pad the sheet to a rectangle.
    book = xlrd.open_workbook(file_contents=raw, ragged_rows=True, logfile=io.StringIO())
    is_from_xlwt = XLWT_AUTHOR_RECORD in raw
    outlines = {}
    for sheet in book.sheets():
        outline = Outline()
        for row in range(sheet.nrows):
            for column, cell_type in enumerate(sheet.row_types(row)):
                if cell_type == xlrd.XL_CELL_ERROR:
                    outline.add(row, column, error=binary_error(sheet.cell_value(row, column)))
                elif is_from_xlwt and cell_type == xlrd.XL_CELL_TEXT and not sheet.cell_value(row, column):
                    outline.add(row, column, error=UNCALCULATED)
                elif cell_type != xlrd.XL_CELL_EMPTY:
                    outline.add(row, column)
        outlines[sheet.name] = outline
    return outlines
