"""How a message names a test, as its user would: "pool 'A7'", or "the test in row 12".

A description is a function from a test's number to its name. Names are made only when a message needs one. These are
classes rather than closures so that data can be pickled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.io.table import Table

Describe: TypeAlias = Callable[[int], str]


def by_number(test: int) -> str:
    """Name a test that came from no table, such as a simulated one: "test 1", "test 2" and so on."""
    return f"test {test + 1}"


@dataclass(frozen=True)
class ByText:
    """The same words for every test, such as "a pool"."""

    text: str

    def __call__(self, test: int) -> str:
        return self.text


@dataclass(frozen=True)
class ById:
    """A kind and the user's id, as in "pool 'A7'"."""

    kind: str
    ids: pd.Index

    def __call__(self, test: int) -> str:
        return f"{self.kind} {str(self.ids[test])!r}"


class ByRow:
    """A subject and its row of a table, as in "the pool in row 12"."""

    def __init__(self, subject: str, table: Table) -> None:
        self.subject = subject
        self.rows = Table(table.frame.iloc[:, :0], table.title)  # only the rows' labels are needed

    def __call__(self, test: int) -> str:
        return f"{self.subject} in {self.rows.row(test)}"


@dataclass(frozen=True)
class Renumbered:
    """The names that tests had before they were renumbered. `old_number` is by test."""

    describe: Describe
    old_number: Integers

    def __call__(self, test: int) -> str:
        return self.describe(int(self.old_number[test]))


@dataclass(frozen=True)
class Concatenated:
    """The names of several sets of tests laid end to end. `starts` has the number of each set's first test."""

    parts: Sequence[Describe]
    starts: Integers

    def __call__(self, test: int) -> str:
        part = int(np.searchsorted(self.starts, test, side="right")) - 1
        return self.parts[part](test - int(self.starts[part]))


@dataclass(frozen=True)
class Nested:
    """A part and its whole, as in "row '2' of array 'B'"."""

    inner: Describe
    outer: Describe

    def __call__(self, test: int) -> str:
        return f"{self.inner(test)} of {self.outer(test)}"


@dataclass(frozen=True)
class ForInfection:
    """A test and the infection that its result is for, as in "pool 'A7' for 'dengue'"."""

    describe: Describe
    infection: str

    def __call__(self, test: int) -> str:
        return f"{self.describe(test)} for {self.infection!r}"


def by_half(half: int) -> str:
    """Name half 0 or half 1 of a pool."""
    return ("the first half", "the second half")[half]
