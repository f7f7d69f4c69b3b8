"""The saved fit: netCDF-4 with a format version, followed by a checksum.

The root group holds the path. Its attributes hold the format version, and as JSON the facts about the fit and
the recipe for its terms. Each stored result is a group whose attribute `key` says what was asked. Where infections
stand side by side, the further paths are groups too, and the attribute `infection` says whose each group is. The last
bytes are a SHA-256 of the rest, which netCDF readers ignore. It finds damage, but anyone can forge it, so
`vetting` checks the contents too.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from itertools import count
from pathlib import Path

import numpy as np
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic
from gtorch.results.store import ResultStore

FORMAT_VERSION = 2  # Version 2 only adds to version 1, whose files are read as they are.
MARK = b"\ngtorch-sha256:"
TRAILER = len(MARK) + 64
MAX_BYTES = 4 * 2**30


def seal(path: Path) -> None:
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    with path.open("ab") as file:
        file.write(MARK + digest.encode())


def write(path: PathLike, parts: Mapping[str, ResultStore]) -> None:
    """`parts` are by infection, where those stand side by side."""
    groups, results = dict[str, xr.Dataset](), count()
    for place, (infection, answers) in enumerate(parts.items()):
        own = {"infection": infection} if len(parts) > 1 else {}
        facts = {"about": json.dumps(answers.about), "recipe": json.dumps(asdict(answers.recipe))}
        groups[f"path{place}"] = answers.path.assign_attrs(format_version=FORMAT_VERSION, **facts, **own)
        for key, result in answers.stored.items():
            groups[f"result{next(results)}"] = result.assign_attrs(key=key, **own)
    root = groups.pop("path0")
    with atomic(path) as scratch:
        root.to_netcdf(scratch, engine="h5netcdf")
        for name, result in groups.items():
            if all(result.sizes.values()):
                result.to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")
        seal(scratch)


def read(path: PathLike) -> dict[str, ResultStore]:
    import h5py

    from gtorch.results import vetting

    raw, damaged = _bytes(path), f"{path} is damaged, or was changed after it was saved"
    advice = "Use another copy, or fit again."
    sealed = raw[-TRAILER:].startswith(MARK)
    if not sealed and not raw.startswith(b"\x89HDF"):
        raise GtorchError(f"{path} is not a fit saved by gtorch: it is not a netCDF-4 file.")
    if sealed and raw[-64:] != hashlib.sha256(raw[:-TRAILER]).hexdigest().encode():
        raise GtorchError(f"{damaged}. {advice}")
    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            version = int(np.ravel(file.attrs.get("format_version", 0))[0])
            if sealed and version <= FORMAT_VERSION:
                vetting.check_container(file, len(raw))
                return vetting.parts_in(_groups(raw))
    except Exception as error:
        reason = f": {str(error).rstrip('.')}" if isinstance(error, GtorchError) else ""
        raise GtorchError(f"{damaged}{reason}. {advice}") from error
    if version > FORMAT_VERSION:
        raise GtorchError(f"{path} has format version {version}, from a newer gtorch. Upgrade gtorch to open it.")
    if not version:
        raise GtorchError(f"{path} is not a fit saved by gtorch. If it is a table of results, open it with xarray.")
    raise GtorchError(f"{damaged}. {advice}")


def _bytes(path: PathLike) -> bytes:
    source = Path(path).expanduser()
    try:
        if source.exists() and (not source.is_file() or source.stat().st_size > MAX_BYTES):
            raise GtorchError(f"{path} is not a fit saved by gtorch: that is a file of under {MAX_BYTES >> 30} GiB.")
        return source.read_bytes()
    except OSError as error:
        raise GtorchError(f"Cannot read {path}: {error.strerror}.") from error


def _groups(raw: bytes) -> dict[str, xr.Dataset]:
    """Each group as it was before saving, with text as Python strings."""
    groups, loaded = xr.open_groups(io.BytesIO(raw), engine="h5netcdf", decode_times=False, decode_timedelta=False), {}
    for name, group in groups.items():
        own = group.load().drop_encoding()
        text = {key: values.astype(object) for key, values in own.variables.items() if values.dtype.kind in "UT"}
        loaded[name] = own.assign(text)
    for group in groups.values():
        group.close()
    return loaded
