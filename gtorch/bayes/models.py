"""The Bayesian prevalence and regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, HalfNormal, Normal

from gtorch.bayes.accuracy import ObservationModel
from gtorch.bayes.chains import Sampler, to_inference_data
from gtorch.bayes.priors import Priors, as_float64, require_prior, require_priors, require_unit_support, sample_prior
from gtorch.data.checks import layout as layout_checks
from gtorch.data.clusters import random_groupings
from gtorch.data.grouping import By, group_by
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError
from gtorch.formula import design
from gtorch.formula.random_terms import split_random_intercepts
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol

# Pooling is used where risks are low, so chains start at this logit (a risk of 12%), and the intercept's default
# prior is centred on it.
LOW_RISK_LOGIT = -2.0

# The scales of the default priors, on the linear predictor. Smaller ones would shrink more, and larger ones would let
# the chains wander where the data say little.
INTERCEPT_PRIOR_SD = 3
SLOPE_PRIOR_SD = 2.5
RANDOM_EFFECT_PRIOR_SCALE = 1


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
    observations = ObservationModel(PooledData(sample), se=se, sp=sp, protocol=protocol, link="logit", priors=priors)
    layout_checks.check_for_repeated_pools(sample, groups.code)
    observations.require_known_names(priors, [])
    if prior is None:
        prior = Beta(as_float64(0.5), as_float64(0.5))
    require_prior("the prevalence", prior)
    require_unit_support("a prevalence", prior)
    group_of_row = torch.from_numpy(groups.code)

    def model() -> None:
        prevalences = pyro.deterministic("prevalence", sample_prior("risks", prior, (len(groups),)))
        observations.observe(prevalences.logit()[group_of_row])

    sampled = sampler.run(model, {"risks": LOW_RISK_LOGIT, **observations.starting_values()})
    posterior = observations.with_named_parameters(sampled.posterior)
    return to_inference_data(posterior, sampled.diverged, dims={"prevalence": "group"}, coords={"group": groups.labels})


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
    observations = ObservationModel(PooledData(sample), se=se, sp=sp, protocol=protocol, link=link, priors=priors)
    observations.require_known_names(priors, [INTERCEPT, *terms, *random_terms])

    columns = as_float64(np.reshape(matrix.columns, (len(terms), len(sample.individuals))))
    fixed_effects = FixedEffects(terms, columns, priors)
    offsets = as_float64(0 if matrix.offset is None else matrix.offset)

    def model() -> None:
        eta = fixed_effects.sample_linear_predictor() + offsets
        observations.observe(_add_random_effects(eta, groupings, priors))

    sampled = sampler.run(model, {"centred intercept": LOW_RISK_LOGIT, **observations.starting_values()})
    coords = {
        "term": [INTERCEPT, *terms],
        "grouping": [grouping.name for grouping in groupings],
        "cluster": [f"{grouping.name} {label}" for grouping in groupings for label in grouping.labels],
    }
    dims = {"coef": "term", "sd": "grouping", "effect": "cluster"}
    posterior = observations.with_named_parameters(sampled.posterior)
    return to_inference_data(posterior, sampled.diverged, dims=dims, coords=coords)


class FixedEffects:
    """The intercept and the slopes of the `columns` `(term, row)` in a Pyro model.

    NUTS works on standardised columns, whose coefficients have like scales and are less correlated. A user's prior,
    and the site `coef`, are in the columns' original units.
    """

    def __init__(self, terms: Sequence[str], columns: Tensor, priors: Priors) -> None:
        self.means = columns.mean(-1)
        self.sds = columns.std(-1, correction=0) if terms else torch.ones_like(self.means)
        self.standardised = (columns - self.means[:, None]) / self.sds[:, None]
        self.intercept_prior = priors.get(INTERCEPT, Normal(as_float64(LOW_RISK_LOGIT), INTERCEPT_PRIOR_SD))
        self.default_slope_prior = Normal(as_float64(0), SLOPE_PRIOR_SD)
        self.slope_priors = {index: priors[term] for index, term in enumerate(terms) if term in priors}
        self.with_default_prior = [index for index in range(len(terms)) if index not in self.slope_priors]

    def sample_linear_predictor(self) -> Tensor:
        """Add the coefficients to the model that is running, and return their linear predictor `(row,)`."""
        centred_intercept = sample_prior("centred intercept", self.intercept_prior)
        standardised_slopes = torch.zeros_like(self.sds)
        if self.with_default_prior:
            shape = (len(self.with_default_prior),)
            standardised_slopes[self.with_default_prior] = sample_prior("slopes", self.default_slope_prior, shape)
        for index, prior in self.slope_priors.items():
            slope = sample_prior(f"slope {index}", prior, step_scale=1 / float(self.sds[index]))
            standardised_slopes[index] = slope * self.sds[index]
        slopes = standardised_slopes / self.sds
        intercept = centred_intercept - slopes @ self.means
        pyro.deterministic("coef", torch.cat([intercept[None], slopes]))
        return centred_intercept + standardised_slopes @ self.standardised


def _add_random_effects(eta: Tensor, groupings: Sequence[Any], priors: Priors) -> Tensor:
    """Add each grouping's random intercepts to the model and to `eta`, in the non-centred form sd · N(0, 1)."""
    if not groupings:
        return eta
    sds = []
    effects = []
    for index, grouping in enumerate(groupings):
        sd_prior = priors.get(grouping.name, HalfNormal(as_float64(RANDOM_EFFECT_PRIOR_SCALE)))
        sd = sample_prior(f"standard deviation {index}", sd_prior)
        effect = sd * sample_prior(f"standard normal {index}", Normal(as_float64(0), 1), (len(grouping),))
        eta = eta + effect[torch.from_numpy(grouping.code)]
        sds.append(sd)
        effects.append(effect)
    pyro.deterministic("sd", torch.stack(sds))
    pyro.deterministic("effect", torch.cat(effects))
    return eta
