"""Converting columns of text to numbers, whichever decimal mark they use, unless that would lose something."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gtorch.arraytypes import Floats
from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.io import thousands
from gtorch.io.text import ABRIDGED_NUMBER, BLANKS

# For each decimal mark, the mark that may then separate thousands.
THOUSANDS_MARK = {".": ",", ",": "."}
# Spaces and apostrophes separate thousands with either decimal mark.
THOUSANDS_SPACES = " '’\xa0\u202f"
# A column of decimals with more characters than this is taken for measurements, and not for ids such as 1.10.
MAX_DECIMAL_ID_LENGTH = 10
# How many cells are tried first, since they usually answer a question without a pass over the whole column.
SAMPLE_CELLS = 200
# From here on, a float cannot tell neighbouring whole numbers apart.
MAX_EXACT_INTEGER = 2**53
# From here on, Excel writes a number to CSV with only six digits, as in 2.02406E+11.
MIN_ABRIDGED_NUMBER = 1e11
BLANK_SPELLINGS = pa.array([*BLANKS, *(blank.upper() for blank in BLANKS), "NaN"])


def convert_columns(
    columns: Iterable[pa.ChunkedArray], names: list[str], title: str, decimal: str | None, separator: str | None
) -> tuple[list[Any], dict[int, thousands.TwoWayCells]]:
    """Return each column as numbers if it can be, and otherwise as text; and by position, cells that may be thousands.

    Unless the user gave `decimal`, a column's cells decide its decimal mark, and failing that the rest of the file
    does. If nothing does, 1,234 stays text, and is refused if it is used as a measurement.
    """
    converted: list[Any] = []
    ambiguous_columns = {}
    marks_in_file: set[str] = set()
    for position, text in enumerate(columns):
        column = _with_null_blanks(text)
        numbers = _lossless_numbers(column)
        marks = {decimal} if decimal else _decimal_marks(column, numbers)
        marks_in_file |= marks
        if not marks and _is_ambiguous(column):
            ambiguous_columns[position] = column
        mark = _sole_mark(marks)
        if numbers is not None and mark != ",":
            converted.append(numbers)
        else:
            converted.append(_convert(column, mark))

    file_mark = _sole_mark(marks_in_file)
    two_way_cells = {}
    for position, column in ambiguous_columns.items():
        mark, is_doubtful = _guess_mark(column, file_mark, comma_likely=separator == ";")
        converted[position] = _convert(column, mark)
        note = _two_way_cells(column, separator)
        if note and file_mark:
            if thousands.mark_of(note["spellings"]) != file_mark:  # they have been read as thousands
                is_doubtful = is_doubtful and not note["settled_by"]
                note = None
            elif separator and pc.all(pc.match_substring(column, file_mark)).as_py():  # decimals of a fixed length
                note = None if thousands.are_whole_as_decimals(note) else note
            if note:
                note["settled_by"] = ""
        if note:
            two_way_cells[position] = note
        if is_doubtful:
            are_thousands_as_counts = note and note["settled_by"] and not thousands.are_whole_as_decimals(note)
            exception = (
                ", unless they are used as counts: then it separates thousands" if are_thousands_as_counts else ""
            )
            warn(
                "ambiguous_decimal_mark",
                f"In {title}, the numbers in column {listed([names[position]])} could have either decimal mark, and "
                f"were read with {mark!r}{exception}.",
                "Say which with decimal= (--decimal , or --decimal .).",
            )
    return converted, two_way_cells


def _two_way_cells(column: pa.ChunkedArray, separator: str | None) -> thousands.TwoWayCells | None:
    """Return a column's cells that may be thousands. Its first cells show most columns of measurements for such."""
    if pc.count_distinct(column[: 2 * thousands.MAX_SPELLINGS]).as_py() > thousands.MAX_SPELLINGS:
        return None
    spellings = pc.unique(column).drop_null()
    if len(spellings) > thousands.MAX_SPELLINGS:
        return None
    return thousands.two_way_cells(spellings.to_pylist(), separator)


def _any(flags: pa.ChunkedArray) -> bool:
    return bool(pc.any(flags).as_py())


def _sole_mark(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def _with_null_blanks(column: pa.ChunkedArray) -> pa.ChunkedArray:
    is_blank = pc.is_in(column, BLANK_SPELLINGS)
    if not _any(is_blank):
        return column
    # Given a plain None, older Arrow garbles the text of a sliced column.
    return pc.if_else(is_blank, pa.nulls(len(column), column.type), column)


def _is_number_with(column: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Mark the cells that are numbers with this decimal mark, perhaps with their thousands separated."""
    whole_part = f"[0-9]+|[1-9][0-9]{{0,2}}(?:[{THOUSANDS_MARK[mark]}{THOUSANDS_SPACES}][0-9]{{3}})+"
    mantissa = f"(?:{whole_part})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return pc.match_substring_regex(column, f"^[+−-]?(?:{mantissa})(?:[eE][+-]?[0-9]+)?$")


def _decimal_marks(column: pa.ChunkedArray, numbers: np.ndarray | None) -> set[str]:
    """Return the decimal marks that a column proves. If it already reads as `numbers`, its first cells usually do."""
    if numbers is None:
        return _proven_marks(column)
    marks = _proven_marks(column[:SAMPLE_CELLS])
    if not marks and numbers.dtype.kind == "f":
        return _proven_marks(column)
    return marks


def _proven_marks(column: pa.ChunkedArray) -> set[str]:
    """Return each decimal mark with which alone some cell is a number. A column that is mostly words proves none."""
    with_point = _is_number_with(column, ".")
    with_comma = _is_number_with(column, ",")
    n_numbers = pc.sum(pc.or_(with_point, with_comma)).as_py() or 0
    marks: set[str] = set()
    if 2 * n_numbers <= pc.count(column).as_py():
        return marks
    if _any(pc.and_not(with_point, with_comma)):
        marks.add(".")
    if _any(pc.and_not(with_comma, with_point)):
        marks.add(",")
    return marks


def _is_ambiguous(column: pa.ChunkedArray) -> bool:
    """Tell whether a column that proves no decimal mark has a number, such as 1.234, that is more than digits."""
    if pc.all(pc.ascii_is_decimal(column)).as_py():
        return False
    has_other_characters = pc.match_substring_regex(column, "[^0-9+-]")
    return _any(pc.and_(_is_number_with(column, "."), has_other_characters))


def _guess_mark(column: pa.ChunkedArray, file_mark: str | None, comma_likely: bool) -> tuple[str | None, bool]:
    """Return an ambiguous column's decimal mark (None to leave it as text), and whether the user should be told."""
    marks_present = {mark for mark in THOUSANDS_MARK if _any(pc.match_substring(column, mark))}
    if file_mark:
        return file_mark, THOUSANDS_MARK[file_mark] in marks_present
    if marks_present == {","} and comma_likely:
        return ",", False
    if "," in marks_present:
        return None, False
    return ".", "." in marks_present and comma_likely


def _convert(column: pa.ChunkedArray, mark: str | None) -> Any:
    """Return a column as numbers if that loses nothing, or else as text in which the numbers are plainly spelled."""
    if mark is not None:
        column = _with_plain_numbers(column, mark)
    numbers = _lossless_numbers(column)
    return pd.array(column, dtype="str") if numbers is None else numbers


def _with_plain_numbers(column: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Respell the cells that are numbers with a decimal point, an ASCII minus, and nothing between their thousands."""
    plain = pc.replace_substring_regex(column, f"[{re.escape(THOUSANDS_MARK[mark])}{THOUSANDS_SPACES}]", "")
    plain = pc.replace_substring(plain, mark, ".")
    plain = pc.replace_substring(plain, "−", "-")
    return pc.if_else(_is_number_with(column, mark), plain, column)


def _lossless_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return the cells as numbers, or None if some cell is not a number, or if they are ids that would be changed."""
    try:
        numbers = pc.cast(column, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    all_whole = _all_whole(numbers[:SAMPLE_CELLS]) and _all_whole(numbers)
    if all_whole and (np.abs(numbers) >= MAX_EXACT_INTEGER).any():
        return None
    may_be_abridged = all_whole and (numbers >= MIN_ABRIDGED_NUMBER).any()
    if may_be_abridged and _any(pc.match_substring_regex(column, f"^{ABRIDGED_NUMBER}$")):
        return None
    may_be_ids = not (numbers < 0).any() and (all_whole or _longest_cell(column) <= MAX_DECIMAL_ID_LENGTH)
    if may_be_ids and _spelling_matters(column, numbers):
        return None
    if all_whole and not np.isnan(numbers).any():
        return numbers.astype(np.int64)
    return numbers


def _all_whole(numbers: Floats) -> bool:
    is_whole = numbers == np.round(numbers)
    return bool(is_whole[~np.isnan(numbers)].all())


def _longest_cell(column: pa.ChunkedArray) -> int:
    return pc.max(pc.binary_length(column)).as_py() or 0


def _spelling_matters(column: pa.ChunkedArray, numbers: Floats) -> bool:
    """Tell whether conversion would change an id such as 007, or merge two such as 1.1 and 1.10. 12.0 is just 12."""
    spellings = pc.unique(column).drop_null()
    # These two searches are much cheaper than the replacement, which is seldom needed.
    if _any(pc.ends_with(spellings, "0")) and _any(pc.match_substring(spellings, ".0")):
        spellings = pc.unique(pc.replace_substring_regex(spellings, r"\.0+$", ""))
    if _any(pc.match_substring_regex(spellings, "^0[0-9]")):
        return True
    bit_patterns = np.sort(numbers[~np.isnan(numbers)].view(np.int64))
    n_distinct = min(1, len(bit_patterns)) + np.count_nonzero(np.diff(bit_patterns))
    return bool(len(spellings) > n_distinct)
