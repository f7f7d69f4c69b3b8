"""What the commands print and write, and in which order."""

import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from gtorch.diagnostics import Diagnostic, collect_diagnostics
from gtorch.errors import GtorchError, first_line, printable
from gtorch.files import atomic, check_target
from gtorch.present.spelling import shows_symbols, spelt_out

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
# Trades a PNG's sharpness against its size.
PICTURE_DPI = 150

# Why some of the running command's outputs could not be written.
_FAILURES: ContextVar[list[Exception]] = ContextVar("failures")


def check_outputs(
    inputs: Sequence[Path | None],
    tables: Sequence[Path | None],
    others: Sequence[Path | None] = (),
    picture: Path | None = None,
    report: Path | None = None,
) -> None:
    """Refuse a bad output name before the work, not after it. None stands for an option that was not given.

    No output may overwrite an input or another output. Tables, the picture and the report need a known suffix.
    """
    from gtorch.present.export import writer_for

    input_paths = [path for path in inputs if path]
    output_paths = [path for path in (*tables, *others, picture, report) if path]
    resolved_outputs = [check_target(path, input_paths).resolve() for path in output_paths]
    for path in tables:
        if path:
            writer_for(path)  # raises if the suffix is unknown
    if report:
        from gtorch.present.report import check_report_name

        check_report_name(report)
    if picture and picture.suffix.lower() not in PICTURE_SUFFIXES:
        raise GtorchError(f"Cannot tell what to draw in {picture}. End its name in {', '.join(PICTURE_SUFFIXES)}.")
    if len(set(resolved_outputs)) < len(resolved_outputs):
        raise GtorchError("Two outputs have the same file name. Give each a different one.")


@contextmanager
def diagnostics_last() -> Iterator[list[Diagnostic]]:
    """Print diagnostics as plain lines, once the command's work is done, and then fail if any of its outputs did.

    A command removes the diagnostics that it has shown.
    """
    failures: list[Exception] = []
    token = _FAILURES.set(failures)
    try:
        with collect_diagnostics() as diagnostics:
            yield diagnostics
    finally:
        _FAILURES.reset(token)
    _print_warnings(diagnostics)
    for failure in failures:
        if not isinstance(failure, GtorchError):
            raise failure
    if failures:
        raise GtorchError(" ".join(dict.fromkeys(str(failure) for failure in failures))) from failures[0]


@contextmanager
def one_output() -> Iterator[None]:
    """Write one output, inside `diagnostics_last`. If that fails, the command writes the others before it says so."""
    try:
        yield
    except Exception as failure:
        _FAILURES.get().append(failure)


def _print_warnings(warnings: Iterable[Diagnostic]) -> None:
    for text in dict.fromkeys(str(warning) for warning in warnings):
        print(f"Warning: {printable(text)}", file=sys.stderr)


@contextmanager
def then_print(*paragraphs: object) -> Iterator[None]:
    """Print after the body has written its files, so that a closed pipe loses none. Print even if writing fails."""
    try:
        yield
    finally:
        print(*map(for_terminal, paragraphs), sep="\n\n")


def for_terminal(paragraph: object) -> str:
    """Return text with symbols such as λ if standard output can show them."""
    from gtorch.present.display import DisplayTable, Summary

    spell = str if shows_symbols(sys.stdout) else spelt_out
    return paragraph.as_text(spell) if isinstance(paragraph, DisplayTable | Summary) else str(paragraph)


def save_plot(plot: Callable[[Any], Any], result: Any, path: Path) -> None:
    """Save the figure of the axes that `plot(result)` returns. If that fails, the other outputs are still written."""
    with one_output():
        try:
            _draw(plot, result, path)
        except GtorchError:
            raise
        except Exception as error:  # matplotlib and its backends raise many kinds
            raise GtorchError(f"Cannot draw {path}: {first_line(error).rstrip('.')}.") from error


def _draw(plot: Callable[[Any], Any], result: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")  # so that no window opens
    from matplotlib import pyplot

    figure = plot(result).figure
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=PICTURE_DPI)
    pyplot.close(figure)


def command_line() -> str:
    """Return the command that is running, quoted so that it can be pasted into a shell."""
    return shlex.join(["gtorch", *sys.argv[1:]])
