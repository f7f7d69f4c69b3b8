"""The tutorials run, and say what they show."""

import re
import runpy

import nbclient.exceptions
import pytest

from cases import ROOT, outside

BUILDER = runpy.run_path(str(ROOT / "tutorials/build.py"))
DECIMAL = re.compile(r"(?<![\w.])\d+\.\d+")
for_each_tutorial = pytest.mark.parametrize("path", BUILDER["tutorials"](), ids=lambda path: path.stem)


def agree_to_last_digit(stored, fresh):
    """Another processor may round the last digit the other way."""
    n_decimals = len(stored.partition(".")[2])
    return abs(float(stored) - float(fresh)) <= 1.01 * 10.0**-n_decimals


@pytest.mark.slow
@for_each_tutorial
def test_the_stored_outputs_are_what_the_code_gives(path, monkeypatch):
    if "chlamydia" in path.name:
        monkeypatch.setenv("GTORCH_CHLAMYDIA", str(outside("real/chlamydia.csv").resolve()))
    fresh_text, figures = BUILDER["run"](path)
    pairs = zip(DECIMAL.findall(path.read_text(encoding="utf-8")), DECIMAL.findall(fresh_text), strict=True)
    assert [(stored, fresh) for stored, fresh in pairs if not agree_to_last_digit(stored, fresh)] == []
    assert figures
    assert all((path.parent / name).exists() for name in figures)


@pytest.mark.slow
def test_without_the_chlamydia_file_its_tutorial_says_that_it_cannot_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GTORCH_CHLAMYDIA", str(tmp_path / "absent.csv"))
    with pytest.raises(nbclient.exceptions.CellExecutionError, match="This tutorial cannot run. Cannot read"):
        BUILDER["run"](ROOT / "tutorials/5-chlamydia.md")


@for_each_tutorial
def test_every_decimal_in_the_prose_is_in_a_cell_or_its_output(path):
    _, _front_matter, text = path.read_text(encoding="utf-8").split("---\n", 2)
    between_fences = text.split("```")
    prose = " ".join(between_fences[::2])
    cells_and_outputs = " ".join(between_fences[1::2])
    assert set(DECIMAL.findall(prose)) <= set(DECIMAL.findall(cells_and_outputs))
    assert "## Exercise" in text
    assert "### Answer" in text
