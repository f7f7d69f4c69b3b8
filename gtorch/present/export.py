"""Results as tidy files."""

import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, check_target
from gtorch.present.formats.registry import WRITERS
from gtorch.present.model import Table, Writer


def writer_for(path: PathLike) -> Writer:
    suffix = check_target(path).suffix.lower()
    if suffix not in WRITERS:
        *others, last = WRITERS
        raise GtorchError(f"Cannot tell what to write to {path}. End its name in {', '.join(others)} or {last}.")
    return WRITERS[suffix]


def write_table(result: xr.Dataset | xr.DataArray | pd.DataFrame, path: PathLike) -> None:
    """Write any result, or a frame from `table`, but never over a file that `read_table` has read.

    `.csv`, `.xlsx`, `.json` and `.nc` keep every digit. `.tex` (LaTeX, with booktabs) and `.md` are rounded for a
    paper. JSON has the result's `attributes` and its `rows`, with null for NaN and "Infinity" for an infinite end.
    """
    write = writer_for(path)
    if isinstance(result, pd.DataFrame):
        table = Table(frame=result.reset_index() if any(result.index.names) else result)
    else:
        table = Table(source=result.to_dataset() if isinstance(result, xr.DataArray) else result)
    with atomic(path) as scratch:
        write(table, scratch)
