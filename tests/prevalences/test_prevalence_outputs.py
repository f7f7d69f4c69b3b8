"""Prevalences keep their diagnostics, and can be printed, drawn and written."""

import json

import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gtorch
from cases import DATA, PERFECT, close, run
from gtorch import GtorchWarning, PooledData
from gtorch.diagnostics import from_attributes

# In the east every pool is positive for `a`. Nothing is amiss with `b`.
POOLS = pd.DataFrame({"site": ["east"] * 4 + ["west"] * 4, "a": [1, 1, 1, 1, 1, 0, 0, 0], "b": [1, 0] * 4})


@pytest.mark.parametrize(
    ("analyse", "codes"),
    [
        (gtorch.prevalence, ["no_negatives"]),
        (gtorch.prevalence_difference, ["no_negatives"]),
        (gtorch.vector_index, ["no_collection", "no_negatives"]),
    ],
)
def test_a_result_keeps_the_warnings_that_were_given(analyse, codes):
    data = PooledData.from_pools(POOLS, "a", 5)
    with pytest.warns(GtorchWarning) as given:
        result = analyse(data, "site", **PERFECT)
    assert [diagnostic.code for diagnostic in from_attributes(result.attrs)] == codes
    assert result.attrs["warnings"].splitlines() == [str(warning.message) for warning in given]


def test_a_diagnostic_of_one_infection_names_it_and_keeps_its_code():
    result = gtorch.prevalence(PooledData.from_pools(POOLS, ["a", "b"], 5), "site", **PERFECT)
    (diagnostic,) = from_attributes(result.attrs)
    assert diagnostic.code == "no_negatives"
    assert diagnostic.message.startswith("For 'a': In 'east'")


def test_a_plot_over_time_has_a_line_for_each_year_and_the_result_can_be_written(tmp_path):
    data = PooledData.from_pools(pd.read_csv(DATA / "field" / "dates.csv"))
    result = gtorch.prevalence(data, ["year(collected)", "month(collected)"], per=1000, **PERFECT)
    ax = gtorch.plot_prevalence(result, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["2022", "2023"]
    assert "per 1,000" in ax.get_ylabel()
    close(ax.lines[1].get_ydata(), result["estimate"][4:])
    close(ax.lines[1].get_xdata(), [6, 7, 8, 9], 0.2)

    gtorch.write_table(result, tmp_path / "out.nc")
    close(xr.load_dataset(tmp_path / "out.nc")["month(collected)"], result["month(collected)"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--by week --where trap=T01,T02 --estimator firth --interval skew --per 1000", "per 1,000"),
        ("--by trap --reference t01", "T25 - T01"),
        ("--by trap --difference --within week --where trap=T01,T02", "24: T01 - T02"),
        ("--by week --vector-index --species trap --collection trap", "per trap night"),
    ],
)
def test_each_kind_of_estimate_is_printed_drawn_and_written(flags, words, capsys, tmp_path):
    source = [DATA / "field" / "many_groups.csv", "--size", "size", "--se", 1, "--sp", 1]
    outputs = ["--plot", tmp_path / "a.png", "--out", tmp_path / "a.json"]
    exit_code, printed, errors = run(capsys, "prevalence", *source, *flags.split(), *outputs)
    assert exit_code == 0, errors
    assert words in printed
    assert (tmp_path / "a.png").read_bytes()[1:4] == b"PNG"
    assert json.loads((tmp_path / "a.json").read_text())["rows"]
