"""A table of weekly totals, with its thousands separated in each of the usual ways."""

from pathlib import Path

import pandas as pd
import pytest

from cases import run

FILE = Path(__file__).parents[1] / "files" / "reading" / "weekly_totals.csv"
FLAGS = ["--pools", "Pools_Run", "--positives", "Pools_Positive", "--total", "Total_Insects", "--se", "1", "--sp", "1"]


@pytest.mark.parametrize("mark", [",", ".", " ", "'"])
@pytest.mark.parametrize("separator", [",", ";", "workbook"])
def test_the_totals_are_read_as_thousands(mark, separator, capsys, tmp_path):
    frame = pd.read_csv(FILE)
    frame["Total_Insects"] = [f"{total:,}".replace(",", mark) for total in frame["Total_Insects"]]
    if separator == "workbook":
        path = tmp_path / "totals.xlsx"
        frame.to_excel(path, index=False)
    else:
        path = tmp_path / "totals.csv"
        frame.to_csv(path, sep=separator, index=False)
    out = tmp_path / "out.csv"
    run(capsys, "prevalence", path, *FLAGS, "--out", out)
    assert pd.read_csv(out)["estimate"].item() == pytest.approx(0.00227617, rel=1e-5)
