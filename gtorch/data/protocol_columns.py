"""The columns of the individuals' table that a protocol reads, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.parsing import covariates
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table
from gtorch.names import normalise_name

Declared: TypeAlias = dict[str, list[str] | None]  # each column's levels, where the protocol lists them
Key: TypeAlias = tuple[str, str | None]  # a column, and one of its levels if it holds labels

# Each level costs a number for every individual and every test.
MAX_LEVELS = 50


def _no_values() -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True)
class ProtocolColumns:
    """The columns that a protocol reads. `values` is `(key, row)`, with a 0/1 indicator for each level of a factor."""

    keys: tuple[Key, ...] = ()
    values: Floats = field(default_factory=_no_values)

    @classmethod
    def of(cls, table: Table, columns: Declared) -> "ProtocolColumns":
        """Read the declared columns, none of which may have a blank."""
        values: dict[Key, Floats] = {}
        for name, levels in columns.items():
            if not table.find(name):
                raise GtorchError(
                    f"The protocol reads the column {name!r}, but {table.title} has only "
                    f"{listed(table.dtypes, 15) or 'ids and results'}."
                )
            column = covariates.read(table, name) if levels is None else covariates.factor(table, name)
            is_blank = pd.isna(column)
            if is_blank.any():
                raise table.error(int(np.argmax(is_blank)), name, "the protocol needs a value, and it is blank.")
            if isinstance(column, pd.Categorical):
                values.update(_indicators(table, name, column, levels))
            else:
                values[name, None] = column
        if not values:
            return cls()
        return cls(tuple(values), np.array(list(values.values())))

    def take(self, people: Flags | Integers) -> "ProtocolColumns":
        return ProtocolColumns(self.keys, self.values[:, people]) if self.keys else self

    def means(self, test: Integers, person: Integers) -> Floats:
        """Return `(key, test)`: the mean over each test's members. `test` and `person` are by link."""
        if not len(self.values):
            return np.empty((0, test.max(initial=-1) + 1))
        size = np.bincount(test)
        return np.array([np.bincount(test, trait[person]) / size for trait in self.values])


def _indicators(table: Table, name: str, column: pd.Categorical, levels: list[str] | None) -> dict[Key, Floats]:
    """Return a 0/1 column for each level. A declared level need not occur, but no other may."""
    if levels is None:
        levels = list(column.categories)
    if len(levels) > MAX_LEVELS:
        raise GtorchError(f"A protocol can read up to {MAX_LEVELS} levels of a column; {name!r} has {len(levels):,}.")
    code_in_column = {normalise_name(level): code for code, level in enumerate(column.categories)}
    level_codes = {level: code_in_column.get(normalise_name(level), -1) for level in levels}
    is_declared = np.isin(column.codes, list(level_codes.values()))
    if not is_declared.all():
        row = int(np.argmin(is_declared))
        raise table.error(row, name, f"{column[row]!r} is not one of the protocol's levels: {listed(levels)}.")
    return {(name, level): (column.codes == code).astype(np.float64) for level, code in level_codes.items()}


def position_of(keys: Sequence[Key], name: str, level: object) -> int:
    """Return the index among `keys` of a column, or of one of its levels."""
    index_of_level: dict[str | None, int] = {}
    for index, (column, column_level) in enumerate(keys):
        if column == name:
            index_of_level[None if column_level is None else normalise_name(column_level)] = index
    if not index_of_level:
        raise GtorchError(f"To read the column {name!r}, a protocol must list it: columns = ({name!r},).")
    wanted = None if level is None else normalise_name(str(level))
    if wanted in index_of_level:
        return index_of_level[wanted]
    if None in index_of_level:
        raise GtorchError(
            f"The column {name!r} holds numbers. Read it without a level, or list its levels: "
            f"columns = {{{name!r}: ({level!r}, ...)}}."
        )
    levels = listed(keys[index][1] for index in index_of_level.values())
    raise GtorchError(f"The column {name!r} holds labels. Name one of them after the column: {levels}; not {level!r}.")


def read_protocol_column(table: Table, columns: Declared, name: str, level: object) -> Floats:
    """Return one column by row, whether or not it is among the protocol's `columns`."""
    protocol_columns = ProtocolColumns.of(table, {name: columns.get(name)})
    return protocol_columns.values[position_of(protocol_columns.keys, name, level)]
