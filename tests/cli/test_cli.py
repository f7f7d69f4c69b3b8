"""The command line, in every layout, against the reference figures or the library."""

import contextlib
import errno
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import ACCURACY, DATA, close, outside, people, pooled, run, tables
from gtorch.cli import main

ACCURACY_FLAGS = ["--se", 0.95, "--sp", 0.97]
FIT_DORFMAN = ["fit", "lab.csv", "--pool", "pool", "--retest", "retest", *ACCURACY_FLAGS]
LAB_TABLE = people(n=1200)


@pytest.fixture(autouse=True)
def working_folder_with_lab_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LAB_TABLE.to_csv("lab.csv", index=False)


def written_table(capsys, *arguments):
    """Run a command that must succeed, and return the table that it writes."""
    code, _, errors = run(capsys, *arguments, "--out", "out.csv")
    assert code == 0, errors
    return pd.read_csv("out.csv")


def test_help_does_not_import_torch():
    script = "import sys, gtorch.cli; gtorch.cli.app(['fit', '--help'], standalone_mode=False)"
    script += "; print('torch' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Sensitivity" in output and output.endswith("False\n")


def test_the_demo_is_labelled_and_selects_the_non_null_covariates(capsys):
    code, output, errors = run(capsys, "demo", "--choose", "bic")
    assert (code, errors) == (0, "") and output.startswith("SIMULATED DATA")
    assert all(f"\n{term} " in output for term in ("age", "symptoms", "new_partner", "contact"))


def test_the_real_files_are_analysed(capsys):
    code, output, _ = run(capsys, "fit", outside("real/chlamydia.csv"), "--result", "chlam", "--se", 0.97, "--sp", 0.99)
    assert code == 0 and "1,251" in output and "chosen by AIC" in output and "constant column 'intercept'" in output
    options = ["--pool", "gnum", "--result", "groupres", "--covariates", "AGE,EDUC.", "--se", 0.9, "--sp", 0.9]
    code, output, _ = run(capsys, "fit", outside("real/hivsurv.csv"), *options)
    assert code == 0 and "428, in 86 independent blocks" in output


def with_pool_sizes(tests):
    return tests.assign(size=tests.groupby("test")["person"].transform("size"))


def member_matrix(tests, individuals, leading_columns):
    """The R packages' layout: a row for each test, which ends in its members' numbers, padded with -9."""
    number_of = pd.Series(range(1, len(individuals) + 1), index=individuals["person"])
    numbered = tests.assign(person=number_of[tests["person"]].values, assay=pd.factorize(tests["assay"])[0] + 1)
    by_test = with_pool_sizes(numbered).groupby("test")
    leading = by_test[leading_columns].first().reset_index(drop=True)
    members = pd.DataFrame(by_test["person"].agg(list).tolist()).fillna(-9).add_prefix("Mem")
    return pd.concat([leading, members], axis=1)


def mle_from_library(case):
    data = gtorch.PooledData.from_tests(*tables(case))
    return gtorch.fit(data, lam=0, **ACCURACY).path["coef"][0]


@pytest.mark.parametrize("layout", ["tests", "gtdata", "aenetgt", "matrix"])
def test_each_layout_with_two_files_gives_the_same_fit(layout, capsys):
    individuals, tests = tables("overlap")
    membership = pd.crosstab(tests["test"], tests["person"])[individuals["person"]]
    tests_in_layout = {
        "tests": tests,
        "gtdata": member_matrix(tests.assign(**ACCURACY), individuals, ["result", "size", "se", "sp", "assay"]),
        "aenetgt": member_matrix(tests, individuals, ["result", "size", "assay"]),
        "matrix": membership.assign(result=tests.groupby("test")["result"].first()),
    }
    tests_in_layout[layout].to_csv("tests.csv", index=False, header=layout != "aenetgt")
    flags = ["--tests", "tests.csv", "--layout", layout, "--lam", 0]
    if layout != "gtdata":  # which holds Se and Sp itself
        flags += ACCURACY_FLAGS
    table = written_table(capsys, "fit", DATA / "overlap_people.csv", *flags)
    close(table["estimate"], mle_from_library("overlap"), 1e-7)


def row_per_individual(case, **pool_sizes):
    """A column of ids and a column of results for each kind of test, which is known by its pool size."""
    individuals, tests = tables(case)
    tests = with_pool_sizes(tests)
    for kind, size in pool_sizes.items():
        tests_of_kind = tests[tests["size"] == size].set_index("person")
        individuals[kind] = individuals["person"].map(tests_of_kind["test"])
        individuals[f"{kind}_result"] = individuals["person"].map(tests_of_kind["result"])
    return individuals


@pytest.mark.parametrize("case", ["halving", "array_8x12"])
def test_bingroup2s_columns_give_the_fit_of_the_tests_table(case, capsys):
    if case == "halving":
        frame = row_per_individual(case, groupn=8, half=4, alone=1)
        frame = frame.drop(columns="half").rename(columns={"groupn_result": "gres", "half_result": "subgroup"})
    else:
        frame = row_per_individual(case, rown=12, coln=8, alone=1)
        frame = frame.rename(columns={"rown_result": "row.resp", "coln_result": "col.resp"})
        frame["arrayn"] = gtorch.PooledData.from_tests(*tables(case)).blocks
    frame.drop(columns="alone").rename(columns={"alone_result": "retest"}).to_csv("wide.csv", na_rep="NA")
    layout = "halving" if case == "halving" else "arrays"
    table = written_table(capsys, "fit", "wide.csv", "--layout", layout, "--lam", 0, *ACCURACY_FLAGS)
    close(table["estimate"], mle_from_library(case), 1e-7)


def test_a_row_per_pool_gives_the_closed_form_prevalence(capsys):
    pd.DataFrame({"n": 10, "result": ["pos"] * 5 + ["neg"] * 15}).to_csv("pools.csv", index=False)
    table = written_table(capsys, "prevalence", "pools.csv", "--size", "n", "--se", 1, "--sp", 1)
    close(table["estimate"], [1 - 0.75**0.1], 1e-7)


def test_model_options_reach_the_fit(capsys):
    flags = "--lam 9,3 --link probit --l1-ratio 0.5 --unpenalized x3 --penalty-weights x2=2 --no-standardize"
    flags += " --se pool=90/100,retest=0.99 --method polyhedral,naive --level 0.9"
    table = written_table(capsys, *FIT_DORFMAN, *flags.split())
    fit = gtorch.fit(
        pooled(LAB_TABLE),
        lam=[9, 3],
        link="probit",
        l1_ratio=0.5,
        unpenalized="x3",
        penalty_weights={"x2": 2},
        standardize=False,
        se={"pool": gtorch.Estimate(90, of=100), "retest": 0.99},
        sp=0.97,
    )
    expected = fit.infer(["polyhedral", "naive"], level=0.9)
    close(table["lower"], expected["lower"].values.ravel(), 1e-7)
    assert "odds_ratio" not in table
    assert list(table)[:8] == ["method", "lam", "term", "estimate", "sd", "lower", "upper", "p_value"]


def test_tests_contrasts_and_probabilities_are_reachable(capsys):
    flags = "--lam 0 --hypothesis x2,x3 --contrast x1=1,x2=1 --posterior p.csv"
    flags += " --vary-se 0.9,1 --vary-out v.csv --report r.html"
    code, output, errors = run(capsys, *FIT_DORFMAN, *flags.split())
    assert code == 0 and "likelihood-ratio" in output and "\nx1=1,x2=1 " in output, errors
    close(pd.read_csv("p.csv")["probability"], gtorch.fit(pooled(LAB_TABLE), lam=0, **ACCURACY).posterior()[0], 1e-9)
    assert pd.read_csv("v.csv")["se"].unique().tolist() == [0.9, 1]


@pytest.mark.slow
def test_a_saved_fit_gives_its_summary_and_risks(capsys):
    _, fit_output, _ = run(capsys, *FIT_DORFMAN, "--save", "fit.nc")
    assert run(capsys, "summary", "fit.nc", "--report", "report.html")[1] == fit_output
    expected = gtorch.fit(pooled(LAB_TABLE), **ACCURACY).choose("bic").predict(LAB_TABLE)
    close(written_table(capsys, "predict", "fit.nc", "lab.csv", "--choose", "bic")["risk"], expected, 1e-9)
    assert len(run(capsys, "predict", "fit.nc", "lab.csv")[1].splitlines()) == 1203


def test_readings_are_simulated_and_fitted(capsys):
    protocol = ["--protocol", "cycle-threshold:mean=30,sd=3"]
    simulate = ["simulate", *protocol, "--schedule", "hierarchical:sizes=6,2,1"]
    simulate += ["--coef", "-3,1", "--n", 3000, "--out", "made"]
    assert run(capsys, *simulate)[0] == 0
    files = ["made/people.csv", "--tests", "made/tests.csv"]
    table = written_table(capsys, "fit", *files, "--readings", *protocol, "--lam", 0)
    assert (abs(table["estimate"] - [-3, 1]) < 4 * table["sd"]).all()
    _, _, errors = run(capsys, *simulate)
    assert "exists, and may be real data" in errors


def test_a_study_writes_a_tidy_table(capsys):
    flags = "study --protocol dorfman --coef -2,1,0 --n 400 --correlation 0.5"
    flags += " --assumed-se 0.9 --lam 3 --replicates 4 --workers 1"
    selection = written_table(capsys, *flags.split(), *ACCURACY_FLAGS).query("measure == 'selection' and term == 'x1'")
    assert selection[["method", "rule", "value"]].values.tolist() == [["hybrid", "lam=3", 1], ["naive", "lam=3", 1]]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--out lab.csv", "is an input file"),
        ("--report lab.csv", "is an input file"),
        ("--out a.nc --save a.nc", "same file name"),
        ("--out out.docx", "End its name in .csv"),
        ("--out absent/out.csv", "does not exist"),
        ("--covariates x1,xx2", "Did you mean 'x2'"),
        ("--se high", "--se takes numbers"),
        ("--protocol dorfman:sise=4", "Its options are: size"),
        ("--layout gtdata", "needs --tests"),
        ("--size n", "--retest does not apply to the layout 'pools'"),
        ("--choose cv --method hybrid", "--method split"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_2(extra, message, capsys):
    code, output, errors = run(capsys, *FIT_DORFMAN, *extra.split())
    assert (code, output, errors.count("\n")) == (2, "", 1) and message in errors
    assert np.isfinite(pd.read_csv("lab.csv")["x1"]).sum() == 1200


def test_a_name_is_not_taken_as_markup_in_the_terminal(capsys):
    LAB_TABLE.rename(columns={"x1": "[bold]\x1b[2J:smile:"}).to_csv("lab.csv", index=False)
    output = run(capsys, *FIT_DORFMAN, "--lam", 1)[1]
    assert "\n[bold]\\x1b[2J:smile: " in output and "\x1b" not in output


@pytest.mark.parametrize(
    "command",
    [
        "fit lab.csv --pool pool --lam 0 --report",
        "prevalence lab.csv --pool pool --report",
        "plan --prevalence 0.02 --max-size 5 --out",
    ],
)
def test_files_are_written_though_nobody_reads_the_output(command, tmp_path):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError(errno.EPIPE, "as after `| head`")

    gtorch.datasets.simulate_screening()[["age", "pool", "result"]].to_csv("lab.csv", index=False)
    target = tmp_path / ("r.html" if "report" in command else "r.csv")
    with contextlib.redirect_stdout(ClosedPipe()), contextlib.redirect_stderr(io.StringIO()), pytest.raises(SystemExit):
        main([*command.split(), str(target), "--se", "0.95", "--sp", "0.98"])
    assert target.stat().st_size
