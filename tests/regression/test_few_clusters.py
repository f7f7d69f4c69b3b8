"""Each contrast's degrees of freedom under robust errors, against Welch's formula and matrices written out in full."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gtorch
from cases import PERFECT, close
from gtorch.diagnostics import collect_diagnostics
from gtorch.selective.covariance.leverages import ClusterLeverages

METHODS = ["score", "hybrid", "variable", "polyhedral", "shen", "naive"]
SITE = np.arange(30)
WITHHELD = ["sd", "lower", "upper", "p_value"]


def site_counts(positives=None, pools=40, **columns):
    if positives is None:
        positives = np.random.default_rng(0).integers(4, 16, 30)
    counts = pd.DataFrame({"site": SITE, "size": 3, "pools": pools, "positives": positives, **columns})
    return gtorch.PooledData.from_counts(counts)


def robust_fit(data, formula, lam=0, **options):
    return gtorch.fit(data, formula, lam=lam, cluster="site", **PERFECT, **options)


def messages(diagnostics, code):
    return " ".join(diagnostic.message for diagnostic in diagnostics if diagnostic.code == code)


def written_out(x, weights, cluster, contrasts):
    """The degrees of freedom of the bias-reduced covariance, from its quadratic forms in every row's error."""
    x = x * np.sqrt(weights)[:, None]
    inverse = np.linalg.inv(x.T @ x)
    contrasts = np.linalg.solve(np.linalg.cholesky(contrasts @ inverse @ contrasts.T), contrasts)
    residual_maker = np.eye(len(x)) - x @ inverse @ x.T
    influences = []
    for label in np.unique(cluster):
        rows = cluster == label
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        adjustment = vectors / np.sqrt(values) @ vectors.T
        influences.append(contrasts @ inverse @ x[rows].T @ adjustment @ residual_maker[rows])
    forms = np.einsum("gsi,gtj->stij", influences, influences)
    total_variance = 2 * (((forms + forms.swapaxes(2, 3)) / 2) ** 2).sum()
    return len(contrasts) * (len(contrasts) + 1) / total_variance


@pytest.mark.parametrize("n_contrasts", [1, 2, 3])
def test_the_degrees_of_freedom_are_those_of_the_full_quadratic_form(n_contrasts):
    rng = np.random.default_rng(n_contrasts)
    cluster = rng.permutation(np.repeat(np.arange(9), [1, 2, 2, 3, 5, 8, 8, 11, 20]))
    x = np.c_[np.ones(60), rng.normal(size=(60, 2)), rng.normal(size=9)[cluster]]
    weights = rng.uniform(0.2, 3, 60)
    contrasts = rng.normal(size=(n_contrasts, 4))
    computed = ClusterLeverages.of(x, weights, cluster).degrees_of_freedom(contrasts)
    close(computed, written_out(x, weights, cluster, contrasts), rtol=1e-9)


@pytest.mark.parametrize("n_exposed", [2, 3, 5, 15])
def test_equal_clusters_have_welchs_degrees_of_freedom(n_exposed):
    positives = np.full(30, 10)
    positives[[0, 1, 28, 29]] += [3, -3, 2, -2]  # the groups' prevalences stay equal
    fit = robust_fit(site_counts(positives, exposed=1 * (n_exposed > SITE)), "exposed")
    sizes = np.array([n_exposed, 30 - n_exposed])
    welch = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()

    exposure = fit.at(0).infer(["naive", "score"]).sel(term="exposed")
    close(exposure["degrees_of_freedom"], [welch, welch], rtol=1e-5)
    wald = exposure.isel(method=0)
    close((wald["upper"] - wald["estimate"]) / wald["sd"], stats.t.ppf(0.975, welch), rtol=1e-5)
    close(fit.test()["degrees_of_freedom"], [welch], rtol=1e-5)


def test_a_joint_test_is_hotellings_on_the_degrees_of_freedom_of_its_terms():
    zone = np.repeat([0, 1, 2], [3, 7, 20])
    fit = robust_fit(site_counts(zone=np.array(list("abc"))[zone]), "zone")
    x = np.c_[np.ones(30), zone == 1, zone == 2]
    risk = expit(x @ fit.at(0).infer("naive")["estimate"].values[0])
    expected = written_out(x, risk * (1 - risk), SITE, np.eye(3)[1:])

    wald = fit.test().sel(test="wald", hypothesis="zone")
    close(wald["degrees_of_freedom"], expected, rtol=1e-6)
    close(wald["p_value"], stats.f.sf(wald["statistic"] * (expected - 1) / (2 * expected), 2, expected - 1), rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_after_selection_an_interval_ends_where_its_p_value_says(method):
    positives = np.r_[24, 27, np.random.default_rng(0).integers(4, 16, 28)]
    chosen = robust_fit(site_counts(positives, exposed=1 * (SITE < 2)), "exposed", lam=1).at(1)
    for level in (0.8, 0.95, 0.99):
        exposure = chosen.infer(method, level=level).sel(term="exposed").squeeze()
        assert 1 < exposure["degrees_of_freedom"] < 2
        assert (exposure["lower"] > 0) == (exposure["p_value"] < 1 - level)
    assert exposure["lower"] < 0  # two clusters cannot be so sure, although 29 degrees of freedom would be


def test_the_plain_correction_keeps_the_normal_and_names_a_term_in_few_clusters():
    data = site_counts(rare=1 * (SITE < 3), common=SITE % 2)
    with collect_diagnostics() as diagnostics:
        wald = robust_fit(data, "rare + common", cluster_correction="plain").at(0).infer("naive").squeeze()
    close((wald["upper"] - wald["estimate"]) / wald["sd"], np.full(3, stats.norm.ppf(0.975)), rtol=1e-9)
    assert wald["term_status"].values[1:].tolist() == ["few_clusters", "ok"]
    assert "'rare'" in messages(diagnostics, "term_in_few_clusters")
    assert "'common'" not in messages(diagnostics, "term_in_few_clusters")


ZONE = np.repeat(list("abc"), [1, 14, 15])


@pytest.mark.parametrize("correction", ["jackknife", "plain"])
@pytest.mark.parametrize(
    ("formula", "is_withheld"),
    [
        ("zone", [True, True, True]),
        ("C(zone, Treatment('b'))", [False, True, False]),
        ("C(zone, Sum)", [True, True, True]),
    ],
)
def test_a_term_that_rests_on_one_cluster_has_only_its_estimate(formula, is_withheld, correction):
    with collect_diagnostics() as diagnostics:
        fit = robust_fit(site_counts(zone=ZONE), formula, cluster_correction=correction)
        intervals = fit.at(0).infer(["naive", "score"])
    assert np.isfinite(intervals["estimate"]).all()
    assert ((intervals["term_status"] == "one_cluster").values == is_withheld).all()
    for name in WITHHELD:
        assert (np.isnan(intervals[name].values) == is_withheld).all()
    assert intervals["term"].values[1] in messages(diagnostics, "term_in_one_cluster")
    assert not messages(diagnostics, "aliased_term")

    tests = fit.test()
    assert (tests["status"] == "one_cluster").all()
    assert np.isnan(tests["p_value"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_contrast_is_withheld_only_if_it_involves_the_lone_cluster(method):
    positives = np.random.default_rng(0).integers(4, 10, 30) + np.repeat([0, 8, 16], [1, 14, 15])
    chosen = robust_fit(site_counts(positives, zone=ZONE), "zone", lam=0.1).at(0.1)
    contrasts = {"b - a": {"zone[T.b]": 1}, "c - b": {"zone[T.c]": 1, "zone[T.b]": -1}}
    intervals = chosen.infer(method, contrasts=contrasts).squeeze()
    assert intervals["term_status"].values.tolist() == ["one_cluster", "ok"]
    assert np.isnan(intervals["lower"][0])
    assert intervals["lower"][1] < intervals["estimate"][1] < intervals["upper"][1]


def test_a_lone_cluster_is_withheld_however_large_it_is():
    pools = np.where(SITE == 0, 3000, 3)
    data = site_counts(np.where(SITE == 0, 900, SITE % 3), pools, zone=np.where(SITE == 0, "a", "b"))
    assert (robust_fit(data, "zone").at(0).infer("naive")["term_status"] == "one_cluster").all()


def test_a_covariate_within_clusters_keeps_its_interval_beside_their_fixed_effects():
    rng = np.random.default_rng(0)
    pools = pd.DataFrame({"site": np.arange(480) // 40, "x": rng.normal(size=480), "size": 2})
    pools["result"] = rng.binomial(1, 0.4, 480)
    wald = robust_fit(gtorch.PooledData.from_pools(pools), "x + C(site)").at(0).infer("naive").squeeze()
    assert wald["term"][wald["term_status"] == "ok"].values.tolist() == ["x"]
    assert 9 < wald["degrees_of_freedom"].sel(term="x") <= 11


@pytest.mark.parametrize(("n_exposed", "status"), [(1, "one_cluster"), (8, "ok")])
def test_an_infinite_term_claims_no_limit(n_exposed, status):
    is_exposed = n_exposed > SITE
    data = site_counts(np.where(is_exposed, 0, 5 + SITE % 7), exposed=1 * is_exposed)
    exposure = robust_fit(data, "exposed").at(0).infer("naive").sel(term="exposed").squeeze()
    assert exposure["estimate"] == -np.inf
    assert exposure["term_status"] == status
    assert not np.isfinite(exposure["upper"])


def test_thousands_of_clusters_need_no_matrix_of_their_pairs():
    cluster = np.arange(100_000) // 2
    x = np.c_[np.ones(100_000), cluster % 2]
    leverages = ClusterLeverages.of(x, np.ones(100_000), cluster)
    close(leverages.degrees_of_freedom(np.array([[0.0, 1.0]])), 50_000 - 2, rtol=1e-8)


@pytest.mark.parametrize(("n_sites_in_a", "has_p_value"), [(1, False), (8, True)])
def test_a_selected_group_has_a_p_value_unless_a_level_lies_in_one_cluster(n_sites_in_a, has_p_value):
    zone = np.repeat([0, 1, 2], [n_sites_in_a, 15 - n_sites_in_a, 15])
    data = site_counts(4 + SITE % 5 + 6 * zone, zone=np.array(list("abc"))[zone])
    intervals = robust_fit(data, "zone", lam=1, groups="terms").at(1).infer("score")
    assert np.isfinite(intervals["group_p_value"].values[0, 1]) == has_p_value


def test_a_saved_fit_keeps_the_degrees_of_freedom_and_the_statuses(tmp_path):
    fit = robust_fit(site_counts(zone=ZONE), "C(zone, Treatment('b'))")
    intervals = fit.infer("naive")
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc").infer("naive")
    assert loaded["term_status"].values.ravel().tolist() == ["ok", "one_cluster", "ok"]
    close(loaded["degrees_of_freedom"], intervals["degrees_of_freedom"], equal_nan=True)
