"""Whether a fit with `cluster=` understates the prevalence.

Such a fit gives one risk to everyone with the same covariates. A pool of m is positive with probability 1 − (1 − p)^m,
which is concave in p. So if pools are made within clusters whose risks differ, the fitted risk is too low, and a robust
standard error does not mend that.
"""

import numpy as np

from gtorch.data.clusters import is_nested
from gtorch.diagnostics import warn
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.likelihood.random_effects.laplace import MAX_CLUSTERS, Laplace
from gtorch.likelihood.random_effects.quadrature import Quadrature
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.regression.model import FittedRegression
from gtorch.selective.refit import LocalFit

# A bias of this many standard errors takes a 95% interval's coverage down to 93%.
MATERIAL_STANDARD_ERRORS = 0.4
# A bias below this share of the prevalence is not mentioned, however small the standard error is.
MATERIAL_SHARE = 0.02
# The gain in log-likelihood at which a variance is significant at 5%, by the mixture of χ²₀ and χ²₁.
SIGNIFICANT_GAIN = 1.35
# Where fewer than this share of the blocks lie within one cluster, the pools are taken to mix the clusters.
LEAST_SHARE_WITHIN = 0.5
# The random intercepts' standard deviation starts here, and the fit ends at a step this short: a rough one will do.
STARTING_SD = 0.5
ROUGH_STEP = 1e-2


def warn_of_common_risk_bias(regression: FittedRegression, refit: LocalFit, relative_error: float) -> None:
    """Warn if a random intercept for the clusters would materially raise the expected number of positives.

    That number is the sum of E[status | results], under each of the two models. `relative_error` is the standard
    error of the overall prevalence, as a share of it.
    """
    mixed = _with_random_intercept(regression, refit)
    if mixed is None:
        return
    theta = refit.theta[refit.kept]
    start = to_tensor(np.append(theta, STARTING_SD)[None], mixed.device)
    solution = proximal_newton(mixed, no_penalty(start.isfinite()), start, rough_step=ROUGH_STEP)
    if not float(solution.loglik[0]) > refit.loglik + SIGNIFICANT_GAIN:
        return

    count = regression.sample.count
    with_common_risk = to_array(mixed.inner.posterior_mean(to_tensor(theta[None], mixed.device)))[0]
    with_intercepts = to_array(mixed.posterior_mean(solution.theta))[0]
    ratio = np.average(with_intercepts, weights=count) / np.average(with_common_risk, weights=count)
    if ratio - 1 > max(MATERIAL_SHARE, MATERIAL_STANDARD_ERRORS * relative_error):
        (grouping,) = mixed.groupings
        warn(
            "common_risk_bias",
            f"The fit's prevalences are too low, by roughly {1 - 1 / ratio:.0%} of their true values. Pools were made "
            f"within clusters of {grouping.name} whose risks differ, and cluster= only widens the intervals.",
            f"Use gtorch.prevalence(data, cluster={grouping.name!r}), or a random intercept, (1 | {grouping.name}), in "
            "place of cluster=.",
        )


def _with_random_intercept(regression: FittedRegression, refit: LocalFit) -> RandomIntercepts | None:
    """Return the refit's likelihood with an intercept for each cluster, or None if no pools lie within clusters."""
    grouping = regression.settings.cluster
    likelihood = regression.likelihood
    if grouping is None or likelihood.model.size.max() <= 1 or likelihood.design.sampled_batches:
        return None
    block = regression.sample.block
    marginal = marginal_of(refit.model_likelihood())
    if is_nested(block, (grouping,)):
        return Quadrature(marginal, (grouping,), block)
    clusters_in_block = np.bincount(np.unique(block * len(grouping) + grouping.code) // len(grouping))
    if (clusters_in_block == 1).mean() < LEAST_SHARE_WITHIN or len(grouping) > MAX_CLUSTERS:
        return None
    return Laplace(marginal, (grouping,), block)
