"""Rows that belong to one test, and the one value that they share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.descriptions import ById, ByRow, Nested, Renumbered
from gtorch.data.parsing import cells
from gtorch.io.table import Table


@dataclass(frozen=True)
class Groups:
    """Each row's group, and each group's name in a message."""

    codes: Integers
    describe: Callable[[int], str]

    @classmethod
    def by(cls, table: Table, column: Hashable, kind: str) -> "Groups":
        codes, names = cells.ids(table, column)
        return cls(codes, ById(kind, names))

    @classmethod
    def rows(cls, table: Table, kind: str = "test") -> "Groups":
        return cls(np.arange(len(table)), ByRow(f"the {kind}", table))

    def within(self, outer: "Groups") -> "Groups":
        """These groups, told apart between the outer ones: row 1 of plate A is not row 1 of plate B."""
        keys = outer.codes * (self.codes.max() + 1) + self.codes
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return Groups(
            codes,
            Nested(Renumbered(self.describe, self.codes[first]), Renumbered(outer.describe, outer.codes[first])),
        )


def shared_value(table: Table, column: Hashable, values: Floats, groups: Groups) -> Floats:
    """The one value that each group's rows hold. It may be written on any of them; NaN if on none."""
    written = np.flatnonzero(~np.isnan(values))
    first = np.full(groups.codes.max() + 1, len(values))
    np.minimum.at(first, groups.codes[written], written)
    shared = np.append(values, np.nan)[first]
    clash = written[values[written] != shared[groups.codes[written]]]
    if len(clash):
        row, group = int(clash[0]), int(groups.codes[clash[0]])
        here, there = (str(table[column].iloc[position]) for position in (row, first[group]))
        raise table.error(
            row,
            column,
            f"the rows of {groups.describe(group)} disagree: {here!r} here, {there!r} in {table.row(first[group])}.",
        )
    return shared
