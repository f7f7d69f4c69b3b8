"""A study's finished replicates on disk, so that it can resume.

A folder is tied to its study by a fingerprint, which is compared as text. Any change to that text, down to the order
of `Scenario`'s fields, stops the checkpoints of earlier releases from resuming.
"""

import hashlib
import re
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, make_folder
from gtorch.io.table import is_table
from gtorch.protocol import Protocol
from gtorch.regression.metadata import describe_protocol
from gtorch.regression.replicates import Record
from gtorch.selective.contract import Method, settings_of
from gtorch.study.scenario import Scenario
from gtorch.study.simulation import SimulatedData

# The file that holds the fingerprint. The number is the version of the folder's format.
FINGERPRINT_FILE = "gtorch-study-1.txt"
# The device among a fit's options, with the comma that parts it from its neighbour. It may differ between runs.
DEVICE_ENTRY = r"'device': ('[^']*'|device\([^)]*\))"
DEVICE_OPTION = re.compile(f", {DEVICE_ENTRY}|{DEVICE_ENTRY}(, )?")


def describe_scenario(scenario: Scenario) -> str:
    """Return a scenario's settings as text that is the same in every process."""
    settings = {}
    for field in fields(scenario):
        value = _describe_setting(getattr(scenario, field.name))
        # A study with no clusters does not name them, so that its fingerprint is the same in every version.
        if value is not None or not field.name.startswith("cluster"):
            settings[field.name] = value
    return repr(settings)


def _describe_setting(value: Any) -> Any:
    """Return a setting as plain values, whose `repr` has no memory address in it."""
    if isinstance(value, Protocol):
        return _describe_protocol_and_state(value)
    if isinstance(value, Method):
        return f"{value.name}({settings_of(value)})"
    if isinstance(value, Mapping):
        return {str(name): _describe_setting(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_describe_setting(entry) for entry in value]
    if is_table(value):
        return "a table"
    if callable(value):
        return "a function"
    return value.item() if isinstance(value, np.generic) else value


def _describe_protocol_and_state(protocol: Protocol) -> str:
    tensors = {name: tensor.tolist() for name, tensor in protocol.state_dict().items()}
    state = {"se": protocol.se, "sp": protocol.sp, **tensors}
    assignments = [f"{name}={value}" for name, value in state.items() if value is not None]
    return " ".join([describe_protocol(protocol), *assignments])


def _fingerprint(scenario: Scenario, seed: int, first_replicate: SimulatedData) -> str:
    """Return the text that identifies a study. A function cannot be compared between runs, but its data can."""
    data_hash = hashlib.sha256()
    for frame in first_replicate.to_frames():
        data_hash.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
    return f"{describe_scenario(scenario)}\nseed {seed}\n{data_hash.hexdigest()}\n"


class Checkpoint:
    """A folder with a file for each chunk of replicates, and the fingerprint of the study that they belong to."""

    def __init__(self, folder: PathLike, scenario: Scenario, seed: int, first_replicate: SimulatedData) -> None:
        fingerprint = _fingerprint(scenario, seed, first_replicate)
        self.folder = make_folder(folder)
        fingerprint_file = self.folder / FINGERPRINT_FILE
        is_new = not fingerprint_file.exists() and not any(self.folder.glob("replicates-*"))
        if is_new:
            with atomic(fingerprint_file) as scratch:
                scratch.write_text(fingerprint, encoding="utf-8")
        saved = fingerprint_file.read_text(encoding="utf-8") if fingerprint_file.exists() else ""
        if DEVICE_OPTION.sub("", saved) != DEVICE_OPTION.sub("", fingerprint):
            raise GtorchError(
                f"{folder} holds the replicates of another scenario or seed. Give this study a folder of its own."
            )

    def load(self, chunks: list[range]) -> dict[range, Record]:
        """Return those of the chunks that were saved. A damaged one is left out, and so is run again."""
        records = {}
        for chunk in chunks:
            try:
                with self._file_of(chunk).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    records[chunk] = dict(arrays)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                continue
        return records

    def save(self, chunk: range, record: Record) -> None:
        """Save a finished chunk, whole or not at all."""
        with atomic(self._file_of(chunk)) as scratch:
            np.savez(scratch, **record)  # type: ignore[arg-type]

    def _file_of(self, chunk: range) -> Path:
        return self.folder / f"replicates-{chunk.start}-{chunk.stop}.npz"
