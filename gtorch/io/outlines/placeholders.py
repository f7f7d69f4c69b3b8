"""Telling a formula's stored 0 from a result, in a workbook that a library wrote.

XlsxWriter calculates nothing. Unless it is given a formula's value it stores 0, and it asks the spreadsheet to
calculate on opening the file. So in such a workbook a 0 counts as a result only if the same formula, elsewhere in its
column, has some other value.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from gtorch.io.outlines.outline import Cell

PLACEHOLDER = "0"
# What may differ between the copies of one formula: references to cells, and numbers.
REFERENCE_OR_NUMBER = re.compile(r"\$?[A-Za-z]{0,3}\$?[0-9][0-9.]*")
# Array formulas are listed cell by cell only up to this many cells in all, which bounds the memory used.
MAX_ARRAY_CELLS = 2**20


@dataclass
class ArrayFormula:
    """One formula that fills the cells from `first` to `last`. Only the first of them holds its text."""

    first: Cell
    last: Cell
    has_result: bool = False

    def covers(self, cell: Cell) -> bool:
        return self.first[0] <= cell[0] <= self.last[0] and self.first[1] <= cell[1] <= self.last[1]

    def cells(self) -> Iterator[Cell]:
        return itertools.product(range(self.first[0], self.last[0] + 1), range(self.first[1], self.last[1] + 1))


class Placeholders:
    """The formulas of one sheet that may be uncalculated. Copies of a formula are keyed by column and by form."""

    def __init__(self) -> None:
        self.arrays: list[ArrayFormula] = []
        self._zeros: dict[tuple[int, str], list[Cell]] = defaultdict(list)
        self._with_results: set[tuple[int, str]] = set()

    def add(self, cell: Cell, formula: str, is_placeholder: bool) -> None:
        """Record an ordinary formula, and whether its value could be a placeholder."""
        copies = (cell[1], REFERENCE_OR_NUMBER.sub("", formula))
        if is_placeholder:
            self._zeros[copies].append(cell)
        else:
            self._with_results.add(copies)

    def uncalculated(self) -> Iterator[Cell]:
        """Yield the cells of each formula that has no result anywhere."""
        for copies, cells in self._zeros.items():
            if copies not in self._with_results:
                yield from cells
        arrays = [array for array in self.arrays if not array.has_result]
        yield from (array.first for array in arrays)
        yield from itertools.islice(itertools.chain.from_iterable(map(ArrayFormula.cells, arrays)), MAX_ARRAY_CELLS)
