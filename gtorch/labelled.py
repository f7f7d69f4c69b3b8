"""Building xarray datasets quickly, by skipping xarray's search of each array for dates and other objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def labels(**labels_by_dimension: Any) -> xr.Coordinates:
    """Return an indexed coordinate for each dimension. A list is held as objects, so that its text stays `str`."""
    indexes: dict[str, xr.Index] = {}
    variables: dict[Any, xr.Variable] = {}
    for dimension, values in labels_by_dimension.items():
        dtype = None if isinstance(values, np.ndarray) else object
        array = np.asarray(values, dtype=dtype)
        index = xr.indexes.PandasIndex(pd.Index(array, dtype=array.dtype), dimension, array.dtype)
        indexes[dimension] = index
        variables |= index.create_variables()
    return xr.Coordinates(variables, indexes)


def labelled(
    variables: Mapping[str, Any], coords: xr.Coordinates, attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Return a dataset of `variables`, which maps each name to its dimensions and its array."""
    data_variables = {
        name: xr.Variable(dimensions, np.asarray(values), fastpath=True)
        for name, (dimensions, values) in variables.items()
    }
    return xr.Dataset(data_variables, coords, attrs)
