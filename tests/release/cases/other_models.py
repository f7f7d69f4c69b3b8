"""The likelihood as a PyTorch module, the scikit-learn estimator, and Bayesian fits."""

import torch
from torch.distributions import Beta, Normal

import gtorch
from gtorch import Estimate, PooledData
from release.cases import samples
from release.cases.registry import case
from release.cases.samples import ACCURACY

FEW_DRAWS = {"draws": 10, "warmup": 10, "chains": 1}


@case
def likelihood_module():
    likelihood = gtorch.PooledLikelihood(samples.retested_pools(), se=Estimate(95, of=100), sp=0.97)
    logits = torch.linspace(-3, 0, 400, dtype=torch.float64, requires_grad=True)
    log_likelihood = likelihood(logits)
    log_likelihood.backward()
    return {
        "value": log_likelihood,
        "gradient": logits.grad,
        "accuracy gradient": [parameter.grad for parameter in likelihood.parameters()],
        "batch": likelihood(torch.stack([logits, logits - 1])),
        "posterior": likelihood.posterior(logits),
        "estimates": likelihood.estimates(),
        "ids": likelihood.ids,
        "sum of minibatches": sum(part(logits[rows]) for rows, part in likelihood.minibatches(100)),
    }


@case
def sklearn_classifier():
    table = gtorch.datasets.simulate_screening(600, seed=3)
    covariates = table[["age", "symptoms", "contact"]]
    results = table[["result", "pool", "retest"]]
    model = gtorch.sklearn.PooledClassifier(lam=1, **ACCURACY).fit(covariates, results)
    return {
        "coef": model.coef_,
        "intercept": model.intercept_,
        "lam": model.lam_,
        "classes": model.classes_,
        "selected": model.choice_.selected,
        "linear predictor": model.decision_function(covariates[:10]),
        "probabilities": model.predict_proba(covariates[:10]),
        "calls": model.predict(covariates[:10]),
        "score": model.score(covariates, results),
    }


def posterior_layout(inference_data):
    """Names and shapes only: the sampler magnifies rounding error, so its draws differ between machines."""
    posterior = inference_data.posterior
    layout = {name: {"dims": draws.dims, "shape": draws.shape} for name, draws in posterior.data_vars.items()}
    layout["coordinates"] = {name: labels.values for name, labels in posterior.coords.items()}
    layout["groups"] = dict.fromkeys(inference_data.groups(), True)
    return layout


@case
def bayesian_regression():
    data = PooledData.from_pools(samples.trap_table()[:36])
    priors = {"nights": Normal(0, 1)}
    result = gtorch.bayes.fit(data, "nights", se=Beta(95, 5), sp=0.97, priors=priors, **FEW_DRAWS)
    return posterior_layout(result)


@case
def bayesian_prevalence():
    return posterior_layout(gtorch.bayes.prevalence(samples.trap_pools(), "zone", **ACCURACY, **FEW_DRAWS))
