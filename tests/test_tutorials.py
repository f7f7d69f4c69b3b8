"""The tutorials run, and say what they show."""

import re
import runpy

import nbclient.exceptions
import pytest

from cases import ROOT, outside

BUILD = runpy.run_path(str(ROOT / "tutorials/build.py"))
EACH = pytest.mark.parametrize("path", BUILD["tutorials"](), ids=lambda path: path.stem)
DECIMAL = r"(?<![\w.])\d+\.\d+"


@pytest.mark.slow
@EACH
def test_the_outputs_kept_are_what_the_code_gives(path, monkeypatch):
    if "chlamydia" in path.name:
        monkeypatch.setenv("GTORCH_CHLAMYDIA", str(outside("real/chlamydia.csv").resolve()))
    fresh, figures = BUILD["run"](path)
    kept, found = (re.findall(DECIMAL, text) for text in (path.read_text(encoding="utf-8"), fresh))
    # Another processor may round a last digit the other way.
    steps = [1.01 * 10.0 ** -len(number.partition(".")[2]) for number in kept]
    assert [(a, b) for a, b, step in zip(kept, found, steps, strict=True) if abs(float(a) - float(b)) > step] == []
    assert figures and all((path.parent / name).exists() for name in figures)


@pytest.mark.slow
def test_without_the_chlamydia_file_its_tutorial_says_that_it_cannot_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GTORCH_CHLAMYDIA", str(tmp_path / "absent.csv"))
    with pytest.raises(nbclient.exceptions.CellExecutionError, match="This tutorial cannot run. Cannot read"):
        BUILD["run"](ROOT / "tutorials/5-chlamydia.md")


@EACH
def test_every_decimal_in_the_prose_is_in_a_cell_or_its_output(path):
    parts = path.read_text(encoding="utf-8").split("---\n", 2)[2].split("```")
    assert set(re.findall(DECIMAL, " ".join(parts[::2]))) <= set(re.findall(DECIMAL, " ".join(parts[1::2])))
    assert "## Exercise" in "".join(parts) and "### Answer" in "".join(parts)
