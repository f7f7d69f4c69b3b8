"""Writing a result to a file, in the format that the file's name asks for."""

import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, check_target
from gtorch.present.display import DisplayTable, Writer
from gtorch.present.formats.registry import WRITERS


def writer_for(path: PathLike) -> Writer:
    """Return the writer for a file's suffix, having checked that the file may be written."""
    suffix = check_target(path).suffix.lower()
    if suffix not in WRITERS:
        *others, last = WRITERS
        raise GtorchError(f"Cannot tell what to write to {path}. End its name in {', '.join(others)} or {last}.")
    return WRITERS[suffix]


def write_table(result: xr.Dataset | xr.DataArray | pd.DataFrame, path: PathLike) -> None:
    """Write a result to a file, with a row for each of its cells.

    A file that `read_table` has read is never overwritten.

    Parameters
    ----------
    result : xarray.Dataset, xarray.DataArray or pandas.DataFrame
        Any result of gtorch, or a frame from `Choice.table`.
    path : str or path-like
        The file, whose suffix sets the format. ``.csv``, ``.xlsx``, ``.json`` and ``.nc`` (netCDF) keep every digit.
        ``.tex`` (LaTeX, with booktabs) and ``.md`` (Markdown) are rounded for a paper.

    Returns
    -------
    None

    Notes
    -----
    A JSON file has the result's ``attributes`` and its ``rows``, with null for NaN and "Infinity" for an infinite
    limit. The attribute ``diagnostics`` is a list of objects, each with a ``code``, a ``message`` and a ``remedy``.
    A workbook has the result's ``note`` and its warnings, if there are any, in a second sheet.

    Examples
    --------
    >>> pools = pd.DataFrame({"size": [10, 10, 10, 10], "result": [1, 0, 0, 0]})
    >>> data = gtorch.PooledData.from_pools(pools, size="size")
    >>> gtorch.write_table(gtorch.prevalence(data, se=1, sp=1), "prevalence.csv")
    >>> pd.read_csv("prevalence.csv")["n_pools"].tolist()
    [4]
    """
    write = writer_for(path)
    table = _as_table(result)
    try:
        with atomic(path) as temporary_path:
            write(table, temporary_path)
    except GtorchError as error:
        if isinstance(error.__cause__, PermissionError):  # which is how Windows refuses a file that is open
            raise GtorchError(f"{error} If it is open in Excel or another program, close it and try again.") from error
        raise


def _as_table(result: xr.Dataset | xr.DataArray | pd.DataFrame) -> DisplayTable:
    if isinstance(result, pd.DataFrame):
        has_named_index = any(result.index.names)
        return DisplayTable(frame=result.reset_index() if has_named_index else result)
    if isinstance(result, xr.DataArray):
        return DisplayTable(source=result.to_dataset())
    return DisplayTable(source=result)
