"""The people's columns that a protocol reads, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.parsing import covariates
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table
from gtorch.names import fold

Declared: TypeAlias = dict[str, list[str] | None]  # each column's levels, where the protocol lists them
Key: TypeAlias = tuple[str, str | None]  # a column, and one of its levels if it holds labels
MAX_LEVELS = 50


@dataclass(frozen=True)
class Traits:
    """`values` is `(key, row of people)`. A level's row is 1 for those who have it, and 0 for the rest."""

    keys: tuple[Key, ...] = ()
    values: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, table: Table, columns: Declared) -> "Traits":
        found: dict[Key, Floats] = {}
        for name, levels in columns.items():
            if not table.find(name):
                raise GtorchError(
                    f"The protocol reads the column {name!r}, but {table.title} has only "
                    f"{listed(table.dtypes, 15) or 'ids and results'}."
                )
            column = covariates.read(table, name) if levels is None else covariates.factor(table, name)
            if (blank := pd.isna(column)).any():
                raise table.error(int(np.argmax(blank)), name, "the protocol needs a value, and it is blank.")
            found |= (
                _by_level(table, name, column, levels) if isinstance(column, pd.Categorical) else {(name, None): column}
            )
        return cls(tuple(found), np.array(list(found.values()))) if found else cls()

    def take(self, people: Flags | Integers) -> "Traits":
        return Traits(self.keys, self.values[:, people]) if self.keys else self

    def means(self, test: Integers, person: Integers) -> Floats:
        """`(key, test)`, from the links of tests and people."""
        sums = [np.bincount(test, own[person]) / np.bincount(test) for own in self.values]
        return np.array(sums) if sums else np.empty((0, test.max(initial=-1) + 1))


def _by_level(table: Table, name: str, column: pd.Categorical, levels: list[str] | None) -> dict[Key, Floats]:
    codes = {fold(level): code for code, level in enumerate(column.categories)}
    levels = list(column.categories) if levels is None else levels
    if len(levels) > MAX_LEVELS:
        raise GtorchError(f"A protocol can read up to {MAX_LEVELS} levels of a column; {name!r} has {len(levels):,}.")
    known = np.isin(column.codes, [codes.get(fold(level), -1) for level in levels])
    if not known.all():
        row = int(np.argmin(known))
        raise table.error(row, name, f"{column[row]!r} is not one of the protocol's levels: {listed(levels)}.")
    return {(name, level): (column.codes == codes.get(fold(level), -1)).astype(np.float64) for level in levels}


def place_of(keys: Sequence[Key], name: str, level: object) -> int:
    """Where a column, or one level of it, is among the keys."""
    own = {key[1] and fold(key[1]): place for place, key in enumerate(keys) if key[0] == name}
    if not own:
        raise GtorchError(f"To read the column {name!r}, a protocol must list it: columns = ({name!r},).")
    if (wanted := None if level is None else fold(str(level))) in own:
        return own[wanted]
    if None in own:
        raise GtorchError(
            f"The column {name!r} holds numbers. Read it without a level, or list its levels: "
            f"columns = {{{name!r}: ({level!r}, ...)}}."
        )
    levels = listed(keys[place][1] for place in own.values())
    raise GtorchError(f"The column {name!r} holds labels. Name one of them after the column: {levels}; not {level!r}.")


def read_trait(table: Table, columns: Declared, name: str, level: object) -> Floats:
    """One column by row, whether or not it is among the protocol's `columns`."""
    traits = Traits.of(table, {name: columns.get(name)})
    return traits.values[place_of(traits.keys, name, level)]
