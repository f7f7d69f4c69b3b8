"""The large-sample variance of a prevalence that is estimated from pools tested once, in clusters or not."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import GtorchError, require_one_of
from gtorch.planning.counts import binomial_distribution
from gtorch.planning.responses import positive_probability

FORMS = ("logit-normal", "beta")

# Equally spaced quadrature for a standard normal variable, and for a beta variable's log odds after a sinh transform.
# More nodes would follow a steeper integrand, and slow the search.
NORMAL_NODES = np.linspace(-10, 10, 501)
NORMAL_WEIGHTS = special.softmax(-(NORMAL_NODES**2) / 2)
BETA_STEPS = np.linspace(-12, 12, 1201)

# The brackets within which the mean and the standard deviation of the clusters' log odds are sought.
MAX_LOGIT_MEAN = 150
MAX_LOGIT_SD = 12
# Keeps a probability or an information of 0 from being divided by.
TINY = 1e-300
# A 2 × 2 information counts as singular if its determinant is under this share of its diagonal's product.
SINGULAR_TOLERANCE = 1e-12


def pool_information(response: Floats, size: int, prevalence: float) -> float:
    """Return one pool's Fisher information about the prevalence p: π′(p)² / (π (1 − π)), where π = P(positive)."""
    positive = positive_probability(response, size, prevalence)
    # d/dp E[f(Binomial(m, p))] = m · E[Δf(Binomial(m − 1, p))]
    increments = np.diff(response, append=response[-1])
    derivative = size * positive_probability(increments, size - 1, prevalence)
    return float(derivative**2 / (positive * (1 - positive) + TINY))


@dataclass(frozen=True)
class ClusterPrevalences:
    """A two-parameter distribution of the clusters' prevalences, as quadrature nodes and weights."""

    prevalences: Floats  # (node,)
    weights: Floats  # (node,)
    scores: Floats  # (2, node): the log density's derivatives in the two parameters, up to scale

    @classmethod
    def from_moments(cls, mean: float, correlation: float, form: str) -> "ClusterPrevalences":
        """Return the distribution with this mean, and the variance correlation × mean × (1 − mean)."""
        require_one_of("form", form, FORMS)
        if form == "beta":
            return cls._beta(mean, correlation)
        logit_mean, logit_sd = logit_normal(mean, correlation)
        scores = np.array([NORMAL_NODES, NORMAL_NODES**2 - 1])
        return cls(special.expit(logit_mean + logit_sd * NORMAL_NODES), NORMAL_WEIGHTS, scores)

    @classmethod
    def _beta(cls, mean: float, correlation: float) -> "ClusterPrevalences":
        alpha, beta = np.array([mean, 1 - mean]) * (1 / correlation - 1)
        scale = min(1, np.sqrt(1 / alpha + 1 / beta))
        log_odds = np.log(alpha / beta) + scale * np.sinh(BETA_STEPS)
        sufficient_statistics = special.log_expit([log_odds, -log_odds])  # log p and log(1 − p)
        weights = special.softmax([alpha, beta] @ sufficient_statistics + np.log(np.cosh(BETA_STEPS)))
        scores = sufficient_statistics - (sufficient_statistics @ weights)[:, None]
        return cls(special.expit(log_odds), weights, scores)

    def variance_of_mean(self, response: Floats, size: int, n_pools: int) -> float:
        """Return the variance of the estimated mean prevalence from one cluster, with both parameters unknown.

        By the delta method it is g′ I⁻¹ g, where I is the information in the cluster's number of positive pools, and
        g is the gradient of the mean.
        """
        pool_positive = positive_probability(response, size, self.prevalences).clip(0, 1)
        joint = binomial_distribution(n_pools, pool_positive) * self.weights[:, None]  # (node, positive pools)
        derivatives = self.scores @ joint
        information = derivatives / joint.sum(0).clip(min=TINY) @ derivatives.T
        if not np.linalg.det(information) > SINGULAR_TOLERANCE * information[0, 0] * information[1, 1]:
            return np.inf
        gradient = self.scores @ (self.weights * self.prevalences)
        return float(gradient @ np.linalg.solve(information, gradient))


def logit_normal(mean: float, correlation: float) -> tuple[float, float]:
    """Return the mean and standard deviation of normal log odds that give this mean prevalence and correlation."""

    def mean_error(logit_mean: float, logit_sd: float) -> float:
        return NORMAL_WEIGHTS @ special.expit(logit_mean + logit_sd * NORMAL_NODES) - mean

    def logit_mean_for(logit_sd: float) -> float:
        return optimize.brentq(mean_error, -MAX_LOGIT_MEAN, MAX_LOGIT_MEAN, args=(logit_sd,), xtol=1e-13)

    def variance_error(logit_sd: float) -> float:
        prevalences = special.expit(logit_mean_for(logit_sd) + logit_sd * NORMAL_NODES)
        return NORMAL_WEIGHTS @ (prevalences - mean) ** 2 - correlation * mean * (1 - mean)

    if variance_error(MAX_LOGIT_SD) < 0:
        raise GtorchError(f"A correlation of {correlation:g} is too strong for the logit-normal form. Use form='beta'.")
    logit_sd = optimize.brentq(variance_error, 0, MAX_LOGIT_SD, xtol=1e-12)
    return logit_mean_for(logit_sd), logit_sd


def units_for_half_width(variance: Floats, half_width: float, tail_probability: float, clustered: bool) -> Floats:
    """Return the fewest units n with q √(variance / n) ≤ half_width, where `variance` is that from one unit.

    The quantile q is normal, or for clusters Student's t on n − 1 degrees of freedom.
    """
    units = np.ceil(variance * (special.ndtri(tail_probability) / half_width) ** 2).clip(min=1)
    if not clustered:
        return units
    units = units.clip(min=2)
    while True:  # t adds only a few clusters
        too_wide = stats.t.isf(tail_probability, units - 1) * np.sqrt(variance / units) > half_width
        too_wide &= units + 1 > units  # beyond a float's whole numbers, t is normal
        if not too_wide.any():
            return units
        units = units + too_wide


def variance_table(
    responses: dict[int, Floats], pool_counts: Integers, prevalence: float, correlation: float, form: str
) -> Floats:
    """Return the estimate's variance from one cluster, as `(pool size, number of pools)`. `responses` is by size."""
    if not correlation:
        information = [pool_information(response, size, prevalence) for size, response in responses.items()]
        return 1 / np.outer(information, pool_counts).clip(min=TINY)
    clusters = ClusterPrevalences.from_moments(prevalence, correlation, form)
    return np.array(
        [
            [clusters.variance_of_mean(response, size, n_pools) for n_pools in pool_counts]
            for size, response in responses.items()
        ]
    )
