"""Random intercepts, against `files/clusters.json` and against integrals written out."""

import numpy as np
import pandas as pd
import pytest
from cluster_cases import REFERENCE, SE_SP, MasterPools, clinics, gradient, hessian, simulated, wald
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp

import gtorch
from cases import PERFECT, brute_force, close, tables
from gtorch.likelihood.random_effects.laplace import Laplace
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Dorfman, MasterPool

EXPECTED = REFERENCE["clinics"]["random_intercept"]


@pytest.fixture(scope="module")
def mixed():
    return gtorch.fit(clinics(), "x1 + x2 + x3 + (1 | clinic)", lam=[30, 12, 4, 0], **SE_SP)


def test_random_intercepts_match_the_reference(mixed):
    close(wald(mixed)["estimate"], EXPECTED["coef"], 1e-5)
    close(wald(mixed)["sd"], EXPECTED["sd"], rtol=1e-4)
    close(mixed.path["loglik"][-1], EXPECTED["loglik"], 1e-5)
    components = mixed.at(0).variance_components()
    close(components["sd"], [EXPECTED["cluster_sd"]], 1e-5)
    close(components["sd_error"], [EXPECTED["cluster_sd_error"]], rtol=1e-4)
    effects = mixed.at(0).cluster_effects()
    close(effects["mode"][:5], EXPECTED["posterior_mode_clinics_1_to_5"], 1e-5)
    close(effects["estimate"][:5], EXPECTED["posterior_mean_clinics_1_to_5"], 1e-5)


def test_quadrature_equals_a_fine_grid():
    pools = MasterPools.draw(2, mix_clinics=False)
    z, spacing = np.linspace(-9, 9, 1801, retstep=True)

    def loglik(theta):
        eta = pools.x @ theta[:2] + theta[2] * z[:, None]
        by_clinic = pools.pool_logliks(eta).reshape(len(z), 6, -1).sum(-1)
        return logsumexp(by_clinic + stats.norm.logpdf(z)[:, None] + np.log(spacing), axis=0).sum()

    fit = gtorch.fit(pools.data, "x + (1 | clinic)", lam=0, **SE_SP)
    components = fit.at(0).variance_components()
    theta = np.r_[fit.path["coef"][0], components["sd"]]
    close(fit.path["loglik"], [loglik(theta)], 1e-5)
    close(gradient(loglik, theta), 0, 1e-4)
    profile_at_limit = -minimize(lambda beta: -loglik(np.r_[beta, components["upper"]]), theta[:2]).fun
    close(2 * (loglik(theta) - profile_at_limit), stats.chi2.ppf(0.95, 1), 0.02)


def test_laplace_equals_its_definition_and_has_the_right_gradient():
    pools = MasterPools.draw(3, mix_clinics=True)

    def loglik(theta):
        def log_joint(z):
            return pools.pool_logliks(pools.x @ theta[:2] + theta[2] * z[pools.clinic]).sum() - z @ z / 2

        mode = minimize(lambda z: -log_joint(z), np.zeros(6), jac=lambda z: -gradient(log_joint, z), tol=1e-9).x
        return log_joint(mode) - np.linalg.slogdet(-hessian(log_joint, mode, 1e-3)).logabsdet / 2

    options = {"covariates": "x + (1 | clinic)", "lam": 0, **SE_SP}
    with pytest.warns(gtorch.GtorchWarning, match="Laplace's approximation"):
        fit = gtorch.fit(pools.data, **options)
    assert isinstance(build_regression(pools.data, FitOptions(**options)).likelihood, Laplace)
    assert "Laplace" in str(fit.summary())
    theta = np.r_[fit.path["coef"][0], fit.variance_components()["sd"][0]]
    close(fit.path["loglik"], [loglik(theta)], 1e-5)
    close(gradient(loglik, theta, 1e-2), 0, 5e-3)


def test_the_posterior_averages_over_the_intercept():
    data = simulated(n=320, clusters=40, sd=2.0)
    fit = gtorch.fit(data, "x1 + (1 | cluster)", lam=0, **SE_SP)
    sd = fit.variance_components()["sd"].item()
    assert sd > 0.1

    # The first cluster has 8 individuals.
    individuals, tests = data.to_frames()
    eta = np.c_[np.ones(8), individuals["x1"][:8]] @ fit.path["coef"].values[0]
    by_test = tests[tests["person"] < 8].groupby("test")
    members = [list(rows) for _, rows in by_test["person"]]
    results = by_test["result"].first()
    weights = []
    means = []
    for z in np.linspace(-7, 7, 281):
        loglik, mean, _ = brute_force(members, results, eta + sd * z, lambda count, _: np.where(count, 0.95, 0.02))
        weights.append(np.exp(loglik) * stats.norm.pdf(z))
        means.append(mean)
    close(fit.posterior()[0, :8], np.average(means, axis=0, weights=weights), 1e-5)


def test_predictions_use_a_known_cluster_and_average_over_a_new_one(mixed):
    chosen = mixed.at(0)
    new = pd.DataFrame({"x1": 1.0, "x2": 0.0, "x3": 0.0, "clinic": [2, 999]})
    eta = sum(EXPECTED["coef"][:2])
    in_clinic_2 = expit(eta + EXPECTED["posterior_mean_clinics_1_to_5"][1])
    averaged = stats.norm(eta, EXPECTED["cluster_sd"]).expect(expit)
    close(chosen.predict(new), [in_clinic_2, averaged], 1e-5)
    close(chosen.predict(new.drop(columns="clinic")), [averaged] * 2, 1e-5)

    individuals, _ = tables("clinics")
    overall = chosen.prevalence()
    close(overall["estimate"], [chosen.predict(individuals.drop(columns="clinic")).mean()], 1e-6)
    assert overall["lower"] < REFERENCE["clinics"]["truth"]["infected"] / 2892 < overall["upper"]


def test_a_standard_deviation_of_zero_is_an_ordinary_answer():
    identical_clinics = pd.DataFrame({"clinic": np.arange(240) // 20, "result": np.arange(240) % 5 == 0})
    fit = gtorch.fit(gtorch.PooledData.from_people(identical_clinics), "1 + (1 | clinic)", lam=0, **PERFECT)
    components = fit.at(0).variance_components()
    close([components["sd"], components["lower"]], 0, 1e-5)
    assert 0 < components["upper"] < 1
    close(wald(fit)["estimate"], [np.log(1 / 4)], 1e-5)
    close(wald(fit)["sd"], [(240 * 0.16) ** -0.5], rtol=1e-4)


def test_crossed_groupings_recover_the_standard_deviations_that_were_drawn():
    row = np.arange(6000)
    frame = pd.DataFrame({"site": row // 240, "week": row // 2 % 20})
    data = gtorch.simulate(MasterPool(2), [-1.5], covariates=frame, cluster_sd={"site": 0.8, "week": 0.5}, **SE_SP)
    drawn = [frame.assign(eta=logit(data.risks)).groupby(name)["eta"].mean().std() for name in ("week", "site")]
    components = gtorch.fit(data, "1 + (1 | site) + (1 | week)", lam=0, **SE_SP).at(0).variance_components()
    assert components["grouping"].values.tolist() == ["week", "site"]
    assert (components["lower"] < drawn).all()
    assert (components["upper"] > drawn).all()


@pytest.mark.slow
def test_a_fit_with_random_intercepts_is_saved_whole(mixed, tmp_path):
    mixed.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    individuals, _ = tables("clinics")
    assert loaded.predict(individuals[::300]).equals(mixed.predict(individuals[::300]))

    loaded_choice = loaded.choose("aic")
    choice = mixed.choose("aic")
    assert loaded_choice.variance_components().equals(choice.variance_components())
    assert loaded_choice.cluster_effects().equals(choice.cluster_effects())
    assert loaded_choice.infer("score").equals(choice.infer("score"))
    assert str(loaded_choice.summary()) == str(choice.summary())
    assert len(loaded_choice.plot_clusters().get_children()) > 5


def test_an_audit_draws_new_clusters():
    fit = gtorch.fit(simulated(), "x1 + x2 + (1 | cluster)", lam=0, **SE_SP)
    audit = fit.at(0).audit(12, method="naive")
    assert audit["failed"].item() == 0
    assert audit["coverage"].sel(effect="real").item() >= 0.75


@pytest.mark.parametrize("seed", range(4))
def test_score_does_not_depend_on_whether_bic_keeps_cluster_level_covariates(seed):
    """At a fixed λ of 0 nothing is selected, so score must be close to Wald. The other λ only changes BIC's fit."""
    site = np.arange(1200) // 60
    frame = pd.DataFrame(np.random.default_rng(seed).standard_normal((20, 3))[site], columns=["a", "b", "c"])
    frame = frame.assign(site=site, kind=np.array(list("uvw"))[site % 3])
    coef = {"Intercept": -2.4, "a": 0.35, "b": 0.35}
    data = gtorch.simulate(Dorfman(4), coef, covariates=frame, cluster_sd={"site": 0.5}, seed=seed, **SE_SP)

    options = {"covariates": "a + b + c + kind + (1 | site)", "groups": "terms", **SE_SP}
    score = gtorch.fit(data, lam=[80, 0], **options).at(0).infer("score").isel(method=0)
    unpenalised = gtorch.fit(data, lam=0, **options)
    expected = wald(unpenalised)
    for name in ("estimate", "lower", "upper"):
        close((score[name] - expected[name]) / expected["sd"], 0, 0.1)
    close(score["group_p_value"][-1], unpenalised.test()["p_value"].sel(test="wald", hypothesis="kind"), 0.02)
