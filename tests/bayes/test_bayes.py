"""Bayesian fits, against numerical integration and against maximum likelihood."""

import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.distributions import Beta, Normal

import gtorch
from cases import ACCURACY, close
from gtorch.bayes.accuracy import ObservationModel
from gtorch_protocols import Dorfman

COUNTS = pd.DataFrame({"size": [10, 2], "pools": [60, 40], "positives": [21, 5]})
POOLS = gtorch.PooledData.from_counts(COUNTS)


@pytest.mark.slow
def test_a_prevalence_with_priors_on_se_and_sp_matches_numerical_integration():
    sampled = gtorch.bayes.prevalence(POOLS, se=Beta(45, 5), sp=Beta(97, 3), prior=Beta(1, 9), draws=600, warmup=200)

    axes = (np.linspace(1e-4, 0.2, 200), np.linspace(0.6, 1, 150), np.linspace(0.8, 1, 150))
    prevalence, se, sp = np.meshgrid(*axes, indexing="ij")
    posterior = stats.beta.pdf(prevalence, 1, 9) * stats.beta.pdf(se, 45, 5) * stats.beta.pdf(sp, 97, 3)
    for size, pools, positives in COUNTS.itertuples(index=False):
        reads_positive = se - (se + sp - 1) * (1 - prevalence) ** size
        posterior *= stats.binom.pmf(positives, pools, reads_positive)
    posterior /= posterior.sum()

    for name, grid in (("prevalence", prevalence), ("se", se), ("sp", sp)):
        mean = (posterior * grid).sum()
        sd = np.sqrt((posterior * (grid - mean) ** 2).sum())
        draws = sampled.posterior[name]
        assert abs(draws.mean() - mean) < 4 * arviz.mcse(sampled)[name].item()
        assert abs(draws.std() - sd) < 4 * arviz.mcse(sampled, method="sd")[name].item()


@pytest.mark.slow
def test_a_mixed_model_agrees_with_maximum_likelihood():
    data = gtorch.simulate(Dorfman(4), [-2, 0.8, 0.5], 1600, clusters=20, cluster_sd=0.8, **ACCURACY)
    formula = "x1 + I(10 + 100 * x2) + (1 | cluster)"
    priors = {"I(10 + 100 * x2)": Normal(0, 1)}
    posterior = gtorch.bayes.fit(data, formula, priors=priors, draws=250, warmup=200, **ACCURACY).posterior
    means = posterior.mean(["chain", "draw"])

    chosen = gtorch.fit(data, formula, lam=0, **ACCURACY).at(0)
    wald = chosen.infer("naive").isel(method=0)
    cluster_sd = chosen.variance_components()
    close((means["coef"] - wald["estimate"]) / wald["sd"], 0, 0.5)
    assert cluster_sd["lower"] < means["sd"].item() < cluster_sd["upper"]
    assert np.corrcoef(means["effect"], chosen.cluster_effects()["estimate"])[0, 1] > 0.98


def test_a_firm_prior_holds_its_term_and_short_chains_draw_a_warning():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 200, **ACCURACY)
    with pytest.warns(gtorch.GtorchWarning, match="have not mixed"):
        sampled = gtorch.bayes.fit(data, priors={"x1": Normal(-0.3, 0.05)}, draws=20, warmup=30, chains=1, **ACCURACY)
    close(sampled.posterior["coef"].sel(term="x1").mean(), -0.3, 0.1)


def test_a_prior_on_the_accuracy_stands_in_for_retests():
    options = {"sp": 0.97, "protocol": None, "link": "logit", "priors": {}}
    with pytest.warns(gtorch.GtorchWarning, match="tested twice"):
        ObservationModel(POOLS, se=gtorch.Estimate(), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gtorch.GtorchWarning)
        ObservationModel(POOLS, se=Beta(45, 5), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": Normal(0.9, 0.1)}, "between 0 and 1"),
        ({"priors": {"age": Normal(0, 1)}}, "no parameter 'age'"),
        ({"prior": 0.5}, "must be a torch distribution"),
        ({"draws": 0}, "draws"),
    ],
)
def test_a_bad_prior_is_named(options, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        gtorch.bayes.prevalence(POOLS, **{**ACCURACY, **options})
