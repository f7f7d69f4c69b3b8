"""Locating the table in a grid of text cells: its header, and the rows and columns that hold data.

A laboratory's export may have a title above the table, a note below it, blank rows and columns, a header that is
repeated on each page, or a column of row names. None of those is data.
"""

import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gtorch.arraytypes import Flags, Integers
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io import headings, numerals
from gtorch.io.table import TWO_WAY_CELLS
from gtorch.io.text import NUMBER

# The largest table that is read. Both limits are checked before the memory is asked for.
MAX_COLUMNS = 20_000
MAX_CELLS = 2**29
# How many rows at the top are examined for the header and the separator. More would allow a longer title, at a cost.
SAMPLE_ROWS = 100
# What R, pandas and readr call a column of row names.
ROW_NAME_HEADERS = ("", "Unnamed: 0", "...1")
# What is trimmed from each cell: ASCII's white space, and the non-breaking, zero-width and ideographic spaces.
PADDING = " \t\r\n\xa0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Grid:
    """Columns of text, padded with empty cells to one length, and how many cells each row had before padding."""

    columns: list[pa.ChunkedArray]
    row_lengths: list[int]

    @classmethod
    def from_rows(cls, rows: list[list[str]], title: str, min_width: int = 0) -> "Grid":
        """Make a grid of at least `min_width` columns from rows of any lengths."""
        row_lengths = [len(row) for row in rows]
        require_shape(len(rows), max(row_lengths, default=0), title)
        # One more row forces the width, and is cut off again.
        columns = zip_longest(*rows, [""] * min_width, fillvalue="")
        return cls([pa.chunked_array([column[:-1]], pa.string()) for column in columns], row_lengths)


@dataclass(frozen=True)
class _Layout:
    """Where the table lies in a grid."""

    names: list[str]  # (column,), empty where the header has no name
    is_data_row: Flags  # (row,)
    is_table_column: Flags  # (column,)


def require_shape(n_rows: int, n_columns: int, title: str) -> None:
    """Refuse a table that is over the limits."""
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise GtorchError(
            f"{title} has {n_columns:,} columns and at least {n_rows:,} rows. The limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells."
        )


def clean_name(name: object) -> str:
    """Return a column's name without invisible characters or stray spaces, and with its accents composed."""
    visible = re.sub("[\ufeff\u200b]", "", str(name))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def to_frame(grid: Grid, title: str, decimal: str | None, separator: str | None = None) -> pd.DataFrame:
    """Return the table in a grid, with its numbers converted, indexed by each row's number in the file.

    `decimal` is the decimal mark if the user gave one, and `separator` is what parts the cells of a text file.
    """
    columns = grid.columns
    for position, column in enumerate(columns):
        # Replacing the columns one at a time keeps a large file from being held twice.
        columns[position] = pc.utf8_trim(column, PADDING)
    layout = _find_layout(grid, title)

    positions = np.flatnonzero(layout.is_table_column).tolist()
    first = positions[0]
    may_be_row_names = len(positions) > 1 and layout.names[first] in ROW_NAME_HEADERS
    if may_be_row_names and _is_unique(columns[first], layout.is_data_row):
        positions = positions[1:]
    names = [layout.names[position] or f"Unnamed: {position}" for position in positions]

    rows = np.flatnonzero(layout.is_data_row)
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        bodies = (columns[position][rows[0] : rows[-1] + 1] for position in positions)  # a slice copies nothing
    else:
        bodies = (columns[position].filter(layout.is_data_row) for position in positions)
    values, two_way_cells = numerals.convert_columns(bodies, names, title, decimal, separator)
    # Columns are keyed by position, so that a repeated name survives to be compared.
    frame = pd.DataFrame(dict(enumerate(values)), copy=False)
    frame = frame.set_axis(rows + 1).set_axis(names, axis="columns")
    frame = headings.with_distinct_names(frame, [position + 1 for position in positions])
    notes = {}
    for index, note in two_way_cells.items():
        name = headings.copy_name(names[index], positions[index] + 1)
        notes[name if name in frame.columns else names[index]] = note
    frame.attrs[TWO_WAY_CELLS] = notes
    return frame


def _find_layout(grid: Grid, title: str) -> _Layout:
    columns = grid.columns
    filled = np.array([pc.not_equal(column, "").to_numpy() for column in columns], bool)  # (column, row)
    if not filled.any():
        raise GtorchError(f"There are no rows in {title}.")
    top_rows = np.flatnonzero(filled.any(axis=0))[:SAMPLE_ROWS]
    top_cells = np.array([column.take(top_rows).to_pylist() for column in columns], object).T
    header_row = int(top_rows[_find_header(top_cells)])
    names = [clean_name(column[header_row].as_py()) for column in columns]
    if all(_is_number(name) for name in names if name):
        return _layout_without_header(filled, header_row, title)

    is_data_row = _find_data_rows(columns, filled, header_row, title)
    row_lengths = np.array(grid.row_lengths)
    header_length = int(row_lengths[header_row])
    # R's write.table gives the row names no cell in the header.
    rows_have_extra_cell = (
        is_data_row.any()
        and (row_lengths[is_data_row] == header_length + 1).all()
        and filled[header_length, is_data_row].any()
    )
    if rows_have_extra_cell and _is_unique(columns[0], is_data_row):
        names = ["", *names[:-1]]
        header_length += 1

    is_table_column = np.array([bool(name) for name in names])
    n_named_columns = int(np.flatnonzero(is_table_column)[-1]) + 1
    _refuse_long_rows(is_data_row & filled[header_length:].any(axis=0), header_length, title)
    _warn_of_short_rows(is_data_row & (row_lengths < n_named_columns), title)
    for unnamed in np.flatnonzero(~is_table_column):
        is_table_column[unnamed] = filled[unnamed, is_data_row].any()
    return _Layout(names, is_data_row, is_table_column)


def _layout_without_header(filled: Flags, first_row: int, title: str) -> _Layout:
    warn(
        "no_header",
        f"{title} has no header: row {first_row + 1} holds only numbers. Its columns are named 1, 2, 3 and so on.",
    )
    names = [str(position + 1) for position in range(len(filled))]
    is_data_row = np.array(filled.any(axis=0))
    is_data_row[:first_row] = False
    return _Layout(names, is_data_row, is_table_column=np.array(filled[:, is_data_row].any(axis=1)))


def _find_header(cells: np.ndarray) -> int:
    """Return the header's row among the top `(row, column)` cells, none of whose rows is blank.

    It is the first row that fills most of the columns in use, unless it is a comment or the next is more plainly a
    header.
    """
    filled = cells != ""
    # The lower half of the rows is clear of any title, so it shows which columns the table uses.
    in_use = filled[len(filled) // 2 :].any(axis=0)
    n_in_use = in_use.sum()
    n_filled: Integers = filled[:, in_use].sum(axis=1)
    lacks_only_row_name = (n_filled == n_in_use - 1) & ~filled[:, 0] & in_use[0]
    candidates = np.flatnonzero((2 * n_filled > n_in_use) | lacks_only_row_name)
    if len(candidates) == 0:
        return 0
    # The last candidate is never the header if there is another, since a header has data below it.
    for row, next_row in pairwise(candidates[:-1]):
        is_comment = cells[row, 0].startswith("# ")
        next_is_better = n_filled[next_row] > n_filled[row] and _looks_like_header(cells[next_row:, in_use])
        if not is_comment and not next_is_better:
            return int(row)
    return int(candidates[max(0, len(candidates) - 2)])


def _looks_like_header(cells: np.ndarray) -> bool:
    """Tell whether the first row of `(row, column)` cells holds no number, and no word that recurs in its column."""
    first_row = cells[0]
    if any(_is_number(cell) for cell in first_row):
        return False
    recurs = (cells[1:] == first_row) & (first_row != "")
    return not recurs.any()


def _find_data_rows(columns: list[pa.ChunkedArray], filled: Flags, header_row: int, title: str) -> Flags:
    """Mark the rows below the header, but not blank ones, repeats of the header, or a note set apart at the end."""
    n_filled = filled.sum(axis=0)
    repeats_header = np.ones(len(n_filled), bool)
    for column in columns:
        if repeats_header.sum() <= 1:  # only the header itself is left
            break
        repeats_header &= pc.equal(column, column[header_row]).to_numpy()
    is_data_row = (n_filled > 0) & ~repeats_header
    is_data_row[: header_row + 1] = False

    # A note has one cell to a row. In a table of one or two columns, so may data.
    if n_filled[header_row] > 2:
        table_end = np.flatnonzero(n_filled > 1)[-1] + 1
        if is_data_row[table_end:].any() and n_filled[table_end] == 0:
            warn("note_below_table", f"Took the text below row {table_end} of {title} for a note, and left it out.")
            is_data_row[table_end:] = False
    return is_data_row


def _refuse_long_rows(is_long: Flags, header_length: int, title: str) -> None:
    if is_long.any():
        raise GtorchError(
            f"In {title}, row {np.argmax(is_long) + 1} has more cells than the header's {header_length}. A cell that "
            "holds the separator, as a decimal comma does, must be in quotes."
        )


def _warn_of_short_rows(is_short: Flags, title: str) -> None:
    if is_short.any():
        warn(
            "short_rows",
            f"In {title}, {is_short.sum():,} rows have fewer cells than the header "
            f"(first row {np.argmax(is_short) + 1}). Their last cells were taken as blank.",
        )


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell.replace(",", ".")))


def _is_unique(column: pa.ChunkedArray, is_data_row: Flags) -> bool:
    return pc.count_distinct(column.filter(is_data_row)).as_py() == is_data_row.sum()
