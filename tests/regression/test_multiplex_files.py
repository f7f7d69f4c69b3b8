"""Several infections, in and out: their tables' layouts, saved fits, reports and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from multiplex_cases import REFERENCE, SE_SP, simulated

import gtorch
from cases import DATA, close, outside, run, tables
from gtorch.results.multiplex import stores_of

INPUTS = [DATA / "duplex_people.csv", "--tests", DATA / "duplex_tests.csv", "--infection", "infection"]


@pytest.fixture(scope="module")
def wide_tests():
    """The duplex data's tests, with a column of results for each infection."""
    _, tests = tables("duplex")
    return tests.pivot(index=["test", "person", "assay"], columns="infection", values="result").reset_index()


def as_gtdata_matrix(wide_tests):
    """Return a row for each test, with its members padded to four by −9."""
    matrix = wide_tests.groupby("test").agg(
        Z1=("A", "max"), Z2=("B", "max"), psz=("A", "size"), members=("person", list)
    )
    padded = [[*members, -9, -9, -9][:4] for members in matrix.pop("members")]
    member_columns = pd.DataFrame(padded, matrix.index, ["Indv1", "Indv2", "Indv3", "Indv4"])
    return matrix.assign(Se1=0.95, Se2=0.92, Sp1=0.98, Sp2=0.99).join(member_columns)


def test_every_layout_of_individuals_gives_the_same_answer(wide_tests):
    individuals, _ = tables("duplex")
    pools = wide_tests[wide_tests["assay"] == "pool"].set_index("person")[["test", "A", "B"]]
    retests = wide_tests[wide_tests["assay"] == "retest"].set_index("person")[["A", "B"]].add_suffix("2")
    by_individual = individuals.join(pools, on="person").join(retests, on="person")
    matrix = as_gtdata_matrix(wide_tests)
    for data, accuracy in (
        (gtorch.PooledData.from_tests(individuals, wide_tests, result=["A", "B"]), SE_SP),
        (gtorch.PooledData.from_people(by_individual, ["A", "B"], "test", ["A2", "B2"]), SE_SP),
        (gtorch.PooledData.from_gtdata(individuals, matrix), {}),
        (gtorch.PooledData.from_multiplex(matrix), {}),
    ):
        assert (data.n_people, data.n_tests) == (3000, 1978)
        prevalence = gtorch.prevalence(data, joint=True, **accuracy)
        close(prevalence["joint"].squeeze(), REFERENCE["joint_prevalence"]["p"], 1e-6)


def test_every_layout_of_pools_gives_the_same_answer(wide_tests):
    by_pool = wide_tests[wide_tests["assay"] == "pool"].groupby("test")[["A", "B"]].max().reset_index()
    expected = REFERENCE["joint_prevalence_from_pools_only"]
    for data in (
        gtorch.PooledData.from_pools(by_pool, ["A", "B"], 4),
        gtorch.PooledData.from_pools(by_pool.melt("test"), "value", 4, pool="test", infection="infection"),
    ):
        assert (data.n_people, data.n_tests) == (3000, 750)
        close(gtorch.prevalence(data, joint=True, **SE_SP)["joint"].squeeze(), expected["p"], 1e-6)
        close(gtorch.prevalence(data, **SE_SP)["estimate"].squeeze(), expected["prevalence_A_B"], 1e-6)


def test_three_infections_stand_side_by_side_in_groups_that_differ():
    frame = pd.DataFrame({"site": [*"zzaa"] * 5, "a": [1, 0] * 10, "b": [0, 0, None, None] * 5, "c": [1, 0, 0, 0] * 5})
    prevalence = gtorch.prevalence(gtorch.PooledData.from_pools(frame, ["a", "b", "c"], 1), "site", se=1, sp=1)
    # Infection b was not tested for at the site a.
    close(prevalence["estimate"], [[0.5, 0.5], [np.nan, 0], [0, 0.5]], 1e-9, equal_nan=True)
    assert prevalence["site"].values.tolist() == ["a", "z"]
    assert len(gtorch.plot_prevalence(prevalence).get_yticks()) == 5


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.slow
def test_a_multiplex_fit_is_saved_whole_and_reported(joint, tmp_path):
    fit = gtorch.fit(simulated(), joint=joint, **SE_SP)
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"x1": [0, 1], "x2": [1, 0]})
    assert loaded.path.equals(fit.path)
    assert loaded.predict(new).equals(fit.predict(new))
    assert str(loaded) == str(fit)
    assert str(loaded.choose().summary()) == str(fit.choose().summary())
    assert all(store.regression_if_any is None for store in stores_of(loaded).values)

    loaded.choose().report(tmp_path / "report.html")
    assert "B: x2" in (tmp_path / "report.html").read_text()
    assert len(fit.choose().plot().get_yticks()) >= 3
    assert len(fit.plot().lines) == 5


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.slow
def test_the_command_line_fits_saves_and_predicts(joint, capsys, tmp_path):
    inputs = [*INPUTS, "--joint"] if joint else INPUTS
    table = tmp_path / "out.csv"
    posterior = tmp_path / "posterior.csv"
    saved = tmp_path / "fit.nc"
    outputs = ["--out", table, "--posterior", posterior, "--save", saved, "--report", tmp_path / "report.html"]
    code, output, _ = run(capsys, "fit", *inputs, *outputs)
    assert code == 0
    assert "A: x1" in output
    assert "B: x4" in output
    assert ("Association between the infections" in output) == joint
    assert set(pd.read_csv(table)["infection"]) == {"A", "B"}
    assert len(pd.read_csv(posterior).dropna()) == 3000 * (4 if joint else 2)

    _, summary, _ = run(capsys, "summary", saved)
    tables, note = output.split("\nNote: ")
    assert "out.csv holds hybrid's intervals" in note
    assert summary.split("Warning")[0] == tables.split("Warning")[0]
    _, predictions, _ = run(capsys, "predict", saved, DATA / "duplex_people.csv")
    assert "B, λ" in predictions

    code, _, _ = run(capsys, "prevalence", *inputs, "--out", table)
    assert code == 0
    assert len(pd.read_csv(table)) == (6 if joint else 2)


def test_the_command_line_simulates_two_infections(capsys, tmp_path):
    truth = ["--coef", "ct:-2,1;ng:-2.5,0", "--odds-ratio", 5, "--n", 4000, "--se", "ct=0.9,ng=0.95", "--sp", 1]
    code, _, _ = run(capsys, "simulate", "--protocol", "dorfman", *truth, "--out", tmp_path)
    assert code == 0
    statuses = pd.read_csv(tmp_path / "truth.csv")
    counts = pd.crosstab(statuses["status_ct"], statuses["status_ng"]).to_numpy()
    odds_ratio = counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0]
    assert 3 < odds_ratio < 6


@pytest.mark.parametrize("flags", [[], ["--layout", "gtdata"]])
def test_the_duplex_field_file_runs_as_it_stands(flags, capsys, tmp_path):
    field_file = outside("../field/real/duplex_urine_h3.csv")
    code, _, _ = run(capsys, "prevalence", field_file, *flags, "--out", tmp_path / "out.csv")
    assert code == 0
    reference = json.loads((DATA / "field" / "expected.json").read_text())["real"]["duplex_urine_h3"]
    for _, row in pd.read_csv(tmp_path / "out.csv").iterrows():
        expected = [
            reference[row["infection"]][key] for key in ("prevalence", "lower", "upper", "individuals", "tests")
        ]
        close(row[["estimate", "lower", "upper", "n_people", "n_tests"]], expected, rtol=1e-6)
