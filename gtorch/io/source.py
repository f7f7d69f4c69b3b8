"""A file's bytes, unpacked within the limit, and the contract of a format that reads them."""

import bz2
import io
import lzma
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from zlib_ng import gzip_ng

from gtorch.errors import GtorchError
from gtorch.io.grid import clean_name

MAX_BYTES = 4 * 2**30
PIECE = 2**22
MAX_DEFLATION = 1032  # no gzip stream unpacks to more times its own size


@dataclass
class Source:
    """`title` names the file in a message. A format that picks among sheets notes the `other_sheets`."""

    path: Path
    title: str
    raw: bytes
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    other_sheets: list[str] = field(default_factory=list)

    @classmethod
    def open(cls, path: Path, title: str, **options: Any) -> "Source":
        require_size(path.stat().st_size, title)
        with path.open("rb") as file:
            # A pipe has no size beforehand, and can be read only once.
            raw = file.read() if path.is_file() else gathered(file, title)
        if raw.startswith(b"\x1f\x8b"):
            raw = unpacked(raw, gzip_ng.open, title, MAX_DEFLATION)
        elif re.match(rb"BZh[1-9]1AY&SY", raw):
            raw = unpacked(raw, bz2.open, title)
        elif raw.startswith(b"\xfd7zXZ\0"):
            raw = unpacked(raw, lzma.open, title)
        return cls(path, title, raw, **options)

    def release(self) -> bytes:
        """Hand over the bytes, so that a large file's are freed once they have been parsed."""
        raw, self.raw = self.raw, b""
        return raw


@dataclass(frozen=True)
class Format:
    """`read` gives a frame whose index numbers the rows as the file's own program would."""

    recognises: Callable[[Source], bool]
    read: Callable[[Source], pd.DataFrame]
    has_sheets: bool = False


def require_size(size: int, title: str) -> None:
    if size > MAX_BYTES:
        raise GtorchError(f"{title} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit.")


def _pieces(file: Any, title: str) -> Iterator[bytes]:
    size = 0
    while piece := file.read(PIECE):
        require_size(size := size + len(piece), title)
        yield piece


def gathered(file: Any, title: str) -> bytes:
    buffer = io.BytesIO()
    buffer.writelines(_pieces(file, title))
    return buffer.getvalue()


def unpacked(raw: bytes, opener: Callable[[io.BytesIO], Any], title: str, most_growth: float = float("inf")) -> bytes:
    """A stream that could be over the limit is first measured, with nothing kept."""
    if len(raw) * most_growth > MAX_BYTES:
        for _ in _pieces(opener(io.BytesIO(raw)), title):
            pass
    return gathered(opener(io.BytesIO(raw)), title)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=clean_name)
