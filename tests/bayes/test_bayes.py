"""Bayesian fits, against numerical integration and against maximum likelihood."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.distributions import Beta, Normal

import gtorch
from cases import ACCURACY, close
from gtorch_protocols import Dorfman

POOLS = gtorch.PooledData.from_counts(pd.DataFrame({"size": [10, 2], "pools": [60, 40], "positives": [21, 5]}))


@pytest.mark.slow
def test_a_prevalence_with_priors_on_se_and_sp_matches_numerical_integration():
    found = gtorch.bayes.prevalence(POOLS, se=Beta(45, 5), sp=Beta(97, 3), prior=Beta(1, 9), draws=600, warmup=200)
    p, se, sp = np.meshgrid(np.linspace(1e-4, 0.2, 200), *np.linspace([0.6, 0.8], 1, 150).T, indexing="ij")
    weight = stats.beta.pdf(p, 1, 9) * stats.beta.pdf(se, 45, 5) * stats.beta.pdf(sp, 97, 3)
    for size, pools, positives in ((10, 60, 21), (2, 40, 5)):
        weight *= stats.binom.pmf(positives, pools, se - (se + sp - 1) * (1 - p) ** size)
    weight /= weight.sum()
    for name, values in (("prevalence", p), ("se", se), ("sp", sp)):
        mean, own = (weight * values).sum(), found.posterior[name]
        assert abs(own.mean() - mean) < 4 * arviz.mcse(found)[name].item()
        sd = np.sqrt((weight * (values - mean) ** 2).sum())
        assert abs(own.std() - sd) < 4 * arviz.mcse(found, method="sd")[name].item()


@pytest.mark.slow
def test_a_regression_with_clusters_agrees_with_maximum_likelihood():
    data = gtorch.simulate(Dorfman(4), [-2, 0.8, 0.5], 1600, clusters=20, cluster_sd=0.8, **ACCURACY)
    formula = "x1 + I(10 + 100 * x2) + (1 | cluster)"
    priors = {"I(10 + 100 * x2)": Normal(0, 1)}
    found = gtorch.bayes.fit(data, formula, priors=priors, draws=250, warmup=200, **ACCURACY).posterior
    chosen = gtorch.fit(data, formula, lam=0, **ACCURACY).at(0)
    wald, spread = chosen.infer("naive").isel(method=0), chosen.variance_components()
    close((found["coef"].mean(["chain", "draw"]) - wald["estimate"]) / wald["sd"], 0, 0.5)
    assert spread["lower"] < found["sd"].mean() < spread["upper"]
    assert np.corrcoef(found["effect"].mean(["chain", "draw"]), chosen.cluster_effects()["estimate"])[0, 1] > 0.98


def test_a_firm_prior_holds_its_term_and_short_chains_draw_a_warning():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 200, **ACCURACY)
    with pytest.warns(gtorch.GtorchWarning, match="have not mixed"):
        found = gtorch.bayes.fit(data, priors={"x1": Normal(-0.3, 0.05)}, draws=20, warmup=30, chains=1, **ACCURACY)
    close(found.posterior["coef"].sel(term="x1").mean(), -0.3, 0.1)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"se": Normal(0.9, 0.1)}, "between 0 and 1"),
        ({"priors": {"age": Normal(0, 1)}}, "no parameter 'age'"),
        ({"prior": 0.5}, "must be a torch distribution"),
        ({"draws": 0}, "draws"),
    ],
)
def test_a_bad_prior_is_named(options, said):
    with pytest.raises(gtorch.GtorchError, match=said):
        gtorch.bayes.prevalence(POOLS, **{**ACCURACY, **options})
