"""Randomised selection, and carving."""

import json

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gtorch
from cases import ACCURACY, ROOT, close, run
from gtorch.selective import carved_normal, truncated_normal
from gtorch_protocols import Array, CycleThreshold, Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
REFERENCE = json.loads((ROOT / "tests" / "files" / "carving.json").read_text("utf-8"))
COEF = [-2, 0.8, 0.3, 0, 0]


def beyond(cut):
    return np.array([[[-np.inf, -cut], [cut, np.inf]]])


@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_the_pivot_matches_the_reference(case):
    noisy_set = beyond(case["cut"]) - case["estimate"]
    noise_sd = np.array([case["noise"]])
    means = carved_normal.solve(noisy_set, noise_sd, np.array([0.025, 0.5, 0.975]))[:, 0]
    close(case["estimate"] + means, [case["lower"], case["median_unbiased"], case["upper"]], 1e-6)
    at_null = carved_normal.pivot_log_odds(noisy_set, noise_sd[:, None], np.array([-case["estimate"]]))
    close(truncated_normal.two_sided(at_null), case["p_value"], rtol=1e-6)


@pytest.mark.parametrize(("low", "high", "noise", "mean"), [(0.3, 0.5, 0.05, -4), (2, 60, 0.5, -25), (-1, 9, 2, 12)])
def test_the_pivot_matches_mpmath_far_out(low, high, noise, mean):
    def density(t):
        chance = mpmath.ncdf((t - low) / noise) - mpmath.ncdf((t - high) / noise)
        return mpmath.npdf(t - mean) / mpmath.npdf(mean) * chance

    with mpmath.workdps(60):
        cuts = [0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, *range(1, 20)]
        above = mpmath.quad(density, cuts, method="gauss-legendre", maxdegree=3)
        below = mpmath.quad(density, [-cut for cut in cuts[::-1]], method="gauss-legendre", maxdegree=3)
        expected = float(mpmath.log(above / below))
    log_odds = carved_normal.pivot_log_odds(np.array([[[low, high]]], float), np.array([[noise]]), np.array([mean]))
    close(log_odds, expected, 1e-5)


def test_no_interval_is_wider_than_the_theory_allows_and_little_noise_is_truncation():
    rng = np.random.default_rng(0)
    noisy_sets = np.sort(rng.normal(0, 2, (50, 4))).reshape(50, 2, 2)
    lower, upper = carved_normal.solve(noisy_sets, np.full(50, 0.5), np.array([0.025, 0.975]))
    assert (upper - lower <= 2 * special.ndtri(0.975) * np.sqrt(1 + 0.5**-2) + 1e-6).all()
    limits = carved_normal.solve(beyond(1) - 1.4, np.array([1e-5]), np.array([0.025, 0.975]))
    close(limits, truncated_normal.interval(beyond(1) - 1.4, 0.95), 1e-5)


def randomized(protocol=None, seed=0, **options):
    data = gtorch.simulate(protocol or MasterPool(2), COEF, 800, seed=1, **ACCURACY)
    return gtorch.fit(data, randomize=0.5, seed=seed, **{"lam": [30, 12, 6, 2], **ACCURACY, **options})


@pytest.fixture(scope="module")
def fit():
    return randomized()


def test_the_noise_is_half_the_scores_own_and_is_what_the_lasso_saw():
    """For an unbiased coin and one covariate, the score at 0 is Σ x (y − ½), whose variance is n/4."""
    x = np.tile([1.0, -1.0], 200)
    data = gtorch.PooledData.from_people(pd.DataFrame({"x": x, "result": np.tile([1, 1, 0, 0], 100)}))
    standardised = []
    for seed in range(8):
        selection = gtorch.fit(data, se=1, sp=1, lam=1e-3, randomize=0.5, seed=seed).at(1e-3).selection()
        refit = selection.refit()
        noise, noise_sd = selection.noise_in(refit)
        close(refit.estimate, 0, 1e-6)
        close(noise_sd[1], 0.5 * 0.1, rtol=0.01)
        # The data's own score is 0, so the lasso's estimate is the noise, shrunk by the ridge of 2.5.
        close(selection.theta[1], noise[1] * 100 / 102.5, 1e-4)
        standardised.append(noise[1] / noise_sd[1])
    assert len(set(standardised)) == 8


def test_the_seed_moves_the_selection_and_not_the_refit(fit):
    other = randomized(seed=1)
    close(randomized().path["coef"], fit.path["coef"], 0)
    assert np.abs(other.path["coef"] - fit.path["coef"]).max() > 0.01
    terms = [term for term in fit.at(6).table("naive")["term"] if term != "Intercept"]
    data = gtorch.simulate(MasterPool(2), COEF, 800, seed=1, **ACCURACY)
    close(fit.at(6).table("naive")["estimate"], gtorch.fit(data, terms, lam=0, **ACCURACY).table()["estimate"], 1e-6)
    close(fit.at(6).selection().log_likelihood(fit.at(6).selection().theta), fit.path["loglik"].sel(lam=6), 1e-8)


def test_carving_a_large_sample_is_the_normal_pivot_at_the_lassos_threshold():
    data = gtorch.simulate("individual", [0, 0.02], 100_000, se=1, sp=1, seed=0)
    chosen = gtorch.fit(data, se=1, sp=1, lam=200, randomize=0.5, standardize=False).at(200)
    naive = chosen.table("naive").iloc[1]
    cut = 200 * naive["sd"]  # λ times the variance, in standard errors
    z = naive["estimate"] / naive["sd"]
    t = np.linspace(-12, 16, 280_001)
    chance = stats.norm.sf((cut - t) / 0.5) + stats.norm.cdf((-cut - t) / 0.5)
    carved = chosen.table("carve").iloc[1]
    for limit, tail in (("lower", 0.025), ("estimate", 0.5), ("upper", 0.975)):
        density = stats.norm.pdf(t - carved[limit] / naive["sd"]) * chance
        close(density[t > z].sum() / density.sum(), tail, rtol=0.02)


def test_a_randomized_fit_leads_with_carve_and_says_that_the_seed_matters(fit, tmp_path):
    chosen = fit.choose("aic")
    text = " ".join(repr(chosen.summary()).split())
    assert "Selective (carve)" in text
    assert "depends on the seed (0)" in text

    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    for rule in ("aic", "bic"):
        close(loaded.choose(rule).table("carve")["lower"], fit.choose(rule).table()["lower"], 0)
    close(loaded.at(6).table("carve")["lower"], fit.at(6).table()["lower"], 1e-6)
    assert (loaded.choose("aic").truncation()["noise_sd"].sel(term="x1") > 0).all()
    assert loaded.choose("aic").plot_pivot("x1").get_lines()


def assert_finite_and_near_naive(chosen, **options):
    carved = chosen.table("carve", **options).set_index("term")
    naive = chosen.table("naive", **options).set_index("term")
    assert np.isfinite(carved[["lower", "estimate", "upper"]]).all(axis=None)
    assert ((carved["p_value"] < 0.05) == (carved["lower"] * carved["upper"] > 0)).all()
    # In theory the interval is at least as wide as the naive one, and at most √5 times as wide.
    widths = [table.loc["x1", "upper"] - table.loc["x1", "lower"] for table in (carved, naive)]
    assert 0.85 < widths[0] / widths[1] < np.sqrt(5)
    assert carved.loc["x1", "lower"] < naive.loc["x1", "estimate"] < carved.loc["x1", "upper"]


@pytest.mark.parametrize("rule", ["aic", "cv"])
def test_carve_follows_any_choice_of_lambda(fit, rule):
    assert_finite_and_near_naive(fit.choose(rule))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"protocol": Dorfman(4), "link": "probit"},
        {"protocol": Array(4), "link": "cloglog"},
        {"l1_ratio": 0.5, "unpenalized": "x2"},
        {"covariates": "x1 + poly(x2, 2) + x3", "groups": "terms"},
        {"se": gtorch.Estimate(95, of=100)},
        {"trace": True, "lam": None},
    ],
    ids=str,
)
def test_carve_goes_with_the_other_options(options):
    chosen = randomized(**options).choose("bic")
    assert_finite_and_near_naive(chosen)
    assert_finite_and_near_naive(chosen, covariance="sandwich")


@pytest.mark.slow
def test_carve_goes_with_clusters_readings_and_two_infections():
    options = {"randomize": 0.5, "lam": [12, 4]}
    data = gtorch.simulate(Dorfman(4), COEF, 800, clusters=20, cluster_sd=0.5, **ACCURACY)
    assert_finite_and_near_naive(gtorch.fit(data, "x1 + x2", cluster="cluster", **options, **ACCURACY).choose("aic"))
    assert_finite_and_near_naive(gtorch.fit(data, "x1 + x2 + (1 | cluster)", **options, **ACCURACY).choose("aic"))
    assay = CycleThreshold(30, 3)
    readings = gtorch.simulate(assay, COEF, 600, schedule=MasterPool(2))
    assert_finite_and_near_naive(gtorch.fit(readings, protocol=assay, **options).choose("aic"))
    duplex = gtorch.simulate(MasterPool(2), {"A": COEF, "B": COEF}, 600, **ACCURACY)
    for joint in (False, True):
        table = gtorch.fit(duplex, joint=joint, **options, **ACCURACY).choose("aic").table()
        assert set(table["method"]) == {"carve"}
        assert np.isfinite(table[["lower", "upper"]]).all(axis=None)


def test_a_rare_covariate_with_no_positives_gets_finite_limits_and_a_caution():
    result = np.arange(600) % 10 == 0
    frame = pd.DataFrame({"rare": np.arange(600) % 20 == 1, "result": result}).astype(float)
    fit = gtorch.fit(gtorch.PooledData.from_people(frame), se=0.95, sp=0.98, lam=0.1, randomize=0.5)
    rare = fit.table("carve").set_index("term").loc["rare"]
    assert -np.inf < rare["lower"] < rare["estimate"] < rare["upper"] < np.inf
    assert "limit_from_prior" in rare["caution"]


@pytest.mark.parametrize("result", [0, 1])
def test_data_with_one_result_give_a_status(result):
    frame = pd.DataFrame({"x": np.arange(40) % 7 / 2, "result": result})
    intervals = gtorch.fit(gtorch.PooledData.from_people(frame), se=1, sp=1, lam=1, randomize=0.5).infer("carve")
    assert intervals["status"].item() in ("no_positives", "diverged")


@pytest.mark.parametrize("noise", [-1, np.nan, True, "much", 100])
def test_a_bad_amount_of_noise_is_refused(noise):
    with pytest.raises(gtorch.GtorchError, match="randomize is the noise's size"):
        gtorch.fit(gtorch.simulate(MasterPool(2), COEF, 40, **ACCURACY), randomize=noise, **ACCURACY)


def test_an_audit_and_the_command_line_carve(fit, tmp_path, capsys):
    assert fit.at(6).audit(3)["method"].values.tolist() == ["carve", "naive"]
    gtorch.datasets.simulate_screening(500).to_csv(tmp_path / "lab.csv", index=False)
    flags = "--pool pool --retest retest --se 0.95 --sp 0.98 --formula age --lam 2 --randomize 0.5 --seed 3"
    code, printed, _ = run(capsys, "fit", tmp_path / "lab.csv", *flags.split())
    assert code == 0
    assert "from seed 3" in " ".join(printed.split())
