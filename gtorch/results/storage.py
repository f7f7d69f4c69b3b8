"""The saved fit: netCDF-4 with a format version, followed by a checksum.

The root group holds the path. Its attributes hold the format version, and as JSON the facts about the fit and
the recipe for its terms. Each stored result is a group whose attribute `key` says what was asked. The file's last
bytes are a SHA-256 of the rest, which netCDF readers ignore; it is checked before any of the file is believed.
"""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from gtorch.data.design import Recipe
from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic

FORMAT_VERSION = 1
MARK = b"\ngtorch-sha256:"
TRAILER = len(MARK) + 64


@dataclass(frozen=True)
class Contents:
    path: xr.Dataset
    about: dict[str, Any]
    recipe: Recipe
    stored: dict[str, xr.Dataset]


def seal(path: Path) -> None:
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    with path.open("ab") as file:
        file.write(MARK + digest.encode())


def write(path: PathLike, contents: Contents) -> None:
    root = contents.path.assign_attrs(
        format_version=FORMAT_VERSION, about=json.dumps(contents.about), recipe=json.dumps(asdict(contents.recipe))
    )
    groups = {
        f"result{place}": result.assign_attrs(key=key) for place, (key, result) in enumerate(contents.stored.items())
    }
    with atomic(path) as scratch:
        root.to_netcdf(scratch, engine="h5netcdf")
        for name, result in groups.items():
            if all(result.sizes.values()):
                result.to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")
        seal(scratch)


def read(path: PathLike) -> Contents:
    source = Path(path).expanduser()
    damaged = GtorchError(f"{path} is damaged, or was changed after it was saved. Use another copy, or fit again.")
    try:
        raw = source.read_bytes()
    except OSError as error:
        raise GtorchError(f"Cannot read {path}: {error.strerror}.") from error
    sealed = raw[-TRAILER:].startswith(MARK)
    if not sealed and not raw.startswith(b"\x89HDF"):
        raise GtorchError(f"{path} is not a fit saved by gtorch: it is not a netCDF-4 file.")
    try:
        with h5py.File(source, "r") as file:
            version = int(np.ravel(file.attrs.get("format_version", 0))[0])
    except Exception as error:
        raise damaged from error
    if version > FORMAT_VERSION:
        raise GtorchError(f"{path} has format version {version}, from a newer gtorch. Upgrade gtorch to open it.")
    if not sealed and not version:
        raise GtorchError(f"{path} is not a fit saved by gtorch. If it is a table of results, open it with xarray.")
    if raw[-64:] != hashlib.sha256(raw[:-TRAILER]).hexdigest().encode():
        raise damaged
    try:
        groups = xr.open_groups(source, engine="h5netcdf")
        loaded = {name: _in_memory(group) for name, group in groups.items()}
        for group in groups.values():
            group.close()
        root = loaded.pop("/")
        about, recipe = (json.loads(root.attrs.pop(name)) for name in ("about", "recipe"))
        del root.attrs["format_version"]
        return Contents(root, about, Recipe(**recipe), {result.attrs.pop("key"): result for result in loaded.values()})
    except Exception as error:
        raise damaged from error


def _in_memory(group: xr.Dataset) -> xr.Dataset:
    """The group as it was before saving, with text as Python strings."""
    group = group.load().drop_encoding()
    text = {name: values.astype(object) for name, values in group.variables.items() if values.dtype.kind in "UT"}
    return group.assign(text)
