"""Outlines of Excel's `.xlsb`, whose zipped parts are sequences of binary records."""

import io
import struct
from collections.abc import Iterator
from typing import IO

from gtorch.io.outlines.outline import Outline, binary_error

# The types of record that an outline needs.
ROW_RECORD = 0
CELL_RECORDS = range(2, 12)  # cells with a value
ERROR_RECORDS = (3, 11)  # an error, and a formula that gave one
SHEET_RECORD = 156
MERGED_RANGE_RECORD = 176

# A cell's record holds its column and its style, in four bytes each, and then its value.
CELL_VALUE_OFFSET = 8
# A sheet's record holds two numbers, and then its link's id and its name.
SHEET_LINK_OFFSET = 8


def sheet_links(workbook: IO[bytes]) -> dict[str, str]:
    """Return the id of the link to each sheet's part of the archive, by the sheet's name."""
    links = {}
    for record_type, content in _records(workbook):
        if record_type == SHEET_RECORD:
            # Each string is in UTF-16, after its length in four bytes.
            link_start = SHEET_LINK_OFFSET + 4
            link_end = link_start + 2 * int.from_bytes(content[SHEET_LINK_OFFSET:link_start], "little")
            name = content[link_end + 4 :].decode("utf-16-le")
            links[name] = content[link_start:link_end].decode("utf-16-le")
    return links


def scan_sheet(part: IO[bytes]) -> Outline:
    """Return a sheet's outline, by streaming its records."""
    outline = Outline()
    row = 0
    for record_type, content in _records(part):
        if record_type == ROW_RECORD:
            (row,) = struct.unpack_from("<I", content)
        elif record_type == MERGED_RANGE_RECORD:
            top, bottom, left, right = struct.unpack_from("<4I", content)
            outline.merged.append(((top, left), (bottom, right)))
        elif record_type in CELL_RECORDS:
            (column,) = struct.unpack_from("<I", content)
            error = binary_error(content[CELL_VALUE_OFFSET]) if record_type in ERROR_RECORDS else None
            outline.add(row, column, error)
    return outline


def _records(part: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield each record's type and content."""
    stream = io.BufferedReader(part)  # type: ignore[type-var]
    while stream.peek(1):
        record_type = _read_number(stream)
        length = _read_number(stream)
        yield record_type, stream.read(length)


def _read_number(stream: IO[bytes]) -> int:
    """Read a number of up to four bytes. Each has seven bits of it, and a high bit that says whether more follow."""
    number = 0
    for shift in range(0, 28, 7):
        byte = stream.read(1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number
