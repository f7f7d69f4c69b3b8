"""What is kept of a user's tables so that `reading.describe` can say how they were read.

Nothing is counted while a table is read. These hold arrays that the reading made anyway.
"""

from dataclasses import dataclass

import pandas as pd

from gtorch.arraytypes import Floats, Integers
from gtorch.data.conditions import Condition
from gtorch.data.parsing.results import Coding


@dataclass(frozen=True)
class TableShape:
    """A table's `role`, such as "the table of tests", its `title` in messages, and its size."""

    role: str
    title: str
    n_rows: int
    columns: tuple[str, ...]


@dataclass(frozen=True)
class ResultColumn:
    """A column of results, and what was made of it.

    Attributes
    ----------
    cells, test_of_row
        `(row,)`: the column as the user wrote it, and the test that each row belongs to.
    row_result, row_gap
        `(row,)`: what each cell means, as `Coding.read` gives it.
    result
        `(test,)`: NaN where a test has none.
    optional
        Whether a blank means that the test was never planned, as with retests.
    """

    name: str
    cells: pd.Series
    test_of_row: Integers
    row_result: Floats
    row_gap: Integers
    result: Floats
    optional: bool


@dataclass(frozen=True)
class Provenance:
    """The tables that a sample came from, and the user's options. `infections` are all those that were read."""

    tables: tuple[TableShape, ...]
    results: tuple[ResultColumn, ...]
    coding: Coding
    conditions: tuple[Condition, ...]
    infections: tuple[str, ...]
