"""A user's table: finding its columns, and saying where in it a problem lies."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, listed, unknown
from gtorch.names import match

# Keys of DataFrame.attrs under which read_table notes the file: as the user named it, and in full.
SOURCE = "gtorch_source"
SOURCE_PATH = "gtorch_source_path"
# And those under which it notes how dates are written, and the sheets that it did not read.
DATE_ORDER = "gtorch_date_order"
OTHER_SHEETS = "gtorch_other_sheets"


@dataclass(frozen=True)
class Table:
    """A data frame, and what to call it in a message."""

    frame: pd.DataFrame
    title: str

    @classmethod
    def of(cls, frame: Any, title: str = "the table") -> "Table":
        if isinstance(frame, dict):
            frame = pd.DataFrame(frame)
        if not isinstance(frame, pd.DataFrame):
            raise GtorchError(
                f"Expected a pandas DataFrame for {title}, not {type(frame).__name__}. "
                "gtorch.read_table makes one from a file."
            )
        title = frame.attrs.get(SOURCE, title)
        if len(frame) == 0:
            raise GtorchError(f"There are no rows in {title}.")
        if frame.columns.inferred_type == "string" and frame.columns.is_unique:
            return cls(frame.copy(deep=False), title)
        names = frame.columns.map(str)
        if names.has_duplicates:
            raise GtorchError(f"More than one column of {title} is named {listed(names[names.duplicated()].unique())}.")
        return cls(frame.set_axis(names, axis="columns"), title)

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def dtypes(self) -> dict[str, Any]:
        return dict(zip(self.frame.columns.tolist(), self.frame.dtypes.tolist(), strict=True))

    @cached_property
    def _numbers(self) -> dict[str, Any]:
        """A wide table's plain numbers are fetched in one go: pandas takes far longer to hand out each column."""
        names = [name for name, dtype in self.dtypes.items() if dtype == np.float64]
        if len(names) < len(self) / 100:
            return {}
        frame = self.frame if len(names) == len(self.dtypes) else self.frame[names]
        return dict(zip(names, np.ascontiguousarray(frame.to_numpy().T), strict=True))

    def plain_numbers(self, name: Hashable) -> Floats | None:
        """The column, if NumPy holds it as numbers."""
        name = self.name(name)
        if name not in self._numbers:
            dtype = self.dtypes[name]
            if not isinstance(dtype, np.dtype) or dtype.kind not in "fiub":
                return None
            self._numbers[name] = self.frame[name].to_numpy(np.float64)
        return self._numbers[name]

    @property
    def other_sheets(self) -> list[str]:
        return self.frame.attrs.get(OTHER_SHEETS, [])

    def find(self, name: Hashable) -> str | None:
        """The table's own spelling of a column's name, if it has that column."""
        if str(name) in self.dtypes:
            return str(name)
        found = match(str(name), self.frame.columns)
        if len(found) > 1:
            raise GtorchError(f"In {self.title}, {name!r} could be any of the columns {listed(found)}.")
        return found[0] if found else None

    def name(self, name: Hashable) -> str:
        """As `find`, for a column that must be there."""
        found = self.find(name)
        if found is None:
            error, others = unknown("column", name, self.frame.columns, f" in {self.title}"), self.other_sheets
            raise (
                GtorchError(f"{error} It may be on the sheet {listed(others)}: give sheet= (--sheet).")
                if others
                else error
            )
        return found

    def __getitem__(self, name: Hashable) -> pd.Series:
        return self.frame[self.name(name)]

    def row(self, position: int) -> str:
        return f"row {self.frame.index[position]}"

    def error(self, position: int, column: Hashable, problem: str) -> GtorchError:
        return GtorchError(f"In {self.title}, {self.row(position)}, column {self.name(column)!r}: {problem}")

    def without(self, *columns: Hashable | None) -> "Table":
        used = [self.name(column) for column in columns if column is not None]
        return Table(self.frame.drop(columns=used), self.title) if used else self

    def take(self, positions: Any) -> "Table":
        return Table(self.frame.iloc[positions], self.title)
