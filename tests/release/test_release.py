"""A program written against a release sees today what it saw then. More may have been added."""

import gzip
import json
import math
import shutil
from pathlib import Path

import pytest

import gtorch
from gtorch.study import runner
from release import program

RELEASES = {
    file.parent: json.loads(gzip.decompress(file.read_bytes()))
    for file in sorted(Path(__file__).parent.glob("*/record.json.gz"))
}
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# A fit stops at a KKT residual of 1e-7, and an interval's far end magnifies that.
TOLERANCE = {"rel_tol": 1e-5, "abs_tol": 1e-6}
ADDED_CAUTIONS = ("outside_interval",)


def differences(then, now, where=""):
    if isinstance(then, dict) and "printed" in then:
        yield from (f"{where}: {number} is not printed" for number in set(then["printed"]) - set(now["printed"]))
    elif isinstance(then, dict):
        for name, value in then.items():
            yield from differences(value, now[name], f"{where}/{name}") if name in now else [f"{where}/{name} is gone"]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for place, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{where}/{place}")
    elif isinstance(then, float) and isinstance(now, int | float):
        if not (math.isclose(then, now, **TOLERANCE) or (math.isnan(then) and math.isnan(now))):
            yield f"{where}: {then} is now {now}"
    elif "/caution/" in where and isinstance(now, str):
        if then.split() != [name for name in now.split() if name not in ADDED_CAUTIONS]:
            yield f"{where}: {then} is now {now}"
    elif then != now:
        yield f"{where}: {str(then)[:200]} is now {str(now)[:200]}"


@pytest.mark.parametrize("part", program.PARTS)
def test_every_call_and_command_gives_the_releases_numbers(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(differences(RELEASES[release][part], program.plain(program.PARTS[part]()))) == []


def test_every_call_that_the_release_took_still_binds(release):
    today = program.signatures()
    for name, then in RELEASES[release]["signatures"].items():
        now = today[name]
        positional = [own for own in then if own[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(own in now for own in then), name
        assert all(default is not None for *_, default in (own for own in now if own not in then)), name


def test_every_flag_is_as_it_was_and_no_new_one_is_required(release):
    then, now = RELEASES[release]["flags"], program.flags()
    assert list(differences(then, now)) == []
    assert not [flag for name in then for flag, own in now[name].items() if own["required"] and flag not in then[name]]


def test_the_releases_saved_fit_opens_whole(release):
    assert list(differences(RELEASES[release]["loaded"], program.plain(program.loaded(release / "fit.nc")))) == []


def test_the_releases_checkpoint_is_resumed(release, tmp_path, monkeypatch):
    work, asked = runner.replicates_in, []
    monkeypatch.setattr(runner, "replicates_in", lambda *given: asked.extend(given[-1]) or work(*given))
    folder = shutil.copytree(release / "checkpoint", tmp_path / "checkpoint")
    result = gtorch.study.run(program.scenario(), 12, seed=4, workers=1, checkpoint=folder)
    assert list(differences(RELEASES[release]["study"][0], program.plain(result))) == []
    assert 5 not in asked and 11 in asked
