"""Cells such as 1,922 and 1.922, which are thousands or decimals according to who wrote them.

Reading a file cannot know which columns are counts. So it notes such cells, and whether the file shows that their mark
separates thousands. The note is consulted when the column is used as a count.
"""

import re
from collections.abc import Collection
from typing import Literal, TypedDict

# One point or comma with three digits after it: the only spelling that is a number with either decimal mark.
TWO_WAY_NUMBER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
# Thousands that are no decimal: those set apart by spaces or apostrophes, or by the same mark twice.
SURE_THOUSANDS = re.compile(
    r"[1-9][0-9]{0,2}(?:(?:[ '’\xa0\u202f][0-9]{3})+|(?:,[0-9]{3}){2,}|(?:\.[0-9]{3}){2,})",
)
# The decimal mark that goes with each separator of cells. A tab goes with either.
DECIMAL_MARK_OF_SEPARATOR = {",": ".", ";": ","}
# A column with more spellings than this is taken for measurements. More would slow the reading of those.
MAX_SPELLINGS = 10_000


class TwoWayCells(TypedDict):
    """A column's cells that can be read in two ways. It is a plain dict, since pandas writes attributes as JSON."""

    spellings: str  # joined by spaces: pandas copies attributes at every step, and a string costs nothing to copy
    settled_by: Literal["cells", "separator", ""]  # what shows that they are thousands, if anything does
    has_lookalikes: bool  # whether the column has both 2 and 2.000, which cannot be told apart once they are numbers


def two_way_cells(spellings: Collection[str], separator: str | None = None) -> TwoWayCells | None:
    """Return those of a column's distinct cells that can be read in two ways, or None if it has none."""
    two_way = [cell for cell in spellings if TWO_WAY_NUMBER.fullmatch(cell)]
    if not two_way:
        return None
    marks = {mark_of(cell) for cell in two_way}
    unmarked = [int(cell) for cell in spellings if re.fullmatch("[0-9]{1,18}", cell)]
    has_lookalikes = not set(unmarked).isdisjoint(map(as_decimal, two_way))
    note = TwoWayCells(spellings=" ".join(two_way), settled_by="", has_lookalikes=has_lookalikes)
    if len(marks) > 1 or max(unmarked, default=0) >= 1000:  # whoever wrote 1922 did not separate thousands
        return note
    (mark,) = marks
    has_millions = any(mark in cell and SURE_THOUSANDS.fullmatch(cell) for cell in spellings)
    if has_millions or _unmarked_cells_show_thousands(two_way, unmarked):
        note["settled_by"] = "cells"
    elif DECIMAL_MARK_OF_SEPARATOR.get(separator or "", mark) != mark:
        note["settled_by"] = "separator"
    return note


def _unmarked_cells_show_thousands(two_way: list[str], unmarked: list[int]) -> bool:
    """Tell whether a column's plain whole numbers, such as 850, rule out decimals.

    Decimals are written either to a fixed length (850.000 and 2.150) or without final zeros (850 and 2.15), so 850 and
    2.150 are not decimals. Nor is 1.922 a likely count among hundreds.
    """
    above_zero = [number for number in unmarked if number > 0]
    if not above_zero:
        return False
    if any(cell.endswith("0") for cell in two_way):
        return True
    return min(above_zero) >= 100 and all(as_decimal(cell) < 10 for cell in two_way)


def mark_of(two_way_cell: str) -> str:
    return two_way_cell[-4]


def as_decimal(two_way_cell: str) -> float:
    return float(two_way_cell.replace(",", "."))


def as_thousands(cell: str) -> float:
    return float(re.sub("[^0-9]", "", cell))


def are_whole_as_decimals(note: TwoWayCells) -> bool:
    """Tell whether every such cell is like 2.000, which is a count either way."""
    return all(cell.endswith("000") for cell in note["spellings"].split())
