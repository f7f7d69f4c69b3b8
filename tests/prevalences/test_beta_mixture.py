"""A prevalence from pools that were made within clusters."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gtorch
from cases import DATA, PERFECT, close, run
from gtorch import GtorchError, PooledData
from gtorch.diagnostics import from_attributes
from gtorch_protocols import Dorfman

REFERENCE = json.loads((DATA / "beta_mixture.json").read_text())
RESULTS = ["estimate", "lower", "upper", "correlation"]


def counts(positives, pools=20, size=25, **columns):
    table = {"site": np.arange(len(positives)), "size": size, "pools": pools, "positives": positives}
    return PooledData.from_counts(pd.DataFrame(table | columns))


def statuses_known(positives, n):
    """Return sites of n specimens, all tested alone but for one negative pool of two."""
    alone = pd.DataFrame({"site": np.arange(len(positives)), "size": 1, "pools": n, "positives": positives})
    site = np.argmin(positives)
    alone.loc[site, "pools"] -= 2
    pair = pd.DataFrame({"site": [site], "size": 2, "pools": 1, "positives": 0})
    return PooledData.from_counts(pd.concat([alone, pair], ignore_index=True))


def codes(result):
    return [diagnostic.code for diagnostic in from_attributes(result.attrs)]


def brute_force_fit(loglik, n_clusters):
    """Return the mean, its limits and the correlation, from a log-likelihood in the beta's two parameters."""

    def best(logit_mean):
        shares = special.expit([logit_mean, -logit_mean])
        return optimize.minimize_scalar(
            lambda log_sum: -loglik(*(np.exp(log_sum) * shares)), bounds=(-3, 14), options={"xatol": 1e-7}
        )

    peak = optimize.minimize_scalar(lambda logit_mean: best(logit_mean).fun, bounds=(-7, 2), options={"xatol": 1e-7})
    cut_off = peak.fun + stats.t.ppf(0.975, n_clusters - 1) ** 2 / 2
    limits = [optimize.brentq(lambda logit_mean: best(logit_mean).fun - cut_off, peak.x, end) for end in (-9, 4)]
    return [*special.expit([peak.x, *limits]), special.expit(-best(peak.x).x)]


@pytest.mark.parametrize("case", REFERENCE["beta_mixture"]["cases"])
def test_the_fit_matches_the_reference(case):
    data = PooledData.from_pools(pd.read_csv(DATA / "village_pools.csv"))
    result = gtorch.prevalence(data, cluster="village", se=case["se"], sp=case["sp"])
    close([result[name].item() for name in RESULTS], [case[name] for name in RESULTS], rtol=1e-4)
    assert result.attrs["mean"] == "clusters"


@pytest.mark.parametrize("case", REFERENCE["all_negative_clusters"]["cases"])
def test_an_assumed_correlation_gives_the_exact_limit_with_no_positives(case):
    data = counts([0] * case["clusters"], pools=case["specimens_in_each"] // 25)
    result = gtorch.prevalence(data, cluster="site", correlation=case["correlation"], level=0.9, **PERFECT)
    close([result[name].item() for name in RESULTS], [0, 0, case["upper_one_sided"], case["correlation"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("positives", "n"),
    [
        pytest.param([0, 0, 0, 0, 0, 0, 0, 31, 0, 2], 60, id="unbounded at 0"),
        pytest.param([0, 12, 0, 12, 1, 11, 0, 0, 12, 5], 12, id="unbounded at both ends"),
        pytest.param([14, 27, 18, 23, 13, 25, 20, 15, 26, 19], 400, id="nearly a spike"),
        pytest.param([310, 1250, 640, 95, 820, 2100], 6000, id="sharp likelihoods"),
    ],
)
def test_known_statuses_give_the_beta_binomial_fit(positives, n):
    result = gtorch.prevalence(statuses_known(positives, n), cluster="site", **PERFECT)
    positives = np.array(positives)

    def loglik(a, b):
        return (special.betaln(a + positives, b + n - positives) - special.betaln(a, b)).sum()

    close([result[name].item() for name in RESULTS], brute_force_fit(loglik, len(positives)), rtol=1e-3)


def test_perfect_retests_give_what_testing_everyone_would():
    data = gtorch.simulate(Dorfman(4), [-2.5, 0], 576, clusters=12, cluster_sd=1.0, **PERFECT)
    result = gtorch.prevalence(data, cluster="cluster", **PERFECT)
    positives = data.statuses.reshape(12, -1).sum(1)
    alone = gtorch.prevalence(statuses_known(positives, 48), cluster="site", **PERFECT)
    for name in RESULTS:
        close(result[name], alone[name], rtol=1e-4)


def test_clusters_that_agree_give_the_common_risk_and_no_correlation():
    result = gtorch.prevalence(counts([5] * 12), cluster="site", **PERFECT)
    close(result["estimate"], [1 - 0.75 ** (1 / 25)], rtol=1e-9)
    assert result["correlation"].item() == 0
    assert codes(result) == []


def test_each_group_gets_what_it_would_alone():
    zones = {"a": [0, 9, 2, 14, 1], "b": [3, 0, 0, 7, 1, 1, 12], "c": [0, 0, 0], "d": [4], "e": [20, 20]}
    zone = np.repeat(list(zones), [len(positives) for positives in zones.values()])
    together = gtorch.prevalence(
        counts(np.concatenate(list(zones.values())), zone=zone), "zone", cluster="site", **PERFECT
    )
    for name in "ab":
        alone = gtorch.prevalence(counts(zones[name]), cluster="site", **PERFECT)
        close([together[key].sel(group=name) for key in RESULTS], [alone[key].item() for key in RESULTS], rtol=1e-5)
    assert together["caution"].values[2:].tolist() == ["unclustered", "unclustered", "no_negatives"]
    assert together["correlation"][2:].isnull().all()
    close(together["upper"][2], 1 - 0.025 ** (1 / 1500), rtol=1e-6)


def test_pools_that_mix_clusters_keep_the_common_risk():
    people = pd.DataFrame({"pool": np.repeat(np.arange(60), 4), "site": np.arange(240) % 15})
    people["result"] = (people["pool"] % 6 == 0).astype(int)
    data = PooledData.from_people(people, pool="pool", result="result")
    result = gtorch.prevalence(data, cluster="site", **PERFECT)
    close(result["estimate"], [1 - (5 / 6) ** (1 / 4)], rtol=1e-9)
    assert result.attrs["mean"] == "specimens"
    with pytest.raises(GtorchError, match="each pool to lie in one cluster"):
        gtorch.prevalence(data, cluster="site", correlation=0.1, **PERFECT)


@pytest.mark.parametrize(
    ("data", "caution"),
    [
        (counts([3, 3, 3, 0, 1, 0, 2, 0, 0, 1], pools=3), "saturated_clusters"),
        (counts([1, 0, 0, 0, 0, 0, 0, 0, 0, 0]), "uncertain_correlation"),
        (counts([1, 0, 0, 0, 1, 0, 0, 0, 0, 0], pools=1), "pooled_within_clusters"),
        (counts([0, 1] * 8 + [60, 70, 55, 65], pools=[20] * 16 + [100] * 4), "informative_size"),
    ],
)
def test_a_mean_that_could_mislead_gets_a_caution(data, caution):
    result = gtorch.prevalence(data, cluster="site", **PERFECT)
    assert result["caution"].item() == caution
    assert codes(result) == [caution]


def test_another_estimator_gives_way_and_the_result_says_so():
    data = counts([0, 9, 2, 14, 1, 3, 0, 0, 7, 1])
    result = gtorch.prevalence(data, cluster="site", estimator="firth", interval="skew", **PERFECT)
    assert (result.attrs["estimator"], result.attrs["interval"]) == ("mle", "profile")
    assert codes(result) == ["mixture_method"]
    close(gtorch.prevalence(data, cluster="site", estimator="mir", **PERFECT)["estimate"], [37 / 5000], rtol=1e-9)


@pytest.mark.parametrize("options", [{"correlation": 0.1}, {"cluster": "site", "correlation": 1}])
def test_a_correlation_needs_clusters_and_a_value_below_one(options):
    with pytest.raises(GtorchError, match="correlation"):
        gtorch.prevalence(counts([0, 1]), **options, **PERFECT)


def test_ignoring_clusters_warns_of_bias_in_a_difference_too():
    pools = pd.DataFrame({"site": np.repeat(np.arange(20), 20), "size": 25})
    pools["zone"] = pools["site"] % 2
    pools["result"] = ((pools["site"] < 8) & (pools.index % 4 > 0)).astype(int)
    for analysis in (gtorch.prevalence, gtorch.prevalence_difference):
        (warning,) = from_attributes(analysis(PooledData.from_pools(pools), "zone", **PERFECT).attrs)
        assert warning.code == "ignored_clusters"
        assert "too low" in warning.message


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_null_difference_between_clustered_groups_is_seldom_significant(shared):
    rng = np.random.default_rng(0)
    study, zone, site = np.indices((300, 2, 15))
    risk = np.broadcast_to(rng.beta(0.8, 39.2, (300, 1 if shared else 2, 15)), site.shape)
    positives = rng.binomial(20, 1 - (1 - risk) ** 25).ravel()
    site = site if shared else site + 15 * zone
    data = counts(positives, study=study.ravel(), zone=zone.ravel(), site=site.ravel())
    result = gtorch.prevalence_difference(data, "zone", within="study", cluster="site", **PERFECT)
    assert ((result["lower"] > 0) | (result["upper"] < 0)).mean() < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 300)


def test_the_command_takes_an_assumed_correlation_and_says_which_mean_it_shows(capsys):
    arguments = ["--se", "1", "--sp", "1", "--cluster", "village", "--correlation", "0.02"]
    code, output, _ = run(capsys, "prevalence", DATA / "village_pools.csv", *arguments)
    assert code == 0
    assert "mean over clusters" in " ".join(output.split())
    assert "assumed correlation of 0.02" in " ".join(output.split())
