"""Several infections: against `files/multiplex.json`, and against the sum over every joint state."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from multiplex_cases import COEF, REFERENCE, SE_SP, duplex, simulated
from scipy.optimize import brentq
from scipy.special import expit

import gtorch
from cases import ByBlock, close, tables
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Hierarchical, Overlapping

TERMS = ["x1", "x2", "x3", "x4"]
LAM = [20, 8, 3, 0]
PERFECT_TESTS = {"se": {"A": 1, "B": 1}, "sp": {"A": 1, "B": 1}}
X1_GAP = {"gap": {"A: x1": 1, "B: x1": -1}}


@pytest.fixture(scope="module")
def joint():
    return gtorch.fit(duplex(), TERMS, joint=True, lam=LAM)


def test_the_joint_regression_matches_the_reference(joint):
    expected = REFERENCE["regression"]
    close(joint.path["coef"].sel(lam=0), [expected["coef_A"], expected["coef_B"]], 1e-6)
    close(joint.path["loglik"][-1], expected["loglik"], 1e-6)
    close(joint.at(0).infer("naive")["sd"].squeeze("method"), [expected["sd_A"], expected["sd_B"]], rtol=1e-4)

    gap = joint.at(0).infer("naive", contrasts=X1_GAP)
    covariance = expected["covariance_of_the_two_x1_coefficients"]
    close(gap["sd"].item(), np.sqrt(expected["sd_A"][1] ** 2 + expected["sd_B"][1] ** 2 - 2 * covariance), rtol=1e-4)


def test_the_association_matches_the_reference(joint):
    association = joint.at(0).association()
    close(association["estimate"], REFERENCE["regression"]["log_odds_ratio"], 1e-6)
    close(association["sd"], REFERENCE["regression"]["sd_log_odds_ratio"], rtol=1e-4)
    close(association["statistic"], REFERENCE["regression_with_odds_ratio_1"]["lr_statistic"], 1e-6)
    wald_limits = association["estimate"].item() + association["sd"].item() * np.array([-1.96, 1.96])
    close([association["lower"], association["upper"]], wald_limits, 0.05)


def test_each_individuals_states_match_the_reference(joint):
    expected = REFERENCE["people"]
    chosen = joint.at(0)
    states = chosen.posterior(states=True)
    close(states.sel(person=expected["person"]).T, expected["given_results"], 1e-6)
    close(states.sum("person"), expected["column_sums_over_everyone"], 1e-5)
    close(chosen.posterior().sel(infection="B"), states.sel(state=["B only", "both"]).sum("state"), 1e-12)
    individuals, _ = tables("duplex")
    listed = individuals.set_index("person").loc[expected["person"]]
    close(chosen.predict(listed, states=True).T, expected["fitted"], 1e-6)


def test_side_by_side_each_infection_is_fitted_alone():
    with pytest.warns(gtorch.GtorchWarning, match="called for by another infection's result.*valid if"):
        fit = gtorch.fit(duplex(), TERMS, lam=0)
    assert fit.path["coef"].dims == ("infection", "lam", "term")
    assert duplex().n_tests == 1978
    expected = REFERENCE["regression_with_odds_ratio_1"]
    intervals = fit.infer("naive").squeeze()
    close(intervals["estimate"], [expected["coef_A"], expected["coef_B"]], 1e-6)
    close(intervals["sd"], [expected["sd_A"], expected["sd_B"]], rtol=1e-4)
    close(fit.path["loglik"].sum(), expected["loglik"], 1e-6)


@pytest.mark.parametrize(
    ("case", "where"), [("joint_prevalence", None), ("joint_prevalence_from_pools_only", "assay=pool")]
)
def test_joint_prevalences_match_the_reference(case, where):
    prevalence = gtorch.prevalence(duplex(where=where), joint=True).squeeze("group")
    expected = REFERENCE[case]
    close(prevalence["joint"], expected["p"], 1e-6)
    close(prevalence["estimate"], expected["prevalence_A_B"], 1e-6)
    close(prevalence["loglik"], expected["loglik"], 1e-6)
    close(np.log(prevalence["odds_ratio"]), expected["log_odds_ratio"], 1e-6)
    close(prevalence["joint_sd"], expected["sd"], rtol=1e-4)
    close(prevalence["sd"], expected["sd_A_B"], rtol=1e-4)
    close(prevalence["log_odds_ratio_sd"], expected["sd_log_odds_ratio"], rtol=1e-4)


def state_probabilities(risk_a, risk_b, odds_ratio):
    """Return the probabilities of neither, A only, B only and both."""

    def imbalance(both):
        return both * (1 - risk_a - risk_b + both) - odds_ratio * (risk_a - both) * (risk_b - both)

    both = brentq(imbalance, max(0, risk_a + risk_b - 1), min(risk_a, risk_b), xtol=1e-300, rtol=1e-15)
    return 1 - risk_a - risk_b + both, risk_a - both, risk_b - both, both


def loglik_over_every_state(data, eta, odds_ratio, accuracy, dilution_exponent):
    """Return the log-likelihood of one small data set, as a sum over all 4ⁿ joint states."""
    priors = np.array([state_probabilities(*risks, odds_ratio) for risks in expit(eta).T])
    states = np.array(list(itertools.product(range(4), repeat=len(priors))))
    weight = priors[np.arange(len(priors)), states].prod(1)
    is_infected = {"A": np.isin(states, [1, 3]), "B": np.isin(states, [2, 3])}
    _, tests = data.to_frames()
    for (_, infection), test in tests.groupby(["test", "infection"]):
        n_infected = is_infected[infection][:, test["person"]].sum(1)
        sensitivity = accuracy["se"][infection] * (n_infected / len(test)) ** dilution_exponent
        reads_positive = np.where(n_infected, sensitivity, 1 - accuracy["sp"][infection])
        weight *= reads_positive if test["result"].iloc[0] else 1 - reads_positive
    return np.log(weight.sum())


@pytest.mark.parametrize("accuracy", [SE_SP, PERFECT_TESTS], ids=["imperfect", "perfect"])
@pytest.mark.parametrize(
    ("protocol", "schedule", "algorithm"),
    [
        (None, Hierarchical([7, 3, 1]), "nested pairs"),
        (None, Hierarchical([4, 2]), "nested pairs"),
        (Dilution(0.3), Dorfman(4), "enumerated pairs"),
        (ByBlock(), Array(2, 3), "enumerated pairs"),
        (None, Overlapping(), "enumerated pairs"),
    ],
    ids=lambda argument: type(argument).__name__,
)
def test_each_algorithm_equals_the_sum_over_every_state(protocol, schedule, algorithm, accuracy):
    coef = {"A": [-0.5, 1], "B": [-1, 1]}
    options = FitOptions(covariates=["x1"], lam=1, joint=True, exact=True, protocol=protocol, **accuracy)
    for seed in range(3):
        individuals, tests = gtorch.simulate(schedule, coef, 7, odds_ratio=3, seed=seed, **accuracy).to_frames()
        # The last test is for one infection only.
        tests = tests[(tests["infection"] == "A") | (tests["test"] < tests["test"].max())]
        if not tests.groupby("infection")["result"].any().all():
            continue
        data = gtorch.PooledData.from_tests(individuals, tests, infection="infection")
        likelihood = build_regression(data, options).likelihood
        assert algorithm in {batch.plan.algorithm.name for batch in likelihood.design.batches}

        rng = np.random.default_rng(seed)
        for intercept in (-9, -1, 2):
            theta = torch.tensor([[intercept, *rng.standard_normal(3), rng.normal(0, 2)]])
            eta = likelihood.design.eta(theta).view(2, -1).numpy()
            odds_ratio = theta[0, -1].exp().item()
            expected = loglik_over_every_state(data, eta, odds_ratio, accuracy, getattr(protocol, "exponent", 0))
            close(likelihood.evaluate(theta).loglik, [expected], 1e-9)


def test_a_nested_pool_may_be_of_any_size():
    data = gtorch.simulate(Hierarchical([400, 20, 1]), {"A": [-4.5], "B": [-5]}, 40_000, odds_ratio=8, **SE_SP)
    prevalence = gtorch.prevalence(data, joint=True, **SE_SP).squeeze()
    assert prevalence["odds_ratio_lower"] < 8 < prevalence["odds_ratio_upper"]
    close(prevalence["estimate"], data.statuses.mean(1), rtol=0.1)


def test_accuracy_may_differ_by_infection_and_assay():
    data = simulated(n=20_000, se={"A": {"pool": 0.8, "retest": 0.99}, "B": 0.9})
    se = {"A/pool": gtorch.Estimate(), "A/retest": 0.99, "B": gtorch.Estimate()}
    estimates = gtorch.fit(data, joint=True, lam=0, se=se, sp=SE_SP["sp"]).at(0).protocol_parameters()
    assert estimates["parameter"].values.tolist() == ["A: se[pool]", "B: se"]
    close((estimates["estimate"] - [0.8, 0.9]) / estimates["sd"], 0, 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "cloglog"}, {"l1_ratio": 0.5}, {"cluster": "cluster"}, {"groups": "terms"}, {"unpenalized": "A: x2"}],
    ids=str,
)
def test_the_lasso_and_the_selective_intervals_work_jointly(options):
    data = simulated(clusters=30, link=options.get("link", "logit"))
    formula = "x1 + poly(x2, 2)" if "groups" in options else "x1 + x2"
    chosen = gtorch.fit(data, formula, joint=True, lam=[40, 16, 6], **options, **SE_SP).choose("aic")
    assert "x2" in str(chosen.selected["B"])
    if "unpenalized" in options:
        assert "x2" in chosen.selected["A"]

    intervals = chosen.infer(["score", "hybrid", "variable", "split"], level=0.999).sel(term="x1")
    assert (intervals["status"] == "ok").all()
    covers = (intervals["lower"].T < [0.8, 0.5]) & (intervals["upper"].T > [0.8, 0.5])
    assert covers[:3].all()  # half of the data need not select x1 for "split"

    gap = chosen.infer("score", contrasts=X1_GAP, level=0.999).squeeze()
    assert gap["lower"] < 0.3 < gap["upper"]
    assert "odds ratio" in str(chosen.summary()).lower()


def test_lambda_means_what_it_does_for_one_infection(joint):
    side_by_side = gtorch.fit(duplex(), TERMS, lam=LAM)
    close(joint.path["coef"], side_by_side.path["coef"], 0.06)
    assert joint.choose("cv").infer()["method"].item() == "split"


def test_readings_work_jointly():
    assay = CycleThreshold(30, 3)
    data = gtorch.simulate(assay, COEF, 800, schedule=Dorfman(4), odds_ratio=4)
    association = gtorch.fit(data, protocol=assay, joint=True, lam=0).at(0).association(level=0.99)
    assert association["odds_ratio_lower"] < 4 < association["odds_ratio_upper"]


def test_with_nobody_co_infected_the_odds_ratio_is_zero_with_an_upper_limit():
    frame = pd.DataFrame({"A": [1] * 20 + [0] * 180, "B": [0] * 185 + [1] * 15})
    data = gtorch.PooledData.from_people(frame, ["A", "B"])
    with pytest.warns(gtorch.GtorchWarning, match="nobody has both"):
        prevalence = gtorch.prevalence(data, joint=True, se=1, sp=1).squeeze()
    assert prevalence["odds_ratio"] == prevalence["odds_ratio_lower"] == 0
    assert 0.5 < prevalence["odds_ratio_upper"] < 2
    close(prevalence["joint"], [0.825, 0.1, 0.075, 0], 1e-4)
    assert 0.005 < prevalence["joint_upper"].sel(state="both") < 0.02


def test_characteristics_of_a_duplex_assay_are_the_closed_forms():
    duplex_assay = gtorch.planning.characteristics(Dorfman(5), {"A": 0.08, "B": 0.02}, se=0.9, sp=1)
    pool_reads_negative = 0.1 + 0.9 * (1 - np.array([0.08, 0.02])) ** 5  # by infection
    mc_error = duplex_assay["tests_per_person_mc_error"].max().item()
    close(duplex_assay["tests_per_person"], 1.2 - pool_reads_negative.prod(), 4 * mc_error)
    # An infected individual is retested unless its pool reads negative for the other infection too.
    sensitivity = 0.9 * (1 - 0.1 * pool_reads_negative[::-1])
    close((duplex_assay["sensitivity"] - sensitivity) / duplex_assay["sensitivity_mc_error"], 0, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gtorch.fit(duplex(), "x1 + (1 | x3)", joint=True), "joint=True .* random intercepts"),
        (lambda: gtorch.fit(duplex(), joint=True, firth=True), "joint=True .* firth"),
        (lambda: gtorch.fit(duplex().only("A"), joint=True), "takes two infections"),
        (lambda: gtorch.fit(simulated(Array(5), 50), joint=True, **SE_SP), "no exact algorithm"),
        (lambda: gtorch.fit(duplex(), joint=True, lam=0).at(0).audit(), "one infection at a time"),
        (lambda: gtorch.fit(duplex(), lam=0).association(), "needs a fit with joint=True"),
        (lambda: gtorch.fit(duplex(), se={"A": 0.9}), "not for 'B'"),
        (lambda: gtorch.PooledLikelihood(duplex()), r"data.only\('A'\)"),
        (lambda: gtorch.PooledData.from_tests(*tables("duplex")), "--infection"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        call()
