"""The rows that belong to one test, and the one value that they share."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.descriptions import ById, ByRow, Describe, Nested, Renumbered
from gtorch.data.parsing import cells
from gtorch.io.table import Table


@dataclass(frozen=True)
class RowGroups:
    """A division of a table's rows into groups, such as pools. `codes` is by row, and `describe` names a group."""

    codes: Integers
    describe: Describe

    @classmethod
    def by(cls, table: Table, column: Hashable, kind: str) -> "RowGroups":
        """Return a group for each id in a column. `kind` is what a message calls one, such as "pool"."""
        codes, ids = cells.ids(table, column)
        return cls(codes, ById(kind, ids))

    @classmethod
    def rows(cls, table: Table, kind: str = "test") -> "RowGroups":
        """Return a group for each row."""
        return cls(np.arange(len(table)), ByRow(f"the {kind}", table))

    def __len__(self) -> int:
        return int(self.codes.max()) + 1

    def within(self, outer: "RowGroups") -> "RowGroups":
        """Return these groups, told apart between the outer ones: row 1 of plate A is not row 1 of plate B."""
        pair = outer.codes * len(self) + self.codes
        _, first_row, codes = np.unique(pair, return_index=True, return_inverse=True)
        describe_inner = Renumbered(self.describe, self.codes[first_row])
        describe_outer = Renumbered(outer.describe, outer.codes[first_row])
        return RowGroups(codes, Nested(describe_inner, describe_outer))


def shared_value(table: Table, column: Hashable, values: Floats, groups: RowGroups) -> Floats:
    """Return `(group,)`: the one value that a group's rows hold. It may be written on any of them; NaN if on none."""
    written_rows = np.flatnonzero(~np.isnan(values))
    first_row = np.full(len(groups), len(values))  # one past the end picks the NaN that is appended below
    np.minimum.at(first_row, groups.codes[written_rows], written_rows)
    shared = np.append(values, np.nan)[first_row]

    clashing_rows = written_rows[values[written_rows] != shared[groups.codes[written_rows]]]
    if len(clashing_rows):
        row = int(clashing_rows[0])
        group = int(groups.codes[row])
        here = str(table[column].iloc[row])
        there = str(table[column].iloc[first_row[group]])
        raise table.error(
            row,
            column,
            f"the rows of {groups.describe(group)} disagree: {here!r} here, {there!r} in "
            f"{table.row(first_row[group])}.",
        )
    return shared
