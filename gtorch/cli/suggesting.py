"""Suggests a whole command, guessed from a file's columns, to a user who gave the file and too little else."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gtorch.cli import loading
from gtorch.cli.options import Assay, Source, flag_of
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from gtorch.io.table import Table

RESULT_NAME = r".*(result|present|positive|status|outcome|detected|call|res|resp|code)(name)?"
POOL_NAME = r".*(pool|group|gnum|vial)(id|no|nr|n|num|number|code|name|label)?"
GUESSED_OPTIONS = ("result", "pool", "retest", "size")
# Words of the errors that a missing Se or Sp, and a missing column of results, give.
ERRORS_OF_OMISSION = ("has no default", "no column 'result'")
# A column of results may hold a few cells such as "invalid". A higher limit lets more covariates pass for results.
MAX_UNREADABLE_SHARE = 0.2


@contextmanager
def suggesting(command: str, file: Path, source: Source, assay: Assay) -> Iterator[None]:
    """Add a suggested command to the error that a missing column of results, Se or Sp gives."""
    try:
        yield
    except GtorchError as error:
        suggestion = ""
        is_omission = any(words in str(error) for words in ERRORS_OF_OMISSION)
        if is_omission and not _has_other_options(source, assay):
            with suppress(GtorchError):
                suggestion = _suggestion(command, file, source, assay)
        raise GtorchError(f"{error}{suggestion}") from error


def _has_other_options(source: Source, assay: Assay) -> bool:
    """Return whether the data were described with an option that a suggestion would leave out."""
    kept_options = (*GUESSED_OPTIONS, *loading.READING_OPTIONS)
    other_values = [value for name, value in vars(source).items() if name not in kept_options]
    return any(other_values) or bool(assay.protocol)


def _suggestion(command: str, file: Path, source: Source, assay: Assay) -> str:
    """Return the sentence to add to the error, or "" if there is nothing to suggest."""
    from gtorch.io.table import Table

    with collect_diagnostics():  # and drop them, since the command has failed
        table = Table.of(loading.table(file, source))
    columns = _guess_columns(table, source)
    has_accuracy = assay.se and assay.sp
    if columns["result"] is None or (has_accuracy and source.result):
        return ""

    options = {name: getattr(source, name) for name in loading.READING_OPTIONS}
    options |= columns
    options |= {"se": assay.se or "SE", "sp": assay.sp or "SP"}
    words = ["gtorch", command, str(file)]
    for name, value in options.items():
        if value:
            words += [flag_of(name), str(value)]
    to_fill_in = "" if has_accuracy else ", with your test's sensitivity and specificity for SE and SP"
    return f" From the file's columns, try this{to_fill_in}: {shlex.join(words)}"


def _guess_columns(table: "Table", source: Source) -> dict[str, str | None]:
    """Return the likely column for each option, judged by names and contents. The user's choices are kept."""
    import numpy as np

    from gtorch.data.checks import hints
    from gtorch.data.parsing import results

    binary_columns = []
    retest_columns = []
    for name in table.dtypes:
        calls = results.guess(table[name])  # 1, 0, NaN for a blank, and -1 for anything else
        if (calls >= 0).any() and (calls < 0).mean() < MAX_UNREADABLE_SHARE:
            binary_columns.append(name)
            if hints.is_named(name, hints.RETEST) and np.isnan(calls).any():
                retest_columns.append(name)

    candidates = [name for name in binary_columns if name not in retest_columns]
    if len(candidates) > 1:
        candidates = [name for name in candidates if hints.is_named(name, RESULT_NAME)]
    result = source.result or _first(candidates)

    named_as_sizes = hints.named(table, f"{hints.SIZE}|total")
    size_columns = [name for name in named_as_sizes if hints.whole_numbers(table, name) is not None]
    named_as_pools = hints.named(table, POOL_NAME)
    pool_columns = [name for name in named_as_pools if name not in binary_columns and table[name].duplicated().any()]
    pool = source.pool or _first(pool_columns)

    has_row_per_pool = source.size or (size_columns and not pool)
    if has_row_per_pool:
        return {"result": result, "size": source.size or size_columns[0], "pool": source.pool}
    return {"result": result, "pool": pool, "retest": source.retest or _first(retest_columns)}


def _first(columns: list[str]) -> str | None:
    return columns[0] if columns else None
