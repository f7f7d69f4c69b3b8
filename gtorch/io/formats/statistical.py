"""SAS, Stata and SPSS files, which are recognised by their suffixes."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io import grid
from gtorch.io.charsets import guess_encoding
from gtorch.io.source import Format, Source, number_rows
from gtorch.io.text import clean_cells

# The function of pyreadstat's that reads each suffix.
READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
# In this encoding each byte is one character, so text that is read in it can be decoded afresh.
BYTE_FOR_BYTE = "ISO-8859-1"
# What ReadStat puts for a letter that a portable file's own table of characters lacks.
LOST_LETTER = "\ufffd"
# From here on, Stata's type `float` cannot tell neighbouring whole numbers apart.
MAX_EXACT_IN_SINGLE_PRECISION = 2**24


@dataclass(frozen=True)
class _Contents:
    """A file's table, each column's labels by their codes, and the encoding that the file declares, if any."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]]
    declared_encoding: str | None

    def texts(self) -> list[str]:
        """Return each distinct text among the columns' names, the cells and the labels."""
        values = list(self.frame.columns)
        for name in self._text_columns():
            values += self.frame[name].unique().tolist()
        for label_of_code in self.labels.values():
            values += [*label_of_code, *label_of_code.values()]
        return [value for value in dict.fromkeys(values) if isinstance(value, str)]

    def respelled(self, spellings: dict[Any, str]) -> "_Contents":
        """Return the contents with each text that is among `spellings` replaced."""

        def respell(value: Any) -> Any:
            return spellings.get(value, value)

        frame = self.frame.copy(deep=False)
        for name in self._text_columns():
            frame[name] = frame[name].map(respell)
        labels = {}
        for name, label_of_code in self.labels.items():
            labels[respell(name)] = {respell(code): respell(label) for code, label in label_of_code.items()}
        return _Contents(frame.rename(columns=respell), labels, self.declared_encoding)

    def _text_columns(self) -> list[str]:
        return [name for name, dtype in self.frame.dtypes.items() if dtype.kind == "O"]


def recognises(source: Source) -> bool:
    return source.path.suffix.lower() in READERS


def read(source: Source) -> pd.DataFrame:
    """Read the table, with each labelled code replaced by its label."""
    source.release()  # pyreadstat opens the file itself
    is_portable = source.path.suffix.lower() == ".por"
    contents = _read_portable(source) if is_portable else _read_decoded(source)
    frame = contents.frame
    for name, labels in contents.labels.items():
        frame[name] = _with_labels(frame[name], labels)
    return number_rows(frame)


def _read_contents(source: Source, **options: Any) -> _Contents:
    """Read the file with these options of pyreadstat's, once its metadata show that it is within the limits."""
    import pyreadstat

    read_file: Callable[..., Any] = getattr(pyreadstat, READERS[source.path.suffix.lower()])
    _, metadata = read_file(str(source.path), **(options | {"metadataonly": True}))
    grid.require_shape(metadata.number_rows or 0, metadata.number_columns, source.title)
    frame, metadata = read_file(str(source.path), **options)
    for name, stored_type in metadata.readstat_variable_types.items():
        if stored_type == "float" and (frame[name].abs() >= MAX_EXACT_IN_SINGLE_PRECISION).any():
            # pyreadstat widens the column, which would hide that ids in it have been rounded.
            frame[name] = frame[name].astype(np.float32)
    return _Contents(frame, metadata.variable_value_labels, metadata.file_encoding)


def _read_portable(source: Source) -> _Contents:
    """Read SPSS's portable format, which has its own table of characters in place of an encoding."""
    contents = _read_contents(source)
    if any(LOST_LETTER in text for text in contents.texts()):
        warn(
            "letters_lost",
            f"Some letters in {source.title} cannot be read in any encoding, since it is a portable file. Labels that "
            "differ only in those letters were read as one.",
            "Save it from SPSS as .sav.",
        )
    return contents


def _read_decoded(source: Source) -> _Contents:
    """Read the file in the user's encoding, or else the one that it declares, or UTF-8, or a guess.

    Python does the decoding. pyreadstat knows only iconv's names for encodings, takes every old Stata file for
    Windows-1252, and drops the last letter of a text that is wrongly declared to be UTF-8.
    """
    import pyreadstat

    if source.encoding is None:
        try:
            declared_encoding = _read_contents(source, metadataonly=True).declared_encoding
            if declared_encoding not in (None, "UTF-8"):
                return _read_contents(source)
        except (pyreadstat.ReadstatError, UnicodeDecodeError):
            pass  # the declaration is wrong, or else the file is damaged and fails again below

    contents = _read_contents(source, encoding=BYTE_FOR_BYTE)
    raw_of_text = {text: text.encode(BYTE_FOR_BYTE) for text in contents.texts()}
    encoding = source.encoding or _likely_encoding(list(raw_of_text.values()), source.title)
    spellings = {}
    for text, raw in raw_of_text.items():
        try:
            decoded = _decode(raw, encoding)
        except UnicodeDecodeError as error:
            raise GtorchError(
                f"{source.title} is not valid {encoding}: see {text!r}. Give its encoding= (--encoding)."
            ) from error
        if decoded != text:
            spellings[text] = decoded
    return contents.respelled(spellings) if spellings else contents


def _decode(raw: bytes, encoding: str) -> str:
    """Decode a text. These formats cut a long one at a number of bytes, so a last, unfinished letter is left off."""
    return codecs.getincrementaldecoder(encoding)().decode(raw, final=False)


def _likely_encoding(raw_texts: list[bytes], title: str) -> str:
    """Return UTF-8 if the texts are ASCII, or are valid UTF-8 with some whole letter beyond ASCII. Else guess."""
    beyond_ascii = [raw for raw in raw_texts if not raw.isascii()]
    try:
        decoded = "".join(_decode(raw, "utf-8") for raw in beyond_ascii)
    except UnicodeDecodeError:
        decoded = ""
    if not beyond_ascii or not decoded.isascii():
        return "utf-8"
    return guess_encoding(b"\n".join(raw_texts), title)


def _with_labels(codes: pd.Series, labels: dict[Any, str]) -> pd.Series | pd.Categorical:
    """Return a fully labelled column as a factor in the order of its codes, and a partly labelled one as text."""
    has_label = codes.isin(list(labels))
    if not has_label.any():
        return codes
    if (has_label | codes.isna()).all():
        levels = dict.fromkeys(labels[code] for code in sorted(codes.dropna().unique()))
        return pd.Categorical(codes.map(labels), list(levels))
    # An age of 99 that is labelled "refused" must not pass for an age.
    return clean_cells(codes).mask(has_label, codes.map(labels))


FORMAT = Format(recognises, read)
