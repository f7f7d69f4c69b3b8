"""The prevalences of groups that each lie within one cluster of a mixed model, given that cluster's test results."""

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.regression.delta_method import DeltaMethod, Limits

# The step of the forward differences. The intercepts' posterior is itself iterated, so a shorter one would be noisy.
DIFFERENCE_STEP = 1e-3
# Where ℓ is nearly flat in a standard deviation, its standard error counts as this much.
MAX_STANDARD_ERROR = 1.0


def conditional_log_odds(
    delta_method: DeltaMethod, is_conditioned: Flags, group_of_row: Integers, count: Floats, level: float
) -> Limits:
    """Return the log odds of each group's mean risk, with its own clusters' intercepts at their posterior means.

    The groupings that are not `is_conditioned` are averaged over. The variance is the intercepts' posterior variance,
    plus that which θ passes on. The first is taken at σ² + Var(σ), so that a σ estimated at 0 does not make the
    clusters certainly alike. Nested intercepts' variances are added, which errs on the wide side.
    """
    likelihood = delta_method.regression.likelihood
    assert isinstance(likelihood, RandomIntercepts)
    refit = delta_method.refit
    groupings = delta_method.regression.settings.random
    random_sds = likelihood.layout.random_sds
    group_sizes = np.bincount(group_of_row, count)
    first_cluster = np.cumsum([0, *map(len, groupings)])
    clusters_of_row = np.array([first_cluster[one] + groupings[one].code for one in np.flatnonzero(is_conditioned)])

    def log_odds(theta: Floats, shift: float = 0.0) -> Floats:
        point = to_tensor(theta, likelihood.device)
        intercepts = to_array(likelihood.effects(point).mean)[clusters_of_row].sum(0)
        eta = to_array(likelihood.design.eta(point[None]))[0] + intercepts + shift
        risks = likelihood.link.mean_risk(eta, float(np.linalg.norm(theta[random_sds][~is_conditioned])))
        return special.logit(np.bincount(group_of_row, count * risks) / group_sizes)

    estimate = log_odds(refit.theta)
    slope = (log_odds(refit.theta, DIFFERENCE_STEP) - estimate) / DIFFERENCE_STEP

    variances_of_sds = np.diag(refit.covariance)[-len(groupings) :].clip(max=MAX_STANDARD_ERROR**2)
    widened = refit.theta.copy()
    widened[random_sds] = np.sqrt(refit.theta[random_sds] ** 2 + variances_of_sds)
    posterior_sd = to_array(likelihood.effects(to_tensor(widened, likelihood.device)).sd)
    posterior_variance = np.zeros(len(group_sizes))
    posterior_variance[group_of_row] = (posterior_sd[clusters_of_row] ** 2).sum(0)

    gradient = delta_method.gradient(log_odds, DIFFERENCE_STEP)
    sd = np.sqrt(slope**2 * posterior_variance + delta_method.variance(gradient))
    half_width = delta_method.quantiles(gradient, level) * sd
    return Limits(estimate, sd, estimate - half_width, estimate + half_width)
