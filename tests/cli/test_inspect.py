"""`gtorch inspect`, and the line on what was read with which the other commands and the reports start."""

import pandas as pd
import pytest

import gtorch
from cases import run

HEADLINE = "Read 40 pools of 5 to 10 specimens (300 in all); 10 are positive."
FLAGS = ("--size", "n", "--result", "wnv")
PERFECT = ("--se", 1, "--sp", 1)


@pytest.fixture
def traps(tmp_path):
    pools = pd.DataFrame({"site": ["a", "b"] * 20, "n": [5] * 20 + [10] * 20, "wnv": (["pos"] * 2 + ["neg"] * 6) * 5})
    pools.to_csv(tmp_path / "traps.csv", index=False)
    return tmp_path / "traps.csv"


def test_inspect_prints_the_whole_description(capsys, traps):
    code, output, errors = run(capsys, "inspect", traps, *FLAGS)
    assert (code, errors) == (0, "")
    assert output.startswith(HEADLINE)
    assert "'pos' (10) is positive; 'neg' (30) is negative" in output
    assert "assumed" not in output


def test_with_too_few_flags_it_lists_the_columns(capsys, traps):
    code, output, errors = run(capsys, "inspect", traps)
    assert code == 2
    assert "'wnv': 'neg' (30), 'pos' (10)" in output
    assert "gtorch inspect" in errors


def test_a_default_reading_is_said_to_be_assumed(capsys, tmp_path):
    pd.DataFrame({"age": range(20, 30), "result": [1] + [0] * 9}).to_csv(tmp_path / "lab.csv", index=False)
    code, output, _ = run(capsys, "inspect", tmp_path / "lab.csv")
    assert code == 0
    assert output.startswith("Read 10 pools of one specimen each; 1 is positive.")
    assert "was assumed" in output
    assert "'age': whole numbers from 20 to 29" in output


@pytest.mark.parametrize("analysis", [(), ("--by", "site", "--difference"), ("--vector-index", "--species", "site")])
def test_a_prevalence_starts_with_what_was_read(capsys, traps, analysis):
    _, output, _ = run(capsys, "prevalence", traps, *FLAGS, *PERFECT, *analysis)
    assert output.startswith(HEADLINE)


def test_a_fit_and_the_reports_start_with_what_was_read(capsys, traps, tmp_path):
    saved = tmp_path / "fit.nc"
    report = tmp_path / "report.html"
    _, output, _ = run(capsys, "fit", traps, *FLAGS, *PERFECT, "--lam", 0, "--save", saved)
    assert output.startswith(HEADLINE)
    gtorch.load(saved).at(0).report(report)
    assert HEADLINE in report.read_text("utf-8")

    data = gtorch.PooledData.from_pools(gtorch.read_table(traps), "wnv", "n")
    gtorch.report_prevalence(gtorch.prevalence(data, se=1, sp=1), report)
    assert HEADLINE in report.read_text("utf-8")


def test_each_infection_of_a_fit_says_what_was_read(capsys, traps):
    pd.read_csv(traps).assign(slev=[1] * 4 + [0] * 36).to_csv(traps, index=False)
    _, output, _ = run(capsys, "fit", traps, "--size", "n", "--result", "wnv,slev", *PERFECT, "--lam", 0)
    assert output.startswith(f"For 'wnv': {HEADLINE}")
    assert "For 'slev': Read 40 pools of 5 to 10 specimens (300 in all); 4 are positive." in output
