"""A labelled dataset as a data frame with a row for each cell."""

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.present.groups import in_rows


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """A row per cell. Of intervals, only the terms in each method's model; a failed λ keeps a row for its status."""
    if "lam_chosen" in result:
        return _stacked(result)
    if "joint" in result:
        return in_rows(result).drop_vars("sd").to_dataframe().reset_index()
    if not result.dims:
        return result.expand_dims("row").to_dataframe().reset_index(drop=True)
    order = max((values.dims for values in result.data_vars.values()), key=len)
    frame = result.to_dataframe([*order, *(dim for dim in result.dims if dim not in order)]).reset_index()
    if "in_model" not in frame:
        return frame
    first = frame["term"] == frame["term"].iloc[0]
    frame = frame[frame["in_model"] | (first & ~frame["status"].isin(["ok", "nothing_selected", ""]))]
    leading = [name for name in ("infection", "se", "sp", "method", "lam", "term") if name in frame]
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
