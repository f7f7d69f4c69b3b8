"""Turn any result into a flat table of JSON values, with keys such as "intervals/lower/values"."""

import numbers

import numpy as np
import pandas as pd
import torch
import xarray as xr

# Text attributes that hold a code. Any other may be a sentence, so only its presence is recorded.
CODED_ATTRIBUTES = {"link", "estimator", "interval", "lam_choice", "covariance", "goal", "term", "choose", "evidence"}
# Variables and columns that describe something in words, or that measure only the solver's rounding error.
UNCOMPARED_VARIABLES = {"design", "kkt"}
PRESENT = "(present)"


def flatten(result, key=""):
    """A mapping from key to a number, a code, or a list of them."""
    parts = named_parts(result)
    if parts is None:
        return {key: json_value(result)}
    table = {}
    for name, part in parts.items():
        table |= flatten(part, f"{key}/{name}" if key else str(name))
    return table


def named_parts(result):
    """The parts of a result by name, or None if it is a plain value or an array."""
    if isinstance(result, dict):
        return result
    if isinstance(result, xr.Dataset):
        variables = {name: variable_parts(name, variable) for name, variable in result.variables.items()}
        return variables | {"attrs": attribute_parts(result.attrs)}
    if isinstance(result, xr.DataArray):
        coordinates = {name: variable_parts(name, coordinate) for name, coordinate in result.coords.items()}
        return coordinates | variable_parts(result.name, result) | {"attrs": attribute_parts(result.attrs)}
    if isinstance(result, pd.DataFrame):
        return {name: column_values(name, result[name]) for name in result}
    return None


def variable_parts(name, variable):
    values = PRESENT if name in UNCOMPARED_VARIABLES else variable.values
    return {"dims": list(variable.dims), "values": values}


def column_values(name, column):
    return PRESENT if name in UNCOMPARED_VARIABLES else column.to_numpy(dtype=object, na_value=np.nan)


def attribute_parts(attributes):
    return {
        name: value if isinstance(value, numbers.Number) or name in CODED_ATTRIBUTES else PRESENT
        for name, value in attributes.items()
    }


def json_value(value):
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return np.datetime_as_string(value, unit="s").tolist()
    if isinstance(value, np.ndarray | np.generic | torch.Tensor | pd.Series | pd.Index):
        return json_value(value.tolist())
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be recorded. Return its parts in a dict.")
