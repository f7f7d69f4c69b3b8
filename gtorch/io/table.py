"""A user's table: taking it in, finding its columns, and saying where in it a problem lies."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, first_line, listed, unknown
from gtorch.io import headings
from gtorch.names import match

# The keys of `DataFrame.attrs` under which `read_table` records what it knows of the file.
SOURCE = "gtorch_source"  # its name, as the user gave it
SOURCE_PATH = "gtorch_source_path"  # its full path
DATE_ORDER = "gtorch_date_order"  # the order of day, month and year, if the user gave one
OTHER_SHEETS = "gtorch_other_sheets"  # the sheets that were not read
TWO_WAY_CELLS = "gtorch_two_way_cells"  # by column, any cells such as 1.922 that may be thousands

# With at most this many rows for each column of floats, one copy of them all is cheaper than fetching each.
WIDE_TABLE_ROWS_PER_COLUMN = 100


def is_table(candidate: Any) -> bool:
    """Tell whether an object is a pandas, Polars or Arrow table. A lazy one is not computed."""
    if isinstance(candidate, pd.DataFrame):
        return True
    if candidate is None or isinstance(candidate, str | dict | list | tuple | int | float | np.ndarray | pd.Series):
        return False
    from gtorch.io import arrow_tables  # it imports narwhals, which users of pandas do without

    return arrow_tables.is_convertible(candidate)


def as_pandas(table: Any, title: str = "the table") -> pd.DataFrame:
    """Return a pandas, Polars or Arrow table (eager or lazy), or a dict of columns, as a pandas data frame.

    A pandas data frame is returned as it is. Integers and booleans with nulls get pandas' nullable types, so that
    no digit of a long id is lost. `title` names the table in an error.
    """
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, dict):
        return pd.DataFrame(table)
    if not is_table(table):
        raise GtorchError(
            f"Expected a pandas DataFrame, or a Polars or Arrow table, for {title}, not {type(table).__name__}. "
            "gtorch.read_table makes one from a file."
        )
    from gtorch.io import arrow_tables

    try:
        return arrow_tables.to_pandas(table)
    except MemoryError:
        raise
    except Exception as error:  # a lazy query fails only now, with an error of its library's
        raise GtorchError(f"Cannot read {title}: {first_line(error).rstrip('.')}.") from error


@dataclass(frozen=True)
class Table:
    """A data frame whose columns have distinct names, and the `title` by which a message refers to it.

    Columns are looked up as a user would name them: letter case and stray spaces do not matter.
    """

    frame: pd.DataFrame
    title: str

    @classmethod
    def of(cls, frame: Any, title: str = "the table") -> "Table":
        """Take in anything that `as_pandas` does. A frame from `read_table` is titled by its file instead."""
        frame = as_pandas(frame, title)
        title = frame.attrs.get(SOURCE, title)
        if len(frame) == 0:
            raise GtorchError(f"There are no rows in {title}.")
        if frame.columns.inferred_type == "string" and frame.columns.is_unique:
            return cls(frame.copy(deep=False), title)
        frame = frame.set_axis(frame.columns.map(str), axis="columns")
        return cls(headings.with_distinct_names(frame, range(1, frame.shape[1] + 1)), title)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: Hashable) -> pd.Series:
        return self.frame[self.name(name)]

    @cached_property
    def dtypes(self) -> dict[str, Any]:
        """Each column's dtype, by the column's name."""
        return dict(zip(self.frame.columns.tolist(), self.frame.dtypes.tolist(), strict=True))

    @property
    def other_sheets(self) -> list[str]:
        """The sheets of the same workbook that were not read."""
        return self.frame.attrs.get(OTHER_SHEETS, [])

    @cached_property
    def _float_columns(self) -> dict[str, Floats]:
        """The columns fetched so far as floats. A wide table's are fetched at once: pandas is slow to hand out each."""
        names = [name for name, dtype in self.dtypes.items() if dtype == np.float64]
        if len(names) < len(self) / WIDE_TABLE_ROWS_PER_COLUMN:
            return {}
        float_frame = self.with_only(names).frame
        by_column = np.ascontiguousarray(float_frame.to_numpy().T)
        return dict(zip(names, by_column, strict=True))

    def plain_numbers(self, name: Hashable) -> Floats | None:
        """Return a column as floats if NumPy holds it as numbers or booleans, and otherwise None."""
        name = self.name(name)
        if name not in self._float_columns:
            dtype = self.dtypes[name]
            if not isinstance(dtype, np.dtype) or dtype.kind not in "fiub":
                return None
            self._float_columns[name] = self.frame[name].to_numpy(np.float64)
        return self._float_columns[name]

    def find(self, name: Hashable) -> str | None:
        """Return the table's spelling of a column's name, or None if it has no such column.

        A heading that the table repeats, over different values, is refused.
        """
        if str(name) in self.dtypes:
            return str(name)
        matches = match(str(name), self.frame.columns)
        if len(matches) > 1:
            raise GtorchError(f"In {self.title}, {name!r} could be any of the columns {listed(matches)}.")
        if matches:
            return matches[0]
        headings.refuse_repeated(str(name), self.dtypes, self.title)
        return None

    def name(self, name: Hashable) -> str:
        """Return the table's spelling of the name of a column that must be there."""
        spelling = self.find(name)
        if spelling is not None:
            return spelling
        error = unknown("column", name, self.frame.columns, f" in {self.title}")
        if self.other_sheets:
            raise GtorchError(f"{error} It may be on the sheet {listed(self.other_sheets)}: give sheet= (--sheet).")
        raise error

    def row(self, position: int) -> str:
        """Name a row for a message by its index, which `read_table` sets to the row's number in the file."""
        return f"row {self.frame.index[position]}"

    def error(self, position: int, column: Hashable, problem: str) -> GtorchError:
        """Return the error for a problem in one cell."""
        return GtorchError(f"In {self.title}, {self.row(position)}, column {self.name(column)!r}: {problem}")

    def without(self, *columns: Hashable | None) -> "Table":
        """Return the table without these columns. None is passed over."""
        dropped = {self.name(column) for column in columns if column is not None}
        return self.with_only([name for name in self.dtypes if name not in dropped])

    def with_only(self, names: list[str]) -> "Table":
        """Return the table of these columns, which are spelt as it spells them."""
        if names == list(self.dtypes):
            return self
        # pandas is slow to look columns up by name, and to list their types.
        position = {name: position for position, name in enumerate(self.dtypes)}
        table = Table(self.frame.take([position[name] for name in names], axis="columns"), self.title)
        vars(table)["dtypes"] = {name: self.dtypes[name] for name in names}
        fetched = vars(self).get("_float_columns", {})
        floats = [name for name in names if self.dtypes[name] == np.float64]
        if floats and all(name in fetched for name in floats):
            vars(table)["_float_columns"] = {name: fetched[name] for name in floats}
        return table

    def take(self, positions: Any) -> "Table":
        """Return the rows at these positions, or those that a mask selects."""
        return Table(self.frame.iloc[positions], self.title)
