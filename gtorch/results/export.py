"""Results as tidy files."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, check_target

SUFFIXES = (".csv", ".json", ".nc")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def check_table_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> str:
    suffix = check_target(path, inputs).suffix.lower()
    if suffix not in SUFFIXES:
        raise GtorchError(f"Cannot tell what to write to {path}. End its name in .csv, .json or .nc.")
    return suffix


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """A row per cell. Of intervals, only the terms in each method's model; a failed λ keeps a row for its status."""
    if "lam_chosen" in result:
        return _stacked(result)
    order = max((values.dims for values in result.data_vars.values()), key=len)
    frame = result.to_dataframe([*order, *(dim for dim in result.dims if dim not in order)]).reset_index()
    if "in_model" not in frame:
        return frame
    first = frame["term"] == frame["term"].iloc[0]
    frame = frame[frame["in_model"] | (first & ~frame["status"].isin(["ok", "nothing_selected"]))]
    leading = [name for name in ("se", "sp", "method", "lam", "term") if name in frame]
    return frame[leading + [name for name in frame if name not in (*leading, "in_model", "selected")]]


def _stacked(study: xr.Dataset) -> pd.DataFrame:
    """A study's measures have unlike dimensions, so each value gets a row, blank in those that it lacks."""
    parts = [
        xr.Dataset({"value": values, "mc_error": study.get(f"{name}_mc_error", np.nan * values)})
        .expand_dims(measure=[name])
        .reset_coords(drop=True)
        .to_dataframe()
        .reset_index()
        for name, values in study.data_vars.items()
        if not str(name).endswith("_mc_error")
    ]
    frame = pd.concat(parts, ignore_index=True)
    return frame[[*frame.columns.drop(["value", "mc_error"]), "value", "mc_error"]]


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and (cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS))
        else cell
    )


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    text = {name: frame[name].map(_as_text) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    safe = frame.assign(**text).rename(columns=_as_text)
    # Without the byte-order mark, Excel misreads letters outside ASCII; with it, some other readers stumble.
    content = safe.to_csv(index=False, lineterminator="\r\n")
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def _as_json(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and not np.isfinite(cell):
        return None if np.isnan(cell) else "Infinity" if cell > 0 else "-Infinity"
    return cell


def write_table(result: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write any result as tidy `.csv` or `.json`, or as `.nc`, but never over a file that `read_table` has read.

    JSON has the result's `attributes` and its `rows`, with null for NaN and "Infinity" for an infinite end.
    """
    result = result.to_dataset() if isinstance(result, xr.DataArray) else result
    suffix = check_table_target(path)
    with atomic(path) as scratch:
        if suffix == ".nc":
            result.drop_encoding().to_netcdf(scratch, engine="h5netcdf")
        elif suffix == ".csv":
            write_csv(tidy(result), scratch)
        else:
            rows = [{name: _as_json(cell) for name, cell in row.items()} for row in tidy(result).to_dict("records")]
            attributes = {name: _as_json(value) for name, value in result.attrs.items()}
            scratch.write_text(
                json.dumps({"attributes": attributes, "rows": rows}, indent=1, allow_nan=False, default=str) + "\n"
            )
