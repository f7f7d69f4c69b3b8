"""An Excel workbook with every digit. Text stays text: nothing becomes a formula or a link."""

import math
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gtorch.diagnostics import from_attributes
from gtorch.errors import GtorchError
from gtorch.present.display import DisplayTable

# The size of an Excel sheet, less the row of headings.
MAX_ROWS = 2**20 - 1
MAX_COLUMNS = 2**14


def write(table: DisplayTable, path: Path) -> None:
    """Write a table's records to one sheet, and its note and warnings, if it has any, to another."""
    import xlsxwriter
    from xlsxwriter.exceptions import FileCreateError, FileSizeError

    frame = table.records()
    n_rows, n_columns = frame.shape
    if n_rows > MAX_ROWS:
        raise GtorchError(f"A sheet holds {MAX_ROWS:,} rows, and this result has {n_rows:,}. Write a .csv file.")
    if n_columns > MAX_COLUMNS:
        raise GtorchError(
            f"A sheet holds {MAX_COLUMNS:,} columns, and this result has {n_columns:,}. Write a .csv file."
        )
    attributes = table.source.attrs or frame.attrs
    notes = [str(note) for note in (attributes.get("note"), *from_attributes(attributes)) if note]
    try:
        with xlsxwriter.Workbook(path) as workbook:
            _write_sheet(workbook, "Results", frame)
            if notes:
                _write_sheet(workbook, "Notes", pd.DataFrame({"Notes": notes}))
    except FileCreateError as error:
        # XlsxWriter wraps the system's error. The caller words that one, since it knows the file's real name.
        cause = error.args[0] if error.args else None
        raise (cause if isinstance(cause, OSError) else PermissionError(str(error))) from None
    except FileSizeError as error:
        raise GtorchError("This result is too large for a workbook. Write a .csv file.") from error


def _write_sheet(workbook: Any, name: str, frame: pd.DataFrame) -> None:
    """Write a frame under a frozen row of headings."""
    sheet = workbook.add_worksheet(name)
    heading_format = workbook.add_format({"bold": True})
    date_format = workbook.add_format({"num_format": "yyyy-mm-dd"})
    for column, (heading, cells) in enumerate(frame.items()):
        sheet.write_string(0, column, str(heading), heading_format)
        for row, cell in enumerate(cells, start=1):
            _write_cell(sheet, row, column, cell, date_format)
    sheet.freeze_panes(1, 0)
    sheet.autofit()


def _write_cell(sheet: Any, row: int, column: int, cell: Any, date_format: Any) -> None:
    """Write a value as its type. XlsxWriter's general `write` would turn some text into formulas and links."""
    if isinstance(cell, bool | np.bool_):
        sheet.write_boolean(row, column, bool(cell))
    elif isinstance(cell, Real) and math.isfinite(cell):
        sheet.write_number(row, column, cell)
    elif isinstance(cell, Real) and math.isinf(cell):
        sheet.write_string(row, column, "Infinity" if float(cell) > 0 else "-Infinity")
    elif isinstance(cell, pd.Timestamp):
        sheet.write_datetime(row, column, cell.tz_localize(None), date_format)
    elif not pd.isna(cell) and cell != "":
        sheet.write_string(row, column, str(cell))
