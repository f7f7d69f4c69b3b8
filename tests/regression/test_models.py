"""Formulas, penalties, estimated accuracy, posteriors and cautions, against a likelihood written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from torch.distributions import Bernoulli

import gtorch
from cases import ACCURACY, brute_force, close, people, pooled
from gtorch import Estimate
from gtorch_protocols import Dilution, Dorfman

FRAME = people(n=1500).assign(site=np.resize(list("abcab"), 1500))
COVARIATES = ["x1", "x2", "x3"]
X = np.c_[np.ones(1500), FRAME[COVARIATES]]


def block_logliks(coef, se=0.95, sp=0.97, offset=0.0):
    """Return the log-likelihood of each Dorfman pool of three, as a sum over its eight sets of statuses."""
    statuses = (np.arange(8)[:, None, None] >> np.arange(3)) & 1  # (set, 1, member)
    risk = expit(X @ coef + offset).reshape(-1, 3)
    prior = np.where(statuses, risk, 1 - risk)

    retest = FRAME["retest"].to_numpy().reshape(-1, 3)
    retest_positive = np.where(statuses, se, 1 - sp)
    retest_likelihood = np.where(retest == 1, retest_positive, np.where(retest == 0, 1 - retest_positive, 1))
    pool_positive = np.where(statuses.any(-1), se, 1 - sp)
    pool_likelihood = np.where(FRAME["result"][::3], pool_positive, 1 - pool_positive)
    return np.log(((prior * retest_likelihood).prod(-1) * pool_likelihood).sum(0))


def loglik(coef):
    return block_logliks(coef).sum()


def probability_of_positive(n_positive, pool_size):
    return np.where(n_positive, 0.95, 0.03)


def derivatives(function, point, step=1e-4):
    """Return central differences, with the parameter on the first axis."""
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (2 * step)


def inverse_information(function, point):
    hessian = derivatives(lambda nearby: derivatives(function, nearby), point)
    return np.linalg.inv(-hessian)


def fit(covariates=COVARIATES, frame=FRAME, **options):
    return gtorch.fit(pooled(frame), covariates, **{"lam": 0, **ACCURACY, **options})


def test_louis_and_sandwich_covariances_and_contrasts_match_finite_differences():
    chosen = fit().at(0)
    coef = chosen.coef.values
    scores = derivatives(block_logliks, coef)
    covariance = inverse_information(loglik, coef)
    close(scores.sum(1), 0, 1e-5)
    close(chosen.infer()["sd"][0], np.sqrt(np.diag(covariance)), rtol=1e-5)
    close(chosen.infer(covariance="sandwich")["sd"][0], np.linalg.norm(covariance @ scores, axis=1), rtol=1e-5)

    contrast = chosen.infer(contrasts={"gap": {"x1": 1, "x2": -2}})
    weights = np.array([0, 1, -2, 0])
    close(contrast["estimate"].item(), weights @ coef, rtol=1e-5)
    close(contrast["sd"].item() ** 2, weights @ covariance @ weights, rtol=1e-5)


def test_weights_confounders_offset_and_elastic_net_meet_their_optimality_conditions():
    offset = np.linspace(-1, 1, 1500)
    frame = FRAME.assign(shift=offset)
    chosen = fit(frame=frame, lam=4, unpenalized="x3", penalty_weights={"x2": 3}, l1_ratio=0.6, offset="shift").at(4)
    coef = chosen.coef.values
    scale = X.std(0)
    penalty_gradient = 4 * np.array([0, 1, 3, 0]) * scale * (0.6 * np.sign(coef) + 0.4 * scale * coef)
    close(derivatives(lambda beta: block_logliks(beta, offset=offset).sum(), coef), penalty_gradient, 1e-5)
    assert chosen.infer()["lower"].notnull().all()
    close(chosen.predict(frame), expit(X @ coef + offset), 1e-12)


@pytest.mark.parametrize(
    ("options", "criterion"), [({"lam": None, "penalty_weights": "adaptive"}, "bic"), ({"lam": [60, 20, 5, 1]}, "cv")]
)
def test_adaptive_weights_and_cross_validation_default_to_split(options, criterion):
    chosen = fit(**options).choose(criterion)
    interval = chosen.infer().sel(term="x1")
    assert interval["method"].item() == "split"
    assert abs(interval["estimate"] - 1) < 4 * interval["sd"]
    assert chosen.selected[:2] == ["x1", "x2"]


def test_leaving_out_one_block_at_a_time_gives_the_deviance_by_hand():
    frame = people(n=60, coef=(-1, 1), size=5)
    held_out_loglik = 0
    for pool, held_out in frame.groupby("pool"):
        intercept, slope = fit(["x1"], frame[frame["pool"] != pool]).path["coef"].values[0]
        retests = held_out["retest"].dropna().tolist()
        members = [list(range(5)), *([member] for member in range(len(retests)))]
        results = [held_out["result"].iloc[0], *retests]
        eta = intercept + slope * held_out["x1"].values
        block_loglik, _, _ = brute_force(members, results, eta, probability_of_positive)
        held_out_loglik += block_loglik
    close(fit(["x1"], frame).choose("cv", folds=12).scores, [-2 * held_out_loglik], 1e-5)


def test_a_formula_equals_its_columns_made_by_hand():
    is_b = FRAME["site"] == "b"
    is_c = FRAME["site"] == "c"
    columns = FRAME.assign(b=is_b, c=is_c, xb=FRAME["x1"] * is_b, xc=FRAME["x1"] * is_c)
    by_hand = fit(["x1", "b", "c", "xb", "xc"], columns, lam=1)
    close(fit("x1 * C(site)", lam=1).path["coef"], by_hand.path["coef"], 1e-9)


def test_a_cubic_spline_with_no_knots_predicts_as_the_cubic_does_for_a_few_new_individuals():
    spline = fit("bs(x1, df=3) + site")
    cubic = fit("x1 + I(x1**2) + I(x1**3) + site")
    close(spline.predict(FRAME[3:5]), cubic.predict(FRAME)[:, 3:5], 1e-7)


def test_wald_and_likelihood_ratio_tests_match_their_definitions():
    full = fit()
    coef = full.path["coef"].values[0]
    wald = coef[2:] @ np.linalg.solve(inverse_information(loglik, coef)[2:, 2:], coef[2:])
    smaller_loglik = -optimize.minimize(lambda beta: -loglik(np.r_[beta, 0, 0]), [-2, 1]).fun
    expected = [wald, 2 * (loglik(coef) - smaller_loglik)]

    tests = full.test(["x2", "x3"])
    close(tests["statistic"][:, 0], expected, rtol=1e-5)
    close(tests["p_value"][:, 0], stats.chi2.sf(expected, 2), rtol=1e-3)


@pytest.mark.parametrize("solver", ["adam-newton", "adam"])
def test_estimated_accuracy_maximises_the_joint_likelihood_and_widens_the_intervals(solver):
    def joint_loglik(point):
        *coef, se, sp = point
        return block_logliks(coef, se, sp).sum() + stats.binom.logpmf(47, 50, se)

    chosen = fit(se=Estimate(47, of=50), sp=Estimate(), solver=solver).at(0)
    accuracies = chosen.protocol_parameters()
    estimate = np.r_[chosen.coef, accuracies["estimate"]]
    close(derivatives(joint_loglik, estimate, 1e-6), 0, 1e-4)
    sd = np.r_[chosen.infer()["sd"][0], accuracies["sd"]]
    close(sd, np.sqrt(np.diag(inverse_information(joint_loglik, estimate))), rtol=1e-3)


def test_a_protocols_parameter_is_estimated_and_left_unchanged():
    data = gtorch.simulate(Dilution(0.3), [-2, 1], 6000, schedule=Dorfman(4), **ACCURACY)

    def profile_loglik(exponent):
        return gtorch.fit(data, protocol=Dilution(exponent), lam=0, **ACCURACY).path["loglik"].item()

    protocol = Dilution(estimate=True)
    exponent = gtorch.fit(data, protocol=protocol, lam=0, **ACCURACY).at(0).protocol_parameters()
    exponent = exponent.sel(parameter="exponent")
    step = 0.002
    profile = [profile_loglik(float(exponent["estimate"]) + move) for move in (-step, 0, step)]
    assert np.argmax(profile) == 1
    assert abs(exponent["estimate"] - 0.3) < 4 * exponent["sd"]
    close(exponent["sd"], step / np.sqrt(-np.diff(profile, 2)[0]), rtol=1e-3)
    close(protocol.root.item() ** 2, 0.05, 1e-12)


def test_each_cell_of_a_sensitivity_analysis_is_the_fit_with_that_accuracy():
    varied = fit(lam=[20, 5, 1]).choose("bic").vary_accuracy([0.9, 0.95], [0.99])
    assert varied["lower"].dims == ("se", "sp", "method", "term")
    expected = fit(lam=[20, 5, 1], se=0.9, sp=0.99).choose("bic").infer()
    # A term that was not selected has no limit.
    close(varied["lower"].sel(se=0.9, sp=0.99), expected["lower"], 1e-9, equal_nan=True)


def test_each_individuals_posterior_equals_brute_force_in_any_row_order():
    chosen = fit(frame=FRAME.sample(frac=1, random_state=0), lam=2).at(2)
    pool = FRAME.dropna().iloc[:3]
    eta = X[pool.index] @ chosen.coef.values
    _, expected, _ = brute_force([[0, 1, 2], [0], [1], [2]], [1, *pool["retest"]], eta, probability_of_positive)
    close(chosen.posterior().sel(person=pool.index), expected, 1e-12)


def test_posterior_probabilities_are_calibrated():
    data = gtorch.simulate(Dorfman(5), [-2.5, 1], 40_000, se=0.85, sp=0.9)
    posterior = gtorch.fit(data, se=0.85, sp=0.9, lam=0).at(0).posterior().values
    bins = np.digitize(posterior, [0.003, 0.01, 0.05, 0.2, 0.5, 0.8])
    excess_positives = np.bincount(bins, data.statuses - posterior)
    sd = np.sqrt(np.bincount(bins, posterior * (1 - posterior)))
    assert np.abs(excess_positives / sd).max() < 4


def test_prevalence_by_group_has_the_closed_form_and_profile_limits():
    def pool_positive(prevalence):
        return 0.95 - 0.92 * (1 - prevalence) ** 5

    pools = pd.DataFrame({"site": ["a"] * 40 + ["b"] * 30, "size": 5, "result": [1] * 12 + [0] * 58})
    by_site = gtorch.prevalence(gtorch.PooledData.from_pools(pools), "site", **ACCURACY)
    close(by_site["estimate"], [1 - (0.65 / 0.92) ** 0.2, 0], 1e-7)

    site_a = by_site.sel(group="a")
    greatest_loglik = stats.binom.logpmf(12, 40, pool_positive(site_a["estimate"]))
    for end in ("lower", "upper"):
        loglik_at_limit = stats.binom.logpmf(12, 40, pool_positive(site_a[end]))
        close(2 * (greatest_loglik - loglik_at_limit), stats.chi2.ppf(0.95, 1), 1e-4)
    close(stats.binom.pmf(0, 30, pool_positive(by_site["upper"].sel(group="b"))), 0.025, 1e-9)

    overall = gtorch.prevalence(gtorch.PooledData.from_pools(pools), **ACCURACY)
    close(overall["estimate"], [1 - ((0.95 - 12 / 70) / 0.92) ** 0.2], 1e-7)


def test_a_rare_term_that_was_barely_selected_is_named_in_a_caution():
    first_positives = FRAME.index[FRAME["retest"] == 1][:4]
    rare = (FRAME.index % 40 == 0) | FRAME.index.isin(first_positives)
    with pytest.warns(gtorch.GtorchWarning, match="estimate for 'rare' rests on few positives"):
        intervals = fit([*COVARIATES, "rare"], FRAME.assign(rare=rare), lam=1).infer()
    assert intervals["caution"].item() == "rare_term"


def test_variable_cautions_when_no_effect_is_clear():
    with pytest.warns(gtorch.GtorchWarning, match="no effect stands clear"):
        intervals = fit(["x3"], lam=0.01).infer(["variable", "hybrid"])
    assert intervals["caution"].values.ravel().tolist() == ["weak_effects", ""]
    assert fit(lam=0.01).infer("variable")["caution"].item() == ""


def test_a_term_that_stands_in_for_a_correlated_one_is_named_in_a_caution():
    frame = FRAME.assign(twin=FRAME["x1"] + 0.8 * FRAME["x3"])
    with pytest.warns(gtorch.GtorchWarning, match="strongly correlated with 'x1', whose"):
        intervals = fit(["x1", "x2", "twin"], frame, lam=25).infer(["hybrid", "variable"])
    assert intervals["caution"].values.ravel().tolist() == ["correlated_term", ""]


def test_an_accuracy_that_the_protocol_ignores_is_not_reported_as_used():
    class FixedAccuracy(gtorch.Protocol):
        def outcome(self, positives, tests):
            return Bernoulli(logits=6 * positives.clamp(max=1) - 3)

    with pytest.warns(gtorch.GtorchWarning, match="ignores the se and sp given"):
        ignoring = fit(protocol=FixedAccuracy())
    assert "Se 0.95" not in str(ignoring.summary())
    with pytest.raises(gtorch.GtorchError, match="none to vary"):
        ignoring.vary_accuracy(se=[0.9])
