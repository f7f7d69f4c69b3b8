"""Formulas, penalties, estimated accuracy, and answers about people, against a likelihood written out in NumPy."""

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
NAMES = ["x1", "x2", "x3"]
X = np.c_[np.ones(1500), FRAME[NAMES]]


def block_logliks(coef, se=0.95, sp=0.97, offset=0.0):
    """Dorfman pools of three, by their eight sets of statuses."""
    statuses = (np.arange(8)[:, None, None] >> np.arange(3)) & 1
    risk, retest = expit(X @ coef + offset).reshape(-1, 3), FRAME["retest"].to_numpy().reshape(-1, 3)
    alone = np.where(statuses, se, 1 - sp)
    together = np.where(statuses.any(-1), se, 1 - sp)
    weight = np.where(statuses, risk, 1 - risk) * np.where(retest == 1, alone, np.where(retest == 0, 1 - alone, 1))
    return np.log((weight.prod(-1) * np.where(FRAME["result"][::3], together, 1 - together)).sum(0))


def slopes(function, at, step=1e-4):
    return np.array([function(at + move) - function(at - move) for move in step * np.eye(len(at))]) / (2 * step)


def information(function, at):
    return -slopes(lambda point: slopes(function, point), at)


def fit(covariates=NAMES, frame=FRAME, **options):
    return gtorch.fit(pooled(frame), covariates, **{"lam": 0, **ACCURACY, **options})


def test_louis_and_sandwich_covariances_and_contrasts_match_finite_differences():
    choice = fit().at(0)
    coef = choice.coef.values
    scores, inverse = (slopes(block_logliks, coef), np.linalg.inv(information(lambda c: block_logliks(c).sum(), coef)))
    close(scores.sum(1), 0, 1e-5)
    close(choice.infer()["sd"][0], np.sqrt(np.diag(inverse)), rtol=1e-5)
    close(choice.infer(covariance="sandwich")["sd"][0], np.linalg.norm(inverse @ scores, axis=1), rtol=1e-5)
    found, weights = choice.infer(contrasts={"gap": {"x1": 1, "x2": -2}}), np.array([0, 1, -2, 0])
    close([found["estimate"].item(), found["sd"].item() ** 2], [weights @ coef, weights @ inverse @ weights], rtol=1e-5)


def test_weights_confounders_offset_and_elastic_net_meet_their_optimality_conditions():
    shift = np.linspace(-1, 1, 1500)
    options = {"unpenalized": "x3", "penalty_weights": {"x2": 3}, "l1_ratio": 0.6, "offset": "shift"}
    choice = fit(frame=FRAME.assign(shift=shift), lam=4, **options).at(4)
    coef, scale = choice.coef.values, X.std(0)
    pull = 4 * np.array([0, 1, 3, 0]) * scale * (0.6 * np.sign(coef) + 0.4 * scale * coef)
    close(slopes(lambda c: block_logliks(c, offset=shift).sum(), coef), pull, 1e-5)
    assert choice.infer()["lower"].notnull().all()
    close(choice.predict(FRAME.assign(shift=shift)), expit(X @ coef + shift), 1e-12)


def test_adaptive_weights_and_cross_validation_default_to_split():
    for choice in (fit(lam=None, penalty_weights="adaptive").choose("bic"), fit(lam=[60, 20, 5, 1]).choose("cv")):
        found = choice.infer().sel(term="x1")
        assert found["method"].item() == "split" and abs(found["estimate"] - 1) < 4 * found["sd"]
        assert choice.selected[:2] == ["x1", "x2"]


def test_leaving_out_one_block_at_a_time_gives_the_deviance_by_hand():
    frame = people(n=60, coef=(-1, 1), size=5)
    total = 0
    for pool in range(12):
        coef = fit(["x1"], frame[frame["pool"] != pool], lam=0).path["coef"].values[0]
        own = frame[frame["pool"] == pool]
        retests = own["retest"].dropna().tolist()
        pools, results = ([list(range(5)), *([i] for i in range(len(retests)))], [own["result"].iloc[0], *retests])
        total += brute_force(
            pools, results, coef[0] + coef[1] * own["x1"].values, lambda k, m: np.where(k, 0.95, 0.03)
        )[0]
    close(fit(["x1"], frame).choose("cv", folds=12).scores, [-2 * total], 1e-5)


def test_a_formula_equals_its_columns_made_by_hand():
    b, c = FRAME["site"] == "b", FRAME["site"] == "c"
    by_hand = FRAME.assign(b=b, c=c, xb=FRAME["x1"] * b, xc=FRAME["x1"] * c)
    close(fit("x1 * C(site)", lam=1).path["coef"], fit(["x1", "b", "c", "xb", "xc"], by_hand, lam=1).path["coef"], 1e-9)


def test_a_cubic_spline_with_no_knots_predicts_as_the_cubic_does_for_a_few_new_people():
    new = FRAME[3:5]
    close(fit("bs(x1, df=3) + site").predict(new), fit("x1 + I(x1**2) + I(x1**3) + site").predict(FRAME)[:, 3:5], 1e-7)


def test_wald_and_likelihood_ratio_tests_match_their_definitions():
    found = fit()
    coef = found.path["coef"].values[0]
    smaller = optimize.minimize(lambda c: -block_logliks(np.r_[c, 0, 0]).sum(), [-2, 1])
    inverse = np.linalg.inv(information(lambda c: block_logliks(c).sum(), coef))
    expected = [coef[2:] @ np.linalg.solve(inverse[2:, 2:], coef[2:]), 2 * (block_logliks(coef).sum() + smaller.fun)]
    close(found.test(["x2", "x3"])["statistic"][:, 0], expected, rtol=1e-5)
    close(found.test(["x2", "x3"])["p_value"][:, 0], stats.chi2.sf(expected, 2), rtol=1e-3)


@pytest.mark.parametrize("solver", ["adam-newton", "adam"])
def test_estimated_accuracy_maximises_the_joint_likelihood_and_widens_the_intervals(solver):
    def joint(point):
        return block_logliks(point[:4], *point[4:]).sum() + stats.binom.logpmf(47, 50, point[4])

    choice = fit(se=Estimate(47, of=50), sp=Estimate(), solver=solver).at(0)
    rates = choice.protocol_parameters()
    point = np.r_[choice.coef, rates["estimate"]]
    close(slopes(joint, point, 1e-6), 0, 1e-4)
    close(
        np.r_[choice.infer()["sd"][0], rates["sd"]],
        np.sqrt(np.diag(np.linalg.inv(information(joint, point)))),
        rtol=1e-3,
    )


def test_a_protocols_own_parameter_is_estimated_and_left_unchanged():
    protocol = Dilution(estimate=True)
    data = gtorch.simulate(Dilution(0.3), [-2, 1], 6000, schedule=Dorfman(4), **ACCURACY)
    found = gtorch.fit(data, protocol=protocol, lam=0, **ACCURACY)
    exponent = found.at(0).protocol_parameters().sel(parameter="exponent")
    around = [
        gtorch.fit(data, protocol=Dilution(float(exponent["estimate"]) + move), lam=0, **ACCURACY).path["loglik"].item()
        for move in (-0.002, 0, 0.002)
    ]
    assert np.argmax(around) == 1 and abs(exponent["estimate"] - 0.3) < 4 * exponent["sd"]
    close(exponent["sd"], 0.002 / np.sqrt(-np.diff(around, 2)[0]), rtol=1e-3)
    close(protocol.root.item() ** 2, 0.05, 1e-12)


def test_each_cell_of_a_sensitivity_analysis_is_the_fit_with_that_accuracy():
    varied = fit(lam=[20, 5, 1]).choose("bic").vary_accuracy([0.9, 0.95], [0.99])
    assert varied["lower"].dims == ("se", "sp", "method", "term")
    close(
        varied["lower"].sel(se=0.9, sp=0.99), fit(lam=[20, 5, 1], se=0.9, sp=0.99).choose("bic").infer()["lower"], 1e-9
    )


def test_each_persons_probability_equals_brute_force_in_any_row_order():
    choice = fit(frame=FRAME.sample(frac=1, random_state=0), lam=2).at(2)
    pool = FRAME.dropna().iloc[:3]
    eta = X[pool.index] @ choice.coef.values
    _, mean, _ = brute_force(
        [[0, 1, 2], [0], [1], [2]], [1, *pool["retest"]], eta, lambda k, m: np.where(k, 0.95, 0.03)
    )
    close(choice.posterior().sel(person=pool.index), mean, 1e-12)


def test_probabilities_are_calibrated():
    data = gtorch.simulate(Dorfman(5), [-2.5, 1], 40_000, se=0.85, sp=0.9)
    chance = gtorch.fit(data, se=0.85, sp=0.9, lam=0).at(0).posterior().values
    bins = np.digitize(chance, [0.003, 0.01, 0.05, 0.2, 0.5, 0.8])
    z = np.bincount(bins, data.statuses - chance) / np.sqrt(np.bincount(bins, chance * (1 - chance)))
    assert np.abs(z).max() < 4


def test_prevalence_by_group_has_the_closed_form_and_profile_ends():
    pools = pd.DataFrame({"site": ["a"] * 40 + ["b"] * 30, "size": 5, "result": [1] * 12 + [0] * 58})
    found = gtorch.prevalence(gtorch.PooledData.from_pools(pools), "site", **ACCURACY)
    close(found["estimate"], [1 - (0.65 / 0.92) ** 0.2, 0], 1e-7)
    for site, end, positives, total in (("a", "lower", 12, 40), ("a", "upper", 12, 40)):
        best, edge = (
            stats.binom.logpmf(positives, total, 0.95 - 0.92 * (1 - found[name].sel(group=site)) ** 5)
            for name in ("estimate", end)
        )
        close(2 * (best - edge), stats.chi2.ppf(0.95, 1), 1e-4)
    close(stats.binom.pmf(0, 30, 0.95 - 0.92 * (1 - found["upper"].sel(group="b")) ** 5), 0.025, 1e-9)
    overall = gtorch.prevalence(gtorch.PooledData.from_pools(pools), **ACCURACY)
    close(overall["estimate"], [1 - ((0.95 - 12 / 70) / 0.92) ** 0.2], 1e-7)


def test_a_rare_term_that_barely_got_in_is_named_in_a_caution():
    rare = (FRAME.index % 40 == 0) | (FRAME.index.isin(FRAME.index[FRAME["retest"] == 1][:4]))
    with pytest.warns(gtorch.GtorchWarning, match="evidence on 'rare' rests on few positives"):
        found = fit([*NAMES, "rare"], FRAME.assign(rare=rare), lam=1).infer()
    assert found["caution"].item() == "rare_term"


def test_variable_cautions_when_no_effect_is_clear():
    with pytest.warns(gtorch.GtorchWarning, match="no effect stands clear"):
        found = fit(["x3"], lam=0.01).infer(["variable", "hybrid"])
    assert found["caution"].values.ravel().tolist() == ["weak_effects", ""]
    assert fit(lam=0.01).infer("variable")["caution"].item() == ""


def test_a_term_that_stands_in_for_a_close_relative_is_named_in_a_caution():
    frame = FRAME.assign(twin=FRAME["x1"] + 0.8 * FRAME["x3"])
    with pytest.warns(gtorch.GtorchWarning, match="strongly correlated with 'x1', whose"):
        found = fit(["x1", "x2", "twin"], frame, lam=25).infer(["hybrid", "variable"])
    assert found["caution"].values.ravel().tolist() == ["correlated_term", ""]


def test_an_accuracy_that_the_protocol_ignores_is_not_reported_as_used():
    class Fixed(gtorch.Protocol):
        def outcome(self, positives, tests):
            return Bernoulli(logits=6 * positives.clamp(max=1) - 3)

    with pytest.warns(gtorch.GtorchWarning, match="ignores the se and sp given"):
        found = fit(protocol=Fixed())
    assert "Se 0.95" not in str(found.summary())
    with pytest.raises(gtorch.GtorchError, match="none to vary"):
        found.vary_accuracy(se=[0.9])
