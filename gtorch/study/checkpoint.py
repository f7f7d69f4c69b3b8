"""A study's finished replicates on disk, so that it can resume."""

import hashlib
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, make_folder
from gtorch.protocol import Protocol
from gtorch.regression.metadata import describe_protocol
from gtorch.regression.replicates import Record
from gtorch.study.scenario import Scenario
from gtorch.study.simulation import SimulatedData

MARKER = "gtorch-study-1.txt"  # the number is the folder's format version


def described(value: Any) -> Any:
    """A setting in words that are the same in every process."""
    if isinstance(value, Protocol):
        state = {name: tensor.tolist() for name, tensor in value.state_dict().items()}
        extras = {"se": value.se, "sp": value.sp, **state}
        return describe_protocol(value) + "".join(f" {k}={v}" for k, v in extras.items() if v is not None)
    if isinstance(value, Mapping):
        return {str(name): described(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [described(item) for item in value]
    if isinstance(value, pd.DataFrame) or callable(value):
        return "a table" if isinstance(value, pd.DataFrame) else "a function"
    return value.item() if isinstance(value, np.generic) else value


def settings_of(scenario: Scenario) -> str:
    """A study with no clusters does not name them, so that its checkpoint is the same in every version."""
    own = {field.name: described(getattr(scenario, field.name)) for field in fields(scenario)}
    return repr({name: value for name, value in own.items() if value is not None or not name.startswith("cluster")})


class Checkpoint:
    """A folder with a file for each chunk of replicates, and a marker that says whose they are."""

    def __init__(self, folder: PathLike, scenario: Scenario, seed: int, first: SimulatedData) -> None:
        # A function cannot be compared with last time's, but the data that it made can.
        hashes = (pd.util.hash_pandas_object(frame).to_numpy().tobytes() for frame in first.to_frames())
        identity = f"{settings_of(scenario)}\nseed {seed}\n{hashlib.sha256(b''.join(hashes)).hexdigest()}\n"
        self.folder = make_folder(folder)
        marker = self.folder / MARKER
        if not marker.exists() and not any(self.folder.glob("replicates-*")):
            with atomic(marker) as scratch:
                scratch.write_text(identity, encoding="utf-8")
        if not marker.exists() or marker.read_text(encoding="utf-8") != identity:
            raise GtorchError(
                f"{folder} holds the replicates of another scenario or seed. Give this study a folder of its own."
            )

    def _file(self, indices: range) -> Path:
        return self.folder / f"replicates-{indices.start}-{indices.stop}.npz"

    def get(self, indices: range) -> Record | None:
        """None if the chunk is absent or damaged: it is then simply run again."""
        try:
            with self._file(indices).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def put(self, indices: range, record: Record) -> None:
        with atomic(self._file(indices)) as scratch:
            np.savez(scratch, **record)  # type: ignore[arg-type]
