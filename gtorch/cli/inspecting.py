"""`gtorch inspect`: how a file is read, before anything is estimated from it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gtorch.cli import loading
from gtorch.cli.options import Assay, File, Source
from gtorch.cli.suggesting import suggesting
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError, listed, printable

if TYPE_CHECKING:
    import pandas as pd

# A wide table's further columns are only counted.
MAX_COLUMNS_SHOWN = 60
# A column with more distinct values than this is summarised by its range, or by examples.
MAX_VALUES_SHOWN = 5
ASSUMED = (
    "No column was named, so this reading was assumed. If a row is a pool, name the column of sizes with --size. If "
    "rows share pools, name the column of their ids with --pool."
)


def inspect(file: File, source: Source, assay: Assay) -> None:
    """Say how a file is read: its rows, pools and results, and what could change the answer. Needs no Se or Sp."""
    # `assay` is taken so that the data flags of another command can be pasted together with its Se and Sp.
    from gtorch.data.pooled import sample_of
    from gtorch.data.reading import describe

    with suggesting("inspect", file, source, assay):
        try:
            with collect_diagnostics() as diagnostics:
                data = loading.load(file, source)
        except GtorchError:
            _print_columns(file, source)
            raise
    # The file's own diagnostics, such as which sheet was read, belong to the description too.
    print(describe(replace(sample_of(data), diagnostics=tuple(diagnostics))))
    if not any(value for name, value in vars(source).items() if name not in loading.READING_OPTIONS):
        print(f"\n{ASSUMED}\n")
        _print_columns(file, source)


def _print_columns(file: Path, source: Source) -> None:
    """Print what each column holds, unless the file cannot be read as a table at all."""
    from gtorch.data.headline import counted

    with suppress(GtorchError), collect_diagnostics():
        frame = loading.table(file, source, [source.result or "result"])
        lines = [f"The columns of {file.name} ({counted(len(frame), 'row')}):"]
        for name, column in frame.iloc[:, :MAX_COLUMNS_SHOWN].items():
            lines.append(f"  {name!r}: {_contents(column)}")
        if frame.shape[1] > MAX_COLUMNS_SHOWN:
            lines.append(f"  and {frame.shape[1] - MAX_COLUMNS_SHOWN:,} more")
        print("\n".join(map(printable, lines)), flush=True)


def _contents(column: "pd.Series") -> str:
    """Return a column's few values with their counts, or else their kind and range."""
    import numpy as np
    import pandas as pd

    from gtorch.data.parsing import cells

    codes, texts = cells.distinct(column)
    counts = pd.Series(np.bincount(codes, minlength=len(texts))).groupby(texts).sum()
    counts = counts.sort_values(ascending=False, kind="stable")
    n_blank = len(column) - counts.sum()
    if counts.empty:
        return "blank"

    numbers, is_word = cells.as_numbers(column)
    has_number = ~np.isnan(numbers)
    if len(counts) <= MAX_VALUES_SHOWN:
        contents = ", ".join(f"{text!r} ({count:,})" for text, count in counts.items())
    elif column.dtype.kind == "M":
        contents = f"dates from {column.min():%Y-%m-%d} to {column.max():%Y-%m-%d}"
    elif has_number.any():
        numbers = numbers[has_number]
        kind = "whole numbers" if (numbers == np.round(numbers)).all() else "numbers"
        contents = f"{kind} from {numbers.min():.10g} to {numbers.max():.10g}"
        if is_word.any():
            contents += f", and {listed(column[is_word].unique(), 3)}"
    else:
        contents = f"{len(counts):,} different values, such as {listed(counts.index[:3])}"
    return f"{contents}; {n_blank:,} blank" if n_blank else contents
