"""Numbers, intervals and p-values as text."""

import math

import numpy as np
import xarray as xr

MISSING = "–"

# Outside this range, plain notation is mostly zeros, so a number is written with an exponent.
SMALLEST_PLAIN = 1e-4
LARGEST_PLAIN = 1e5

# An interval gets enough significant digits to tell its limits apart, but few enough to fit a column.
MIN_DIGITS = 3
MAX_DIGITS = 7

SMALLEST_P_VALUE = 0.001

# The variables in which a dataset holds an estimate and its confidence limits.
ESTIMATE = ("estimate", "lower", "upper")
ODDS_RATIO = ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper")


def number(value: float, digits: int = MIN_DIGITS) -> str:
    """Return a number to so many significant digits, or to the nearest whole number if that shows more."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0 or 10 ** (digits - 1) <= abs(value) < LARGEST_PLAIN:
        return f"{value:.0f}"
    if SMALLEST_PLAIN <= abs(value) < LARGEST_PLAIN:
        return f"{value:#.{digits}g}".rstrip(".")
    return f"{value:.1e}"


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """Return "estimate (lower to upper)", with more digits if the interval is narrow."""
    if math.isnan(estimate) and math.isnan(lower) and math.isnan(upper):
        return MISSING
    digits = _digits_for_interval(estimate, lower, upper)
    return f"{number(estimate, digits)} ({number(lower, digits)} to {number(upper, digits)})"


def _digits_for_interval(estimate: float, lower: float, upper: float) -> int:
    """Return the significant digits that the limits share, and two more."""
    if not (upper > lower and math.isfinite(estimate)):
        return MIN_DIGITS
    size_over_width = min(max(abs(estimate) / (upper - lower), 1.0), 10.0**MAX_DIGITS)
    shared_digits = math.ceil(math.log10(size_over_width))
    return min(max(shared_digits + 2, MIN_DIGITS), MAX_DIGITS)


def interval_column(result: xr.Dataset, variables: tuple[str, str, str] = ESTIMATE, scale: float = 1) -> list[str]:
    """Return `with_interval` for each cell of a dataset. `variables` name the estimate and its two limits."""
    estimates, lowers, uppers = (scale * np.ravel(result[name].values) for name in variables)
    return list(map(with_interval, estimates, lowers, uppers))


def p_value_text(p_value: float) -> str:
    """Return a p-value to three decimals."""
    if math.isnan(p_value):
        return MISSING
    return f"<{SMALLEST_P_VALUE}" if p_value < SMALLEST_P_VALUE else f"{p_value:.3f}"


def level_text(result: xr.Dataset) -> str:
    """Return a result's confidence level, such as "95%"."""
    return f"{100 * result.attrs['level']:g}%"
