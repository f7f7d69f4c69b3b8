"""Tables for a paper, predictions, and adjusted measures."""

import re
import shlex

import markdown
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.special import expit, logit

import gtorch
from cases import DATA, PERFECT, close, run
from gtorch.cli.examples import EXAMPLES

TABLE = gtorch.datasets.simulate_screening(3000)
DATASET = gtorch.PooledData.from_people(TABLE, pool="pool", retest="retest")
RATES = {"se": 0.95, "sp": 0.98}
HOSTILE = ["=1+1", r"a_b & 5% \input{x} $y$", "<b>*x*</b> | [a](http://b)"]


@pytest.fixture(scope="module")
def chosen():
    return gtorch.fit(DATASET, "age + symptoms + smoker + C(clinic)", unpenalized="clinic", **RATES).choose("bic")


def test_a_table_has_one_methods_row_for_each_term_and_names_references(chosen):
    table, found = chosen.table().set_index("term"), chosen.infer("score").squeeze("method")
    assert table.index.tolist() == ["Intercept", *chosen.selected] and set(table["method"]) == {"score"}
    close(table[["estimate", "lower", "upper"]].T, found[["estimate", "lower", "upper"]].to_dataarray().dropna("term"))
    assert table["reference"].tolist() == ["", "", "", *["central"] * 3]
    assert (
        set(chosen.table("naive")["method"]) == {"naive"} and "sel({" in chosen.infer(["score", "naive"]).attrs["hint"]
    )
    assert len(chosen.fit.table("naive")) == chosen.fit.path["selected"].sum()


def test_levels_that_were_not_selected_join_the_reference_of_a_refit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.choice([*"abc"], 900)})
    frame["result"] = rng.random(900) < np.where(frame["site"] == "c", 0.5, 0.1)
    chosen = gtorch.fit(gtorch.PooledData.from_people(frame), "C(site, Treatment('b'))", lam=40, **PERFECT).at(40)
    assert chosen.table(["hybrid", "score"])["reference"].tolist() == ["", "a or b", "", "b"]


def test_an_unpenalised_fits_summary_shows_its_coefficients():
    fit = gtorch.fit(DATASET, "age + symptoms", lam=0, **RATES)
    assert re.search(rf"symptoms +{np.exp(fit.path['coef'][0, 2]):.2f} \(", str(fit.summary()))


def test_users_text_stays_text_in_every_format(tmp_path):
    data = gtorch.PooledData.from_people(
        TABLE.rename(columns=dict(zip(["age", "symptoms", "contact"], HOSTILE, strict=True))),
        pool="pool",
        retest="retest",
    )
    table = gtorch.fit(data, HOSTILE, lam=0, **RATES).at(0).table()
    for end in ("xlsx", "tex", "md", "json", "nc", "csv"):
        gtorch.write_table(table, tmp_path / f"table.{end}")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = {cell.value: cell for row in sheet.iter_rows() for cell in row}
    assert all(cells[name].data_type == "s" and not cells[name].hyperlink for name in HOSTILE)
    close(pd.read_excel(tmp_path / "table.xlsx", engine="calamine")["upper"], table["upper"], rtol=1e-14)
    page = markdown.markdown((tmp_path / "table.md").read_text(), extensions=["tables"])
    assert set(re.findall(r"<(\w+)", page)) == {"table", "thead", "tbody", "tr", "th", "td"} and page.count("<td") == 9
    latex = (tmp_path / "table.tex").read_text()
    assert r"a\_b \& 5\% \textbackslash{}input\{x\} \$y\$ & " in latex
    assert f"{table['odds_ratio'][2]:.2f} (" in latex and r"95\% interval" in latex


def counts():
    """Perfect tests of 400 people alone: 30 of 200 are positive with x = 0, and 70 of 200 with x = 1."""
    return gtorch.PooledData.from_people(
        pd.DataFrame({"x": np.repeat([0, 1], 200), "result": np.r_[np.arange(200) < 30, np.arange(200) < 70]})
    )


def test_predictions_and_adjusted_measures_are_the_textbooks_for_a_two_by_two_table():
    chosen, risk = gtorch.fit(counts(), lam=[5, 0], **PERFECT).at(5), np.array([0.15, 0.35])
    found, half = chosen.predict_interval(pd.DataFrame({"x": [0, 1]})), 1.959964 / np.sqrt(200 * risk * (1 - risk))
    close([found["estimate"], found["lower"], found["upper"]], expit(logit(risk) + np.outer([0, -1, 1], half)), 1e-6)
    assert np.ptp(found["lasso"].values) < 0.2 and "do not allow" in found.attrs["selection"]
    close(chosen.predict(pd.DataFrame({"x": [0, 1]}), refit=True), risk, 1e-7)
    own, sides = chosen.adjusted("x").sel(value="1"), 1.959964 * np.array([0, -1, 1])
    ratio, gap = (
        own[[name + end for end in ("", "_lower", "_upper")]].to_dataarray()
        for name in ("risk_ratio", "risk_difference")
    )
    close(ratio, 7 / 3 * np.exp(sides * np.sqrt(((1 - risk) / risk).sum() / 200)), 1e-4)
    close(gap, 0.2 + sides * np.sqrt((risk * (1 - risk)).sum() / 200), 1e-5)


def test_an_adjusted_prevalence_is_the_mean_prediction_with_that_value(chosen):
    found = chosen.adjusted("age", [20, 30])
    close(found["prevalence"], [chosen.predict(TABLE.assign(age=own), refit=True).mean() for own in (20, 30)], 1e-9)
    assert chosen.adjusted("clinic")["value"].values.tolist() == ["central", "north", "rural", "south"]
    assert "Risk ratio" in str(chosen.summary()) and "do not allow for the selection" in " ".join(
        str(chosen.summary()).split()
    )
    for column, said in (
        ("smoker", "no evidence that they are alike"),
        ("age", "which values"),
        ("height", "no column"),
    ):
        with pytest.raises(gtorch.GtorchError, match=said):
            chosen.adjusted(column)


def test_hybrid_predictions_allow_for_the_selection(chosen):
    naive, hybrid = (chosen.predict_interval(TABLE.head(3), method) for method in ("naive", "hybrid"))
    assert hybrid.attrs["selection"] == "The intervals allow for the selection of terms."
    close(hybrid["estimate"], naive["estimate"])
    close(hybrid["upper"], naive["upper"], rtol=0.25)


def test_a_saved_fit_keeps_its_refit_and_adjusted_measures(chosen, tmp_path, capsys):
    adjusted = chosen.adjusted("symptoms")
    chosen.fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc").choose("bic")
    assert loaded.predict_interval(TABLE.head()).equals(chosen.predict_interval(TABLE.head()))
    assert loaded.adjusted("symptoms").equals(adjusted) and loaded.table().equals(chosen.table())
    TABLE.head(2).to_csv(tmp_path / "new.csv", index=False)
    assert "Refit (interval)" in run(capsys, "predict", tmp_path / "fit.nc", tmp_path / "new.csv", "--refit")[1]


@pytest.mark.parametrize(
    "options", [{"cluster": "clinic"}, {"covariates": "symptoms + (1 | clinic)"}, {"link": "probit"}], ids=str
)
def test_adjusted_measures_work_with_clusters_and_links(options):
    found = gtorch.fit(DATASET, **{"covariates": "symptoms", "lam": 0, **RATES, **options}).at(0).adjusted("symptoms")
    close(found["prevalence"], gtorch.prevalence(DATASET, "symptoms", **RATES)["estimate"], rtol=0.01)


def test_several_infections_share_one_table():
    people, tests = (pd.read_csv(DATA / f"duplex_{name}.csv") for name in ("people", "tests"))
    for joint in (False, True):
        table = gtorch.fit(
            gtorch.PooledData.from_tests(people, tests, infection="infection"), "x1", lam=0, joint=joint
        ).table()
        assert table[["infection", "term"]].agg(" ".join, axis=1).tolist() == [
            "A Intercept",
            "A x1",
            "B Intercept",
            "B x1",
        ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.head(1000).to_csv("lab.csv", index=False)
    TABLE.head(5).to_csv("new.csv", index=False)
    gtorch.datasets.simulate_traps().to_csv("traps.csv", index=False)


@pytest.mark.parametrize("command", sorted(EXAMPLES.keys() - {"paper"}))
def test_each_commands_help_starts_with_examples_that_run(command, folder, capsys):
    shown = " ".join(run(capsys, command, "--help")[1].split())
    assert re.match(rf"Usage: gtorch {command} \[OPTIONS\][^:]{{0,20}} Examples: gtorch {command} ", shown)
    assert command != "fit" or shown.index("--se ", shown.index("Options")) < shown.index("--sheet")
    if command in ("summary", "predict"):
        run(
            capsys,
            "fit",
            "lab.csv",
            "--pool",
            "pool",
            "--retest",
            "retest",
            "--se",
            0.95,
            "--sp",
            0.98,
            "--save",
            "fit.nc",
        )
    for example in EXAMPLES[command]:
        assert run(capsys, command, *shlex.split(example), *["--workers", 1] * (command == "study"))[0] == 0


@pytest.mark.parametrize(
    ("command", "rename", "file", "flags"),
    [
        ("fit", {}, "lab.csv", "--result result --pool pool --retest retest"),
        (
            "fit",
            {"result": "Pool result", "pool": "Pool no."},
            "lab.csv",
            "--result 'Pool result' --pool 'Pool no.' --retest retest",
        ),
        ("prevalence", {"result": "WnvPresent"}, "traps.csv", "--result WnvPresent --size mosquitoes"),
    ],
)
def test_a_file_alone_draws_a_whole_command_that_runs(command, rename, file, flags, folder, capsys):
    pd.read_csv(file).rename(columns=rename).to_csv(file, index=False)
    code, _, errors = run(capsys, command, file)
    suggested = errors.strip().partition(": gtorch ")[2]
    assert code == 2 and suggested == f"{command} {file} {flags} --se SE --sp SP"
    assert run(capsys, *shlex.split(suggested.replace("SE", "0.95").replace("SP", "0.98")))[0] == 0


def test_a_report_is_never_written_under_another_formats_name(chosen, folder, capsys, tmp_path):
    with pytest.raises(gtorch.GtorchError, match="HTML page"):
        chosen.report("report.docx")
    for command in ("fit lab.csv", "prevalence lab.csv", "demo"):
        code, _, errors = run(capsys, *command.split(), "--report", "r.pdf")
        assert code == 2 and "End its name in .html" in errors and not (tmp_path / "r.pdf").exists()
