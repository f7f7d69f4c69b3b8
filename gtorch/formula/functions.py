"""The functions that a formula may call, and the checks on their arguments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

from gtorch.arraytypes import Integers
from gtorch.data import limits
from gtorch.data.parsing import dates
from gtorch.errors import GtorchError, unknown
from gtorch.io.text import tidy
from gtorch.names import match

MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
BASES = ("bs", "cr", "cc", "poly")
STATEFUL = (*BASES, "center", "scale", "standardize")
CONTRASTS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("treatment", "sum", "helmert", "diff", "poly")},
}


def level_named(value: Any, levels: Any) -> Any:
    """A factor's levels are text, but a user writes the 1 of a 0/1 column as a number."""
    spellings = [value, *tidy(pd.Series([value], dtype=object)), *([bool(value)] if value in (0, 1) else [])]
    found = [level for own in spellings for level in match(own, levels)]
    if not found:
        raise unknown("level", value, levels)
    return found[0]


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    present = sorted(pd.unique(data)) if not isinstance(data.dtype, pd.CategoricalDtype) else list(data.cat.categories)
    if max(len(present), len(levels or ())) > limits.MAX_LEVELS:
        raise GtorchError(f"a factor may have {limits.MAX_LEVELS:,} levels at most")
    if isinstance(data.dtype, pd.CategoricalDtype):
        levels = levels and [next(iter(match(own, present)), str(own)) for own in levels]
        if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET:
            contrasts = TreatmentContrasts(level_named(contrasts.base, levels or present))
    return TRANSFORMS["C"](data, contrasts, levels=levels, spans_intercept=spans_intercept)


@dataclass(frozen=True)
class Rows:
    """How many rows there are; the row of each person, if a row may be several; and where each date counts from."""

    count: int
    of_person: Callable[[], Integers] | None
    origins: Mapping[str, int]


FUNCTIONS: dict[str, Any] = {
    **dict.fromkeys(dates.PARTS),
    "C": _factor,
    **{name: TRANSFORMS[name] for name in ("I", *STATEFUL)},
    **{prefix + name: getattr(np, name) for name in MATHEMATICS for prefix in ("", "np.")},
    **CONTRASTS,
}


@dataclass(frozen=True)
class Call:
    name: str
    arguments: list[Any]
    options: dict[str, Any]

    def make(self, state: Callable[[], Any], rows: Rows) -> Any:
        if self.name in dates.PARTS:
            return self._part_of_date(rows)
        function = FUNCTIONS[self.name]
        # NumPy would take one more argument for an array to write over.
        if isinstance(function, np.ufunc) and (self.options or len(self.arguments) != function.nin):
            raise GtorchError(f"{self.name} takes {('one argument', 'two arguments')[function.nin - 1]}")
        if self.name not in STATEFUL:
            return function(*self.arguments, **self.options)
        kept = state()
        # Means and knots are those of the people, however few rows stand for them.
        people = None if kept or rows.of_person is None else rows.of_person()
        if self.name in BASES:
            self._require_small(function, kept, rows.count if people is None else len(people))
        if people is not None:
            function(np.asarray(self.arguments[0])[people], *self.arguments[1:], **self.options, _state=kept)
        return function(*self.arguments, **self.options, _state=kept)

    def _part_of_date(self, rows: Rows) -> pd.Series:
        days = self.arguments[0] if len(self.arguments) == 1 and not self.options else None
        if not isinstance(days, pd.Series) or days.name not in rows.origins:
            raise GtorchError(f"{self.name} takes a column of dates")
        return pd.Series(dates.part_of(days.to_numpy() + rows.origins[days.name], self.name).astype(np.int64))

    def _require_small(self, function: Any, state: Any, n_rows: int) -> None:
        given = inspect.signature(function).bind(*self.arguments, **self.options).arguments
        degree, df = (float(own) if isinstance(own := given.get(name), Real) else 0 for name in ("degree", "df"))
        knots = max(np.size(given.get("knots", ())), np.size(state.get("knots", ())) - 2 * degree - 8)
        if max(df, knots) > limits.MAX_LEVELS or degree > limits.MAX_DEGREE:
            raise GtorchError(
                f"the limits for {self.name} are {limits.MAX_LEVELS:,} columns and a degree of {limits.MAX_DEGREE}"
            )
        limits.require_room(n_rows, int(max(df, knots + degree)))
