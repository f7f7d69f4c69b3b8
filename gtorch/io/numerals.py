"""Turning columns of text into numbers, where that loses nothing, whichever decimal mark they use."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gtorch.errors import listed, warn
from gtorch.io.text import BLANKS

OTHER = {".": ",", ",": "."}
SHORT = 10  # characters: a longer number is no id such as 1.10
SAMPLE = 200
NOTHING = pa.array([spelling for blank in BLANKS for spelling in (blank, blank.upper())] + ["NaN"])


def _pattern(mark: str) -> str:
    """A number with this decimal mark, and perhaps the other or a space between its thousands."""
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{OTHER[mark]} '’\xa0\u202f][0-9]{{3}})+"
    return f"^[+−-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def _fits(column: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(column, _pattern(mark))


def _all_digits(column: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(column)).as_py())


def _marks_shown(column: pa.ChunkedArray) -> set[str]:
    """The decimal marks that some cell can be read with, and not with the other."""
    point, comma = _fits(column, "."), _fits(column, ",")
    if 2 * (pc.sum(pc.or_(point, comma)).as_py() or 0) <= pc.count(column).as_py():
        return set()
    return {
        mark
        for mark, own, other in ((".", point, comma), (",", comma, point))
        if pc.any(pc.and_not(own, other)).as_py()
    }


def _own_marks(column: pa.ChunkedArray, values: np.ndarray | None) -> set[str]:
    """In a column that already reads as numbers, the first cells usually settle it."""
    if values is None:
        return _marks_shown(column)
    return _marks_shown(column[:SAMPLE]) or (_marks_shown(column) if values.dtype.kind == "f" else set())


def _respelled(column: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    plain = pc.replace_substring_regex(column, f"[{re.escape(OTHER[mark])} '’\xa0\u202f]", "")
    return pc.if_else(
        _fits(column, mark), pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-"), column
    )


def _n_distinct(values: np.ndarray) -> int:
    return min(1, len(values)) + int(np.count_nonzero(np.diff(np.sort(values))))


def _numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """None if some cell is not a number, or if ids such as 007, or 1.1 and 1.10, would be changed or merged."""
    with suppress(pa.ArrowInvalid):
        values = pc.cast(column, pa.float64()).to_numpy()
        whole = all((own == np.round(own))[~np.isnan(own)].all() for own in (values[:SAMPLE], values))
        if whole and (np.abs(values) >= 2**53).any():
            return None
        if not (values < 0).any() and (whole or (pc.max(pc.binary_length(column)).as_py() or 0) <= SHORT):
            spellings = pc.unique(column).drop_null()
            if pc.any(pc.ends_with(spellings, "0")).as_py() and pc.any(pc.match_substring(spellings, ".0")).as_py():
                spellings = pc.unique(pc.replace_substring_regex(spellings, r"\.0+$", ""))
            padded = pc.any(pc.match_substring_regex(spellings, "^0[0-9]")).as_py()
            if padded or len(spellings) > _n_distinct(values[~np.isnan(values)].view(np.int64)):
                return None
        return values.astype(np.int64) if whole and not np.isnan(values).any() else values
    return None


def convert(
    columns: Iterable[pa.ChunkedArray], names: list[str], title: str, decimal: str | None, comma_likely: bool
) -> list[Any]:
    """A column's own cells decide its decimal mark, and else the rest of the file's.

    If nothing does, 1,234 stays text, and is refused if it is used as a number.
    """
    found: list[Any] = []
    undecided, marks = {}, set()
    for column in columns:
        if pc.any(blank := pc.is_in(column, NOTHING)).as_py():
            # Given a plain None, older Arrow garbles the text of a sliced column.
            column = pc.if_else(blank, pa.nulls(len(column), column.type), column)
        values = _numbers(column)
        own = {decimal} if decimal else _own_marks(column, values)
        marks |= own
        if (
            not own
            and not _all_digits(column)
            and pc.any(pc.and_(_fits(column, "."), pc.match_substring_regex(column, "[^0-9+-]"))).as_py()
        ):
            undecided[len(found)] = column
        mark = next(iter(own)) if len(own) == 1 else None
        found.append(values if values is not None and mark != "," else _column(column, mark))
    mark = next(iter(marks)) if len(marks) == 1 else None
    for place, column in undecided.items():
        has = {sign for sign in OTHER if pc.any(pc.match_substring(column, sign)).as_py()}
        own_mark = mark or ("," if has == {","} and comma_likely else None if "," in has else ".")
        found[place] = _column(column, own_mark)
        if own_mark and (OTHER[own_mark] in has or (has == {"."} and comma_likely and not mark)):
            warn(
                f"In {title}, the numbers in column {listed([names[place]])} could have either decimal mark, and "
                f"were read with {own_mark!r}. Say which with decimal= (--decimal)."
            )
    return found


def _column(column: pa.ChunkedArray, mark: str | None) -> Any:
    respelled = column if mark is None else _respelled(column, mark)
    values = _numbers(respelled)
    return pd.array(respelled, dtype="str") if values is None else values
