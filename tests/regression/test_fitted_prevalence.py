"""A fit's prevalences by group: each is that group's own, or is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import gtorch
from gtorch.diagnostics import from_attributes

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")


def survey(site_sd, size=5, n_sites=24, pools_each=60):
    """Return a table of pools made within sites, and each site's prevalence."""
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(n_sites), pools_each)
    risk = expit(-3.2 + site_sd * rng.normal(size=n_sites))
    pools = pd.DataFrame({"site": site, "size": size, "x": rng.normal(size=len(site))})
    pools["result"] = (rng.binomial(size, risk[site]) > 0).astype(int)
    pools["zone"] = np.select([site < 1, site < 4, site < 12], ["a", "b", "c"], "d")
    pools["coast"] = np.where(site < 12, "east", "west")
    pools["year"] = 2020 + np.arange(len(site)) % 4
    pools["wet"] = np.arange(len(site)) // 4 % 2
    return pools, risk


def fitted(pools, formula, lam=0, **options):
    return gtorch.fit(gtorch.PooledData.from_pools(pools), formula, lam=lam, se=1, sp=1, **options).at(lam)


def codes(result):
    return {diagnostic.code for diagnostic in from_attributes(result.attrs)}


POOLS, SITE_RISKS = survey(0.8)


@pytest.mark.parametrize(
    ("formula", "lam", "by", "cause"),
    [
        ("x", 0, "zone", "'zone' is not in the model"),
        ("zone", 0, ["zone", "year"], "'year' is not in the model"),
        ("zone", 1000, "zone", "lacks terms"),
        ("year", 1000, "year", "lacks terms"),
        ("x + x:wet", 0, "wet", "lacks terms"),
        ("(1 | site)", 0, "coast", "'coast' is not in the model"),
    ],
)
def test_groups_that_the_model_does_not_tell_apart_are_refused(formula, lam, by, cause):
    with pytest.raises(gtorch.GtorchError, match=rf"{cause}.*gtorch\.prevalence\(data, by="):
        fitted(POOLS, formula, lam).prevalence(by)


def test_a_factor_gives_its_levels_and_their_unions():
    chosen = fitted(POOLS, "zone")
    by_zone = 1 - (1 - POOLS.groupby("zone")["result"].mean()) ** (1 / 5)
    np.testing.assert_allclose(chosen.prevalence("zone")["estimate"], by_zone, rtol=1e-6)
    by_coast = POOLS["zone"].map(by_zone).groupby(POOLS["coast"]).mean()
    np.testing.assert_allclose(chosen.prevalence("coast")["estimate"], by_coast, rtol=1e-6)


def test_a_number_or_a_date_gives_the_fitted_trend():
    chosen = fitted(POOLS, "year")
    np.testing.assert_allclose(np.diff(logit(chosen.prevalence("year")["estimate"].values)), chosen.coef[1], atol=1e-6)
    dated = POOLS.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(POOLS)) % 90, "D"))
    assert fitted(dated, "day").prevalence("month(day)").sizes["group"] == 3


def test_a_random_intercepts_clusters_get_their_own_prevalences():
    chosen = fitted(POOLS, "wet + (1 | site)")
    by_site = chosen.prevalence("site")
    np.testing.assert_allclose(by_site["estimate"], chosen.cluster_effects()["prevalence"], rtol=1e-9)
    assert ((by_site["lower"] < SITE_RISKS) & (by_site["upper"] > SITE_RISKS)).sum() >= 21
    cells = chosen.prevalence(["site", "wet"])
    positives = (cells["estimate"] * cells["n_people"]).values.reshape(-1, 2).sum(1)
    np.testing.assert_allclose(positives, by_site["estimate"] * by_site["n_people"])
    with pytest.raises(gtorch.GtorchError, match="'site' has random intercepts"):
        chosen.adjusted("site")


def test_a_variance_of_zero_does_not_make_the_clusters_certainly_alike():
    alike = pd.DataFrame({"site": np.arange(240) // 20, "size": 5, "result": np.arange(240) % 5 == 0})
    chosen = fitted(alike, "(1 | site)")
    assert (chosen.prevalence("site")["upper"].values > 1.05 * chosen.prevalence()["upper"].item()).all()


def test_adjusted_prevalences_leave_out_those_who_lack_a_covariate():
    gaps = POOLS.assign(x=POOLS["x"].mask(POOLS.index % 10 == 0))
    with_gaps = fitted(gaps, "x + wet", missing="own-risk").adjusted("wet")
    complete = fitted(gaps.dropna(), "x + wet").adjusted("wet")
    np.testing.assert_allclose(with_gaps.to_array(), complete.to_array(), atol=1e-3)
    assert with_gaps.attrs["n_incomplete"] == 5 * 144


def test_each_robust_interval_has_its_own_degrees_of_freedom():
    chosen = fitted(POOLS, "zone", cluster="site")
    by_zone = chosen.prevalence("zone")
    risks = chosen.predict_interval(pd.DataFrame({"zone": list("abcd")}))
    assert "rests_on_one_cluster" in codes(by_zone) & codes(risks)
    for result in (by_zone, risks):
        assert np.isnan([result["lower"][0], result["upper"][0]]).all()
    np.testing.assert_allclose(risks["upper"][1:], by_zone["upper"][1:], rtol=1e-3)

    # A mean of G equal clusters has G − 1 degrees of freedom, which the ratio of two levels' widths shows.
    narrower = chosen.prevalence("zone", level=0.8)
    widths = [(logit(result["upper"]) - logit(result["lower"])).values[1:] for result in (by_zone, narrower)]
    freedom = np.array([2, 7, 11])
    np.testing.assert_allclose(
        widths[0] / widths[1], stats.t.ppf(0.975, freedom) / stats.t.ppf(0.9, freedom), rtol=1e-3
    )

    assert np.isnan(chosen.adjusted("zone")["risk_ratio_upper"][1:]).all()
    assert np.isfinite(chosen.adjusted("zone", ["b", "c"])["risk_ratio_upper"]).all()


@pytest.mark.slow
def test_a_loaded_fit_gives_no_narrower_risk_intervals(tmp_path):
    chosen = fitted(POOLS[POOLS["zone"] != "a"], "zone", cluster="site")
    people = pd.DataFrame({"zone": list("bcd")})
    chosen.fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc").at(0).predict_interval(people)
    assert (loaded["upper"] >= chosen.predict_interval(people)["upper"] - 1e-9).all()
    assert "approximate_degrees_of_freedom" in codes(loaded)


@pytest.mark.parametrize(("site_sd", "size", "is_biased"), [(1.2, 25, True), (0, 25, False), (1.2, 1, False)])
def test_a_common_risk_is_too_low_only_for_pools_within_clusters_that_differ(site_sd, size, is_biased):
    pools, risks = survey(site_sd, size, pools_each=20)
    prevalence = fitted(pools, [], cluster="site").prevalence()
    assert ("common_risk_bias" in codes(prevalence)) == is_biased
    assert not is_biased or prevalence["estimate"].item() < 0.85 * risks.mean()


def test_clustering_does_not_weaken_a_validation_study():
    data = gtorch.PooledData.from_pools(POOLS)

    def lower_limit(sp):
        return gtorch.fit(data, [], lam=0, cluster="site", se=1, sp=sp).at(0).prevalence()["lower"].item()

    # It is between those for an Sp that is known to be 1, and known to be at its own lower limit.
    least_sp = np.exp(-(stats.t.ppf(0.975, 23) ** 2) / 2 / 20)
    assert lower_limit(least_sp) < lower_limit(gtorch.Estimate(20, of=20)) < lower_limit(1)
