"""Finding the table in a grid of text cells: its header, and the rows and columns that hold data."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError, warn
from gtorch.io import numerals
from gtorch.io.text import NUMBER

MAX_COLUMNS = 20_000
MAX_CELLS = 2**29
SAMPLE_ROWS = 100
ROW_NAMES = ("", "Unnamed: 0", "...1")  # as R, pandas and readr call that column


@dataclass(frozen=True)
class Grid:
    """Columns of text, padded with empty cells, and how many cells each row had of its own."""

    columns: list[pa.ChunkedArray]
    lengths: list[int]


def require_shape(n_rows: int, n_columns: int, title: str) -> None:
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise GtorchError(
            f"{title} has {n_columns:,} columns and at least {n_rows:,} rows. The limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells."
        )


def of_rows(rows: list[list[str]], title: str, width: int = 0) -> Grid:
    lengths = [len(row) for row in rows]
    require_shape(len(rows), max(lengths, default=0), title)
    columns = zip_longest(*rows, [""] * width, fillvalue="")
    return Grid([pa.chunked_array([column[:-1]], pa.string()) for column in columns], lengths)


def clean_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(name))).split())


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell.replace(",", ".")))


def _is_unique(column: pa.ChunkedArray, keep: Flags) -> bool:
    return pc.count_distinct(column.filter(keep)).as_py() == keep.sum()


def _header_row(top: np.ndarray) -> int:
    """The first row that fills most of the columns in use, unless the next is more plainly a header."""
    filled = top != ""
    rows = np.flatnonzero(filled.any(1))
    used = filled[rows[len(rows) // 2 :]].any(0)
    counts = filled[:, used].sum(1)
    row_names = (counts == used.sum() - 1) & ~filled[:, 0] & used[0]
    candidates = np.flatnonzero((2 * counts > used.sum()) | row_names)
    for this, after in pairwise(candidates[:-1]):
        cells = top[after, used]
        is_header = not any(map(_is_number, cells)) and not (top[after + 1 :, used] == cells)[:, cells != ""].any()
        if not (is_header and counts[after] > counts[this]) and not top[this, 0].startswith("# "):
            return int(this)
    return int(candidates[max(0, len(candidates) - 2)] if len(candidates) else rows[0])


def _data_rows(columns: list[pa.ChunkedArray], filled: np.ndarray, header: int, title: str) -> Flags:
    """Not blank rows, nor a header that is repeated, nor a note that stands apart below the table."""
    counts = filled.sum(0)
    repeats = np.ones(len(counts), bool)
    for column in columns:
        if repeats.sum() > 1:
            repeats &= pc.equal(column, column[header]).to_numpy()
    keep = (counts > 0) & (np.arange(len(counts)) > header) & ~repeats
    if counts[header] > 2:
        last = np.flatnonzero(counts > 1)[-1]
        if keep[last + 1 :].any() and counts[last + 1] == 0:
            warn(f"Took the text below row {last + 1} of {title} for a note, and left it out.")
            keep[last + 1 :] = False
    return keep


def to_frame(cells: Grid, title: str, decimal: str | None, comma_likely: bool = False) -> pd.DataFrame:
    columns, lengths = cells.columns, np.array(cells.lengths)
    for place, column in enumerate(columns):
        columns[place] = pc.utf8_trim(column, " \t\r\n\xa0\u200b\u202f\u3000\ufeff")
    filled = np.array([pc.not_equal(column, "").to_numpy() for column in columns], bool)
    if not filled.any():
        raise GtorchError(f"There are no rows in {title}.")
    sample = np.flatnonzero(filled.any(0))[:SAMPLE_ROWS]
    header = sample[_header_row(np.array([column.take(sample).to_pylist() for column in columns], object).T)]
    names = [clean_name(column[header].as_py()) for column in columns]
    if all(_is_number(name) for name in names if name):
        warn(f"{title} has no header: row {header + 1} holds only numbers. Its columns are named 1, 2, 3 and so on.")
        names, keep = (
            [str(place + 1) for place in range(len(names))],
            filled.any(0) & (np.arange(len(lengths)) >= header),
        )
        named = np.array(filled[:, keep].any(1))
    else:
        keep = _data_rows(columns, filled, header, title)
        # R's write.table gives the row names no cell in the header.
        one_more = keep.any() and (lengths[keep] == lengths[header] + 1).all() and filled[lengths[header], keep].any()
        if one_more and _is_unique(columns[0], keep):
            names, lengths[header] = ["", *names[:-1]], lengths[header] + 1
        named = np.array([bool(name) for name in names])
        _check_lengths(filled, keep, lengths, lengths[header], int(named.nonzero()[0][-1]) + 1, title)

    kept = [place for place in range(len(names)) if named[place] or filled[place, keep].any()]
    if len(kept) > 1 and names[kept[0]] in ROW_NAMES and _is_unique(columns[kept[0]], keep):
        kept = kept[1:]
    names, index = [names[place] or f"Unnamed: {place}" for place in kept], np.flatnonzero(keep) + 1
    unbroken = len(index) and index[-1] - index[0] == len(index) - 1
    body = (columns[place][index[0] - 1 : index[-1]] if unbroken else columns[place].filter(keep) for place in kept)
    values = numerals.convert(body, names, title, decimal, comma_likely)
    return pd.DataFrame(dict(enumerate(values)), copy=False).set_axis(index).set_axis(names, axis="columns")


def _check_lengths(filled: np.ndarray, keep: Flags, lengths: np.ndarray, width: int, n_named: int, title: str) -> None:
    long, short = keep & filled[width:].any(0), keep & (lengths < n_named)
    if long.any():
        raise GtorchError(
            f"In {title}, row {np.argmax(long) + 1} has more cells than the header's {width}. A cell that holds "
            "the separator, as a decimal comma does, must be in quotes."
        )
    if short.any():
        warn(
            f"In {title}, {short.sum():,} rows have fewer cells than the header (first row {np.argmax(short) + 1}). "
            "Their last cells were taken as blank."
        )
