"""The posterior densities of the prevalences and of a regression, as functions of the sampler's position."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit
from torch.distributions import Distribution, HalfNormal, Normal

from gtorch.arraytypes import Floats, Integers
from gtorch.bayes.accuracy import ObservationModel
from gtorch.bayes.likelihood import ConditionalLikelihood, LogDensity
from gtorch.bayes.priors import JointPrior, Parameters, Priors, as_float64, as_prior
from gtorch.names import INTERCEPT

# Pooling is used where risks are low, so chains start at this logit (a risk of 12%), and the intercept's default
# prior is centred on it.
LOW_RISK_LOGIT = -2.0

# The scales of the default priors, on the linear predictor. Smaller ones would shrink more, and larger ones would let
# the chains wander where the data say little.
INTERCEPT_PRIOR_SD = 3
SLOPE_PRIOR_SD = 2.5
RANDOM_EFFECT_PRIOR_SCALE = 1


class Posterior(ABC):
    """A prior and a likelihood. The prior maps the sampler's position to the parameters' values."""

    prior: JointPrior
    likelihood: ConditionalLikelihood

    @abstractmethod
    def loglik(self, values: Floats) -> LogDensity:
        """Return the log-likelihood and its score, at the values `(point, parameter)`."""

    @abstractmethod
    def reported(self, values: Floats) -> dict[str, Floats]:
        """From values `(chain, draw, parameter)` to the variables that the user sees."""

    def log_density(self, position: Floats) -> LogDensity:
        """Return the log posterior density of positions `(point, parameter)`, up to a constant, and its gradient."""
        prior = self.prior.terms(position)
        loglik = self.loglik(prior.value)
        return LogDensity(loglik.value + prior.log_density.sum(-1), loglik.score * prior.value_slope + prior.score)


class PrevalencePosterior(Posterior):
    """The test parameters, and then the logit of each group's prevalence."""

    def __init__(
        self, observations: ObservationModel, group_of_row: Integers, n_groups: int, prior: Distribution
    ) -> None:
        self.observations = observations
        prevalences = Parameters(as_prior(prior, as_logit=True), n_groups, start=LOW_RISK_LOGIT)
        self.prior = JointPrior([*observations.parameters(), prevalences])
        self.likelihood = ConditionalLikelihood(observations, effect_codes=[group_of_row])

    def loglik(self, values: Floats) -> LogDensity:
        return self.likelihood(values)

    def reported(self, values: Floats) -> dict[str, Floats]:
        test_parameters, logits = np.split(values, [len(self.observations.names)], -1)
        return {"prevalence": expit(logits), **self.observations.reported(test_parameters)}


class RegressionPosterior(Posterior):
    """The coefficients, the test parameters, each cluster's standard normal, and each grouping's standard deviation.

    The coefficients are those of the `columns` `(term, row)` once centred, and the sampler moves them in steps of like
    effect. A user's prior on a slope, and the variable `coef`, are in the original units. A random intercept has the
    non-centred form sd · N(0, 1).
    """

    def __init__(
        self,
        observations: ObservationModel,
        terms: Sequence[str],
        columns: Floats,
        offset: Floats | None,
        groupings: Sequence[Any],
        priors: Priors,
    ) -> None:
        self.observations = observations
        self.means = columns.mean(-1)
        self.sds = columns.std(-1)
        # A slope with a user's prior is held in its original units, and one without is held standardised.
        has_prior = np.array([term in priors for term in terms], bool)
        self.slope_units = np.where(has_prior, 1, self.sds)
        scaled = (columns - self.means[:, None]) / self.slope_units[:, None]

        n_clusters = [len(grouping) for grouping in groupings]
        first_clusters = np.cumsum(n_clusters) - n_clusters
        codes = [grouping.code + first for grouping, first in zip(groupings, first_clusters, strict=True)]
        self.likelihood = ConditionalLikelihood(observations, [np.ones(columns.shape[1]), *scaled], offset, codes)
        self.grouping_of_cluster = np.repeat(np.arange(len(groupings)), n_clusters)
        self.first_clusters = first_clusters
        self.clusters = slice(self.likelihood.n_without_effects, self.likelihood.n_without_effects + sum(n_clusters))
        self.cluster_sds = slice(self.clusters.stop, None)

        intercept_prior = priors.get(INTERCEPT, Normal(as_float64(LOW_RISK_LOGIT), INTERCEPT_PRIOR_SD))
        self.prior = JointPrior(
            [
                Parameters(as_prior(intercept_prior), start=LOW_RISK_LOGIT),
                *_slope_parameters(terms, self.sds, priors),
                *observations.parameters(),
                *_random_effect_parameters(groupings, priors),
            ]
        )

    def loglik(self, values: Floats) -> LogDensity:
        if not len(self.grouping_of_cluster):
            return self.likelihood(values)
        standard_normals = values[:, self.clusters]
        sd_by_cluster = values[:, self.cluster_sds][:, self.grouping_of_cluster]
        loglik = self.likelihood(np.hstack([values[:, : self.clusters.start], sd_by_cluster * standard_normals]))
        effect_score = loglik.score[:, self.clusters]
        sd_score = np.add.reduceat(effect_score * standard_normals, self.first_clusters, axis=1)
        score = np.hstack([loglik.score[:, : self.clusters.start], effect_score * sd_by_cluster, sd_score])
        return LogDensity(loglik.value, score)

    def reported(self, values: Floats) -> dict[str, Floats]:
        slopes = values[..., 1 : 1 + len(self.means)] / self.slope_units
        intercept = values[..., 0] - slopes @ self.means
        variables = {"coef": np.concatenate([intercept[..., None], slopes], -1)}
        if len(self.grouping_of_cluster):
            variables["sd"] = values[..., self.cluster_sds]
            variables["effect"] = variables["sd"][..., self.grouping_of_cluster] * values[..., self.clusters]
        return variables | self.observations.reported(values[..., self.likelihood.test_parameters])


def _slope_parameters(terms: Sequence[str], sds: Floats, priors: Priors) -> list[Parameters]:
    """Return the slopes in order. Neighbours with the default prior form one group, which is quicker to evaluate."""
    default = as_prior(Normal(as_float64(0), SLOPE_PRIOR_SD))
    groups: list[Parameters] = []
    for term, sd in zip(terms, sds, strict=True):
        if term in priors:
            groups.append(Parameters(as_prior(priors[term]), step_scale=1 / sd))
        elif groups and groups[-1].prior is default:
            groups[-1] = Parameters(default, groups[-1].size + 1)
        else:
            groups.append(Parameters(default))
    return groups


def _random_effect_parameters(groupings: Sequence[Any], priors: Priors) -> list[Parameters]:
    """Return every cluster's standard normal, and then each grouping's standard deviation."""
    standard_normal = as_prior(Normal(as_float64(0), 1))
    default = HalfNormal(as_float64(RANDOM_EFFECT_PRIOR_SCALE))
    clusters = [Parameters(standard_normal, len(grouping)) for grouping in groupings]
    return clusters + [Parameters(as_prior(priors.get(grouping.name, default))) for grouping in groupings]
