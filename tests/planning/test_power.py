"""Design effects, power and sample sizes, against reference answers and against simulation studies."""

import numpy as np
import pandas as pd
import pytest
from planning_cases import SURVEYS, accuracy_of
from scipy import stats

import gtorch
from cases import ACCURACY, close
from gtorch import planning
from gtorch.planning.surveys import logit_normal
from gtorch_protocols import Dorfman, MasterPool


def survey_options(case):
    return {"pools": case["pools"], "correlation": case["correlation"], **accuracy_of(case)}


def test_design_effects_match_the_reference():
    for case in SURVEYS["design_effect"]["cases"]:
        form = case["form"].replace("logitnorm", "logit-normal")
        effect = planning.design_effect(MasterPool(case["size"]), case["p"], form=form, **survey_options(case))
        close(effect, case["design_effect"], rtol=1e-5)


def enumerated_power(case, critical_prevalence):
    """Add up every outcome of a study of independent pools in which the estimate passes the critical value."""

    def pool_positive(prevalence):
        return case["se"] - (case["se"] + case["sp"] - 1) * (1 - prevalence) ** case["size"]

    n_pools = case["clusters"]
    below = stats.binom.cdf(n_pools * pool_positive(critical_prevalence), n_pools, pool_positive(case["p1"]))
    return below if case["p1"] < case["p0"] else 1 - below


@pytest.mark.parametrize("case", SURVEYS["sample_size"]["cases"], ids=lambda case: str(case["clusters"]))
def test_sample_sizes_match_the_reference(case):
    protocol = MasterPool(case["size"])
    options = {"prevalence": case["p1"], "threshold": case["p0"], "method": "normal", **survey_options(case)}
    plan = planning.sample_size(protocol, power=case["target_power"], **options)
    assert plan["n"] == case["clusters"] * case["pools"] * case["size"]
    close(plan["power"], case["power"], 1e-5)
    close(planning.power(protocol, int(plan["n"]), **options)["power"], case["power"], 1e-5)
    if "enumerated_power" in case:
        close(enumerated_power(case, plan["critical"].item()), case["enumerated_power"], 1e-8)
        close(case["enumerated_power"], plan["power"], 0.03)


def test_a_sample_for_a_precision_gives_it():
    plan = planning.sample_size(Dorfman(8), prevalence=0.03, half_width=0.003, **ACCURACY)
    data = gtorch.simulate(Dorfman(8), [np.log(3 / 97)], int(plan["n"]), **ACCURACY)
    interval = gtorch.prevalence(data, **ACCURACY)
    close((interval["upper"] - interval["lower"]) / 2, 0.003, rtol=0.06)


@pytest.mark.slow
def test_a_clustered_survey_of_the_size_returned_has_its_power():
    clusters = {"pools": 5, "correlation": 0.01, "method": "normal"}
    plan = planning.sample_size(MasterPool(10), prevalence=0.02, threshold=0.01, **clusters, se=1, sp=1)
    logit_mean, logit_sd = logit_normal(0.02, 0.01)
    n_clusters = int(plan["clusters"])
    cluster = np.arange(n_clusters).repeat(5)  # by pool

    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(1000):
        negative_probability = 1 / (1 + np.exp(logit_mean + logit_sd * rng.standard_normal(n_clusters)))
        result = rng.random(len(cluster)) > negative_probability[cluster] ** 10
        data = gtorch.PooledData.from_pools(pd.DataFrame({"result": result, "c": cluster}), size=10)
        fit = gtorch.fit(data, "1 + (1 | c)", lam=0, se=1, sp=1)
        estimate = fit.predict(pd.DataFrame({"x": [0]})).item()
        rejected.append(estimate > plan["critical"])
    print("stated", float(plan["power"]), "simulated", np.mean(rejected))
    close(np.mean(rejected), plan["power"], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [{}, {"cluster_size": 40, "cluster_sd": 0.7}], ids=["plain", "clustered"])
def test_a_regression_of_the_size_returned_has_its_power(clusters):
    truth = {"protocol": Dorfman(4), "coef": [-2.8, 0.35, 0.5], **ACCURACY}
    plan = planning.sample_size(**truth, **clusters)
    if clusters:
        truth |= {"clusters": int(plan["clusters"]), "cluster_sd": 0.7}
        truth["fit"] = {"covariates": "x1 + x2 + (1 | cluster)"}
    scenario = gtorch.study.Scenario(**truth, n=int(plan["n"]), at=[0], choose=(), method="naive")
    simulated_power = gtorch.study.run(scenario, 1000, workers=1)["power"].sel(term="x1").item()
    print("stated", float(plan["power"]), "simulated", simulated_power)
    close(simulated_power, plan["power"], 0.03)


def test_a_coefficients_sd_is_logistic_regressions_with_perfect_tests_of_one():
    covariates = pd.DataFrame({"x": [0, 1]})
    plan = planning.power("individual", 1000, coef={"Intercept": -1, "x": 0.5}, covariates=covariates, se=1, sp=1)
    risk = 1 / (1 + np.exp([1, 0.5]))
    sd = np.sqrt((1 / (500 * risk * (1 - risk))).sum())
    close(plan["sd"], sd, rtol=0.01)
    close(plan["power"], stats.norm.sf(1.96 - 0.5 / sd), rtol=0.01)


@pytest.mark.slow
def test_selection_costs_power():
    options = {"coef": [-2, 0.6, 0, 0], "replicates": 60, **ACCURACY}
    without_selection = planning.power(MasterPool(2), 600, **options)
    after_selection = planning.power(MasterPool(2), 600, choose="bic", **options)
    assert 0.1 < after_selection["power"] < without_selection["power"]
    assert after_selection["power_mc_error"] > 0.03
