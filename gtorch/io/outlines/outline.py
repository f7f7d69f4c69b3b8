"""What a scan records about one sheet, and how a spreadsheet names its cells."""

from dataclasses import dataclass, field
from functools import cache
from string import ascii_uppercase

Cell = tuple[int, int]  # row and column, from 0

UNKNOWN_ERROR = "#ERROR!"
# Excel's errors, by their codes in `.xls` and `.xlsb`.
BINARY_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


@dataclass
class Outline:
    """A sheet's number of filled cells, the furthest of them, its errors, and its merged ranges."""

    n_cells: int = 0
    lowest: Cell = (-1, -1)
    rightmost: Cell = (-1, -1)
    errors: dict[Cell, str] = field(default_factory=dict)
    # The first and last cell of each range, for the formats in which calamine misses them.
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)

    @property
    def height(self) -> int:
        return self.lowest[0] + 1

    @property
    def width(self) -> int:
        return self.rightmost[1] + 1

    def add(self, row: int, column: int, error: str | None = None, count: int = 1) -> None:
        """Record a filled cell, or the last of `count` repeated ones."""
        self.n_cells += count
        if row > self.lowest[0]:
            self.lowest = (row, column)
        if column > self.rightmost[1]:
            self.rightmost = (row, column)
        if error:
            self.errors[row, column] = error


def binary_error(code: int) -> str:
    """Return the text of an error that a binary workbook holds as a code."""
    return BINARY_ERRORS.get(code, UNKNOWN_ERROR)


def address(row: int, column: int) -> str:
    """Return a cell's name in a spreadsheet: row 4 of column 1, counting from 0, is B5."""
    letters = ""
    remaining = column + 1
    while remaining:
        remaining, letter_index = divmod(remaining - 1, len(ascii_uppercase))
        letters = ascii_uppercase[letter_index] + letters
    return f"{letters}{row + 1}"


@cache
def column_index(letters: str) -> int:
    """Return the index of the column with these letters: A is 0, and AA is 26."""
    number = 0
    for letter in letters.upper():
        number = number * len(ascii_uppercase) + ord(letter) - ord("A") + 1
    return number - 1
