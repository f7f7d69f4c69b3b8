"""From files and options to `PooledData`. Each layout is one of its `from_` methods."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Reading, Source, flag_of, options_given
from gtorch.diagnostics import collect_diagnostics, issue, warn
from gtorch.errors import GtorchError, as_flag, require_one_of

if TYPE_CHECKING:
    import pandas as pd

    from gtorch.data.pooled import PooledData
    from gtorch.io.table import Table

# Every layout, with the options that imply it when there is no --layout. The first to match is taken.
IMPLYING_OPTIONS = {
    "tests": ("tests", "members"),
    "counts": ("pools", "positives", "percent_positive", "total"),
    "pools": ("size", "found", "detections"),
    "halving": ("half_result", "half"),
    "arrays": ("array", "row", "column", "row_result", "column_result", "master_result"),
    "people": (),
    "matrix": (),
    "gtdata": (),
    "aenetgt": (),
    "multiplex": (),
}
LAYOUTS_WITH_TESTS_FILE = ("tests", "matrix", "gtdata", "aenetgt")
# The option that names the column of results, by which a workbook's sheet is recognised. It is also its default name.
RESULT_OPTION = {"people": "result", "pools": "result", "counts": "positives"}
READING_OPTIONS = tuple(field.name for field in fields(Reading))
# The options that this module acts on. The rest are passed to the layout's method.
LOADING_OPTIONS = (*READING_OPTIONS, "layout", "tests", "tests_sheet", "only")


def table(path: Path, reading: Reading, needed: Sequence[str] = ()) -> "pd.DataFrame":
    """Read a file. If no sheet of a workbook is named, read the first that has the columns `needed`."""
    # Diagnostics are held back, so that only those about the sheet that is used are shown.
    with collect_diagnostics() as first_diagnostics:
        first = _read_sheet(path, reading, reading.sheet)
    if not _has_columns(first, needed):
        for sheet in first.other_sheets:
            other = None
            with collect_diagnostics() as diagnostics, suppress(GtorchError):
                candidate = _read_sheet(path, reading, sheet)
                if _has_columns(candidate, needed):
                    other = candidate
            if other is not None:
                warn("sheet_chosen", f"Read the sheet {sheet!r} of {path}, which has the columns named.")
                issue(diagnostics)
                return other.frame
    issue(first_diagnostics)
    return first.frame


def _read_sheet(path: Path, reading: Reading, sheet: str | None) -> "Table":
    from gtorch.io.table import Table

    frame = gtorch.read_table(
        path, sheet=sheet, encoding=reading.encoding, decimal=reading.decimal, dates=reading.dates
    )
    return Table.of(frame)


def _has_columns(sheet: "Table", columns: Sequence[str]) -> bool:
    return all(sheet.find(column) for column in columns)


def load(path: Path, source: Source) -> "PooledData":
    """Read the file at `path`, and the `--tests` file if there is one, as pooled data."""
    options = {name: value for name, value in options_given(source).items() if value is not False}
    layout = _choose_layout(source, options)
    if layout == "tests" and source.size is not None and source.members is None:
        raise GtorchError(
            f"--size does not apply to the layout 'tests'. If {path} has a row for each pool, and {source.tests} lists "
            f"only the positive ones, give {as_flag('--detections', source.tests)} in place of --tests."
        )
    arguments = _layout_arguments(layout, options)
    frame = table(path, source, _needed_columns(layout, arguments))

    second_reading = Reading(
        sheet=source.tests_sheet, encoding=source.encoding, decimal=source.decimal, dates=source.dates
    )
    if source.detections is not None:
        if source.tests_sheet is None and source.detections.resolve() == path.resolve():
            raise GtorchError("--detections is the register's own file. Name the detections' sheet with --tests-sheet.")
        arguments["detections"] = table(source.detections, second_reading)
    if source.tests is None:
        data = _from_one_table(layout, frame, arguments, source)
    else:
        data = _from_two_tables(layout, frame, table(source.tests, second_reading), arguments, source)
    return data if source.only is None else data.only(source.only)


def _needed_columns(layout: str, arguments: dict[str, Any]) -> list[str]:
    """Return the columns by which a workbook's sheet is recognised."""
    if "detections" in arguments:
        return [arguments["pool"]] if "pool" in arguments else []
    for name in ("found", "percent_positive"):
        if name in arguments:
            return [arguments[name]]
    if layout not in RESULT_OPTION:
        return []
    return [arguments.get(RESULT_OPTION[layout], RESULT_OPTION[layout])]


def _choose_layout(source: Source, options: dict[str, Any]) -> str:
    """Return the layout that is named or implied, and check that it has as many files as it needs."""
    implied = [layout for layout, implying in IMPLYING_OPTIONS.items() if options.keys() & set(implying)]
    layout = source.layout or (implied[0] if implied else "people")
    require_one_of("layout", layout, IMPLYING_OPTIONS)
    if layout in ("multiplex", "gtdata"):
        # A multiplex matrix that comes alone is recognised later, by its columns.
        layout = "gtdata" if source.tests else "people"
    if layout in LAYOUTS_WITH_TESTS_FILE and source.tests is None:
        raise GtorchError(f"The layout {layout!r} needs --tests FILE.")
    if layout not in LAYOUTS_WITH_TESTS_FILE and source.tests is not None:
        raise GtorchError(f"The layout {layout!r} takes no --tests FILE.")
    return layout


def _constructor(layout: str) -> Callable[..., "PooledData"]:
    return getattr(gtorch.PooledData, f"from_{layout}")


def _layout_arguments(layout: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of the layout's method, and refuse an option that it does not take."""
    arguments = {name: value for name, value in options.items() if name not in LOADING_OPTIONS}
    if layout == "matrix":
        arguments.pop("result", None)  # `from_matrix` takes the results themselves
    if layout == "counts" and "result" in arguments:
        arguments.setdefault("positives", arguments.pop("result"))
    inapplicable = arguments.keys() - inspect.signature(_constructor(layout)).parameters.keys()
    if inapplicable:
        raise GtorchError(f"{flag_of(min(inapplicable))} does not apply to the layout {layout!r}.")
    if "not_detected" in arguments:
        arguments["not_detected"] = parsing.names(arguments["not_detected"]) or ["blank"]
    if "categories" in arguments:
        arguments["categories"] = parsing.names(arguments["categories"])
    return arguments


def _from_one_table(layout: str, frame: "pd.DataFrame", arguments: dict[str, Any], source: Source) -> "PooledData":
    """Build the data from one table, which may turn out to be a multiplex matrix if no column is named."""
    from gtorch.data.multiplex import is_wide_matrix
    from gtorch.io.table import Table

    may_be_multiplex = layout == "people" and not arguments
    if may_be_multiplex and (source.layout == "multiplex" or is_wide_matrix(Table.of(frame))):
        return gtorch.PooledData.from_multiplex(frame)
    if source.layout == "gtdata":
        raise GtorchError("The layout 'gtdata' needs --tests FILE.")
    return _constructor(layout)(frame, **_split_column_lists(arguments, frame))


def _from_two_tables(
    layout: str, individuals: "pd.DataFrame", tests: "pd.DataFrame", arguments: dict[str, Any], source: Source
) -> "PooledData":
    """Build the data from a table of individuals and a table of tests."""
    from gtorch.io.table import Table

    construct = _constructor(layout)
    if layout != "matrix":
        return construct(individuals, tests, **_split_column_lists(arguments, tests))
    result_column = "result" if source.result is None else source.result
    matrix = Table.of(tests)
    return construct(individuals, matrix.without(result_column).frame, matrix[result_column], **arguments)


def _split_column_lists(arguments: dict[str, Any], frame: "pd.DataFrame") -> dict[str, Any]:
    """Read `--result ct,ng`, `--retest` and `--members` as lists of columns, unless one column has that whole name."""
    from gtorch.io.table import Table

    arguments = dict(arguments)
    for option in ("result", "retest", "members"):
        text = arguments.get(option, "")
        if "," in text and not Table.of(frame).find(text):
            arguments[option] = parsing.names(text)
    return arguments
