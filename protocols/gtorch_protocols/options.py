"""Checks on the protocols' options. Each returns the value as a plain Python number or boolean."""

import math
from numbers import Real
from typing import Any

from gtorch import GtorchError


def whole(name: str, value: Any, least: int = 1) -> int:
    """Require a whole number from `least` up. A float such as 4.0 will do."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer() or value < least:
        raise GtorchError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(float(value))


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """Require a number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        raise GtorchError(f"{name} must be a number between {above:g} and {below:g}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Require true or false. 1 and 0 will do."""
    if value not in (True, False):
        raise GtorchError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
