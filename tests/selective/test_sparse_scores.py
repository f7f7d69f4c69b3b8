"""`score` where a covariate is rare and tests are imperfect, against closed forms for two groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gtorch
from gtorch.selective.methods.score.efficient_score import efficient_score
from gtorch.selective.methods.score.gain import log_gains

SE = 0.95
SP = 0.97


def two_groups(n_carriers, positive_carriers, n_others=970, positive_others=50):
    """The unpenalised fit to individual tests, of an indicator x, and x itself."""
    x = np.r_[np.ones(n_carriers), np.zeros(n_others)]
    result = np.r_[np.arange(n_carriers) < positive_carriers, np.arange(n_others) < positive_others]
    individuals = pd.DataFrame({"person": np.arange(len(x)), "x": x})
    tests = pd.DataFrame({"test": np.arange(len(x)), "person": np.arange(len(x)), "result": result.astype(int)})
    data = gtorch.PooledData.from_tests(individuals, tests)
    return gtorch.fit(data, ["x"], se=SE, sp=SP, lam=0), x


def slope_of_logit(eta):
    """∂ logit P(positive) / ∂η."""
    risk = special.expit(eta)
    positive = 1 - SP + (SE + SP - 1) * risk
    return (SE + SP - 1) * risk * (1 - risk) / (positive * (1 - positive))


def test_the_gain_is_the_ratio_of_the_results_weights():
    fit, x = two_groups(30, 8)
    likelihood = fit._view.store.regression.likelihood
    only_carriers = np.array([x.mean(), x.std()])  # x itself, in the intercept and the standardised column
    at_null = np.array([-4.0, 0.0])
    slopes = np.array([0.0, 1.0, 3.0])
    theta = at_null + slopes[:, None] * only_carriers
    # The contrast whose efficient score has that direction: c = A a, for the expected information A.
    design = np.stack([np.ones_like(x), (x - x.mean()) / x.std()])
    eta = theta @ design
    positive = 1 - SP + (SE + SP - 1) * special.expit(eta)
    weights = ((slope_of_logit(eta) ** 2 * positive * (1 - positive) * x) @ design.T)[:, None]
    weights /= (weights @ only_carriers)[..., None]
    models = np.ones(weights.shape, bool)
    centre = efficient_score(likelihood, theta[-1:], weights[-1:], models[-1:])
    scores = efficient_score(likelihood, theta, weights, models, [centre.result_covariances[0][0]] * 3)
    gains = log_gains(scores.response[:, 0], centre.response[:, 0])
    assert np.exp(gains) == pytest.approx(slope_of_logit(slopes - 4) / slope_of_logit(-1.0))


@pytest.mark.parametrize("n_carriers", [10, 20, 30])
def test_a_few_negative_carriers_are_no_evidence_of_protection(n_carriers):
    fit, _ = two_groups(n_carriers, 0, positive_others=35)
    interval = fit.at(0).infer("score").sel(term="x").isel(method=0)
    pearson = stats.chi2_contingency([[0, n_carriers], [35, 935]], correction=False).pvalue
    assert interval["lower"] < 0 < interval["upper"]
    assert interval["p_value"] > pearson / 2
