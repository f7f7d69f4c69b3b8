"""Datasets as the groups of a netCDF-4 file, written and read with h5py alone.

A saved fit has hundreds of small arrays. xarray's netCDF backend takes some milliseconds over each, and this module a
tenth of that. It covers only what a fit holds: numbers, booleans and text, encoded as xarray encodes them. The tests
compare it with xarray in both directions.

netCDF-4 is HDF5 in which each dimension is a *dimension scale*: an array to which the variables' axes are attached.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.labelled import assembled, labels

# How netCDF names the scale of a dimension that has no coordinate.
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
# And what it puts before the name of a variable that is named as a dimension, but is not its coordinate.
NOT_A_COORDINATE = "_nc4_non_coord_"
# Attributes that belong to the format, and not to the dataset. A fill value is always NaN.
FORMAT_ATTRIBUTES = {
    *("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"),
    *("_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_FillValue"),
}
TEXT = h5py.string_dtype()


def write_groups(path: Path, root: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> None:
    """Write a new file with this root group, and the other groups below it. No dimension may have the size 0."""
    with h5py.File(path, "w", track_order=True) as file:
        _write_group(file, root, first_dimension_id=0, outer_dimensions=())
        n_dimensions = len(root.sizes)
        for name, dataset in groups.items():
            _write_group(file.create_group(name, track_order=True), dataset, n_dimensions, root.sizes)
            n_dimensions += len(dataset.sizes)


def _write_group(
    group: h5py.Group, dataset: xr.Dataset, first_dimension_id: int, outer_dimensions: Collection[Hashable]
) -> None:
    """Write a dataset with dimensions of its own. netCDF numbers the dimensions throughout the file."""
    arrays = {}
    for name, variable in dataset.variables.items():
        is_ambiguous = name in outer_dimensions and name not in dataset.sizes
        arrays[name] = _write_variable(group, f"{NOT_A_COORDINATE}{name}" if is_ambiguous else str(name), variable)
    for dimension_id, (dimension, size) in enumerate(dataset.sizes.items(), first_dimension_id):
        if dimension in arrays:
            arrays[dimension].make_scale(str(dimension))
        else:
            arrays[dimension] = group.create_dataset(str(dimension), (size,), ">f4")
            arrays[dimension].make_scale(f"{BARE_DIMENSION}{size:10}")
        arrays[dimension].attrs["_Netcdf4Dimid"] = np.int32(dimension_id)
    for name, variable in dataset.variables.items():
        if name not in dataset.sizes:
            for axis, dimension in enumerate(variable.dims):
                h5py.h5ds.attach_scale(arrays[name].id, arrays[dimension].id, axis)

    _write_attributes(group, dataset.attrs)
    other_coordinates = [str(name) for name in dataset.coords if name not in dataset.sizes]
    if other_coordinates:
        group.attrs["coordinates"] = " ".join(other_coordinates)


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values = variable.values
    attributes = dict(variable.attrs)
    if values.dtype.kind in "OUT":
        values = _from_objects(values.astype(object))
    if values.dtype.kind == "b":
        values = values.astype(np.int8)
        attributes["dtype"] = "bool"
    elif values.dtype.kind == "f":
        attributes["_FillValue"] = values.dtype.type(np.nan)
    array = group.create_dataset(name, data=values, fillvalue=attributes.get("_FillValue"))
    _write_attributes(array, attributes)
    return array


def _from_objects(cells: np.ndarray) -> np.ndarray:
    """Return Python objects as numbers if they are, and otherwise as text, in which a missing cell is empty."""
    if not any(isinstance(cell, str) for cell in cells.flat):
        return np.array(cells.tolist())
    return np.where(pd.isna(cells), "", cells).astype(TEXT)


def _write_attributes(owner: h5py.HLObject, attributes: Mapping[Hashable, Any]) -> None:
    for name, value in attributes.items():
        if isinstance(value, str):
            owner.attrs[name] = str(value)
        else:
            values = np.atleast_1d(value)  # netCDF has no scalar numbers
            owner.attrs[name] = values.astype(object).astype(TEXT) if values.dtype.kind in "OU" else values


def read_groups(file: h5py.File) -> dict[str, xr.Dataset]:
    """Return the root and each group below it, by path, with text as Python strings."""
    members = dict(members_of(file))
    root_arrays = {name: member for name, member in members.items() if isinstance(member, h5py.Dataset)}
    datasets = {"/": _read_group(file, root_arrays, outer_names={})}
    root_names = {array.id: name for name, array in root_arrays.items()}
    for name, member in members.items():
        if name not in root_arrays:
            datasets[f"/{name}"] = _read_group(member, dict(members_of(member)), root_names)
    return datasets


def members_of(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Yield a group's arrays and groups by name, as `items` does in twice the time. A link is not followed."""
    links = {name: group.id.links.get_info(name.encode()) for name in group}
    # Older versions of h5py list the root's members alphabetically, and not in the order in which they were made.
    for name in sorted(links, key=lambda name: links[name].corder if links[name].corder_valid else 0):
        if links[name].type != h5py.h5l.TYPE_HARD:
            raise GtorchError("it links to somewhere else")
        opened = h5py.h5o.open(group.id, name.encode())
        yield name, h5py.Dataset(opened, readonly=True) if isinstance(opened, h5py.h5d.DatasetID) else group[name]


def _read_group(group: h5py.Group, arrays: dict[str, h5py.Dataset], outer_names: dict[Any, str]) -> xr.Dataset:
    """Return a group's dataset. It may use the root's dimensions, which `outer_names` names by their HDF5 ids."""
    name_by_id = outer_names | {array.id: name for name, array in arrays.items()}
    attributes = _read_attributes(group)
    coordinate_names = set(attributes.pop("coordinates", "").split())
    variables = {}
    for stored_name, array in arrays.items():
        name = stored_name.removeprefix(NOT_A_COORDINATE)
        if "DIMENSION_LIST" in array.attrs:
            scales = [h5py.h5r.dereference(attached[-1], group.id) for attached in array.attrs["DIMENSION_LIST"]]
            dimensions = [name_by_id[scale] for scale in scales]
        elif not array.is_scale:
            dimensions = []
        elif array.attrs["NAME"].startswith(BARE_DIMENSION.encode()):
            continue
        else:
            dimensions = [name]
        variables[name] = _read_variable(array, dimensions)
        coordinate_names.update(variables[name].attrs.pop("coordinates", "").split())

    indexed = {name: variables.pop(name) for name in list(variables) if variables[name].dims == (name,)}
    coords = labels(**{name: variable.values for name, variable in indexed.items()})
    for name, variable in indexed.items():
        coords.variables[name].attrs = variable.attrs
    return assembled(variables, coords, attributes, coordinate_names & variables.keys())


def _read_variable(array: h5py.Dataset, dimensions: list[str]) -> xr.Variable:
    attributes = _read_attributes(array)
    values = np.empty(array.shape, array.dtype)
    array.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values)  # indexing would take several times as long
    if h5py.check_vlen_dtype(values.dtype) is str:
        values = np.array([cell.decode() for cell in values.flat], object).reshape(values.shape)
    if attributes.pop("dtype", None) == "bool":
        values = values.astype(bool)
    return xr.Variable(dimensions, values, attributes, fastpath=True)


def _read_attributes(owner: h5py.HLObject) -> dict[str, Any]:
    """Return the attributes, with an array of one value as that value."""
    stored = owner.attrs
    attributes = {}
    for name in stored:
        if name in FORMAT_ATTRIBUTES:
            continue
        value = stored[name]
        if isinstance(value, h5py.Empty):
            value = "" if value.dtype.kind == "S" else np.empty(0, value.dtype)
        elif isinstance(value, np.ndarray) and value.size == 1:
            value = value.flat[0]
        elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
            value = value.tolist()
        attributes[name] = value.decode() if isinstance(value, bytes) else value
    return attributes
