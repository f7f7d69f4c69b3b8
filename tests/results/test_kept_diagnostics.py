"""Results keep their diagnostics, with the codes."""

import warnings

import pytest

import gtorch
from cases import ACCURACY, people, pooled, run
from gtorch.diagnostics import collect_diagnostics, from_attributes
from gtorch_protocols import Dorfman


def codes(diagnostics):
    return {diagnostic.code for diagnostic in diagnostics}


def table_with_an_untested_pool():
    frame = people()
    frame["result"] = frame["result"].where(frame["pool"] > 0)
    frame["retest"] = frame["retest"].where(frame["pool"] > 0)
    return frame


@pytest.fixture(scope="module")
def data():
    data = pooled(table_with_an_untested_pool())
    assert data.diagnostics
    return data


def test_a_fit_keeps_the_datas_diagnostics_and_issues_only_new_ones(data):
    with collect_diagnostics() as issued:
        fit = gtorch.fit(data, "x1 + x2", lam=[1000, 2], **ACCURACY)
    assert issued  # nothing is selected at the first λ
    assert fit.diagnostics == (*data.diagnostics, *issued)
    assert tuple(from_attributes(fit.path.attrs)) == fit.diagnostics


def test_the_summary_the_report_and_the_saved_file_have_the_datas_diagnostics(data, tmp_path):
    fit = gtorch.fit(data, "x1 + x2", lam=[6, 2], **ACCURACY)
    text = str(data.diagnostics[0])
    assert text in fit.summary().warnings
    assert text in fit.choose().summary().warnings
    fit.choose().report(tmp_path / "report.html")
    assert text[:10] in (tmp_path / "report.html").read_text()
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.diagnostics == fit.diagnostics
    assert loaded.choose().diagnostics == fit.choose().diagnostics


def test_a_choice_adds_those_of_its_default_intervals_without_warning():
    fit = gtorch.fit(pooled(people(n=90)), "x1 + x2", lam=[2, 0.5], **ACCURACY)
    choice = fit.at(0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gtorch.GtorchWarning)
        diagnostics = choice.diagnostics
    assert set(diagnostics) > set(fit.diagnostics)  # there are few positives
    assert [str(diagnostic) for diagnostic in diagnostics] == list(choice.summary().warnings)


def test_a_summary_leaves_out_only_the_warning_that_naive_intervals_are_naive(data):
    choice = gtorch.fit(data, "x1 + x2", lam=[6, 2], **ACCURACY).choose("aic")
    of_intervals = from_attributes(choice.infer(["shen", "naive"]).attrs)
    assert {"ignores_selection", "ignores_choice_of_lambda"} <= codes(of_intervals)
    shown = choice.summary(["shen", "naive"]).warnings
    assert codes(diagnostic for diagnostic in of_intervals if str(diagnostic) not in shown) == {"ignores_selection"}


def test_side_by_side_a_diagnostic_names_its_infection_and_keeps_its_code():
    data = gtorch.simulate(Dorfman(4), {"strong": [-2, 2], "null": [-3, 0]}, 600, **ACCURACY)
    fit = gtorch.fit(data, lam=15, **ACCURACY)
    (of_one,) = set(fit["null"].diagnostics) - set(fit["strong"].diagnostics)
    assert gtorch.Diagnostic(of_one.code, f"For 'null': {of_one.message}", of_one.remedy) in fit.diagnostics
    assert set(fit.diagnostics) <= set(fit.at(15).diagnostics)


def test_a_fit_saved_from_the_command_line_keeps_the_readers_diagnostics(data, tmp_path, capsys):
    table_with_an_untested_pool().to_csv(tmp_path / "lab.csv", index=False)
    columns = ["--pool", "pool", "--retest", "retest", "--covariates", "x1"]
    options = ["--se", 0.95, "--sp", 0.97, "--lam", 2, "--save", tmp_path / "fit.nc"]
    exit_code, _, errors = run(capsys, "fit", tmp_path / "lab.csv", *columns, *options)
    assert exit_code == 0, errors
    assert codes(data.diagnostics) <= codes(gtorch.load(tmp_path / "fit.nc").diagnostics)
