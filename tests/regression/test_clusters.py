"""Robust errors and random intercepts, against `files/clusters.json` and against sums written out here."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp

import gtorch
from cases import DATA, PERFECT, brute_force, close, one, outside, run, tables
from gtorch.likelihood.random_effects.laplace import Laplace
from gtorch.results.fit import store_of
from gtorch_protocols import Array, Dilution, Dorfman, MasterPool

RIGHT = json.loads((DATA / "clusters.json").read_text())
RATES = {"se": 0.95, "sp": 0.98}
PLAIN = {"lam": 0, "cluster_correction": "plain"}
FIXED, MIXED = "x1 + x2 + x3", "x1 + x2 + x3 + (1 | clinic)"


def clinics(tests="clinics"):
    links = pd.read_csv(DATA / f"{tests}_tests.csv")
    return gtorch.PooledData.from_tests(tables("clinics")[0], links.drop(columns=["se", "sp"], errors="ignore"))


@pytest.fixture(scope="module")
def mixed():
    return gtorch.fit(clinics(), MIXED, lam=[30, 12, 4, 0], **RATES)


def wald(fit, **options):
    return fit.at(0).infer("naive", **options).isel(method=0)


def simulated(protocol=None, n=800, clusters=20, sd=0.8, seed=0, **options):
    options = {"clusters": clusters, "cluster_sd": sd, "seed": seed, **RATES, **options}
    return gtorch.simulate(protocol or Dorfman(4), [-2.2, 0.9, 0], n, **options)


def test_robust_errors_match_the_reference():
    found, right = wald(gtorch.fit(clinics(), FIXED, cluster="clinic", **PLAIN, **RATES)), RIGHT["clinics"]
    close(found["estimate"], right["no_random_effect"]["coef"], 1e-6)
    close(found["sd"], right["no_random_effect"]["sd_by_clinic"], rtol=1e-5)


def test_random_intercepts_match_the_reference(mixed):
    right, found, spread = RIGHT["clinics"]["random_intercept"], wald(mixed), mixed.at(0).variance_components()
    close(found["estimate"], right["coef"], 1e-5)
    close(found["sd"], right["sd"], rtol=1e-4)
    close([spread["sd"].item(), mixed.path["loglik"][-1]], [right["cluster_sd"], right["loglik"]], 1e-5)
    close(spread["sd_error"], [right["cluster_sd_error"]], rtol=1e-4)
    effects = mixed.at(0).cluster_effects()
    close(effects["mode"][:5], right["posterior_mode_clinics_1_to_5"], 1e-5)
    close(effects["estimate"][:5], right["posterior_mean_clinics_1_to_5"], 1e-5)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("case", ["pooltestr_clustered", "pooltestr_example"])
def test_pooltestr_examples_match_the_reference(case, link):
    data = gtorch.PooledData.from_pools(pd.read_csv(outside(f"{case}.csv")), "Result", "NumInPool")
    right, options = RIGHT[case][link], {"link": link, **PLAIN, **PERFECT}
    for name in ("Site", "Village"):
        found = wald(gtorch.fit(data, "Region + Year", cluster=name, **options))
        close(found["sd"], right["no_random_effect"]["independent"][f"sd_by_{name.lower()}"], rtol=1e-5)
    for key, term, names in (
        ("site_intercept", "Site", ["cluster_sd"]),
        ("site_within_village", "Village/Site", ["village_sd", "site_sd"]),
    ):
        if own := right[key].get("independent"):
            fit = gtorch.fit(data, f"Region + Year + (1 | {term})", **options)
            close(wald(fit)["estimate"], own["coef"], 1e-5)
            close(wald(fit)["sd"], own["sd"], 1e-5)
            close(fit.path["loglik"], [own["loglik"]], 1e-5)
            close(fit.variance_components()["sd"][0], [own[name] for name in names], 1e-5)


def master_pools(seed, across):
    """60 pools of 3 in 6 clinics, and each person's score and the pools' log-likelihood, written out."""
    rng = np.random.default_rng(seed)
    clinic = rng.permutation(180) // 30 if across else np.arange(180) // 30
    x = np.c_[np.ones(180), rng.standard_normal(180)]
    status = rng.random(180) < expit(x @ [-1.5, 0.8] + rng.standard_normal(6)[clinic])
    result = status.reshape(-1, 3).any(1)
    frame = pd.DataFrame({"x": x[:, 1], "clinic": clinic, "pool": np.arange(180) // 3, "result": result.repeat(3)})

    def pools(eta):
        positive = 0.95 - 0.93 * expit(-eta).reshape(*eta.shape[:-1], -1, 3).prod(-1)
        return np.log(np.where(result, positive, 1 - positive))

    return gtorch.PooledData.from_people(frame, pool="pool"), x, clinic, pools


def slopes(function, at, step=1e-5):
    return np.array([(function(at + own) - function(at - own)) / 2 / step for own in step * np.eye(len(at))])


def test_pools_that_mix_clusters_get_the_two_way_sandwich():
    data, x, clinic, pools = master_pools(0, across=True)
    found = wald(gtorch.fit(data, "x", cluster="clinic", **PLAIN, **RATES))
    beta, pool = found["estimate"].values, np.arange(180) // 3
    scores = slopes(lambda eta: pools(eta).sum(), x @ beta)[:, None] * x
    bread = np.linalg.inv(slopes(lambda at: slopes(lambda own: pools(x @ own).sum(), at, 1e-4), beta, 1e-4))
    same_clinic, same_pool = clinic[:, None] == clinic, pool[:, None] == pool
    meat = scores.T @ (6 / 5 * same_clinic + (same_pool & ~same_clinic)) @ scores
    close(found["sd"], np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-4)


def test_the_jackknife_is_wider_and_uses_students_law():
    data = master_pools(1, across=False)[0]
    with pytest.warns(gtorch.GtorchWarning, match="only 6 clusters"):
        found = wald(gtorch.fit(data, "x", cluster="clinic", lam=0, **RATES))
    assert (found["sd"] > wald(gtorch.fit(data, "x", cluster="clinic", **PLAIN, **RATES))["sd"]).all()
    assert ((found["upper"] - found["estimate"]) / found["sd"] > stats.t.ppf(0.975, 5) - 1e-6).all()


def test_quadrature_equals_a_fine_grid():
    data, x, _clinic, pools = master_pools(2, across=False)
    fit, grid = gtorch.fit(data, "x + (1 | clinic)", lam=0, **RATES), np.linspace(-9, 9, 1801)

    def loglik(theta):
        by_clinic = pools(x @ theta[:2] + theta[2] * grid[:, None]).reshape(len(grid), 6, -1).sum(-1)
        return logsumexp(by_clinic + stats.norm.logpdf(grid)[:, None] + np.log(0.01), axis=0).sum()

    spread = fit.at(0).variance_components()
    theta = np.r_[fit.path["coef"][0], spread["sd"]]
    close(fit.path["loglik"], [loglik(theta)], 1e-5)
    close(slopes(loglik, theta), 0, 1e-4)
    top = -minimize(lambda beta: -loglik(np.r_[beta, spread["upper"]]), theta[:2]).fun
    close(2 * (loglik(theta) - top), stats.chi2.ppf(0.95, 1), 0.02)


def test_laplace_equals_its_definition_and_has_the_right_gradient():
    data, x, clinic, pools = master_pools(3, across=True)
    with pytest.warns(gtorch.GtorchWarning, match="Laplace's approximation"):
        fit = gtorch.fit(data, "x + (1 | clinic)", lam=0, **RATES)

    def loglik(theta):
        def joint(z):
            return pools(x @ theta[:2] + theta[2] * z[clinic]).sum() - z @ z / 2

        mode = minimize(lambda z: -joint(z), np.zeros(6), jac=lambda z: -slopes(joint, z), tol=1e-9).x
        return joint(mode) - np.linalg.slogdet(-slopes(lambda z: slopes(joint, z, 1e-3), mode, 1e-3))[1] / 2

    theta = np.r_[fit.path["coef"][0], fit.variance_components()["sd"][0]]
    assert isinstance(store_of(fit).engine.likelihood, Laplace) and "Laplace" in str(fit.summary())
    close(fit.path["loglik"], [loglik(theta)], 1e-5)
    close(slopes(loglik, theta, 1e-2), 0, 5e-3)


def test_the_posterior_averages_over_the_intercept():
    data = simulated(n=320, clusters=40, sd=2.0)
    fit = gtorch.fit(data, "x1 + (1 | cluster)", lam=0, **RATES)
    people, tests = data.to_frames()
    eta, sd = np.c_[np.ones(320), people["x1"]] @ fit.path["coef"].values[0], fit.variance_components()["sd"].item()
    own, grid = tests[tests["person"] < 8].groupby("test"), np.linspace(-7, 7, 281)
    members, results = [list(rows) for _, rows in own["person"]], own["result"].first()
    parts = [brute_force(members, results, eta[:8] + sd * z, lambda k, m: np.where(k, 0.95, 0.02)) for z in grid]
    weight = np.exp([part[0] for part in parts]) * stats.norm.pdf(grid)
    assert sd > 0.1
    close(fit.posterior()[0, :8], weight @ np.array([part[1] for part in parts]) / weight.sum(), 1e-5)


def test_predictions_use_a_known_cluster_and_average_over_a_new_one(mixed):
    chosen, new = mixed.at(0), pd.DataFrame({"x1": 1.0, "x2": 0.0, "x3": 0.0, "clinic": [2, 999]})
    right = RIGHT["clinics"]["random_intercept"]
    eta = sum(right["coef"][:2])
    averaged = stats.norm(eta, right["cluster_sd"]).expect(expit)
    close(chosen.predict(new), [expit(eta + right["posterior_mean_clinics_1_to_5"][1]), averaged], 1e-5)
    close(chosen.predict(new.drop(columns="clinic")), [averaged] * 2, 1e-5)
    overall = chosen.prevalence()
    close(overall["estimate"], [chosen.predict(tables("clinics")[0].drop(columns="clinic")).mean()], 1e-6)
    assert overall["lower"] < RIGHT["clinics"]["truth"]["infected"] / 2892 < overall["upper"]


def test_no_spread_is_an_ordinary_answer():
    frame = pd.DataFrame({"clinic": np.arange(240) // 20, "result": np.arange(240) % 5 == 0})
    fit = gtorch.fit(gtorch.PooledData.from_people(frame), "1 + (1 | clinic)", lam=0, **PERFECT)
    spread = fit.at(0).variance_components()
    close([spread["sd"].item(), spread["lower"].item(), wald(fit)["estimate"].item()], [0, 0, np.log(1 / 4)], 1e-5)
    close(wald(fit)["sd"], [(240 * 0.16) ** -0.5], rtol=1e-4)
    assert 0 < spread["upper"] < 1


@pytest.mark.parametrize("random", [False, True])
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
    ids=lambda own: next(iter(own)),
)
def test_clusters_work_with_the_other_options(options, random):
    terms = "x1 + x2 + I(x2**2)" if "groups" not in options else "x1 + poly(x2, 2)"
    clustering = {"covariates": f"{terms} + (1 | cluster)"} if random else {"covariates": terms, "cluster": "cluster"}
    options = dict(options)
    data = simulated(options.pop("schedule", None), n=480, clusters=12)
    fit = gtorch.fit(data, lam=[12, 5], **{**RATES, **options, **clustering})
    found = fit.choose("aic").infer(None if "penalty_weights" in options else "score").isel(method=0).sel(term="x1")
    truth = 0.45 if "link" in options else 0.9
    assert found["status"] == "ok" and found["lower"] < truth < found["upper"]


@pytest.mark.parametrize("method", ["score", "hybrid", "variable", "polyhedral", "shen", "naive"])
def test_every_method_widens_for_a_clusters_own_covariate(method):
    rng, cluster = np.random.default_rng(0), np.arange(2400) // 80
    frame = pd.DataFrame({"x": rng.standard_normal(30)[cluster], "z": rng.standard_normal(2400), "cluster": cluster})
    data = gtorch.simulate(MasterPool(2), [-2, 1.5, 0], covariates=frame, cluster_sd=0.9, **RATES)
    widths = [
        (found["upper"] - found["lower"]).item()
        for options in ({}, {"cluster": "cluster"}, {"covariates": "x + z + (1 | cluster)"})
        if method != "shen" or "covariates" not in options
        for fit in [gtorch.fit(data, **{"covariates": "x + z", "lam": 10, **RATES, **options})]
        for found in [one(fit.infer(method)).sel(term="x")]
    ]
    assert min(widths[1:]) > 1.5 * widths[0]


def test_folds_and_halves_keep_clusters_whole(monkeypatch):
    from gtorch.likelihood.marginal import MarginalLikelihood

    data, seen, original = simulated(), [], MarginalLikelihood.on_blocks
    monkeypatch.setattr(
        MarginalLikelihood, "on_blocks", lambda self, chosen: seen.append(chosen) or original(self, chosen)
    )
    chosen = gtorch.fit(data, "x1 + x2", cluster="cluster", lam=[12, 5], **RATES).choose("cv")
    assert chosen.infer("split")["status"].item() == "ok" and len(seen) > 5
    assert all(np.ptp(own[data.blocks].reshape(20, -1).astype(int), axis=1).max() == 0 for own in seen)


def test_crossed_groupings_recover_the_spreads_that_were_drawn():
    place = np.arange(6000)
    frame = pd.DataFrame({"site": place // 240, "week": place // 2 % 20})
    data = gtorch.simulate(MasterPool(2), [-1.5], covariates=frame, cluster_sd={"site": 0.8, "week": 0.5}, **RATES)
    drawn = [frame.assign(eta=logit(data.risks)).groupby(name)["eta"].mean().std() for name in ("week", "site")]
    spread = gtorch.fit(data, "1 + (1 | site) + (1 | week)", lam=0, **RATES).at(0).variance_components()
    assert spread["grouping"].values.tolist() == ["week", "site"]
    assert (spread["lower"] < drawn).all() and (spread["upper"] > drawn).all()


@pytest.mark.parametrize(
    ("options", "said"),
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
def test_what_does_not_work_is_refused_by_name(options, said):
    with pytest.raises(gtorch.GtorchError, match=said):
        gtorch.fit(simulated(n=80), lam=0, **RATES, **options)


def test_a_fit_with_random_intercepts_is_saved_whole(mixed, tmp_path):
    mixed.save(tmp_path / "fit.nc")
    loaded, new = gtorch.load(tmp_path / "fit.nc"), tables("clinics")[0].iloc[::300]
    for ask in (
        lambda fit: fit.predict(new),
        lambda fit: fit.choose("aic").variance_components(),
        lambda fit: fit.choose("aic").cluster_effects(),
        lambda fit: fit.choose("aic").infer("score"),
    ):
        assert ask(loaded).equals(ask(mixed))
    assert str(loaded.choose("aic").summary()) == str(mixed.choose("aic").summary())
    assert len(loaded.choose("aic").plot_clusters().get_children()) > 5


def test_the_command_line_reports_clusters(capsys, tmp_path):
    files = [DATA / "clinics_people.csv", "--tests", DATA / "clinics_tests.csv", "--se", 0.95, "--sp", 0.98]
    outputs = ["--cluster-effects", tmp_path / "effects.csv", "--report", tmp_path / "report.html"]
    code, output, _ = run(capsys, "fit", *files, "--formula", MIXED, "--lam", 0, *outputs)
    assert code == 0 and "0.629" in output and "quadrature" in (tmp_path / "report.html").read_text()
    right = RIGHT["clinics"]["random_intercept"]["posterior_mean_clinics_1_to_5"]
    close(pd.read_csv(tmp_path / "effects.csv")["estimate"][:5], right, 1e-5)
    code, output, _ = run(capsys, "prevalence", *files, "--cluster", "clinic")
    assert code == 0 and "jackknife" in output


def test_a_clustered_prevalence_has_the_design_effect_of_a_survey():
    """With perfect tests of one person each, that is the ratio of two textbook variances."""
    data = simulated(MasterPool(1), **PERFECT)
    found = gtorch.prevalence(data, cluster="cluster", **PERFECT)
    means, share = data.statuses.reshape(20, -1).mean(1), data.statuses.mean()
    close(found["design_effect"], [means.var(ddof=1) / 20 / (share * (1 - share) / 800)], rtol=1e-6)
    half = stats.t.ppf(0.975, 19) * stats.sem(means)
    close(found["upper"] - found["lower"], [2 * half], rtol=0.02)


def test_the_notice_fires_on_clustering_and_seldom_otherwise():
    def notices(sd, seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gtorch.fit(simulated(n=1200, sd=sd, seed=seed), "x1", lam=0, **RATES)
        return any("cluster='cluster'" in str(own.message) for own in caught)

    assert sum(notices(0, seed) for seed in range(60)) <= 3
    assert sum(notices(1.0, seed) for seed in range(10)) >= 9


def test_simulated_clusters_have_the_spread_asked_for():
    data = gtorch.simulate(MasterPool(2), [-1], 8000, clusters=4000, cluster_sd=0.7, **RATES)
    shifts = torch.from_numpy(data.risks).logit().view(-1, 2) + 1
    assert (shifts[:, 0] == shifts[:, 1]).all() and abs(shifts.std() - 0.7) < 0.03


def test_an_audit_draws_new_clusters():
    fit = gtorch.fit(simulated(), "x1 + x2 + (1 | cluster)", lam=0, **RATES)
    found = fit.at(0).audit(12, method="naive")
    assert found["failed"].item() == 0 and found["coverage"].sel(effect="real").item() >= 0.75


@pytest.mark.parametrize("seed", range(4))
def test_score_does_not_depend_on_whether_bic_keeps_a_clusters_covariates(seed):
    """At a fixed λ of 0 nothing is selected, so score must be close to Wald. The other λ only changes BIC's fit."""
    rng, cluster = np.random.default_rng(seed), np.arange(1200) // 60
    frame = pd.DataFrame(rng.standard_normal((20, 3))[cluster], columns=["a", "b", "c"]).assign(site=cluster)
    frame["kind"] = np.array(list("uvw"))[cluster % 3]
    truth = {"Intercept": -2.4, "a": 0.35, "b": 0.35}
    data = gtorch.simulate(Dorfman(4), truth, covariates=frame, cluster_sd={"site": 0.5}, seed=seed, **RATES)
    formula, options = "a + b + c + kind + (1 | site)", {"groups": "terms", **RATES}
    found = gtorch.fit(data, formula, lam=[80, 0], **options).at(0).infer("score").isel(method=0)
    alone = gtorch.fit(data, formula, lam=0, **options)
    expected = wald(alone)
    for name in ("estimate", "lower", "upper"):
        close((found[name] - expected[name]) / expected["sd"], 0, 0.1)
    close(found["group_p_value"][-1], alone.test()["p_value"].sel(test="wald", hypothesis="kind"), 0.02)
