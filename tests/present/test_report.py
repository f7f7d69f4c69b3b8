"""Plots, and the report as a browser shows it."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import gtorch
from cases import ACCURACY, close, people, pooled

NAMES = ["<script>", "$a_{b$ & <img src=x onerror=alert(1)>", "x3"]
FRAME = people(n=900).rename(columns=dict(zip(["x1", "x2", "x3"], NAMES, strict=True)))


@pytest.fixture(scope="module")
def fit():
    return gtorch.fit(pooled(FRAME), NAMES, lam=[100, 20, 5, 0.1], **ACCURACY)


def test_each_plot_draws_on_the_axes_given_whatever_the_names(fit):
    for draw in (
        fit.plot,
        fit.plot_criteria,
        lambda ax: fit.plot_intervals(NAMES[1], ax=ax),
        lambda ax: fit.choose().plot(ax=ax),
        lambda ax: fit.at(5).plot_accuracy(NAMES[1], se=[0.9, 1], sp=[0.95, 0.99], ax=ax),
    ):
        ax = Figure().subplots()
        assert draw(ax) is ax and ax.lines
        ax.figure.savefig(io.BytesIO())


def test_a_forest_plot_shows_the_odds_ratios_intervals(fit):
    found = fit.at(5).infer("naive").sel(term=NAMES[0])
    ax = fit.at(5).plot("naive", Figure().subplots())
    close(ax.lines[0].get_xdata(), np.exp([found["lower"].item(), found["upper"].item()]), rtol=1e-12)
    assert ax.get_xscale() == "log" and not [line for line in ax.lines if line.get_gid() == "arrow"]


def test_an_interval_that_runs_off_the_axis_gets_an_arrow():
    barely = gtorch.fit(pooled(FRAME), NAMES, lam=np.linspace(10, 80, 141), **ACCURACY)
    lam = barely.path["lam"].values[barely.path["selected"].values[:, 1]][0]
    ax = barely.at(lam).plot("polyhedral", Figure().subplots())
    (arrow,) = [line for line in ax.lines if line.get_gid() == "arrow"]
    assert arrow.get_marker() == "<" and arrow.get_xdata()[0] == pytest.approx(ax.get_xlim()[0])


def test_a_notebooks_summary_escapes_names(fit):
    shown = fit.choose().summary()._repr_html_()
    assert "&lt;script&gt;" in shown and "<script>" not in shown and "<img" not in shown


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def test_a_browser_shows_the_reports_tables_and_figures(fit, browser, tmp_path):
    fit.at(5).report(tmp_path / "report.html", se=[0.9, 0.95], notes=["<b>Ward 4</b>"])
    browser.get((tmp_path / "report.html").as_uri())
    found = fit.at(5).infer("score").sel(term="<script>").squeeze()
    interval = "{:.2f} ({:.2f} to {:.2f})".format(*np.exp([found[name] for name in ("estimate", "lower", "upper")]))
    assert texts(browser, "#results tbody tr:first-child td")[:2] == ["<script>", interval]
    assert texts(browser, "#results tbody td:first-child") == fit.at(5).selected
    assert "900, in 300 independent blocks" in texts(browser, "#data td") and "<b>Ward 4</b>" in texts(browser, "p")
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 3 + 2 * len(fit.at(5).selected) and min(widths) > 500
    assert not texts(browser, "script, link, img:not([src^='data:'])") and not browser.get_log("browser")


def test_a_report_with_nothing_selected_says_so(fit, browser, tmp_path):
    fit.at(100).report(tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert "selected no covariate" in texts(browser, ".gtorch-warning")[0] and not texts(browser, "#results img")


def test_a_report_opens_with_the_findings_and_ends_with_the_methods(fit, browser, tmp_path):
    fit.choose("bic").report(tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    first, higher, lower, *_ = texts(browser, "#findings p")
    assert f"prevalence is {100 * fit.choose('bic').prevalence()['estimate'].item():.1f}%" in first
    assert higher.startswith("The risk is higher with: <script>") and lower.startswith(
        f"The risk is lower with: {NAMES[1]}"
    )
    assert (
        "sensitivity 0.95" in texts(browser, "#method p")[1]
        and "Bayesian information" in texts(browser, "#method p")[1]
    )
    assert ".choose('bic')" in texts(browser, "section:last-of-type tr:last-child td")[0]


def test_a_prevalence_has_a_report_too(browser, tmp_path):
    found = gtorch.prevalence(pooled(FRAME.assign(site=np.repeat(["<i>a", "b"], 450))), "site", **ACCURACY)
    gtorch.report_prevalence(found, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert (
        f"<i>a, {100 * found['estimate'][0]:#.3g} (" in texts(browser, "#findings p")[0]
        and len(texts(browser, "img")) == 1
    )
    assert "profile-likelihood" in texts(browser, "#method p")[1] and not texts(browser, "i")
