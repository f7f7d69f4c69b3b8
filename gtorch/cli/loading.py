"""From files and options to `PooledData`."""

import inspect
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import gtorch
from gtorch.cli.options import Reading, Source
from gtorch.errors import GtorchError, require_one_of

if TYPE_CHECKING:
    import pandas as pd

    from gtorch.data.pooled import PooledData

# Each layout is a `PooledData.from_` method. Without --layout, these options give it away.
LAYOUTS = {
    "tests": ("tests",),
    "pools": ("size",),
    "halving": ("half_result", "half"),
    "arrays": ("array", "row", "column", "row_result", "column_result", "master_result"),
    "people": (),
    "matrix": (),
    "gtdata": (),
    "aenetgt": (),
}
TWO_FILES = ("tests", "matrix", "gtdata", "aenetgt")


def table(path: Path, reading: Reading) -> "pd.DataFrame":
    return gtorch.read_table(path, sheet=reading.sheet, encoding=reading.encoding, decimal=reading.decimal)


def load(path: Path, source: Source) -> "PooledData":
    from gtorch.reading.table import Table

    given = {name: value for name, value in vars(source).items() if value is not None and value is not False}
    layout = source.layout or next((name for name, signs in LAYOUTS.items() if given.keys() & set(signs)), "people")
    require_one_of("layout", layout, LAYOUTS)
    if (source.tests is not None) != (layout in TWO_FILES):
        raise GtorchError(f"The layout {layout!r} {'needs' if layout in TWO_FILES else 'takes no'} --tests FILE.")
    make = getattr(gtorch.PooledData, f"from_{layout}")
    for name in (*(field.name for field in fields(Reading)), "layout", "tests", "tests_sheet"):
        given.pop(name, None)
    result = given.pop("result", "result") if layout == "matrix" else None
    if strangers := given.keys() - inspect.signature(make).parameters.keys():
        raise GtorchError(f"--{min(strangers).replace('_', '-')} does not apply to the layout {layout!r}.")
    people = table(path, source)
    if source.tests is None:
        return make(people, **given)
    tests = table(source.tests, Reading(source.tests_sheet, source.encoding, source.decimal))
    if result is None:
        return make(people, tests, **given)
    matrix = Table.of(tests)
    return make(people, matrix.without(result).frame, matrix[result], **given)
