"""What the commands print and write."""

import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gtorch.errors import GtorchError, held_warnings, printable
from gtorch.files import atomic, check_target

PICTURES = (".png", ".svg", ".pdf")


def check_outputs(
    inputs: Sequence[Path | None],
    tables: Sequence[Path | None],
    others: Sequence[Path | None] = (),
    picture: Path | None = None,
    report: Path | None = None,
) -> None:
    """Refuse a bad name before the work, not after it."""
    from gtorch.present.export import writer_for

    sources = [path for path in inputs if path]
    targets = [check_target(path, sources).resolve() for path in (*tables, *others, picture, report) if path]
    for path in filter(None, tables):
        writer_for(path)
    if report:
        from gtorch.present.report import check_name

        check_name(report)
    if picture and picture.suffix.lower() not in PICTURES:
        raise GtorchError(f"Cannot tell what to draw in {picture}. End its name in {', '.join(PICTURES)}.")
    if len(set(targets)) < len(targets):
        raise GtorchError("Two outputs have the same file name. Give each its own.")


@contextmanager
def warnings_last() -> Iterator[list[str]]:
    """Print warnings as plain lines, once the command has succeeded. A command removes those it has shown."""
    with held_warnings() as notes:
        yield notes
    for note in notes:
        print(f"Warning: {printable(note)}", file=sys.stderr)


@contextmanager
def then_print(*parts: object) -> Iterator[None]:
    """Write files first, so that a closed pipe loses none; and print even if writing fails."""
    try:
        yield
    finally:
        print(*parts, sep="\n\n")


def draw(plot: Callable[[Any], Any], result: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure = plot(result).figure
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=150)
    pyplot.close(figure)


def command_line() -> str:
    return shlex.join(["gtorch", *sys.argv[1:]])
