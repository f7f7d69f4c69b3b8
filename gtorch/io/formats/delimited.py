"""Delimited text, in any encoding and with any separator."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gtorch.errors import GtorchError, warn
from gtorch.io import grid
from gtorch.io.source import Format, Source

# The longer marks come first: UTF-32's begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = "\t;|,"  # among equals the comma comes last, since it may be a decimal mark
SAMPLE_BYTES = 2**22


def read(source: Source) -> pd.DataFrame:
    cells, separator = _cells(source.release(), source.title, source.encoding)
    return grid.to_frame(cells, source.title, source.decimal, comma_likely=separator == ";")


def _cells(raw: bytes, title: str, encoding: str | None) -> tuple[grid.Grid, str]:
    """The cells, and the separator."""
    text = _as_utf8(raw, title, encoding).removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in text:
        raise GtorchError(f"{title} is not a text table, a workbook or Parquet; nor is it named as SAS, Stata or SPSS.")
    if declared := re.match(rb'"?sep=([\t;|, ])"?(?=[\r\n])', text):  # Excel's hint
        text = text[declared.end() :]
    sample = text[:SAMPLE_BYTES].decode(errors="ignore")
    separator = declared[1].decode() if declared else _separator(sample)
    first = _rows(sample, separator, grid.SAMPLE_ROWS)
    # Every line is padded to the widest. A line break inside quotes is counted too, which errs on the safe side.
    grid.require_shape(text.count(b"\n") or text.count(b"\r") or 1, max(map(len, first), default=0), title)
    return _quickly(text, separator, first, title) or _carefully(text.decode(), separator, title), separator


def _as_utf8(raw: bytes, title: str, encoding: str | None) -> bytes:
    encoding = encoding or next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None:
        even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
        if abs(even - odd) > len(raw[:2000]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif raw.isascii() or b"\0" in raw:
            return raw
    try:
        return raw.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        if encoding:
            raise GtorchError(f"{title} is not valid {encoding}: see byte {error.start:,}.") from error
    import charset_normalizer

    western = charset_normalizer.from_bytes(raw, cp_isolation=["cp1252"], threshold=0.5).best()
    guess = western or charset_normalizer.from_bytes(raw).best()
    encoding = guess.encoding if guess else "latin-1"
    warn(f"{title} is not UTF-8, and was read as {encoding}. If its letters look wrong, give encoding= (--encoding).")
    return raw.decode(encoding).encode()


def _rows(text: str, separator: str, most: int | None = None, strict: bool = False) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, most))
    except csv.Error as error:
        if most is None:
            raise csv.Error(f"a quote in row {len(rows) + 1} is not closed, or a cell is too long ({error})") from error
    return rows


def _separator(sample: str) -> str:
    """The one that splits most rows. Failing that, spaces, if they split the rows alike."""
    widths = {mark: [len(row) for row in _rows(sample, mark, grid.SAMPLE_ROWS) if row] for mark in SEPARATORS + " "}
    shares = {mark: sum(width > 1 for width in own) / max(1, len(own)) for mark, own in widths.items()}
    best = max(SEPARATORS, key=shares.__getitem__)
    alike = max(Counter(widths[" "]).values(), default=0) >= len(widths[" "]) - 1
    return " " if shares[best] < 0.5 and shares[" "] == 1 and alike else best if shares[best] else ","


def _quickly(text: bytes, separator: str, first: list[list[str]], title: str) -> grid.Grid | None:
    """pyarrow's parser, for a file whose rows below the first few are equally long and whose quotes are plain."""
    head = first[: grid.SAMPLE_ROWS // 2]
    if len(first) < grid.SAMPLE_ROWS or separator == " " or f'{separator} "'.encode() in text or _spans_lines(head):
        return None
    width = len(first[len(head)])
    if width < max(map(len, head)):
        return None
    names = [str(place) for place in range(width)]
    lines = re.finditer(rb"\r\n?|\n", text)
    start = next(islice(lines, len(head) - 1, None)).end()
    quoted = text.find(b'"', start) >= 0
    with suppress(pa.ArrowInvalid):
        body = pyarrow.csv.read_csv(
            pa.py_buffer(text)[start:],
            pyarrow.csv.ReadOptions(column_names=names, block_size=SAMPLE_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        if not quoted or not any(
            pc.any(pc.match_substring(own, end)).as_py() for own in body.columns for end in "\r\n"
        ):
            top = grid.of_rows(head, title, width)
            columns = [
                pa.chunked_array([*own.chunks, *rest.chunks])
                for own, rest in zip(top.columns, body.columns, strict=True)
            ]
            return grid.Grid(columns, top.lengths + [width] * len(body))
    return None


def _spans_lines(rows: list[list[str]]) -> bool:
    return any("\n" in (line := "".join(row)) or "\r" in line for row in rows)


def _carefully(text: str, separator: str, title: str) -> grid.Grid:
    rows = _rows(text, separator)
    # A quote that is never closed swallows the rows below it. Then the quoting must be flawless.
    return grid.of_rows(_rows(text, separator, strict=True) if _spans_lines(rows) else rows, title)


FORMAT = Format(lambda source: True, read)
