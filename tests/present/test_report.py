"""Plots, and the report as a browser shows it."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import gtorch
from cases import ACCURACY, close, people, pooled
from gtorch.diagnostics import Diagnostic, as_attributes

# Names that HTML or matplotlib would take for markup.
SCRIPT = "<script>"
MATH_AND_IMAGE = "$a_{b$ & <img src=x onerror=alert(1)>"
COVARIATES = [SCRIPT, MATH_AND_IMAGE, "x3"]
INDIVIDUALS = people(n=900).rename(columns={"x1": SCRIPT, "x2": MATH_AND_IMAGE})


@pytest.fixture(scope="module")
def fit():
    return gtorch.fit(pooled(INDIVIDUALS), COVARIATES, lam=[100, 20, 5, 0.1], **ACCURACY)


@pytest.fixture
def report_path(tmp_path):
    return tmp_path / "report.html"


def arrows(ax):
    return [line for line in ax.lines if line.get_gid() == "arrow"]


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def test_each_plot_draws_on_the_axes_given_whatever_the_names(fit):
    plots = [
        fit.plot,
        fit.plot_criteria,
        lambda ax: fit.plot_intervals(MATH_AND_IMAGE, ax=ax),
        lambda ax: fit.choose().plot(ax=ax),
        lambda ax: fit.at(5).plot_accuracy(MATH_AND_IMAGE, se=[0.9, 1], sp=[0.95, 0.99], ax=ax),
    ]
    for plot in plots:
        ax = Figure().subplots()
        assert plot(ax) is ax
        assert ax.lines
        ax.figure.savefig(io.BytesIO())


def test_a_forest_plot_shows_the_odds_ratios_intervals(fit):
    interval = fit.at(5).infer("naive").sel(term=SCRIPT)
    ax = fit.at(5).plot("naive", Figure().subplots())
    close(ax.lines[0].get_xdata(), np.exp([interval["lower"].item(), interval["upper"].item()]), rtol=1e-12)
    assert ax.get_xscale() == "log"
    assert not arrows(ax)


def test_an_interval_that_extends_beyond_the_axis_gets_an_arrow():
    fine_fit = gtorch.fit(pooled(INDIVIDUALS), COVARIATES, lam=np.linspace(10, 80, 141), **ACCURACY)
    # A term that has only just been selected has a very long polyhedral interval.
    is_selected = fine_fit.path["selected"].values[:, 1]
    entry_lam = fine_fit.path["lam"].values[is_selected][0]
    ax = fine_fit.at(entry_lam).plot("polyhedral", Figure().subplots())
    (arrow,) = arrows(ax)
    assert arrow.get_marker() == "<"
    assert arrow.get_xdata()[0] == pytest.approx(ax.get_xlim()[0])


def test_a_notebooks_summary_escapes_names(fit):
    html = fit.choose().summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<img" not in html


def test_a_browser_shows_the_reports_tables_and_figures(fit, browser, report_path):
    chosen = fit.at(5)
    chosen.report(report_path, se=[0.9, 0.95], notes=["<b>Ward 4</b>"])
    browser.get(report_path.as_uri())

    interval = chosen.infer("score").sel(term=SCRIPT).squeeze()
    odds_ratio, lower, upper = np.exp([interval["estimate"], interval["lower"], interval["upper"]])
    first_row = texts(browser, "#results tbody tr:first-child td")
    assert first_row[:2] == [SCRIPT, f"{odds_ratio:.2f} ({lower:.2f} to {upper:.2f})"]
    assert texts(browser, "#results tbody td:first-child") == chosen.selected
    assert "900, in 300 independent blocks" in texts(browser, "#data td")
    assert "<b>Ward 4</b>" in texts(browser, "p")

    image_widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(image_widths) == 3 + 2 * len(chosen.selected)  # forest, path and criteria, and two for each term
    assert min(image_widths) > 500
    assert not texts(browser, "script, link, img:not([src^='data:'])")
    assert not browser.get_log("browser")


def test_a_report_with_nothing_selected_says_so(fit, browser, report_path):
    fit.at(100).report(report_path)
    browser.get(report_path.as_uri())
    assert "selected no covariate" in texts(browser, ".gtorch-warning")[0]
    assert not texts(browser, "#results img")


def test_a_report_opens_with_the_findings_and_ends_with_the_methods(fit, browser, report_path):
    chosen = fit.choose("bic")
    chosen.report(report_path)
    browser.get(report_path.as_uri())

    overview, higher_risk, lower_risk, *_ = texts(browser, "#findings p")
    assert f"prevalence is {100 * chosen.prevalence()['estimate'].item():.1f}%" in overview
    assert higher_risk.startswith(f"The risk is higher with: {SCRIPT}")
    assert lower_risk.startswith(f"The risk is lower with: {MATH_AND_IMAGE}")

    methods = texts(browser, "#method p")[1]
    assert "sensitivity 0.95" in methods
    assert "Bayesian information" in methods
    assert ".choose('bic')" in texts(browser, "section:last-of-type tr:last-child td")[0]


def test_a_prevalence_has_a_report_too(browser, report_path):
    data = pooled(INDIVIDUALS.assign(site=np.repeat(["<i>a", "b"], 450)))
    prevalence = gtorch.prevalence(data, "site", **ACCURACY)
    gtorch.report_prevalence(prevalence, report_path)
    browser.get(report_path.as_uri())
    assert f"<i>a, {100 * prevalence['estimate'][0]:#.3g} (" in texts(browser, "#findings p")[0]
    assert len(texts(browser, "img")) == 1
    assert "profile-likelihood" in texts(browser, "#method p")[1]
    assert not texts(browser, "i")


def test_a_prevalences_report_shows_its_diagnostics_in_words(report_path):
    diagnostic = Diagnostic("few_clusters", "There are few clusters.", "Sample more.")
    prevalence = gtorch.prevalence(pooled(INDIVIDUALS), **ACCURACY).assign_attrs(as_attributes([diagnostic]))
    gtorch.report_prevalence(prevalence, report_path)
    page = report_path.read_text("utf-8")
    assert page.count("There are few clusters. Sample more.") == 1
    assert "few_clusters" not in page
