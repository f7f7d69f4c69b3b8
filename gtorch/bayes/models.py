"""The Bayesian prevalence and regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.distributions import Beta, Distribution

from gtorch.bayes.accuracy import ObservationModel
from gtorch.bayes.chains import Sampler, to_inference_data
from gtorch.bayes.posteriors import PrevalencePosterior, RegressionPosterior
from gtorch.bayes.priors import Priors, as_float64, require_prior, require_priors, require_unit_support
from gtorch.data.checks import layout as layout_checks
from gtorch.data.clusters import random_groupings
from gtorch.data.grouping import By, group_by
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError
from gtorch.formula import design
from gtorch.formula.random_terms import split_random_intercepts
from gtorch.likelihood.numerics import differentiable
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol


@differentiable
def prevalence(
    data: PooledData,
    by: By = None,
    *,
    se: Any = None,
    sp: Any = None,
    protocol: Protocol | str | None = None,
    prior: Distribution | None = None,
    priors: Priors | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 2,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Any:
    """Sample the posterior of each group's prevalence. It warns if the chains have not mixed.

    Parameters
    ----------
    data : PooledData
        The individuals or pools, and their results.
    by : str or list of str, optional
        The columns that define the groups, as in `gtorch.prevalence`.
    se, sp : float, Estimate, Distribution or mapping, optional
        The sensitivity and the specificity, or their priors, as in `gtorch.bayes.fit`.
    protocol : Protocol or str, optional
        The model of a test, as in `gtorch.fit`.
    prior : torch.distributions.Distribution, optional
        The prior of each prevalence. By default, Beta(½, ½).
    priors : mapping, optional
        Torch distributions, by the name of a protocol's parameter.
    draws, warmup : int
        How many draws each chain keeps, and how many it spends on tuning first.
    chains : int, default 2
        The number of chains.
    seed : int, default 0
        The sampler's seed.
    device : str or torch.device, default "cpu"
        Where the data are held and the likelihood is computed. The sampler and the priors stay on the CPU.

    Returns
    -------
    arviz.InferenceData, or xarray.DataTree from ArviZ 1.0 on
        Its posterior has `prevalence` by group, and each estimated test parameter.

    Examples
    --------
    >>> data = gtorch.PooledData.from_counts(pd.DataFrame({"size": [10], "pools": [20], "positives": [7]}))
    >>> short = {"draws": 10, "warmup": 10, "chains": 1}  # far too few for real use
    >>> gtorch.bayes.prevalence(data, se=0.95, sp=0.98, **short).posterior["prevalence"].dims
    ('chain', 'draw', 'group')
    """
    sampler = Sampler(draws=draws, warmup=warmup, chains=chains, seed=seed)
    sample = sample_for(data, protocol)
    priors = require_priors(priors)
    groups = group_by(sample.individuals, by)
    observations = ObservationModel(
        PooledData(sample), se=se, sp=sp, protocol=protocol, link="logit", priors=priors, device=device
    )
    layout_checks.check_for_repeated_pools(sample, groups.code)
    observations.require_known_names(priors, [])
    if prior is None:
        prior = Beta(as_float64(0.5), as_float64(0.5))
    require_prior("the prevalence", prior)
    require_unit_support("a prevalence", prior)
    sampled = sampler.run(PrevalencePosterior(observations, groups.code, len(groups), prior))
    return to_inference_data(
        sampled.posterior, sampled.diverged, dims={"prevalence": "group"}, coords={"group": groups.labels}
    )


@differentiable
def fit(
    data: PooledData,
    covariates: str | Sequence[str] | None = None,
    *,
    se: Any = None,
    sp: Any = None,
    protocol: Protocol | str | None = None,
    link: str = "logit",
    offset: str | None = None,
    missing: str = "error",
    priors: Priors | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 2,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Any:
    """Sample the posterior of a regression, or of a mixed model. It warns if the chains have not mixed.

    Parameters
    ----------
    data : PooledData
        The individuals or pools, and their results.
    covariates : str or list of str, optional
        A formula or column names, as in `gtorch.fit`, random intercepts included.
    se, sp : float, Estimate, Distribution or mapping, optional
        As in `gtorch.fit`, or a prior such as ``torch.distributions.Beta(95, 5)``. An `Estimate` has a flat prior,
        which its validation counts then inform.
    protocol : Protocol or str, optional
        The model of a test, as in `gtorch.fit`.
    link : str, default "logit"
        The link between the linear predictor and the risk.
    offset : str, optional
        A column to add to the linear predictor.
    missing : {"error", "drop-blocks"}
        What to do where a covariate is missing.
    priors : mapping, optional
        Torch distributions, by the name of a term, a grouping (for its standard deviation), or a protocol's
        parameter. By default a slope is normal, with a standard deviation of 2.5 over its column's. The "Intercept"
        is that at the covariates' means: N(−2, 3²). A grouping's standard deviation is half-normal with scale 1. A
        protocol's parameter is N(its start, 2.5²).
    draws, warmup : int
        How many draws each chain keeps, and how many it spends on tuning first.
    chains : int, default 2
        The number of chains.
    seed : int, default 0
        The sampler's seed.
    device : str or torch.device, default "cpu"
        Where the data are held and the likelihood is computed. The sampler and the priors stay on the CPU.

    Returns
    -------
    arviz.InferenceData, or xarray.DataTree from ArviZ 1.0 on
        Its posterior has `coef` by term, `sd` by grouping, `effect` by cluster, and each estimated test parameter.

    Examples
    --------
    >>> data = gtorch.simulate("individual", [-1, 1], 40, se=0.95, sp=0.98)
    >>> short = {"draws": 10, "warmup": 10, "chains": 1}  # far too few for real use
    >>> gtorch.bayes.fit(data, se=0.95, sp=0.98, **short).posterior["term"].values.tolist()
    ['Intercept', 'x1']
    """
    sampler = Sampler(draws=draws, warmup=warmup, chains=chains, seed=seed)
    sample = sample_for(data, protocol)
    priors = require_priors(priors)
    if missing == "own-risk":
        raise GtorchError("A Bayesian fit does not work with missing='own-risk'. Use 'drop-blocks'.")
    layout_checks.check_for_repeated_pools(sample)
    fixed_terms, random_terms = split_random_intercepts(sample.individuals, covariates)
    sample, matrix = design.build(sample, fixed_terms, offset, missing, [])
    groupings = random_groupings(sample.individuals, random_terms, sample.count is None)
    terms = matrix.recipe.terms
    observations = ObservationModel(
        PooledData(sample), se=se, sp=sp, protocol=protocol, link=link, priors=priors, device=device
    )
    observations.require_known_names(priors, [INTERCEPT, *terms, *random_terms])

    columns = np.reshape(matrix.columns, (len(terms), len(sample.individuals))).astype(float, copy=False)
    sampled = sampler.run(RegressionPosterior(observations, terms, columns, matrix.offset, groupings, priors))
    coords = {
        "term": [INTERCEPT, *terms],
        "grouping": [grouping.name for grouping in groupings],
        "cluster": [f"{grouping.name} {label}" for grouping in groupings for label in grouping.labels],
    }
    dims = {"coef": "term", "sd": "grouping", "effect": "cluster"}
    return to_inference_data(sampled.posterior, sampled.diverged, dims=dims, coords=coords)
