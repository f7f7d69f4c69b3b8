"""From files and options to `PooledData`."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Reading, Source
from gtorch.errors import GtorchError, held_warnings, require_one_of, warn

if TYPE_CHECKING:
    import pandas as pd

    from gtorch.data.pooled import PooledData

# Each layout is a `PooledData.from_` method. Without --layout, these options give it away.
LAYOUTS = {
    "tests": ("tests",),
    "counts": ("pools", "positives", "total"),
    "pools": ("size",),
    "halving": ("half_result", "half"),
    "arrays": ("array", "row", "column", "row_result", "column_result", "master_result"),
    "people": (),
    "matrix": (),
    "gtdata": (),
    "aenetgt": (),
    "multiplex": (),
}
TWO_FILES = ("tests", "matrix", "gtdata", "aenetgt")


def table(path: Path, reading: Reading, needed: Sequence[str] = ()) -> "pd.DataFrame":
    """With no sheet named, the first that has the columns `needed`."""
    from gtorch.io.table import Table

    read = partial(gtorch.read_table, path, encoding=reading.encoding, decimal=reading.decimal, dates=reading.dates)
    with held_warnings() as notes:
        first = Table.of(read(sheet=reading.sheet))
    for sheet in () if all(map(first.find, needed)) else first.other_sheets:
        with held_warnings() as own, suppress(GtorchError):
            other = Table.of(read(sheet=sheet))
            if all(map(other.find, needed)):
                first, notes = other, [f"Read the sheet {sheet!r} of {path}, which has the columns named.", *own]
                break
    for note in notes:
        warn(note)
    return first.frame


def load(path: Path, source: Source) -> "PooledData":
    data = _load(path, source)
    return data if source.only is None else data.only(source.only)


def _columns(given: dict[str, Any], frame: "pd.DataFrame") -> dict[str, Any]:
    """A name with commas that is no column's lists one for each infection."""
    from gtorch.io.table import Table

    lists = {key: given[key] for key in ("result", "retest") if "," in given.get(key, "")}
    return given | {key: parsing.names(text) for key, text in lists.items() if not Table.of(frame).find(text)}


def _load(path: Path, source: Source) -> "PooledData":
    from gtorch.data.multiplex import is_wide_matrix
    from gtorch.io.table import Table

    given = {name: value for name, value in vars(source).items() if value is not None and value is not False}
    layout = source.layout or next((name for name, signs in LAYOUTS.items() if given.keys() & set(signs)), "people")
    require_one_of("layout", layout, LAYOUTS)
    if layout == "multiplex" or (layout == "gtdata" and not source.tests):
        layout = "gtdata" if source.tests else "people"  # the matrix is known by its columns
    if (source.tests is not None) != (layout in TWO_FILES):
        raise GtorchError(f"The layout {layout!r} {'needs' if layout in TWO_FILES else 'takes no'} --tests FILE.")
    make = getattr(gtorch.PooledData, f"from_{layout}")
    for name in (*(field.name for field in fields(Reading)), "layout", "tests", "tests_sheet", "only"):
        given.pop(name, None)
    result = given.pop("result", "result") if layout == "matrix" else None
    if layout == "counts" and "result" in given:
        given.setdefault("positives", given.pop("result"))
    if strangers := given.keys() - inspect.signature(make).parameters.keys():
        raise GtorchError(f"--{min(strangers).replace('_', '-')} does not apply to the layout {layout!r}.")
    if "not_detected" in given:
        given["not_detected"] = parsing.names(given["not_detected"]) or ["blank"]
    main = {"people": "result", "pools": "result", "counts": "positives"}.get(layout)
    people = table(path, source, [given.get(main, main)] if main else [])
    if source.tests is None:
        if not given and layout == "people" and (source.layout == "multiplex" or is_wide_matrix(Table.of(people))):
            return gtorch.PooledData.from_multiplex(people)
        if source.layout == "gtdata":
            raise GtorchError("The layout 'gtdata' needs --tests FILE.")
        return make(people, **_columns(given, people))
    tests = table(source.tests, Reading(source.tests_sheet, source.encoding, source.decimal, source.dates))
    if result is None:
        return make(people, tests, **_columns(given, tests))
    matrix = Table.of(tests)
    return make(people, matrix.without(result).frame, matrix[result], **given)
