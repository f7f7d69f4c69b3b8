"""Datasets along the dimension `infection`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError, held_warnings, warn
from gtorch.names import for_infection

Result = TypeVar("Result")


def for_each(names: Sequence[str], work: Callable[[str], Result]) -> dict[str, Result]:
    """Warnings and errors say which infection they are about, unless every one gave the same warning."""
    found, said = {}, dict[str, list[str]]()
    for name in names:
        with held_warnings() as notes:
            try:
                found[name] = work(name)
            except GtorchError as error:
                raise GtorchError(f"For {name!r}: {error}") from error
        said[name] = notes
    for note in attributed(said):
        warn(note)
    return found


def attributed(said: Mapping[str, Sequence[str]]) -> list[str]:
    shared = set.intersection(*map(set, said.values()))
    return list(
        dict.fromkeys(own if own in shared else f"For {name!r}: {own}" for name, notes in said.items() for own in notes)
    )


def along_infections(parts: Mapping[str, Any]) -> Any:
    """What one infection lacks is NaN, false or blank. Labels keep the order in which they come."""
    first = next(iter(parts.values()))
    if isinstance(first, xr.DataArray):
        return along_infections({name: own.to_dataset(name="values") for name, own in parts.items()})["values"].rename(
            first.name
        )
    union = {dim: pd.unique(np.concatenate([own[dim].values for own in parts.values()])) for dim in first.indexes}
    blanks = {name: {"b": False, "O": ""}.get(own.dtype.kind, np.nan) for name, own in first.data_vars.items()}
    names = [name for name, own in first.coords.items() if own.dims and name not in first.indexes]
    same = all(own.indexes[dim].equals(first.indexes[dim]) for own in parts.values() for dim in union)
    each = [
        own.drop_vars(names) if same else own.drop_vars(names).reindex(union, fill_value=blanks)
        for own in parts.values()
    ]
    whole = xr.concat(each, pd.Index(list(parts), object, name="infection"), "all", "different", "equals", join="exact")
    for name in names:
        labels = pd.concat([own[name].to_series() for own in parts.values()])
        labels = labels[~labels.index.duplicated()].reindex(whole.indexes[first[name].dims[0]])
        whole = whole.assign_coords({name: (first[name].dims, labels.to_numpy())})
    said = {name: own.attrs.get("warnings", "").splitlines() for name, own in parts.items()}
    if len({own.attrs.get("accuracy") for own in parts.values()}) > 1:
        whole.attrs["accuracy"] = ". ".join(for_infection(name, own.attrs["accuracy"]) for name, own in parts.items())
    return whole.assign_attrs({"warnings": "\n".join(attributed(said))} if "warnings" in first.attrs else {})


def unstacked(result: Any, infections: Sequence[str]) -> Any:
    """A joint fit's terms, such as "ct: age", by infection and term. Contrasts stay as they are."""
    terms = result["term"].values.tolist() if "term" in result.dims else []
    own = {name: [term for term in terms if term.startswith(for_infection(name, ""))] for name in infections}
    plain = [[term[len(for_infection(name, "")) :] for term in found] for name, found in own.items()]
    if not plain[0] or plain[0] != plain[1] or 2 * len(plain[0]) != len(terms):
        return result
    parts = [result.sel(term=found).assign_coords(term=np.array(plain[0], object)) for found in own.values()]
    index = pd.Index(list(infections), object, name="infection")
    if isinstance(result, xr.DataArray):
        return xr.concat(parts, index)
    by_term = [name for name, values in result.data_vars.items() if "term" in values.dims]
    return xr.concat(parts, index, data_vars=by_term, coords="minimal", compat="override")
