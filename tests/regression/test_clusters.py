"""Robust errors, and what they share with random intercepts, against `files/clusters.json` and sums written out."""

import numpy as np
import pandas as pd
import pytest
from cluster_cases import REFERENCE, SE_SP, MasterPools, clinics, gradient, hessian, simulated, wald
from scipy import stats
from scipy.special import logit

import gtorch
from cases import DATA, PERFECT, close, one, outside, run
from gtorch.diagnostics import collect_diagnostics
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch_protocols import Array, Dilution, MasterPool

PLAIN = {"lam": 0, "cluster_correction": "plain"}


def test_robust_errors_match_the_reference():
    intervals = wald(gtorch.fit(clinics(), "x1 + x2 + x3", cluster="clinic", **PLAIN, **SE_SP))
    expected = REFERENCE["clinics"]["no_random_effect"]
    close(intervals["estimate"], expected["coef"], 1e-6)
    close(intervals["sd"], expected["sd_by_clinic"], rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("case", ["pooltestr_clustered", "pooltestr_example"])
@pytest.mark.slow
def test_pooltestr_examples_match_the_reference(case, link):
    data = gtorch.PooledData.from_pools(pd.read_csv(outside(f"{case}.csv")), "Result", "NumInPool")
    reference = REFERENCE[case][link]
    options = {"link": link, **PLAIN, **PERFECT}
    for column in ("Site", "Village"):
        intervals = wald(gtorch.fit(data, "Region + Year", cluster=column, **options))
        close(intervals["sd"], reference["no_random_effect"]["independent"][f"sd_by_{column.lower()}"], rtol=1e-5)
    for model, grouping, sd_keys in (
        ("site_intercept", "Site", ["cluster_sd"]),
        ("site_within_village", "Village/Site", ["village_sd", "site_sd"]),
    ):
        expected = reference[model].get("independent")
        if expected:
            fit = gtorch.fit(data, f"Region + Year + (1 | {grouping})", **options)
            close(wald(fit)["estimate"], expected["coef"], 1e-5)
            close(wald(fit)["sd"], expected["sd"], 1e-5)
            close(fit.path["loglik"], [expected["loglik"]], 1e-5)
            close(fit.variance_components()["sd"][0], [expected[key] for key in sd_keys], 1e-5)


def test_pools_that_mix_clusters_get_the_two_way_sandwich():
    pools = MasterPools.draw(0, mix_clinics=True)
    intervals = wald(gtorch.fit(pools.data, "x", cluster="clinic", **PLAIN, **SE_SP))
    coef = intervals["estimate"].values

    scores = gradient(lambda eta: pools.pool_logliks(eta).sum(), pools.x @ coef)[:, None] * pools.x
    bread = np.linalg.inv(hessian(lambda beta: pools.pool_logliks(pools.x @ beta).sum(), coef, 1e-4))
    same_clinic = pools.clinic[:, None] == pools.clinic
    same_pool = pools.pool[:, None] == pools.pool
    meat = scores.T @ (6 / 5 * same_clinic + (same_pool & ~same_clinic)) @ scores
    close(intervals["sd"], np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-4)


def test_the_jackknife_is_wider_and_uses_students_t():
    data = MasterPools.draw(1, mix_clinics=False).data
    with pytest.warns(gtorch.GtorchWarning, match="only 6 clusters"):
        jackknife = wald(gtorch.fit(data, "x", cluster="clinic", lam=0, **SE_SP))
    plain = wald(gtorch.fit(data, "x", cluster="clinic", **PLAIN, **SE_SP))
    assert (jackknife["sd"] > plain["sd"]).all()
    critical_value = (jackknife["upper"] - jackknife["estimate"]) / jackknife["sd"]
    assert (critical_value > stats.t.ppf(0.975, 5) - 1e-6).all()


@pytest.mark.parametrize("random_intercepts", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"link": "probit"},
        {"l1_ratio": 0.5},
        {"schedule": Array(2)},
        {"groups": "terms"},
        {"se": gtorch.Estimate(95, of=100)},
        {"protocol": Dilution(0.1)},
        {"penalty_weights": "adaptive"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_clusters_work_with_the_other_options(options, random_intercepts):
    options = {**SE_SP, **options}
    data = simulated(options.pop("schedule", None), n=480, clusters=12)
    formula = "x1 + poly(x2, 2)" if "groups" in options else "x1 + x2 + I(x2**2)"
    if random_intercepts:
        formula += " + (1 | cluster)"
    else:
        options["cluster"] = "cluster"
    chosen = gtorch.fit(data, formula, lam=[12, 5], **options).choose("aic")
    interval = one(chosen.infer(None if "penalty_weights" in options else "score")).sel(term="x1")
    true_slope = 0.45 if "link" in options else 0.9  # a probit slope is about half of a logit one
    assert interval["status"] == "ok"
    assert interval["lower"] < true_slope < interval["upper"]


@pytest.mark.parametrize("method", ["score", "hybrid", "variable", "polyhedral", "shen", "naive"])
def test_every_method_widens_for_a_cluster_level_covariate(method):
    rng = np.random.default_rng(0)
    cluster = np.arange(2400) // 80
    frame = pd.DataFrame({"x": rng.standard_normal(30)[cluster], "z": rng.standard_normal(2400), "cluster": cluster})
    data = gtorch.simulate(MasterPool(2), [-2, 1.5, 0], covariates=frame, cluster_sd=0.9, **SE_SP)

    def width(formula, **options):
        interval = one(gtorch.fit(data, formula, lam=10, **SE_SP, **options).infer(method)).sel(term="x")
        return (interval["upper"] - interval["lower"]).item()

    ignoring_clusters = width("x + z")
    assert width("x + z", cluster="cluster") > 1.5 * ignoring_clusters
    if method != "shen":  # which takes no random intercepts
        assert width("x + z + (1 | cluster)") > 1.5 * ignoring_clusters


def test_folds_and_halves_keep_clusters_whole(monkeypatch):
    subsets = []
    on_blocks = MarginalLikelihood.on_blocks

    def recording_on_blocks(likelihood, is_kept):
        subsets.append(is_kept)
        return on_blocks(likelihood, is_kept)

    data = simulated()
    monkeypatch.setattr(MarginalLikelihood, "on_blocks", recording_on_blocks)
    chosen = gtorch.fit(data, "x1 + x2", cluster="cluster", lam=[12, 5], **SE_SP).choose("cv")
    assert chosen.infer("split")["status"].item() == "ok"
    assert len(subsets) > 5
    for is_kept in subsets:
        by_cluster = is_kept[data.blocks].reshape(20, -1)
        assert (by_cluster == by_cluster[:, :1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "x1 + (x1 | cluster)"}, "intercept"),
        ({"covariates": "x1 + (1 | cluster)", "cluster": "cluster"}, "not both"),
        ({"covariates": "x1 + (1 | cluster)", "solver": "adam"}, "solver='adam'"),
        ({"covariates": "x1 + (1 | cluster)", "firth": True}, "firth"),
        ({"covariates": "x1", "cluster": "cluster", "firth": True}, "firth"),
        ({"covariates": "x1 + (1 | nowhere)"}, "nowhere"),
        ({"cluster": "cluster", "cluster_correction": "hc9"}, "hc9"),
    ],
)
def test_what_does_not_work_is_refused_by_name(options, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        gtorch.fit(simulated(n=80), lam=0, **SE_SP, **options)


def test_the_command_line_reports_clusters(capsys, tmp_path):
    inputs = [DATA / "clinics_people.csv", "--tests", DATA / "clinics_tests.csv", "--se", 0.95, "--sp", 0.98]
    outputs = ["--cluster-effects", tmp_path / "effects.csv", "--report", tmp_path / "report.html"]
    code, output, _ = run(capsys, "fit", *inputs, "--formula", "x1 + x2 + x3 + (1 | clinic)", "--lam", 0, *outputs)
    assert code == 0
    assert "0.629" in output
    assert "quadrature" in (tmp_path / "report.html").read_text()
    expected = REFERENCE["clinics"]["random_intercept"]["posterior_mean_clinics_1_to_5"]
    close(pd.read_csv(tmp_path / "effects.csv")["estimate"][:5], expected, 1e-5)

    code, output, _ = run(capsys, "prevalence", *inputs, "--cluster", "clinic")
    assert code == 0
    assert "beta mixture with Student's t" in " ".join(output.split())


def test_a_clustered_prevalence_has_the_design_effect_of_a_survey():
    """With perfect tests of one individual each, that is the ratio of two textbook variances."""
    data = simulated(MasterPool(1), **PERFECT)
    prevalence = gtorch.prevalence(data, cluster="cluster", **PERFECT)
    cluster_means = data.statuses.reshape(20, -1).mean(1)
    binomial_variance = data.statuses.mean() * (1 - data.statuses.mean()) / 800
    close(prevalence["design_effect"], [cluster_means.var(ddof=1) / 20 / binomial_variance], rtol=1e-6)
    half_width = stats.t.ppf(0.975, 19) * stats.sem(cluster_means)
    close(prevalence["upper"] - prevalence["lower"], [2 * half_width], rtol=0.02)


def test_the_notice_fires_on_clustering_and_seldom_otherwise():
    def gives_notice(sd, seed):
        with collect_diagnostics() as diagnostics:
            gtorch.fit(simulated(n=1200, sd=sd, seed=seed), "x1", lam=0, **SE_SP)
        return any("cluster='cluster'" in str(diagnostic) for diagnostic in diagnostics)

    assert sum(gives_notice(0, seed) for seed in range(60)) <= 3
    assert sum(gives_notice(1.0, seed) for seed in range(10)) >= 9


def test_simulated_clusters_have_the_standard_deviation_asked_for():
    data = gtorch.simulate(MasterPool(2), [-1], 8000, clusters=4000, cluster_sd=0.7, **SE_SP)
    intercepts = logit(data.risks).reshape(-1, 2) + 1
    assert (intercepts[:, 0] == intercepts[:, 1]).all()
    assert abs(intercepts.std(ddof=1) - 0.7) < 0.03
