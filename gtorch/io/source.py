"""A file's bytes, decompressed within the size limit, and the contract of a format that reads them."""

import bz2
import io
import lzma
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from zlib_ng import gzip_ng

from gtorch.errors import GtorchError
from gtorch.io.grid import clean_name

# The most that a file may hold once decompressed. It is read into memory whole.
MAX_BYTES = 4 * 2**30
# How much of a stream is read between checks of the limit.
CHUNK_BYTES = 2**22
# No gzip stream decompresses to more than this many times its size.
MAX_GZIP_RATIO = 1032

GZIP_SIGNATURE = b"\x1f\x8b"
BZIP2_SIGNATURE = re.compile(rb"BZh[1-9]1AY&SY")
XZ_SIGNATURE = b"\xfd7zXZ\0"


@dataclass
class Source:
    """A file that is being read, with the options that the user gave `read_table`.

    `title` names the file in a message, and `raw` is its decompressed content. A format that chooses among sheets
    records those that it did not read in `other_sheets`.
    """

    path: Path
    title: str
    raw: bytes
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    other_sheets: list[str] = field(default_factory=list)

    @classmethod
    def open(cls, path: Path, title: str, *, sheet: str | None, encoding: str | None, decimal: str | None) -> "Source":
        """Read a file or a pipe, and decompress it if it is gzip, bzip2 or xz."""
        require_size(path.stat().st_size, title)
        with path.open("rb") as file:
            # A pipe has no size beforehand, and can be read only once.
            raw = file.read() if path.is_file() else _read_within_limit(file, title)
        if raw.startswith(GZIP_SIGNATURE):
            raw = _decompress(raw, gzip_ng.open, title, max_ratio=MAX_GZIP_RATIO)
        elif BZIP2_SIGNATURE.match(raw):
            raw = _decompress(raw, bz2.open, title)
        elif raw.startswith(XZ_SIGNATURE):
            raw = _decompress(raw, lzma.open, title)
        return cls(path, title, raw, sheet=sheet, encoding=encoding, decimal=decimal)

    def release(self) -> bytes:
        """Hand over the bytes and forget them, so that a large file's are freed once they have been parsed."""
        raw = self.raw
        self.raw = b""
        return raw


@dataclass(frozen=True)
class Format:
    """A file format. `read` returns a frame whose index numbers the rows as the program that wrote the file would."""

    recognises: Callable[[Source], bool]
    read: Callable[[Source], pd.DataFrame]
    has_sheets: bool = False


def require_size(n_bytes: int, title: str) -> None:
    """Refuse a file that holds more than the limit."""
    if n_bytes > MAX_BYTES:
        raise GtorchError(f"{title} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit.")


def number_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame with its rows numbered from 1, and its columns' names cleaned."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=clean_name)


def _chunks_within_limit(stream: Any, title: str) -> Iterator[bytes]:
    n_bytes = 0
    while chunk := stream.read(CHUNK_BYTES):
        n_bytes += len(chunk)
        require_size(n_bytes, title)
        yield chunk


def _read_within_limit(stream: Any, title: str) -> bytes:
    buffer = io.BytesIO()
    buffer.writelines(_chunks_within_limit(stream, title))
    return buffer.getvalue()


def _decompress(raw: bytes, open_stream: Callable[[io.BytesIO], Any], title: str, max_ratio: float = math.inf) -> bytes:
    """Decompress bytes. If they could come to more than the limit, they are first measured, with nothing kept."""
    if len(raw) * max_ratio > MAX_BYTES:
        for _ in _chunks_within_limit(open_stream(io.BytesIO(raw)), title):
            pass
    return _read_within_limit(open_stream(io.BytesIO(raw)), title)
