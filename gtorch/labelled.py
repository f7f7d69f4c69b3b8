"""Making datasets from arrays, without xarray's search of each one for dates and other objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def labels(**values: Any) -> xr.Coordinates:
    """A coordinate for each dimension. Text stays Python's own."""
    indexes: dict[str, xr.Index] = {}
    variables: dict[Any, xr.Variable] = {}
    for name, own in values.items():
        array = np.asarray(own, dtype=None if isinstance(own, np.ndarray) else object)
        indexes[name] = xr.indexes.PandasIndex(pd.Index(array, array.dtype), name, array.dtype)
        variables |= indexes[name].create_variables()
    return xr.Coordinates(variables, indexes)


def labelled(
    variables: Mapping[str, Any], coords: xr.Coordinates, attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """`variables` maps each name to its dimensions and its array."""
    made = {name: xr.Variable(dims, np.asarray(values), fastpath=True) for name, (dims, values) in variables.items()}
    return xr.Dataset(made, coords, attrs)
