"""An Excel workbook with every digit. Text stays text: nothing becomes a formula or a link."""

import math
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from gtorch.errors import GtorchError
from gtorch.present.model import Table

MAX_ROWS, MAX_COLUMNS = 2**20 - 1, 2**14


def write(table: Table, path: Path) -> None:
    import xlsxwriter

    frame = table.records()
    if len(frame) > MAX_ROWS or frame.shape[1] > MAX_COLUMNS:
        raise GtorchError(f"A sheet holds {MAX_ROWS:,} rows, and this result has {len(frame):,}. Write a .csv file.")
    with xlsxwriter.Workbook(path) as book:
        sheet, bold, day = (
            book.add_worksheet("Results"),
            book.add_format({"bold": True}),
            book.add_format({"num_format": "yyyy-mm-dd"}),
        )
        for column, (name, values) in enumerate(frame.items()):
            sheet.write_string(0, column, str(name), bold)
            for row, cell in enumerate(values, 1):
                if isinstance(cell, bool | np.bool_):
                    sheet.write_boolean(row, column, bool(cell))
                elif isinstance(cell, Real) and math.isfinite(cell):
                    sheet.write_number(row, column, cell)
                elif isinstance(cell, pd.Timestamp):
                    sheet.write_datetime(row, column, cell.tz_localize(None), day)
                elif not pd.isna(cell) and cell != "":
                    sheet.write_string(
                        row,
                        column,
                        {"inf": "Infinity", "-inf": "-Infinity"}[str(cell)] if isinstance(cell, Real) else str(cell),
                    )
        sheet.freeze_panes(1, 0)
        sheet.autofit()
