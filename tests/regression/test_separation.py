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

FRAME = pd.read_csv(DATA / "separated_pools.csv")
FIRTH = json.loads((DATA / "prevalence.json").read_text())["firth_regression"]["cases"]
EMPTY, KEPT = "species[T.C]", ["Intercept", "species[T.B]", "temp"]
X = np.c_[np.ones(len(FRAME)), FRAME["species"] == "B", FRAME["species"] == "C", FRAME["temp"]]


def fit(frame=FRAME, formula="species + temp", **options):
    return gtorch.fit(PooledData.from_pools(frame), formula, **{"lam": 0, **PERFECT, **options})


def profile(value, frame=FRAME, se=1, sp=1):
    def loss(rest):
        clear = expit(-X @ np.insert(rest, 2, value)) ** frame["size"]
        return -stats.bernoulli.logpmf(frame["result"], np.clip(se - (se + sp - 1) * clear, 0, 1)).sum()

    return -optimize.minimize(loss, [-4.5, 0.5, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11}).fun


@pytest.mark.parametrize("covariance", ["louis", "sandwich"])
@pytest.mark.parametrize(
    "options", [{}, {"link": "probit"}, {"link": "cloglog"}, ACCURACY, {"protocol": Dilution(0.1)}]
)
def test_the_other_terms_are_those_of_the_fit_without_the_level(options, covariance):
    with pytest.warns(GtorchWarning, match="infinite for .*species 'C': no sign of a true positive"):
        found = one(fit(**options).infer(covariance=covariance))
    without = one(fit(FRAME[FRAME["species"] != "C"], **options).infer(covariance=covariance))
    for name in ("estimate", "sd"):
        close(found[name].sel(term=KEPT), without[name], rtol=1e-5)
    assert found["estimate"].sel(term=EMPTY) == -np.inf and "infinite_term" in found["caution"].item()


@pytest.mark.parametrize("rates", [PERFECT, ACCURACY])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_finite_limit_is_where_the_profile_likelihood_has_dropped(sign, rates):
    frame = FRAME.assign(result=np.where(FRAME["species"] == "C", sign > 0, FRAME["result"]))
    found = one(fit(frame, **rates).infer()).sel(term=EMPTY)
    ends, top = [found["lower"].item(), found["upper"].item()][::-sign], profile(30 * sign, frame, **rates)
    assert found["estimate"] == ends[0] == sign * np.inf
    close(2 * (top - profile(ends[1], frame, **rates)), stats.chi2.ppf(0.95, 1), 1e-4)
    close(found["p_value"], stats.chi2.sf(2 * (top - profile(0, frame, **rates)), 1), rtol=1e-3)


@pytest.mark.parametrize("unpenalized", [(), "species"])
@pytest.mark.parametrize("method", ["hybrid", "variable", "polyhedral", "naive"])
def test_after_the_lasso_the_other_terms_keep_their_intervals(method, unpenalized):
    found = fit(lam=[2, 0.5, 0.2], unpenalized=unpenalized).at(0.2).infer(method).isel(method=0)
    close(found["estimate"].sel(term=KEPT), fit(FRAME[FRAME["species"] != "C"]).path["coef"][0], 1e-5)
    assert np.isfinite(found[["lower", "upper"]].sel(term=KEPT).to_array()).all()
    close(found["upper"].sel(term=EMPTY), one(fit().infer())["upper"].sel(term=EMPTY), 1e-4)


def test_with_retests_and_an_estimated_sensitivity_too():
    frame = people(n=1500)
    frame["rare"] = ((frame["result"] == 0) & (frame["pool"] % 9 == 0)).astype(int)
    options = {"lam": 0, "se": gtorch.Estimate(90, of=100), "sp": 0.97}
    found = gtorch.fit(pooled(frame), ["x1", "rare"], **options).path["coef"][0]
    close(found, [*gtorch.fit(pooled(frame[frame["rare"] == 0]), ["x1"], **options).path["coef"][0], -np.inf], 1e-5)


def test_an_empty_reference_level_leaves_contrasts_predictions_tests_and_saving(tmp_path):
    found, usual = fit(formula="C(species, Treatment('C')) + temp"), fit()
    shown = str(found.at(0).summary())
    assert f"[T.B] against A  {np.exp(usual.path['coef'].values[0, 1]):.2f} (" in shown
    close(found.predict(FRAME), usual.predict(FRAME), 1e-8)
    assert found.predict(FRAME).values[0, FRAME["species"] == "C"].max() < 1e-15
    ratio = 2 * (usual.path["loglik"] - fit(formula="temp").path["loglik"]).item()
    close(found.test("species")["statistic"].values.ravel(), [np.nan, ratio], 1e-5)
    found.save(tmp_path / "fit.nc")
    assert str(gtorch.load(tmp_path / "fit.nc").at(0).summary()) == shown
    found.at(0).report(tmp_path / "report.html")
    assert "against A" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("case", FIRTH, ids=lambda case: f"{case['link']}-{case['se']}-{'size' in case}")
def test_firths_fit_equals_the_reference(case):
    frame = FRAME.assign(size=1) if "size" in case else FRAME
    found = fit(frame, firth=True, lam=None, link=case["link"], se=case["se"], sp=case["sp"])
    close(found.path["coef"][0], case["coef"], 1e-6)
    for name in ("loglik", "penalised_loglik"):
        close(found.path[name], [case[name]], 1e-6)
    for name in ("sd", "lower", "upper"):
        close(one(found.infer())[name], case[name], 1e-5)


def test_firth_works_with_contrasts_tests_people_and_saving(tmp_path):
    found, rebased = fit(firth=True), fit(formula="C(species, Treatment('B')) + temp", firth=True)
    gap = one(found.infer(contrasts={"gap": {EMPTY: 1, "species[T.B]": -1}}))
    close([gap["lower"], gap["upper"]], [one(rebased.infer())[end][2:3] for end in ("lower", "upper")], 1e-5)
    close(found.test("temp")["p_value"][1], one(found.infer())["p_value"][3:], 1e-5)
    by_person = gtorch.fit(PooledData.from_tests(*PooledData.from_pools(FRAME).to_frames()), firth=True, **PERFECT)
    close(by_person.path["coef"], found.path["coef"], 1e-7)
    found.save(tmp_path / "fit.nc")
    assert "Firth's penalty" in str(gtorch.load(tmp_path / "fit.nc").at(0).summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(firth=True, lam=1), "takes the place of the lasso"),
        (lambda: fit(firth=True, se=gtorch.Estimate(9, 10)), "with an estimated Se"),
        (lambda: gtorch.fit(pooled(people()), firth=True, **ACCURACY), "with retests"),
        (lambda: fit(firth=True).infer("split"), "'split' does not apply"),
        (lambda: fit(firth=True).infer(covariance="sandwich"), "no 'sandwich' covariance"),
    ],
)
def test_what_firth_does_not_cover_is_refused_by_name(call, message):
    with pytest.raises(GtorchError, match=f"firth=True.*{message}"):
        call()
