"""Record what a release gives for every case, with its saved fits and a study's checkpoint.

    PYTHONPATH=RELEASE:RELEASE/protocols:tests python -P -m release.record

RELEASE is an untouched export of release 3d76997. A record is made once, and never again.
"""

import contextlib
import gzip
import json
import tempfile
import warnings

import torch

import gtorch
from release.cases import CASES, fits, studies
from release.cases.registry import RECORD_FILE, RELEASE_FOLDER
from release.flattening import flatten


def record_release():
    RELEASE_FOLDER.mkdir()
    fits.save_every_kind()
    studies.save_checkpoint()
    record = {}
    for name, run_case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            record[name] = flatten(run_case())
    RECORD_FILE.write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gtorch.GtorchWarning)
    torch.set_num_threads(1)
    record_release()
