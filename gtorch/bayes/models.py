"""The Bayesian prevalence and regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro
import torch
from torch.distributions import Beta, Distribution, HalfNormal, Normal

from gtorch.bayes.accuracy import Accuracies, Priors, checked, number, sample
from gtorch.bayes.chains import Chains, inference_data
from gtorch.data.checks import layout as suspicions
from gtorch.data.clusters import random_groupings
from gtorch.data.grouping import By, group_by
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError
from gtorch.formula import design
from gtorch.formula.random_terms import without_random
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol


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
    """The posterior of each group's `prevalence`, as ArviZ's `InferenceData`.

    `prior` is each prevalence's, by default Beta(½, ½). The other options are as in `gtorch.bayes.fit`.
    """
    run, own, priors = Chains(draws, warmup, chains, seed), sample_for(data, protocol), checked(priors)
    groups, tests = group_by(own.people, by), Accuracies(PooledData(own), se, sp, protocol, "logit", priors)
    suspicions.of_repeated_pools(own, groups.code)
    tests.require_known(priors, [])
    law = Beta(number(0.5), number(0.5)) if prior is None else checked({"the prevalence": prior})["the prevalence"]
    if not 0 <= getattr(law.support, "lower_bound", -1) < getattr(law.support, "upper_bound", 2) <= 1:
        raise GtorchError(f"The prior of a prevalence must lie between 0 and 1, as a Beta does; got {prior!r}.")
    code = torch.from_numpy(groups.code)

    def model() -> None:
        tests.observe(pyro.deterministic("prevalence", sample("risks", law, (len(groups),))).logit()[code])

    found, diverged = run.run(model, {"risks": -2.0, **tests.start()})
    found |= tests.reported(found.pop("tests")) if "tests" in found else {}
    return inference_data(found, diverged, {"prevalence": "group"}, {"group": groups.labels})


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
    """The posterior of a regression, as ArviZ's `InferenceData`. It warns if the chains have not mixed.

    - `covariates`, `protocol`, `link`, `offset`: as in `gtorch.fit`, random intercepts included.
    - `se`, `sp`: as in `gtorch.fit`, or a prior such as `torch.distributions.Beta(95, 5)`. An `Estimate` has a flat
      prior, which its validation counts then inform.
    - `missing`: "error" or "drop-blocks".
    - `priors`: torch distributions, by the name of a term, a grouping (for its sd), or a protocol's parameter. By
      default a slope is normal, with an sd of 2.5 over its column's. The "Intercept" is that at the covariates'
      means: N(−2, 3²). A grouping's sd is half-normal with scale 1. A protocol's parameter is N(its start, 2.5²).
    - `draws`, `warmup`: how many each of the `chains` keeps, and how many it spends on tuning first.

    The posterior has `coef` by term, `sd` by grouping, `effect` by cluster, and each estimated test parameter.
    """
    run, own, priors = Chains(draws, warmup, chains, seed), sample_for(data, protocol), checked(priors)
    if missing == "own-risk":
        raise GtorchError("A Bayesian fit does not work with missing='own-risk'. Use 'drop-blocks'.")
    suspicions.of_repeated_pools(own)
    fixed, random = without_random(own.people, covariates)
    own, matrix = design.build(own, fixed, offset, missing, [])
    groupings, terms = random_groupings(own.people, random, own.count is None), matrix.recipe.terms
    tests = Accuracies(PooledData(own), se, sp, protocol, link, priors)
    tests.require_known(priors, [INTERCEPT, *terms, *random])
    x = number(np.reshape(matrix.columns, (len(terms), len(own.people))))
    centre, scale = x.mean(-1), x.std(-1, correction=0) if terms else x.mean(-1)
    x, shift = (x - centre[:, None]) / scale[:, None], number(0 if matrix.offset is None else matrix.offset)
    named = {place: priors[term] for place, term in enumerate(terms) if term in priors}
    rest = [place for place in range(len(terms)) if place not in named]

    def model() -> None:
        intercept = sample("level", priors.get(INTERCEPT, Normal(number(-2), 3)))
        slopes = torch.zeros_like(scale)
        if rest:
            slopes[rest] = sample("slopes", Normal(number(0), 2.5), (len(rest),))
        for place, prior in named.items():
            slopes[place] = sample(f"slope {place}", prior, unit=1 / float(scale[place])) * scale[place]
        pyro.deterministic("coef", torch.cat([(intercept - slopes / scale @ centre)[None], slopes / scale]))
        eta, spreads, effects = intercept + slopes @ x + shift, [], []
        for place, grouping in enumerate(groupings):
            spreads.append(sample(f"spread {place}", priors.get(grouping.name, HalfNormal(number(1)))))
            effects.append(spreads[-1] * sample(f"standard {place}", Normal(number(0), 1), (len(grouping),)))
            eta = eta + effects[-1][torch.from_numpy(grouping.code)]
        if groupings:
            pyro.deterministic("sd", torch.stack(spreads))
            pyro.deterministic("effect", torch.cat(effects))
        tests.observe(eta)

    found, diverged = run.run(model, {"level": -2.0, **tests.start()})
    found |= tests.reported(found.pop("tests")) if "tests" in found else {}
    coords = {
        "term": [INTERCEPT, *terms],
        "grouping": [grouping.name for grouping in groupings],
        "cluster": [f"{grouping.name} {label}" for grouping in groupings for label in grouping.labels],
    }
    return inference_data(found, diverged, {"coef": "term", "sd": "grouping", "effect": "cluster"}, coords)
