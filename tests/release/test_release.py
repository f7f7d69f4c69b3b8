"""A program written against release 73e4797 sees today what it saw then. More may have been added."""

import gzip
import json
import math
import shutil
from pathlib import Path

import pytest

import gtorch
from gtorch.study import runner
from release import program

RELEASE_FOLDER = Path(__file__).parent / "73e4797"
RECORD = json.loads(gzip.decompress((RELEASE_FOLDER / "record.json.gz").read_bytes()))
# A fit stops at a KKT residual of 1e-7, and an interval's far end magnifies that.
TOLERANCE = {"rel_tol": 1e-5, "abs_tol": 1e-6}
ADDED_CAUTIONS = ("outside_interval",)
# The record took two things in the release's report for results: its version, 0.1.0, and the default l1_ratio=1.0 in
# its call. A report's call now names only the options that differ from their defaults.
NOT_RESULTS = {"/report": {"0.1", "1.0"}}


def differences(recorded, current, key=""):
    if isinstance(recorded, dict) and "printed" in recorded:
        for number in set(recorded["printed"]) - set(current["printed"]) - NOT_RESULTS.get(key, set()):
            yield f"{key}: {number} is not printed"
    elif isinstance(recorded, dict):
        for name, value in recorded.items():
            if name in current:
                yield from differences(value, current[name], f"{key}/{name}")
            else:
                yield f"{key}/{name} is gone"
    elif isinstance(recorded, list) and isinstance(current, list) and len(recorded) == len(current):
        for index, value in enumerate(recorded):
            yield from differences(value, current[index], f"{key}/{index}")
    elif isinstance(recorded, float) and isinstance(current, int | float):
        both_nan = math.isnan(recorded) and math.isnan(current)
        if not (both_nan or math.isclose(recorded, current, **TOLERANCE)):
            yield f"{key}: {recorded} is now {current}"
    elif "/caution/" in key and isinstance(current, str):
        if recorded.split() != [name for name in current.split() if name not in ADDED_CAUTIONS]:
            yield f"{key}: {recorded} is now {current}"
    elif recorded != current:
        yield f"{key}: {str(recorded)[:200]} is now {str(current)[:200]}"


@pytest.mark.parametrize("part", program.PARTS)
def test_every_call_and_command_gives_the_releases_numbers(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    current = program.plain(program.PARTS[part]())
    assert list(differences(RECORD[part], current)) == []


def test_every_call_that_the_release_took_still_binds():
    signatures = program.signatures()
    for call, recorded in RECORD["signatures"].items():
        current = signatures[call]
        positional = [[name, kind, default] for name, kind, default in recorded if kind != "KEYWORD_ONLY"]
        added = [parameter for parameter in current if parameter not in recorded]
        assert current[: len(positional)] == positional, call
        assert all(parameter in current for parameter in recorded), call
        assert all(default is not None for _name, _kind, default in added), call


def test_every_flag_is_as_it_was_and_no_new_one_is_required():
    current = program.flags()
    assert list(differences(RECORD["flags"], current)) == []
    for command, recorded_flags in RECORD["flags"].items():
        required = [flag for flag, facts in current[command].items() if facts["required"]]
        assert all(flag in recorded_flags for flag in required), command


def test_the_releases_saved_fit_opens_whole():
    current = program.plain(program.loaded(RELEASE_FOLDER / "fit.nc"))
    assert list(differences(RECORD["loaded"], current)) == []


def test_the_releases_checkpoint_is_resumed(tmp_path, monkeypatch):
    run_replicates = runner.replicates_in
    replicates_run = []

    def note_and_run(*arguments):
        replicates_run.extend(arguments[-1])
        return run_replicates(*arguments)

    monkeypatch.setattr(runner, "replicates_in", note_and_run)
    folder = shutil.copytree(RELEASE_FOLDER / "checkpoint", tmp_path / "checkpoint")
    result = gtorch.study.run(program.scenario(), 12, seed=4, workers=1, checkpoint=folder)
    assert list(differences(RECORD["study"][0], program.plain(result))) == []
    assert 5 not in replicates_run
    assert 11 in replicates_run
