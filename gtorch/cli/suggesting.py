"""Given a file and too little else, guessing the rest of the command from the file's columns."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from gtorch.cli import loading
from gtorch.cli.options import Assay, Reading, Source
from gtorch.errors import GtorchError, held_warnings

if TYPE_CHECKING:
    from gtorch.io.table import Table

RESULT = r".*(result|present|positive|status|outcome|detected|call|res|resp|code)(name)?"
POOL = r".*(pool|group|gnum|vial)(id|no|nr|n|num|number|code|name|label)?"
GUESSED = ("result", "pool", "retest", "size")


def _guesses(table: "Table", source: Source) -> dict[str, str | None]:
    import numpy as np

    from gtorch.data.checks import hints
    from gtorch.data.parsing import results

    read = {name: results.guess(table[name]) for name in table.dtypes}
    binary = [name for name, own in read.items() if (own >= 0).any() and (own < 0).mean() < 0.2]
    retests = [name for name in binary if hints.is_named(name, hints.RETEST) and np.isnan(read[name]).any()]
    calls = [name for name in binary if name not in retests]
    result = source.result or next(
        iter([name for name in calls if hints.is_named(name, RESULT)] or calls[-1:] * (len(calls) == 1)), None
    )
    sizes = [name for name in hints.named(table, f"{hints.SIZE}|total") if hints.whole_numbers(table, name) is not None]
    pools = [name for name in hints.named(table, POOL) if name not in binary and table[name].duplicated().any()]
    if source.size or (sizes and not (pools or source.pool)):
        return {"result": result, "size": source.size or sizes[0], "pool": source.pool}
    return {
        "result": result,
        "pool": source.pool or next(iter(pools), None),
        "retest": source.retest or next(iter(retests), None),
    }


def _suggestion(command: str, file: Path, source: Source, assay: Assay) -> str:
    table = _table(file, source)
    guesses = _guesses(table, source)
    if guesses["result"] is None or (assay.se and assay.sp and source.result):
        return ""
    given = {own.name: getattr(source, own.name) for own in fields(Reading)}
    flags = given | guesses | {"se": assay.se or "SE", "sp": assay.sp or "SP"}
    words = [word for name, value in flags.items() if value for word in (f"--{name}", str(value))]
    blanks = "" if assay.se and assay.sp else ", with your test's sensitivity and specificity for SE and SP"
    return f" From the file's columns, try this{blanks}: {shlex.join(['gtorch', command, str(file), *words])}"


def _table(file: Path, source: Source) -> "Table":
    from gtorch.io.table import Table

    with held_warnings():
        return Table.of(loading.table(file, source))


@contextmanager
def suggesting(command: str, file: Path, source: Source, assay: Assay) -> Iterator[None]:
    """Adds a suggestion to the error that a missing column of results, Se or Sp gives."""
    try:
        yield
    except GtorchError as error:
        plain = (*GUESSED, *(own.name for own in fields(Reading)))
        others = any(value for name, value in vars(source).items() if name not in plain) or assay.protocol
        advice = ""
        if not others and ("has no default" in str(error) or "no column 'result'" in str(error)):
            with suppress(GtorchError):
                advice = _suggestion(command, file, source, assay)
        raise GtorchError(f"{error}{advice}") from error
