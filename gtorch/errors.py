"""The error by which gtorch refuses bad input, and helpers that word it. `diagnostics.py` has the warnings."""

import difflib
import shlex
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real

_IS_WATCHING_MEMORY: ContextVar[bool] = ContextVar("is_watching_memory", default=False)


class GtorchError(ValueError):
    """A mistake in the input or the request. The message names the cause. It is a `ValueError`.

    Examples
    --------
    >>> try:
    ...     gtorch.get_protocol("dorfmann")
    ... except gtorch.GtorchError as error:
    ...     print(error)
    There is no protocol 'dorfmann' installed. Did you mean 'dorfman'?
    """


def is_out_of_device_memory(error: BaseException) -> bool:
    """Return whether this is torch's `OutOfMemoryError`. It is no fault of the data, so nothing may pass over it."""
    torch = sys.modules.get("torch")  # this module must not import it
    return torch is not None and isinstance(error, torch.OutOfMemoryError)


@contextmanager
def device_memory_errors() -> Iterator[None]:
    """Turn torch's `OutOfMemoryError` into a `GtorchError` that says what to do.

    Only the outermost use does so, since the code inside it may take a `GtorchError` to mean that a result does not
    apply, and go on without it.
    """
    is_outermost = not _IS_WATCHING_MEMORY.get()
    token = _IS_WATCHING_MEMORY.set(True)
    try:
        yield
    except RuntimeError as error:
        if not (is_outermost and is_out_of_device_memory(error)):
            raise
        traceback.clear_frames(error.__traceback__)  # a notebook keeps the traceback, which would keep the tensors
        raise GtorchError(
            "The device ran out of memory. Use device='cpu' (--device cpu), close other programs that use the "
            "device, or fit fewer covariates or values of λ. Run an audit or a study with workers=1 (--workers 1)."
        ) from error
    finally:
        _IS_WATCHING_MEMORY.reset(token)


def listed(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, and count the rest."""
    quoted = [repr(str(value)) for value in values]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def as_flag(flag: str, value: object) -> str:
    """Return a flag and its value as they are typed in a shell, so that a message's advice can be pasted."""
    return f"{flag} {shlex.quote(str(value))}"


def printable(text: object) -> str:
    """Return text with its control characters spelled out, so that a terminal shows them rather than obeys them."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def first_line(error: BaseException) -> str:
    lines = str(error).splitlines()
    return lines[0] if lines else type(error).__name__


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> GtorchError:
    """Return the error for a name that is not one of `known`. It suggests the nearest, or else lists them."""
    by_lower_case = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), list(by_lower_case), n=1)
    if nearest:
        hint = f"Did you mean {by_lower_case[nearest[0]]!r}?"
    else:
        hint = f"There are: {listed(by_lower_case.values(), 15) or 'none'}."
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
