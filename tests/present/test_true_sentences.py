"""Each sentence of the findings, the summary and the methods paragraph is true of the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gtorch
from cases import PERFECT
from gtorch.present import prose
from gtorch.regression.request import IntervalOptions
from gtorch.results.gathering import gather


def pools():
    """The risk rises with x, is highest at the level b of f, and is never lower for smokers."""
    rng = np.random.default_rng(1)
    n = 3000
    frame = pd.DataFrame({"x": rng.uniform(1, 4, n), "f": rng.choice(list("abc"), n), "size": 2})
    frame["age"] = rng.uniform(20, 60, n)
    frame["smoker"] = rng.integers(0, 2, n)
    frame["logdays"] = rng.normal(0, 0.1, n)
    log_odds = -4 + 0.6 * frame["x"] + (frame["f"] == "b") + 0.07 * frame["smoker"] * (frame["age"] - 20)
    return frame.assign(result=rng.binomial(2, expit(log_odds)) > 0)


POOLS = pools()
DATA = gtorch.PooledData.from_pools(POOLS)


def findings_of(choice, method=None, **options):
    return gather([choice._view], IntervalOptions.of(method, **options))


def opening(choice, method=None, **options):
    return prose.regression_opening(findings_of(choice, method, **options), {})[1:]


def unpenalised(formula, **options):
    return gtorch.fit(DATA, formula, lam=0, **PERFECT, **options).at(0)


@pytest.mark.parametrize(
    "formula",
    ["age * smoker", "x + I(x**2)", "poly(x, 2)", "bs(x, df=4)", "C(f, Sum)", "C(f, contr.helmert)", "f + f:x"],
)
def test_no_direction_is_read_from_part_of_an_effect(formula):
    choice = unpenalised(formula)
    (sentence,) = opening(choice)
    assert sentence.startswith("No direction of the risk can be read from")
    assert "cannot be read alone" in choice.summary().tables[0].footnote


def test_a_column_that_is_also_the_offset_has_no_direction():
    (sentence,) = opening(unpenalised("x", offset="x"))
    assert sentence.startswith("No direction")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_term_beside_an_interaction_keeps_its_direction(link):
    higher, partial = opening(unpenalised("log(x) + age * smoker", link=link))
    assert higher.startswith("The risk is higher with: log(x), ")
    assert ("odds ratio" in higher) == (link == "logit")
    assert "age, smoker and age:smoker" in partial


@pytest.mark.parametrize("formula", ["I(-x)", "I(1 / x)"])
def test_a_falling_expression_is_not_taken_for_its_column(formula):
    (sentence,) = opening(unpenalised(formula))
    assert sentence.startswith("The risk is lower at larger values of these expressions")


def test_a_level_is_set_against_the_reference_that_was_used():
    choice = unpenalised("C(f, Treatment('b'))")
    (sentence,) = opening(choice)
    assert sentence.startswith("The risk is lower with: C(f, Treatment('b'))[T.a] against b, ")
    assert "reference level: b for C(f, Treatment('b'))." in choice.summary().tables[0].footnote


def test_a_level_that_was_not_selected_joins_the_reference_of_the_selected_model():
    choice = gtorch.fit(DATA, ["f"], lam=100, **PERFECT).at(100)
    assert choice.selected == ["f[T.b]"]
    assert "f[T.b] against a or c, " in opening(choice, "hybrid")[0]
    assert "f[T.b] against a, " in opening(choice, "score")[0]


def test_a_factors_reference_is_not_taken_from_another_with_a_similar_name():
    data = gtorch.PooledData.from_pools(POOLS.assign(ff=np.where(POOLS["smoker"], "b", "A")))
    table = gtorch.fit(data, "f + ff", lam=0, **PERFECT).at(0).table()
    assert table["reference"].tolist() == ["", "a", "a", "A"]


def test_a_contrast_is_not_called_a_risk():
    (sentence,) = opening(unpenalised("x"), contrasts={"x": {"x": -1}})
    assert sentence.startswith("These contrasts of coefficients are negative: x, ")


def test_the_methods_paragraph_omits_nothing_that_changes_the_fit():
    incomplete = POOLS.assign(x=POOLS["x"].where(POOLS.index >= 100))
    data = gtorch.PooledData.from_pools(incomplete, where="f!=c")
    options = {"offset": "logdays", "missing": "drop-blocks", "unpenalized": "age", "penalty_weights": {"x": 2}}
    fit = gtorch.fit(data, "x + age + f", lam=[4, 2], se=gtorch.Estimate(95, of=100), sp=1, **options)
    choice = fit.choose("aic")
    methods = prose.regression_methods(findings_of(choice, "shen", covariance="sandwich"))
    n_incomplete = 2 * (POOLS["f"][:100] != "c").sum()
    for phrase in (
        "offset: logdays",
        f"{n_incomplete} individuals lack a covariate",
        f"We left out {(POOLS['f'] == 'c').sum():,} rows",
        "estimated together with the coefficients: se",
        "always in the model: age",
        "2 times the penalty on x",
        "but not for that choice",
        "sandwich estimator",
    ):
        assert phrase in methods
    assert fit.summary().facts["Offset"] == "logdays"
    assert "shen do not allow for the choice of λ" in choice.summary("shen").tables[0].footnote
    assert "choice of λ" not in fit.at(2).summary("shen").tables[0].footnote


def test_a_prevalences_report_has_the_datas_diagnostics_and_names_the_filter(tmp_path):
    data = gtorch.PooledData.from_pools(POOLS, where="f!=c")
    gtorch.report_prevalence(gtorch.prevalence(data, **PERFECT), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    left_out = f"{(POOLS['f'] == 'c').sum():,} rows outside the conditions given (f!=c)."
    assert f"Warning:</strong> Left out {left_out}" in page
    assert f"We left out {left_out}" in page
