"""Writing files safely: a failed write leaves the old file whole, and results never overwrite data."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gtorch.errors import GtorchError

PathLike = str | os.PathLike[str]

# Every data file that this process has read.
_PROTECTED_FILES: set[Path] = set()


def protect(path: Path) -> None:
    """Record a file as data, so that nothing in this process writes results over it."""
    _PROTECTED_FILES.add(path.resolve())


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return the path to write, refusing one that cannot be written, or that is an input file under any name."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise GtorchError(f"{target} is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise GtorchError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.exists():
        for input_file in (*inputs, *_PROTECTED_FILES):
            if Path(input_file).exists() and target.samefile(input_file):
                raise GtorchError(f"{target} is an input file and will not be overwritten. Choose another name.")
    return target


def make_folder(path: PathLike) -> Path:
    """Return a folder, after creating it and its parents if need be."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise GtorchError(f"Cannot make the folder {path}: {error.strerror}.") from error
    return folder


@contextmanager
def atomic(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path to write, which replaces `path` only once it has been written in full."""
    target = check_target(path, inputs).resolve()
    # A rename is atomic only within one file system, and writers choose their format by the suffix.
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise GtorchError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)
