"""The functions that a formula may call, and the checks on their arguments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
from gtorch.io.text import clean_cells
from gtorch.names import match

NUMPY_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
# The splines and polynomials, which give several columns.
BASES = ("bs", "cr", "cc", "poly")
# The splines whose columns sum to 1, and so repeat the intercept, unless they are constrained. formulaic sees to that
# itself only for `bs`.
CUBIC_SPLINES = ("cr", "cc")
# The functions that learn something from the data, such as knots or a mean, and must reuse it for new individuals.
STATEFUL_FUNCTIONS = (*BASES, "center", "scale", "standardize")
CONTRASTS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("treatment", "sum", "helmert", "diff", "poly")},
}
# A spline's saved knots include its boundaries, repeated up to degree + 1 times. So that a basis within the limits
# is not refused when it is reused, twice the degree and this many more are not counted.
BOUNDARY_KNOT_ALLOWANCE = 8


@dataclass(frozen=True)
class DataContext:
    """What a function needs to know about the table, beyond its arguments."""

    n_rows: int
    row_of_individual: Callable[[], Integers] | None  # None if each row is one individual
    origins: Mapping[str, int]  # day 0 of each column of dates, in days since 1970


def _as_factor(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """formulaic's `C`, within the limit on levels, and with levels matched as a user would write them."""
    is_categorical = isinstance(data.dtype, pd.CategoricalDtype)
    levels_present = list(data.cat.categories) if is_categorical else sorted(pd.unique(data))
    if max(len(levels_present), len(levels or ())) > limits.MAX_LEVELS:
        raise GtorchError(f"a factor may have {limits.MAX_LEVELS:,} levels at most")
    if is_categorical:
        if levels:
            levels = [_spelling_in_data(level, levels_present) for level in levels]
        if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not UNSET:
            contrasts = TreatmentContrasts(_reference_level(contrasts.base, levels or levels_present))
    return TRANSFORMS["C"](data, contrasts, levels=levels, spans_intercept=spans_intercept)


def _spelling_in_data(level: Any, levels_present: list[str]) -> str:
    """Return a level as the data spell it, or just as text if they do not have it."""
    matches = match(level, levels_present)
    return matches[0] if matches else str(level)


def _reference_level(value: Any, levels: list[str]) -> str:
    """Return the level that a user means. Levels are text, but the 1 of a 0/1 column may be written 1, 1.0 or True."""
    spellings = [value, *clean_cells(pd.Series([value], dtype=object))]
    if value in (0, 1):
        spellings.append(bool(value))
    for spelling in spellings:
        matches = match(spelling, levels)
        if matches:
            return matches[0]
    raise unknown("level", value, levels)


# Everything that a formula may call. The parts of a date have no function here, since they need the context.
FUNCTIONS: dict[str, Any] = {
    **dict.fromkeys(dates.PARTS),
    "C": _as_factor,
    **{name: TRANSFORMS[name] for name in ("I", *STATEFUL_FUNCTIONS)},
    **{prefix + name: getattr(np, name) for name in NUMPY_FUNCTIONS for prefix in ("", "np.")},
    **CONTRASTS,
}


@dataclass(frozen=True)
class Call:
    """A call of one of `FUNCTIONS`, whose arguments have been evaluated."""

    name: str
    arguments: list[Any]
    keywords: dict[str, Any]

    @property
    def is_stateful(self) -> bool:
        return self.name in STATEFUL_FUNCTIONS

    def evaluate(self, context: DataContext) -> Any:
        """Call a function that learns nothing from the data."""
        if self.name in dates.PARTS:
            return self._part_of_date(context)
        function = FUNCTIONS[self.name]
        # NumPy would take one more argument for an array to write over.
        if isinstance(function, np.ufunc) and (self.keywords or len(self.arguments) != function.nin):
            expected = "one argument" if function.nin == 1 else "two arguments"
            raise GtorchError(f"{self.name} takes {expected}")
        return function(*self.arguments, **self.keywords)

    def evaluate_with_state(self, context: DataContext, state: dict[str, Any]) -> Any:
        """Call a stateful function. It fills `state` if that is empty, and otherwise reuses it."""
        function = FUNCTIONS[self.name]
        row_of_individual = None
        if not state and context.row_of_individual is not None:
            row_of_individual = context.row_of_individual()
        if self.name in BASES:
            n_rows = context.n_rows if row_of_individual is None else len(row_of_individual)
            self._require_small_basis(state, n_rows)
        # A saved state holds its own constraints, or says that there were none.
        call = self._centred() if not state and self._repeats_intercept() else self
        if row_of_individual is not None:
            # Means and knots are those of the individuals, however few rows stand for them.
            by_individual = np.asarray(call.arguments[0])[row_of_individual]
            function(by_individual, *call.arguments[1:], **call.keywords, _state=state)
        return function(*call.arguments, **call.keywords, _state=state)

    def _arguments_by_name(self) -> dict[str, Any]:
        return dict(inspect.signature(FUNCTIONS[self.name]).bind(*self.arguments, **self.keywords).arguments)

    def _repeats_intercept(self) -> bool:
        """Whether this is a cubic spline whose columns sum to 1 in every row."""
        if self.name not in CUBIC_SPLINES:
            return False
        arguments = self._arguments_by_name()
        if arguments.get("constraints") is not None:
            return False
        if arguments.get("extrapolation") != "zero":
            return True
        # Rows beyond the bounds are set to 0, and if there are any the sum is not constant.
        basis = FUNCTIONS[self.name](*self.arguments, **self.keywords, _state={})
        return bool(np.allclose(sum(basis.values()), 1))

    def _centred(self) -> "Call":
        """Return this cubic spline with the constraint that its mean over the individuals is 0."""
        keywords = self._arguments_by_name() | {"constraints": "center"}
        covariate = keywords.pop("x")
        return replace(self, arguments=[covariate], keywords=keywords)

    def _part_of_date(self, context: DataContext) -> pd.Series:
        days = self.arguments[0] if len(self.arguments) == 1 and not self.keywords else None
        if not isinstance(days, pd.Series) or days.name not in context.origins:
            raise GtorchError(f"{self.name} takes a column of dates")
        days_since_1970 = days.to_numpy() + context.origins[days.name]
        return pd.Series(dates.part_of(days_since_1970, self.name).astype(np.int64))

    def _require_small_basis(self, state: dict[str, Any], n_rows: int) -> None:
        """Refuse a spline or a polynomial that is over the limits, before it is computed."""
        arguments = self._arguments_by_name()
        degree = _number_or_zero(arguments.get("degree"))
        df = _number_or_zero(arguments.get("df"))
        n_saved_knots = np.size(state.get("knots", ())) - 2 * degree - BOUNDARY_KNOT_ALLOWANCE
        n_knots = max(np.size(arguments.get("knots", ())), n_saved_knots)
        if max(df, n_knots) > limits.MAX_LEVELS or degree > limits.MAX_DEGREE:
            raise GtorchError(
                f"the limits for {self.name} are {limits.MAX_LEVELS:,} columns and a degree of {limits.MAX_DEGREE}"
            )
        limits.require_room(n_rows, int(max(df, n_knots + degree)))


def _number_or_zero(argument: Any) -> float:
    return float(argument) if isinstance(argument, Real) else 0.0
