"""Output survives a narrow encoding, a file that is open elsewhere, and a plot that fails."""

import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from matplotlib.figure import Figure

import gtorch
from cases import ACCURACY, people, pooled, run
from gtorch.present.spelling import spell_out_on_standard_streams, spelt_out

OPTIONS = ["--pool", "pool", "--retest", "retest", "--se", 0.95, "--sp", 0.97]


@pytest.fixture
def lab_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people().to_csv("lab.csv", index=False)
    return "lab.csv"


@pytest.fixture(scope="module")
def fit():
    return gtorch.fit(pooled(people()), "x1", lam=[1000, 2], **ACCURACY)


def narrow_stream(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_summary_prints_to_any_file(fit, encoding):
    stream = narrow_stream(encoding)
    print(fit, fit.summary(), fit.at(2), fit.at(2).summary().tables[0], sep="\n", file=stream)
    lines = stream.buffer.getvalue().decode(encoding).splitlines()
    heading = next(index for index, line in enumerate(lines) if line.startswith("lambda  "))
    assert len({len(line) for line in lines[heading : heading + 4]}) == 1  # the columns still line up
    assert not any("?" in line or "\\u" in line for line in lines)


def test_a_users_greek_word_is_not_spelt_out():
    assert spelt_out("λ, χ² and Ελλάδα") == "lambda, chi^2 and Ελλάδα"


def test_standard_output_spells_out_symbols_and_treats_other_letters_as_before(monkeypatch):
    stream = narrow_stream("cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    spell_out_on_standard_streams()
    print(gtorch.GtorchError("Fit at λ ≥ 0 in Zürich."), end="")
    assert stream.buffer.getvalue().decode("cp1252") == "Fit at lambda >= 0 in Zürich."
    with pytest.raises(UnicodeEncodeError):
        print("合計")


def test_help_prints_in_ascii(monkeypatch, capsys):
    stream = narrow_stream("ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    assert run(capsys, "fit", "--help")[0] == 0
    assert b"lambda" in stream.buffer.getvalue()
    assert b"\\u" not in stream.buffer.getvalue()


def test_the_command_and_its_workbook_say_whose_numbers_were_written(lab_file, capsys):
    exit_code, output, _ = run(capsys, "fit", lab_file, *OPTIONS, "--lam", 2, "--out", "out.xlsx")
    assert exit_code == 0
    assert "out.xlsx holds hybrid's intervals" in output
    assert "summaries show score's" in openpyxl.load_workbook("out.xlsx")["Notes"]["A2"].value


@pytest.mark.parametrize("step", ["create", "replace"])
def test_a_workbook_that_is_open_elsewhere_loses_nothing(step, lab_file, monkeypatch, capsys):
    denied = PermissionError(13, "Permission denied")
    replace = Path.replace

    def refuse_to_create(workbook):
        raise xlsxwriter.exceptions.FileCreateError(denied)

    def refuse_to_replace(scratch, target):
        if target.suffix == ".xlsx":
            raise denied
        return replace(scratch, target)

    if step == "create":
        monkeypatch.setattr(xlsxwriter.Workbook, "close", refuse_to_create)
    else:
        monkeypatch.setattr(Path, "replace", refuse_to_replace)
    Path("out.xlsx").write_text("earlier")
    exit_code, output, errors = run(
        capsys, "fit", lab_file, *OPTIONS, "--lam", 0, "--out", "out.xlsx", "--table", "table.csv"
    )
    assert exit_code == 2
    assert "Cannot write out.xlsx: Permission denied. If it is open in Excel" in errors
    assert "Odds ratios" in output
    assert Path("out.xlsx").read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {"lab.csv", "out.xlsx", "table.csv"}


def test_a_plot_that_fails_loses_no_other_output(lab_file, monkeypatch, capsys):
    def fail(figure, *arguments, **options):
        raise RuntimeError("no font")

    monkeypatch.setattr(Figure, "savefig", fail)
    outputs = ["--plot", "plot.png", "--out", "out.csv", "--report", "report.html"]
    exit_code, output, errors = run(capsys, "prevalence", lab_file, *OPTIONS, *outputs)
    assert exit_code == 2
    assert "Cannot draw plot.png: no font." in errors
    assert "Prevalence" in output
    assert pd.read_csv("out.csv")["n_people"].tolist() == [600]
    assert "could not be drawn: no font" in Path("report.html").read_text("utf-8")


def test_too_many_columns_are_called_columns(tmp_path):
    with pytest.raises(gtorch.GtorchError, match="16,384 columns, and this result has 16,385"):
        gtorch.write_table(pd.DataFrame(np.zeros((1, 16_385))), tmp_path / "wide.xlsx")


def test_a_protocols_description_has_no_markup(capsys):
    _, output, _ = run(capsys, "protocols", "dorfman")
    assert "size (int)" in output
    assert not any(markup in output for markup in ("`", "---", ">>>"))
