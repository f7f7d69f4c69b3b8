"""Delimited text, such as CSV and TSV, in any encoding and with any separator."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gtorch.errors import GtorchError
from gtorch.io import grid
from gtorch.io.charsets import guess_encoding
from gtorch.io.grid import Grid
from gtorch.io.source import Format, Source

# The longer marks come first: UTF-32's begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DOS_END_OF_FILE = b"\x1a"
# A tie goes to the earlier separator. The comma is last, since it may be a decimal mark.
SEPARATORS = "\t;|,"
# A first line by which a file tells Excel its separator.
SEPARATOR_HINT = re.compile(rb'"?sep=([\t;|, ])"?(?=[\r\n])')
# How much text is decoded to find the first rows, and how much Arrow parses at a time. It must hold many wide rows.
SAMPLE_BYTES = 2**22
# How many bytes are examined for the zeros that show UTF-16.
UTF16_SAMPLE_BYTES = 2000


def recognises(source: Source) -> bool:
    """Accept any file: this format is tried last."""
    return True


def read(source: Source) -> pd.DataFrame:
    """Read the table. Semicolons between the cells hint at decimal commas."""
    cells, separator = _split_into_cells(source.release(), source.title, source.encoding)
    return grid.to_frame(cells, source.title, source.decimal, separator)


def _split_into_cells(raw: bytes, title: str, encoding: str | None) -> tuple[Grid, str]:
    """Return the cells, and the separator between them."""
    text = _as_utf8(raw, title, encoding).removeprefix(codecs.BOM_UTF8).removesuffix(DOS_END_OF_FILE)
    if b"\0" in text:
        raise GtorchError(f"{title} is not a text table, a workbook or Parquet; nor is it named as SAS, Stata or SPSS.")
    hint = SEPARATOR_HINT.match(text)
    if hint:
        text = text[hint.end() :]
    sample = text[:SAMPLE_BYTES].decode(errors="ignore")
    separator = hint[1].decode() if hint else _find_separator(sample)
    top_rows = _parse_rows(sample, separator, max_rows=grid.SAMPLE_ROWS)

    # Every line is padded to the widest. A line break inside quotes is counted too, which errs on the safe side.
    n_lines = text.count(b"\n") or text.count(b"\r") or 1
    grid.require_shape(n_lines, max(map(len, top_rows), default=0), title)
    cells = _parse_with_arrow(text, separator, top_rows, title)
    if cells is None:
        cells = _parse_with_python(text.decode(), separator, title)
    return cells, separator


def _as_utf8(raw: bytes, title: str, encoding: str | None) -> bytes:
    """Return the text in UTF-8. Bytes that are plainly not text are returned as they are."""
    encoding = encoding or _evident_encoding(raw)
    if encoding is None and (raw.isascii() or b"\0" in raw):
        return raw
    try:
        return raw.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        if encoding:
            raise GtorchError(f"{title} is not valid {encoding}: see byte {error.start:,}.") from error
    return raw.decode(guess_encoding(raw, title)).encode()


def _evident_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or UTF-16 if every other byte tends to be zero."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    sample = raw[:UTF16_SAMPLE_BYTES]
    n_even_zeros = sample[0::2].count(0)
    n_odd_zeros = sample[1::2].count(0)
    if abs(n_even_zeros - n_odd_zeros) > len(sample) / 4:
        return "utf-16-be" if n_even_zeros > n_odd_zeros else "utf-16-le"
    return None


def _find_separator(sample: str) -> str:
    """Return the separator that splits the most rows. Failing that it is the space, if that splits all rows alike."""
    row_lengths = {}
    share_split = {}
    for separator in SEPARATORS + " ":
        lengths = [len(row) for row in _parse_rows(sample, separator, max_rows=grid.SAMPLE_ROWS) if row]
        row_lengths[separator] = lengths
        share_split[separator] = sum(length > 1 for length in lengths) / max(1, len(lengths))
    best = max(SEPARATORS, key=share_split.__getitem__)

    # One row may differ: the header of R's write.table is a cell short.
    n_rows_alike = max(Counter(row_lengths[" "]).values(), default=0)
    spaces_split_alike = share_split[" "] == 1 and n_rows_alike >= len(row_lengths[" "]) - 1
    if share_split[best] < 0.5 and spaces_split_alike:
        return " "
    return best if share_split[best] else ","


def _parse_rows(text: str, separator: str, max_rows: int | None = None, strict: bool = False) -> list[list[str]]:
    """Split text into rows of cells. With `max_rows` the text is a sample, so a flaw only ends it early."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, max_rows))
    except csv.Error as error:
        if max_rows is None:
            raise csv.Error(f"a quote in row {len(rows) + 1} is not closed, or a cell is too long ({error})") from error
    return rows


def _parse_with_arrow(text: bytes, separator: str, top_rows: list[list[str]], title: str) -> Grid | None:
    """Parse a long, regular file quickly, or return None if it needs Python's more forgiving parser.

    The head of the file may hold a title, so it is taken from `top_rows`. The rows below it must be equally long,
    with no space before a quote and no line break inside one.
    """
    if len(top_rows) < grid.SAMPLE_ROWS or separator == " ":
        return None
    head_rows = top_rows[: grid.SAMPLE_ROWS // 2]
    has_space_before_quote = f'{separator} "'.encode() in text
    width = len(top_rows[len(head_rows)])
    if has_space_before_quote or _has_line_break(head_rows) or width < max(map(len, head_rows)):
        return None

    line_ends = re.finditer(rb"\r\n?|\n", text)
    body_start = next(islice(line_ends, len(head_rows) - 1, None)).end()
    has_quotes = text.find(b'"', body_start) >= 0
    names = [str(position) for position in range(width)]
    try:
        body = pyarrow.csv.read_csv(
            pa.py_buffer(text)[body_start:],
            pyarrow.csv.ReadOptions(column_names=names, block_size=SAMPLE_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and any(_column_has_line_break(column) for column in body.columns):
        return None

    head = Grid.from_rows(head_rows, title, min_width=width)
    columns = [
        pa.chunked_array([*head_column.chunks, *body_column.chunks])
        for head_column, body_column in zip(head.columns, body.columns, strict=True)
    ]
    return Grid(columns, head.row_lengths + [width] * len(body))


def _parse_with_python(text: str, separator: str, title: str) -> Grid:
    """Parse any file, however ragged its rows."""
    rows = _parse_rows(text, separator)
    if _has_line_break(rows):
        # A quote that is never closed swallows the rows below it, so now the quoting must be flawless.
        rows = _parse_rows(text, separator, strict=True)
    return Grid.from_rows(rows, title)


def _has_line_break(rows: list[list[str]]) -> bool:
    return any("\n" in line or "\r" in line for line in map("".join, rows))


def _column_has_line_break(column: pa.ChunkedArray) -> bool:
    return any(pc.any(pc.match_substring(column, line_end)).as_py() for line_end in "\r\n")


FORMAT = Format(recognises, read)
