"""How gtorch tells a user that something is wrong."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

from gtorch import diagnostics


class GtorchError(ValueError):
    """A mistake in the input or the request. The message names the cause."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """As `diagnostics.collect_diagnostics`, for callers that still work with the text alone."""
    texts: list[str] = []
    token = diagnostics._COLLECTOR.set(lambda diagnostic: texts.extend({str(diagnostic)} - set(texts)))
    try:
        yield texts
    finally:
        diagnostics._COLLECTOR.reset(token)


def warn(message: str) -> None:
    """As `diagnostics.warn`, for callers that give no code yet."""
    diagnostics.warn(diagnostics.UNCODED, message)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a terminal shows them rather than obeys them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def first_line(error: BaseException) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> GtorchError:
    """The error for a name that is not one of `known`, with the nearest match."""
    by_fold = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), list(by_fold), n=1)
    hint = f"Did you mean {by_fold[near[0]]!r}?" if near else f"There are: {listed(by_fold.values(), 15) or 'none'}."
    return GtorchError(f"There is no {kind} {str(name)!r}{where}. {hint}")


def require_one_of(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse an option that is not among those on offer."""
    options = list(known)
    if name not in options:
        raise unknown(kind, name, options)


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise GtorchError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def require_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise GtorchError(f"level must lie between 0 and 1 (0.95, not 95); got {level!r}.")
    return float(level)
