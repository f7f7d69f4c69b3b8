"""The saved fit: netCDF-4 with a format version, followed by a checksum.

The root group holds the path. Its attributes hold the format version and, as JSON, the description of the fit and the
recipe for its terms. Each stored result is a group whose attribute `key` says what was asked. Where infections stand
side by side, the further paths are groups too, and the attribute `infection` says whose each group is. The last bytes
are a SHA-256 of the rest, which netCDF readers ignore. It finds damage, but anyone can forge it, so `vetting` checks
the contents too.

Each version only adds to the one before. Version 3 gives every group the attribute `diagnostics`, with their codes.
A result for the whole path may also have `diagnostics_by_row`, with those of each λ alone.
"""

import hashlib
import io
import json
from dataclasses import asdict
from itertools import count
from pathlib import Path

import numpy as np
import xarray as xr

from gtorch.errors import GtorchError, device_memory_errors
from gtorch.files import PathLike, atomic, check_target
from gtorch.progress import progress
from gtorch.results.default_results import store_default_results
from gtorch.results.per_regression import PerRegression
from gtorch.results.remembering import remembering
from gtorch.results.row_diagnostics import results_to_save
from gtorch.results.store import ResultStore

FORMAT_VERSION = 3
HDF5_SIGNATURE = b"\x89HDF"
CHECKSUM_MARK = b"\ngtorch-sha256:"
CHECKSUM_BYTES = 64  # in hexadecimal
TRAILER_BYTES = len(CHECKSUM_MARK) + CHECKSUM_BYTES
# A file is read whole, so this bounds the memory that opening it takes.
MAX_FILE_BYTES = 4 * 2**30


@progress("Saving the fit")
@device_memory_errors()
def write(path: PathLike, stores: PerRegression[ResultStore]) -> None:
    """Save a fit, with its default results. If that fails, any file that was there is left as it was."""
    from gtorch.results.netcdf_groups import write_groups

    check_target(path)
    stores = stores.map(remembering)
    for store in stores.values:
        store_default_results(store)
    groups = _as_groups(stores)
    root = groups.pop("path0")
    # netCDF takes a dimension of size 0 to be unlimited.
    filled_groups = {name: group for name, group in groups.items() if all(group.sizes.values())}
    with atomic(path) as scratch:
        write_groups(scratch, root, filled_groups)
        seal(scratch)


def _as_groups(stores: PerRegression[ResultStore]) -> dict[str, xr.Dataset]:
    """Return each path and each stored result under its group's name, with the attributes that identify it."""
    groups = {}
    result_numbers = count()
    for index, store in enumerate(stores.values):
        owner = {"infection": stores.infections[index]} if stores.is_side_by_side else {}
        groups[f"path{index}"] = store.path.assign_attrs(
            format_version=FORMAT_VERSION,
            about=json.dumps(store.about),
            recipe=json.dumps(asdict(store.recipe)),
            **owner,
        )
        for key, result in results_to_save(store).items():
            groups[f"result{next(result_numbers)}"] = result.assign_attrs(key=key, **owner)
    return groups


def seal(path: Path) -> None:
    """Append the checksum of a file to it."""
    checksum = _checksum(path.read_bytes())
    with path.open("ab") as file:
        file.write(CHECKSUM_MARK + checksum)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def read(path: PathLike) -> PerRegression[ResultStore]:
    """Open a saved fit, which may come from a stranger."""
    import h5py

    from gtorch.results import vetting
    from gtorch.results.netcdf_groups import read_groups

    content = _read_bytes(path)
    is_sealed = content[-TRAILER_BYTES:].startswith(CHECKSUM_MARK)
    if not is_sealed and not content.startswith(HDF5_SIGNATURE):
        raise GtorchError(f"{path} is not a fit saved by gtorch: it is not a netCDF-4 file.")
    if is_sealed and content[-CHECKSUM_BYTES:] != _checksum(content[:-TRAILER_BYTES]):
        raise _damaged(path)

    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            version = int(np.ravel(file.attrs.get("format_version", 0))[0])
            if is_sealed and version <= FORMAT_VERSION:
                vetting.check_container(file, len(content))
                return vetting.stores_in(read_groups(file))
    except GtorchError as error:
        raise _damaged(path, f": {str(error).rstrip('.')}") from error
    except Exception as error:  # a malformed file can fail anywhere in the libraries that read it
        raise _damaged(path) from error

    if version > FORMAT_VERSION:
        raise GtorchError(f"{path} has format version {version}, from a newer gtorch. Upgrade gtorch to open it.")
    if not version:
        raise GtorchError(f"{path} is not a fit saved by gtorch. If it is a table of results, open it with xarray.")
    raise _damaged(path)


def _damaged(path: PathLike, reason: str = "") -> GtorchError:
    return GtorchError(f"{path} is damaged, or was changed after it was saved{reason}. Use another copy, or fit again.")


def _read_bytes(path: PathLike) -> bytes:
    source = Path(path).expanduser()
    try:
        if source.exists() and (not source.is_file() or source.stat().st_size > MAX_FILE_BYTES):
            limit = f"{MAX_FILE_BYTES // 2**30} GiB"
            raise GtorchError(f"{path} is not a fit saved by gtorch: that is a file of under {limit}.")
        return source.read_bytes()
    except OSError as error:
        raise GtorchError(f"Cannot read {path}: {error.strerror}.") from error
