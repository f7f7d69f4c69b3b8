"""`score`, against closed forms, refits and the methods that it must agree with on plentiful data."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gtorch
from cases import ACCURACY, PERFECT, close, load, one, people, pooled
from gtorch.results.fit import store_of
from gtorch.selective.methods.score import grid, statistic
from gtorch.selective.methods.score.efficient_score import efficient_score
from gtorch.selective.methods.score.inversion import skew_corrected
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Halving, MasterPool, Repeated

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
COEF = [-2.3, 0.9, -0.6, 0, 0]
LAM = np.geomspace(30, 2, 7)


def test_the_skew_corrected_score_is_the_signed_root_of_a_poisson_deviance():
    count = np.arange(12.0)
    mean = 3.0
    deviance = 2 * (stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean))
    corrected = skew_corrected((count - mean) / mean**0.5, np.array(mean**-0.5))
    close(corrected, np.sign(count - mean) * np.sqrt(deviance), 1e-12)
    close(skew_corrected(np.array([-2.0, 2.0]), np.array(0.0)), [-2, 2])


def test_the_efficient_score_of_master_pools_equals_its_closed_form():
    data = gtorch.simulate(MasterPool(3), COEF, 600, **ACCURACY)
    frame, tests = data.to_frames()
    x = np.c_[np.ones(600), stats.zscore(frame.filter(like="x").to_numpy())]
    theta = np.array([-2, 0.7, -0.4, 0.1, 0])
    result = tests.groupby("test")["result"].first().to_numpy()
    risk = special.expit(x @ theta)
    p_all_negative = (1 - risk).reshape(-1, 3).prod(1)
    p_positive = 0.95 - 0.92 * p_all_negative
    rows = (
        0.92
        * p_all_negative[:, None]
        * (x * risk[:, None]).reshape(-1, 3, 5).sum(1)
        / np.sqrt(p_positive * (1 - p_positive))[:, None]
    )
    others = np.delete(rows, 2, 1)
    hat = others @ np.linalg.pinv(others)
    residual = rows[:, 2] - hat @ rows[:, 2]
    likelihood = store_of(gtorch.fit(data, lam=5, **ACCURACY)).regression.likelihood
    efficient = efficient_score(likelihood, theta[None], np.eye(5)[None, 2:3], np.ones((1, 1, 5), bool))
    close(efficient.score, [[residual @ ((result - p_positive) / np.sqrt(p_positive * (1 - p_positive)))]], 1e-8)
    close(efficient.variance, [[(residual**2 / (1 - np.diag(hat))).sum()]], 1e-8)


def test_for_one_prevalence_it_is_close_to_the_mid_p_binomial_interval():
    data = gtorch.PooledData.from_people(pd.DataFrame({"result": [1] * 9 + [0] * 191}))
    intervals = one(gtorch.fit(data, [], lam=0, **PERFECT).infer("score"))

    def tail(p, wanted):
        return stats.binom.sf(9, 200, p) + stats.binom.pmf(9, 200, p) / 2 - wanted

    expected = [special.logit(optimize.brentq(tail, 1e-4, 0.5, (probability,))) for probability in (0.025, 0.5, 0.975)]
    close([intervals[name].item() for name in ("lower", "estimate", "upper")], expected, 0.02)


def test_its_selection_event_is_that_of_refitting_the_lasso_on_moved_statuses(monkeypatch):
    rng = np.random.default_rng(3)
    x = stats.zscore(rng.standard_normal((4000, 2)))
    y = (rng.random(4000) < special.expit(-1 + x @ [0.5, 0.09])).astype(float)
    data = gtorch.PooledData.from_people(pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "result": y}))
    calls = []
    invert_score_test = statistic.invert_score_test

    def record_call(grids, truncation_sets, *others):
        calls.append((grids, truncation_sets))
        return invert_score_test(grids, truncation_sets, *others)

    monkeypatch.setattr(statistic, "invert_score_test", record_call)
    assert one(gtorch.fit(data, lam=20, **PERFECT).infer("score"))["selected"].all()
    # Without b, the lasso is a smooth problem, and b is out while its score there is within ±λ.
    design = np.c_[np.ones(4000), x[:, 0]]
    smaller = optimize.root(lambda coef: design.T @ (y - special.expit(design @ coef)) - [0, 20], [-1, 0.5]).x
    score_of_b = x[:, 1] @ (y - special.expit(design @ smaller))
    grids, truncation_sets = calls[0]
    close(truncation_sets[2].ravel()[1:3] * grids[2].score_sd, [-score_of_b - 20, -score_of_b + 20], 1.5)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"protocol": MasterPool(2)}, {"link": "cloglog"}),
        ({"protocol": Dorfman(4)}, {"link": "probit", "l1_ratio": 0.5}),
        ({"protocol": Dorfman(4)}, {"se": gtorch.Estimate(190, of=200)}),
        ({"protocol": MasterPool(2)}, {"sp": gtorch.Estimate(970, of=1000), "unpenalized": "x3"}),
        ({"protocol": Halving(8)}, {}),
        ({"protocol": Array(3)}, {}),
        ({"protocol": Repeated(3)}, {}),
        ({"protocol": Dilution(0.1), "schedule": Dorfman(3)}, {"protocol": Dilution(0.1)}),
        ({"protocol": CycleThreshold(28, 3), "schedule": MasterPool(3)}, {"protocol": CycleThreshold(28, 3)}),
    ],
)
def test_for_strong_effects_and_contrasts_it_nears_the_full_models_wald_interval(truth, options):
    data = gtorch.simulate(coef=COEF, n=3600, **truth, **ACCURACY)
    contrasts = {"x1": {"x1": 1}, "difference": {"x1": 1, "x2": -1}, "level": {"Intercept": 1, "x1": 0.5}}
    options = ACCURACY | options
    intervals = one(gtorch.fit(data, lam=LAM, **options).choose("bic").infer("score", contrasts=contrasts))
    wald = one(gtorch.fit(data, lam=0, **options).infer("naive", contrasts=contrasts))
    for name in ("estimate", "lower", "upper"):
        close((intervals[name] - wald[name]) / wald["sd"], [0, 0, 0], 0.45)


def test_its_interval_holds_its_estimate_and_agrees_with_its_p_value():
    for seed in range(4):
        fit = gtorch.fit(gtorch.simulate(MasterPool(4), COEF, 600, seed=seed, **ACCURACY), lam=LAM / 3, **ACCURACY)
        for level in (0.5, 0.95):
            intervals = fit.infer("score", level=level).to_dataframe().query("selected")
            assert (intervals["lower"] <= intervals["estimate"]).all() and (
                intervals["estimate"] <= intervals["upper"]
            ).all()
            assert ((intervals["p_value"] < 1 - level) == ((intervals["lower"] > 0) | (intervals["upper"] < 0))).all()


def test_it_does_not_depend_on_units_or_on_what_was_asked_before():
    frame = people(2)
    first = gtorch.fit(pooled(frame), lam=LAM / 3, **ACCURACY)
    first.infer("score", level=0.999)
    intervals = first.choose("aic").infer("score")
    other = (
        gtorch.fit(pooled(frame.assign(x1=5 - 10 * frame["x1"])), lam=LAM / 3, **ACCURACY).choose("aic").infer("score")
    )
    close(intervals["lower"][0, 1], -10 * other["upper"][0, 1], 1e-6)
    close(intervals["upper"][0, 2:], other["upper"][0, 2:], 1e-6, equal_nan=True)  # NaN where not selected


def test_a_level_with_no_positives_has_one_finite_end():
    frame = pd.DataFrame({"rare": [1] * 60 + [0] * 400, "result": [0] * 400 + [1] * 60})
    intervals = one(gtorch.fit(gtorch.PooledData.from_people(frame), lam=0, **PERFECT).infer("score")).sel(term="rare")
    assert intervals["estimate"] == intervals["lower"] == -np.inf
    # The mid-p limit leaves 3 positives expected among 60.
    close(intervals["upper"], special.logit(1 - 0.05 ** (1 / 60)) - special.logit(60 / 400), 0.3)


def test_a_duplicated_column_gets_no_interval_and_a_caution():
    frame = people().assign(twin=lambda table: table["x1"])
    intervals = one(gtorch.fit(pooled(frame), lam=5, **ACCURACY).infer("score"))
    assert "aliased_term" in intervals["caution"].item()
    assert np.isnan(intervals["lower"].sel(term=["x1", "twin"])).all() and np.isfinite(
        intervals["lower"].sel(term="x2")
    )


def test_with_too_many_terms_it_adjusts_for_the_nearest_and_says_so(monkeypatch):
    data = gtorch.simulate(Dorfman(4), [*COEF, *[0] * 60], 3000, **ACCURACY)
    whole = one(gtorch.fit(data, lam=40, **ACCURACY).infer("score"))
    monkeypatch.setattr(grid, "MAX_PROJECTED_TERMS", 50)
    part = one(gtorch.fit(data, lam=40, **ACCURACY).infer("score"))
    assert "many_terms" in part["caution"].item() and "many_terms" not in whole["caution"].item()
    close(part["lower"][1:3], whole["lower"][1:3], 0.03)


def test_the_sandwich_changes_little_when_the_model_is_right_and_shens_is_refused():
    chosen = gtorch.fit(load("dorfman"), lam=LAM).choose("bic")
    plain = one(chosen.infer("score", covariance="louis"))
    robust = one(chosen.infer("score", covariance="sandwich"))
    close(robust["sd"], plain["sd"], rtol=0.25, equal_nan=True)  # NaN where not selected
    assert (robust["sd"] != plain["sd"]).any()
    with pytest.raises(gtorch.GtorchError, match="'score' does not work with the covariance 'sandwich-shen'"):
        chosen.infer("score", covariance="sandwich-shen")
    assert "Selective (hybrid)" in repr(chosen.summary(covariance="sandwich-shen"))


def test_a_fit_can_be_pickled_and_copied_with_its_caches():
    fit = gtorch.fit(gtorch.simulate(MasterPool(3), COEF, 600, **ACCURACY), lam=LAM / 3, **ACCURACY)
    before = fit.choose("aic").infer(["score", "hybrid"])
    for duplicate in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        after = duplicate.choose("aic").infer(["score", "hybrid"], level=0.9)
        close(after["estimate"], before["estimate"], 1e-9, equal_nan=True)  # NaN where not selected


def test_summaries_lead_with_score_and_infer_with_hybrid(tmp_path):
    fit = gtorch.fit(pooled(people()), lam=LAM, **ACCURACY)
    fit.save(tmp_path / "fit.nc")
    for chosen in (fit.choose(), gtorch.load(tmp_path / "fit.nc").choose()):
        assert "Selective (score)" in repr(chosen.summary())
        assert chosen.infer()["method"].values.tolist() == ["hybrid"]


def test_an_interval_that_excludes_its_estimate_is_cautioned():
    data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(seed=22), pool="pool", retest="retest")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        intervals = gtorch.fit(data, se=0.95, sp=0.98).choose("aic").infer(["hybrid", "score"])
    outside = ((intervals["estimate"] > intervals["upper"]) | (intervals["estimate"] < intervals["lower"])).any("term")
    assert (
        outside.values.tolist()
        == ["outside_interval" in caution for caution in intervals["caution"].values]
        == [True, False]
    )
    assert any("does not hold its" in str(warning.message) for warning in caught)
