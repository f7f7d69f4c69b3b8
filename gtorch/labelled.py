"""Building xarray datasets quickly, by skipping xarray's search of each array for dates and other objects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


@dataclass(frozen=True)
class Labels:
    """The coordinate and the index of each of some dimensions."""

    variables: dict[Any, xr.Variable]
    indexes: dict[Any, xr.Index]


def labels(**labels_by_dimension: Any) -> Labels:
    """Return an indexed coordinate for each dimension. A list is held as objects, so that its text stays `str`."""
    indexes: dict[str, xr.Index] = {}
    variables: dict[Any, xr.Variable] = {}
    for dimension, values in labels_by_dimension.items():
        dtype = None if isinstance(values, np.ndarray) else object
        array = np.asarray(values, dtype=dtype)
        index = xr.indexes.PandasIndex(pd.Index(array, dtype=array.dtype), dimension, array.dtype)
        indexes[dimension] = index
        variables |= index.create_variables()
    return Labels(variables, indexes)


def labelled(variables: Mapping[str, Any], coords: Labels, attrs: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Return a dataset of `variables`, which maps each name to its dimensions and its array."""
    data_variables = {
        name: xr.Variable(dimensions, np.asarray(values), fastpath=True)
        for name, (dimensions, values) in variables.items()
    }
    return assembled(data_variables, coords, attrs or {})


def assembled(
    variables: Mapping[str, xr.Variable], coords: Labels, attrs: Mapping[str, Any], other_coords: Collection[str] = ()
) -> xr.Dataset:
    """Return a dataset of these variables. `other_coords` names those of them that are coordinates too."""
    dataset = xr.Dataset(variables, xr.Coordinates(coords.variables, coords.indexes), attrs)
    return dataset.set_coords(other_coords) if other_coords else dataset
