"""A level with no positives: the other terms are kept, it gets one limit, and Firth's penalty makes it finite."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import gtorch
from cases import ACCURACY, DATA, PERFECT, close, one, people, pooled
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch_protocols import Dilution

# No pool of species C is positive.
FRAME = pd.read_csv(DATA / "separated_pools.csv")
WITHOUT_C = FRAME[FRAME["species"] != "C"]
INFINITE_TERM = "species[T.C]"
FINITE_TERMS = ["Intercept", "species[T.B]", "temp"]
X = np.c_[np.ones(len(FRAME)), FRAME["species"] == "B", FRAME["species"] == "C", FRAME["temp"]]
FIRTH_CASES = json.loads((DATA / "prevalence.json").read_text())["firth_regression"]["cases"]


def fit(frame=FRAME, formula="species + temp", **options):
    return gtorch.fit(PooledData.from_pools(frame), formula, **{"lam": 0, **PERFECT, **options})


def profile_loglik(coefficient, frame, se, sp):
    """Return the greatest log-likelihood at which species C has this coefficient."""

    def loss(other_coefficients):
        all_negative = expit(-X @ np.insert(other_coefficients, 2, coefficient)) ** frame["size"]
        reads_positive = np.clip(se - (se + sp - 1) * all_negative, 0, 1)
        return -stats.bernoulli.logpmf(frame["result"], reads_positive).sum()

    return -optimize.minimize(loss, [-4.5, 0.5, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11}).fun


@pytest.mark.parametrize("covariance", ["louis", "sandwich"])
@pytest.mark.parametrize(
    "options", [{}, {"link": "probit"}, {"link": "cloglog"}, ACCURACY, {"protocol": Dilution(0.1)}]
)
def test_the_other_terms_are_those_of_the_fit_without_the_level(options, covariance):
    with pytest.warns(GtorchWarning, match="infinite for .*species 'C': no sign of a true positive"):
        intervals = one(fit(**options).infer(covariance=covariance))
    expected = one(fit(WITHOUT_C, **options).infer(covariance=covariance))
    for name in ("estimate", "sd"):
        close(intervals[name].sel(term=FINITE_TERMS), expected[name], rtol=1e-5)
    assert intervals["estimate"].sel(term=INFINITE_TERM) == -np.inf
    assert "infinite_term" in intervals["caution"].item()


@pytest.mark.parametrize("accuracy", [PERFECT, ACCURACY])
@pytest.mark.parametrize(("sign", "infinite_end", "finite_end"), [(-1, "lower", "upper"), (1, "upper", "lower")])
def test_the_finite_limit_is_where_the_profile_likelihood_has_dropped(sign, infinite_end, finite_end, accuracy):
    frame = FRAME.assign(result=np.where(FRAME["species"] == "C", sign > 0, FRAME["result"]))
    interval = one(fit(frame, **accuracy).infer()).sel(term=INFINITE_TERM)
    supremum = profile_loglik(30 * sign, frame, **accuracy)

    def likelihood_ratio(coefficient):
        return 2 * (supremum - profile_loglik(coefficient, frame, **accuracy))

    assert interval["estimate"] == interval[infinite_end] == sign * np.inf
    close(likelihood_ratio(interval[finite_end].item()), stats.chi2.ppf(0.95, 1), 1e-4)
    close(interval["p_value"], stats.chi2.sf(likelihood_ratio(0), 1), rtol=1e-3)


@pytest.mark.parametrize("unpenalized", [(), "species"])
@pytest.mark.parametrize("method", ["hybrid", "variable", "polyhedral", "naive"])
def test_after_the_lasso_the_other_terms_keep_their_intervals(method, unpenalized):
    intervals = one(fit(lam=[2, 0.5, 0.2], unpenalized=unpenalized).at(0.2).infer(method))
    close(intervals["estimate"].sel(term=FINITE_TERMS), fit(WITHOUT_C).path["coef"][0], 1e-5)
    assert np.isfinite(intervals[["lower", "upper"]].sel(term=FINITE_TERMS).to_array()).all()
    unpenalised = one(fit().infer())
    close(intervals["upper"].sel(term=INFINITE_TERM), unpenalised["upper"].sel(term=INFINITE_TERM), 1e-4)


def test_with_retests_and_an_estimated_sensitivity_too():
    frame = people(n=1500)
    frame["rare"] = ((frame["result"] == 0) & (frame["pool"] % 9 == 0)).astype(int)
    options = {"lam": 0, "se": gtorch.Estimate(90, of=100), "sp": 0.97}
    separated = gtorch.fit(pooled(frame), ["x1", "rare"], **options)
    without_rare = gtorch.fit(pooled(frame[frame["rare"] == 0]), ["x1"], **options)
    close(separated.path["coef"][0], [*without_rare.path["coef"][0], -np.inf], 1e-5)


@pytest.mark.slow
def test_an_empty_reference_level_leaves_contrasts_predictions_tests_and_saving(tmp_path):
    against_c = fit(formula="C(species, Treatment('C')) + temp")
    against_a = fit()
    summary = str(against_c.at(0).summary())
    odds_ratio = np.exp(against_a.path["coef"].values[0, 1])
    assert f"[T.B] against A  {odds_ratio:.2f} (" in summary

    close(against_c.predict(FRAME), against_a.predict(FRAME), 1e-8)
    assert against_c.predict(FRAME).values[0, FRAME["species"] == "C"].max() < 1e-15

    likelihood_ratio = 2 * (against_a.path["loglik"] - fit(formula="temp").path["loglik"]).item()
    statistics = against_c.test("species")["statistic"].values.ravel()
    close(statistics, [np.nan, likelihood_ratio], 1e-5, equal_nan=True)  # infinite terms have no Wald statistic

    against_c.save(tmp_path / "fit.nc")
    assert str(gtorch.load(tmp_path / "fit.nc").at(0).summary()) == summary
    against_c.at(0).report(tmp_path / "report.html")
    assert "against A" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("case", FIRTH_CASES, ids=lambda case: f"{case['link']}-{case['se']}-{'size' in case}")
def test_firths_fit_equals_the_reference(case):
    frame = FRAME.assign(size=1) if "size" in case else FRAME
    firth = fit(frame, firth=True, lam=None, link=case["link"], se=case["se"], sp=case["sp"])
    close(firth.path["coef"][0], case["coef"], 1e-6)
    for name in ("loglik", "penalised_loglik"):
        close(firth.path[name], [case[name]], 1e-6)
    for name in ("sd", "lower", "upper"):
        close(one(firth.infer())[name], case[name], 1e-5)


@pytest.mark.slow
def test_firth_works_with_contrasts_tests_individual_rows_and_saving(tmp_path):
    firth = fit(firth=True)
    contrast = one(firth.infer(contrasts={"gap": {INFINITE_TERM: 1, "species[T.B]": -1}}))
    against_b = one(fit(formula="C(species, Treatment('B')) + temp", firth=True).infer())
    for end in ("lower", "upper"):
        close(contrast[end], against_b[end][2:3], 1e-5)
    close(firth.test("temp")["p_value"][1], one(firth.infer())["p_value"][3:], 1e-5)

    by_individual = PooledData.from_tests(*PooledData.from_pools(FRAME).to_frames())
    close(gtorch.fit(by_individual, firth=True, **PERFECT).path["coef"], firth.path["coef"], 1e-7)
    firth.save(tmp_path / "fit.nc")
    assert "Firth's penalty" in str(gtorch.load(tmp_path / "fit.nc").at(0).summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(firth=True, lam=1), "takes the place of the lasso"),
        (lambda: fit(firth=True, se=gtorch.Estimate(9, 10)), "with an estimated Se"),
        (lambda: gtorch.fit(pooled(people()), firth=True, **ACCURACY), "with retests"),
        (lambda: fit(firth=True).infer("split"), "'split' does not apply"),
        (lambda: fit(firth=True).infer(covariance="sandwich"), "with a sandwich covariance"),
    ],
)
def test_what_firth_does_not_cover_is_refused_by_name(call, message):
    with pytest.raises(GtorchError, match=f"firth=True.*{message}"):
        call()
