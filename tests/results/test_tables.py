"""Tables for a paper, predictions, covariate-adjusted measures, and the commands that a new user starts from."""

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

INDIVIDUALS = gtorch.datasets.simulate_screening(3000)
SCREENING = gtorch.PooledData.from_people(INDIVIDUALS, pool="pool", retest="retest")
ACCURACY = {"se": 0.95, "sp": 0.98}

# Column names that a spreadsheet, LaTeX and Markdown would take for markup.
MARKUP_NAMES = {"age": "=1+1", "symptoms": r"a_b & 5% \input{x} $y$", "contact": "<b>*x*</b> | [a](http://b)"}

# Times a standard error, these give an estimate and its lower and upper 95% limits.
WALD_STEPS = 1.959964 * np.array([0, -1, 1])


@pytest.fixture(scope="module")
def chosen():
    formula = "age + symptoms + smoker + C(clinic)"
    return gtorch.fit(SCREENING, formula, unpenalized="clinic", **ACCURACY).choose("bic")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds the files which the commands' examples name."""
    monkeypatch.chdir(tmp_path)
    INDIVIDUALS.head(1000).to_csv("lab.csv", index=False)
    INDIVIDUALS.head(5).to_csv("new.csv", index=False)
    gtorch.datasets.simulate_traps().to_csv("traps.csv", index=False)


def on_one_line(text):
    return " ".join(str(text).split())


def test_a_table_has_one_methods_row_for_each_term_and_names_references(chosen):
    table = chosen.table().set_index("term")
    intervals = chosen.infer("score").squeeze("method")
    columns = ["estimate", "lower", "upper"]
    assert table.index.tolist() == ["Intercept", *chosen.selected]
    assert set(table["method"]) == {"score"}
    close(table[columns].T, intervals[columns].to_dataarray().dropna("term"))
    assert table["reference"].tolist() == ["", "", "", "central", "central", "central"]
    assert set(chosen.table("naive")["method"]) == {"naive"}
    assert "sel({" in chosen.infer(["score", "naive"]).attrs["hint"]
    assert len(chosen.fit.table("naive")) == chosen.fit.path["selected"].sum()


def test_levels_that_were_not_selected_join_the_reference_of_a_refit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.choice(["a", "b", "c"], 900)})
    frame["result"] = rng.random(900) < np.where(frame["site"] == "c", 0.5, 0.1)
    data = gtorch.PooledData.from_people(frame)
    chosen = gtorch.fit(data, "C(site, Treatment('b'))", lam=40, **PERFECT).at(40)
    assert chosen.table(["hybrid", "score"])["reference"].tolist() == ["", "a or b", "", "b"]


def test_an_unpenalised_fits_summary_shows_its_coefficients():
    fit = gtorch.fit(SCREENING, "age + symptoms", lam=0, **ACCURACY)
    odds_ratio = np.exp(fit.path["coef"][0, 2])
    assert re.search(rf"symptoms +{odds_ratio:.2f} \(", str(fit.summary()))


def test_users_text_stays_text_in_every_format(tmp_path):
    data = gtorch.PooledData.from_people(INDIVIDUALS.rename(columns=MARKUP_NAMES), pool="pool", retest="retest")
    covariates = list(MARKUP_NAMES.values())
    table = gtorch.fit(data, covariates, lam=0, **ACCURACY).at(0).table()
    for suffix in ("xlsx", "tex", "md", "json", "nc", "csv"):
        gtorch.write_table(table, tmp_path / f"table.{suffix}")

    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = {cell.value: cell for row in sheet.iter_rows() for cell in row}
    for name in covariates:
        assert cells[name].data_type == "s"
        assert not cells[name].hyperlink
    close(pd.read_excel(tmp_path / "table.xlsx", engine="calamine")["upper"], table["upper"], rtol=1e-14)

    page = markdown.markdown((tmp_path / "table.md").read_text(), extensions=["tables"])
    assert set(re.findall(r"<(\w+)", page)) == {"table", "thead", "tbody", "tr", "th", "td"}
    assert page.count("<td") == 9

    latex = (tmp_path / "table.tex").read_text()
    assert r"a\_b \& 5\% \textbackslash{}input\{x\} \$y\$ & " in latex
    assert f"{table['odds_ratio'][2]:.2f} (" in latex
    assert r"95\% interval" in latex


def test_predictions_and_adjusted_measures_are_the_textbooks_for_a_two_by_two_table():
    # Perfect individual tests: 30 of 200 are positive with x = 0, and 70 of 200 with x = 1.
    n = 200
    risk = np.array([0.15, 0.35])
    results = np.concatenate([np.arange(n) < 30, np.arange(n) < 70])
    data = gtorch.PooledData.from_people(pd.DataFrame({"x": np.repeat([0, 1], n), "result": results}))
    chosen = gtorch.fit(data, lam=[5, 0], **PERFECT).at(5)

    both_values = pd.DataFrame({"x": [0, 1]})
    predicted = chosen.predict_interval(both_values)
    logit_sd = 1 / np.sqrt(n * risk * (1 - risk))
    expected = expit(logit(risk) + np.outer(WALD_STEPS, logit_sd))
    close([predicted["estimate"], predicted["lower"], predicted["upper"]], expected, 1e-6)
    assert np.ptp(predicted["lasso"].values) < 0.2  # the lasso shrinks the difference
    assert "do not allow" in predicted.attrs["selection"]
    close(chosen.predict(both_values, refit=True), risk, 1e-7)

    exposed = chosen.adjusted("x").sel(value="1")
    ratio = exposed[["risk_ratio", "risk_ratio_lower", "risk_ratio_upper"]].to_dataarray()
    log_ratio_sd = np.sqrt(((1 - risk) / risk).sum() / n)
    close(ratio, 7 / 3 * np.exp(WALD_STEPS * log_ratio_sd), 1e-4)
    difference = exposed[["risk_difference", "risk_difference_lower", "risk_difference_upper"]].to_dataarray()
    difference_sd = np.sqrt((risk * (1 - risk)).sum() / n)
    close(difference, 0.2 + WALD_STEPS * difference_sd, 1e-5)


def test_an_adjusted_prevalence_is_the_mean_prediction_with_that_value(chosen):
    ages = [20, 30]
    mean_risks = [chosen.predict(INDIVIDUALS.assign(age=age), refit=True).mean() for age in ages]
    close(chosen.adjusted("age", ages)["prevalence"], mean_risks, 1e-9)
    assert chosen.adjusted("clinic")["value"].values.tolist() == ["central", "north", "rural", "south"]
    summary = on_one_line(chosen.summary())
    assert "Risk ratio" in summary
    assert "do not allow for the selection" in summary


@pytest.mark.parametrize(
    ("column", "message"),
    [("smoker", "no evidence that they are alike"), ("age", "which values"), ("height", "no column")],
)
def test_an_adjusted_prevalence_that_cannot_be_given_is_refused(chosen, column, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        chosen.adjusted(column)


def test_hybrid_predictions_allow_for_the_selection(chosen):
    naive = chosen.predict_interval(INDIVIDUALS.head(3), "naive")
    hybrid = chosen.predict_interval(INDIVIDUALS.head(3), "hybrid")
    assert hybrid.attrs["selection"] == "The intervals allow for the selection of terms."
    close(hybrid["estimate"], naive["estimate"])
    close(hybrid["upper"], naive["upper"], rtol=0.25)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_refit_and_adjusted_measures(chosen, tmp_path, capsys):
    adjusted = chosen.adjusted("symptoms")
    chosen.fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc").choose("bic")
    assert loaded.predict_interval(INDIVIDUALS.head()).equals(chosen.predict_interval(INDIVIDUALS.head()))
    assert loaded.adjusted("symptoms").equals(adjusted)
    assert loaded.table().equals(chosen.table())

    INDIVIDUALS.head(2).to_csv(tmp_path / "new.csv", index=False)
    _, output, _ = run(capsys, "predict", tmp_path / "fit.nc", tmp_path / "new.csv", "--refit")
    assert "Refit (interval)" in output


@pytest.mark.parametrize(
    "options", [{"cluster": "clinic"}, {"covariates": "symptoms + (1 | clinic)"}, {"link": "probit"}], ids=str
)
def test_adjusted_measures_work_with_clusters_and_links(options):
    fit = gtorch.fit(SCREENING, lam=0, **ACCURACY, **{"covariates": "symptoms", **options})
    crude = gtorch.prevalence(SCREENING, "symptoms", **ACCURACY)
    close(fit.at(0).adjusted("symptoms")["prevalence"], crude["estimate"], rtol=0.01)


@pytest.mark.parametrize("joint", [False, True])
def test_several_infections_share_one_table(joint):
    individuals = pd.read_csv(DATA / "duplex_people.csv")
    tests = pd.read_csv(DATA / "duplex_tests.csv")
    data = gtorch.PooledData.from_tests(individuals, tests, infection="infection")
    table = gtorch.fit(data, "x1", lam=0, joint=joint).table()
    assert table["infection"].tolist() == ["A", "A", "B", "B"]
    assert table["term"].tolist() == ["Intercept", "x1", "Intercept", "x1"]


@pytest.mark.parametrize("command", sorted(EXAMPLES.keys() - {"paper"}))
@pytest.mark.slow
def test_each_commands_help_starts_with_examples_that_run(command, folder, capsys):
    _, output, _ = run(capsys, command, "--help")
    help_text = on_one_line(output)
    assert re.match(rf"Usage: gtorch {command} \[OPTIONS\][^:]{{0,20}} Examples: gtorch {command} ", help_text)
    if command == "fit":
        assert help_text.index("--se ", help_text.index("Options")) < help_text.index("--sheet")

    if command in ("summary", "predict"):
        run(capsys, *shlex.split("fit lab.csv --pool pool --retest retest --se 0.95 --sp 0.98 --save fit.nc"))
    quick_benchmark = ["--device", "cpu", "--n", 400, "--only", "prevalence"]
    extra_flags = {"study": ["--workers", 1], "benchmark": quick_benchmark}.get(command, [])
    for example in EXAMPLES[command]:
        exit_code, _, _ = run(capsys, command, *shlex.split(example), *extra_flags)
        assert exit_code == 0


@pytest.mark.parametrize(
    ("command", "renamed", "file", "flags"),
    [
        ("fit", {}, "lab.csv", "--result result --pool pool --retest retest"),
        (
            "fit",
            {"result": "Pool result", "pool": "Pool no."},
            "lab.csv",
            "--result 'Pool result' --pool 'Pool no.' --retest retest",
        ),
        (
            "prevalence",
            {"result": "WnvPresent"},
            "traps.csv",
            "--result WnvPresent --size mosquitoes --where 'trap!=control'",
        ),
    ],
)
def test_a_file_alone_draws_a_whole_command_that_runs(command, renamed, file, flags, folder, capsys):
    pd.read_csv(file).rename(columns=renamed).to_csv(file, index=False)
    exit_code, _, errors = run(capsys, command, file)
    suggested = errors.strip().partition(": gtorch ")[2]
    assert exit_code == 2
    assert suggested == f"{command} {file} {flags} --se SE --sp SP"

    completed = suggested.replace("SE", "0.95").replace("SP", "0.98")
    exit_code, _, _ = run(capsys, *shlex.split(completed))
    assert exit_code == 0


def test_a_report_is_never_written_under_another_formats_name(chosen, folder, capsys, tmp_path):
    with pytest.raises(gtorch.GtorchError, match="HTML page"):
        chosen.report("report.docx")
    for command in ("fit lab.csv", "prevalence lab.csv", "demo"):
        exit_code, _, errors = run(capsys, *command.split(), "--report", "r.pdf")
        assert exit_code == 2
        assert "End its name in .html" in errors
        assert not (tmp_path / "r.pdf").exists()
