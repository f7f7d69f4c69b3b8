"""Diagnostics: what a user should know about a result, although it is no error.

Every warning that gtorch gives is a `Diagnostic`. Code tells diagnostics apart by their `code`, never by their
wording. A result keeps the diagnostics that arose while it was computed, so that its summary, its report and its saved
file show them again.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from pathlib import Path
from types import FrameType
from typing import Any

# The code of a warning that was saved by a release whose warnings had no codes.
UNCODED = "uncoded"


@dataclass(frozen=True)
class Diagnostic:
    """Something that was dropped, withheld or assumed, or that makes a result less reliable.

    Parameters
    ----------
    code : str
        The kind of diagnostic, such as ``"few_positives"``. It stays the same when the wording changes.
    message : str
        What happened, in whole sentences.
    remedy : str, optional
        What to do about it, in whole sentences.

    Examples
    --------
    >>> diagnostic = gtorch.Diagnostic("few_clusters", "There are only 4 clusters.", "Consider C(site).")
    >>> print(diagnostic)
    There are only 4 clusters. Consider C(site).
    """

    code: str
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}" if self.remedy else self.message


class GtorchWarning(UserWarning):
    """The warning by which a `Diagnostic` is shown.

    Attributes
    ----------
    diagnostic : Diagnostic
        Its code, message and remedy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gtorch.GtorchWarning)  # stop at the first one
    """

    @property
    def diagnostic(self) -> Diagnostic:
        """The warning's code, message and remedy.

        Returns
        -------
        Diagnostic

        Examples
        --------
        >>> gtorch.GtorchWarning("Few pools are positive.").diagnostic.message
        'Few pools are positive.'
        """
        return vars(self).get("diagnostic") or Diagnostic(UNCODED, str(self))


# Where diagnostics go while `collect_diagnostics` is in force.
_COLLECTOR: ContextVar[Callable[[Diagnostic], None] | None] = ContextVar("collector", default=None)


@contextmanager
def collect_diagnostics() -> Iterator[list[Diagnostic]]:
    """Gather diagnostics in a list, each once, in place of showing them. Pass the list to `issue` to show them."""
    collected: list[Diagnostic] = []

    def keep(diagnostic: Diagnostic) -> None:
        if diagnostic not in collected:
            collected.append(diagnostic)

    token = _COLLECTOR.set(keep)
    try:
        yield collected
    finally:
        _COLLECTOR.reset(token)


@contextmanager
def record_diagnostics() -> Iterator[list[Diagnostic]]:
    """Gather diagnostics in a list for a result to keep, and show them too once the work has succeeded."""
    with collect_diagnostics() as collected:
        yield collected
    issue(collected)


def warn(code: str, message: str, remedy: str = "") -> None:
    """Give a new diagnostic. The arguments are those of `Diagnostic`."""
    issue([Diagnostic(code, message, remedy)])


def issue(diagnostics: Iterable[Diagnostic]) -> None:
    """Hand diagnostics to whatever is collecting them, or else show each as a `GtorchWarning`."""
    collector = _COLLECTOR.get()
    for diagnostic in diagnostics:
        if collector is not None:
            collector(diagnostic)
            continue
        warning = GtorchWarning(str(diagnostic))
        vars(warning)["diagnostic"] = diagnostic
        warnings.warn(warning, stacklevel=_frames_inside_gtorch())


def _frames_inside_gtorch() -> int:
    """Return the `stacklevel` at which a warning points at the user's own line."""
    package_folder = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package_folder) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame = frame.f_back
        level += 1
    return level


def as_attributes(diagnostics: Iterable[Diagnostic]) -> dict[str, str]:
    """Return the attributes in which a dataset keeps its diagnostics.

    `warnings` is for reading, with a line for each. `diagnostics` is JSON, with the codes.
    """
    distinct = list(dict.fromkeys(diagnostics))
    return {
        "warnings": "\n".join(str(diagnostic) for diagnostic in distinct),
        "diagnostics": json.dumps([asdict(diagnostic) for diagnostic in distinct], ensure_ascii=False),
    }


def from_attributes(attributes: Mapping[Any, Any]) -> list[Diagnostic]:
    """Return the diagnostics that `as_attributes` wrote. A dataset from an older saved fit has only their text."""
    if "diagnostics" in attributes:
        return [Diagnostic(**fields) for fields in json.loads(attributes["diagnostics"])]
    return [Diagnostic(UNCODED, line) for line in attributes.get("warnings", "").splitlines()]
