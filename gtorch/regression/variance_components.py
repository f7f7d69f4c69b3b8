"""The random intercepts' standard deviations, with profile-likelihood intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.profile_likelihood import Profile
from gtorch.selective.refit import LocalFit

# A solver only approaches a standard deviation of 0, so one this small is reported as 0.
NEGLIGIBLE_SD = 1e-3
# Of the search for a limit, in strides. Each further digit costs more fits of the mixed model.
LIMIT_TOLERANCE = 1e-4
# The search's stride, in standard errors: a little past where a 95% limit usually lies, so that one stride brackets it.
STRIDE_IN_ERRORS = 2.2
# Near 0 the standard error can be huge, so the stride is at most this much more than the estimate.
MAX_STRIDE_BEYOND_ESTIMATE = 0.5


@dataclass(frozen=True)
class VarianceComponents:
    """By grouping: the standard deviation of its intercepts, with that estimate's standard error and limits."""

    sd: Floats
    sd_error: Floats
    lower: Floats
    upper: Floats


def estimate_variance_components(refit: LocalFit, level: float) -> VarianceComponents:
    """Return the variance components at an unpenalised fit. An estimate of 0 has no standard error."""
    likelihood = refit.model_likelihood()
    positions = np.arange(len(refit.kept))[likelihood.layout.random_sds]
    sd = np.abs(refit.theta[refit.kept[positions]])
    sd_error = np.sqrt(refit.inverse_information[positions, positions])
    lower, upper = np.transpose([_limits(likelihood, refit, position, level) for position in positions])
    is_positive = sd > NEGLIGIBLE_SD
    return VarianceComponents(np.where(is_positive, sd, 0.0), np.where(is_positive, sd_error, np.nan), lower, upper)


def _limits(likelihood: Likelihood, refit: LocalFit, position: int, level: float) -> tuple[float, float]:
    """Return the lower and upper limits of the standard deviation at this position in the model.

    The log-likelihood is even in that parameter, so the solver may have left it negative.
    """
    theta = refit.theta[refit.kept]
    sd = abs(theta[position])
    sign = np.copysign(1, theta[position])
    weights = sign * np.eye(len(theta))[position]
    covariances = refit.inverse_information[position]
    direction = sign * covariances / covariances[position]  # adds 1 to the sd, with the other parameters following

    def profile_with(stride: float) -> Profile:
        return Profile(likelihood, theta, refit.loglik, np.ones(len(theta), bool), weights, direction * stride)

    stride = min(STRIDE_IN_ERRORS * np.sqrt(covariances[position]), sd + MAX_STRIDE_BEYOND_ESTIMATE)
    upper = profile_with(stride).search(1, 0, level, LIMIT_TOLERANCE)

    lower = 0.0
    if sd > NEGLIGIBLE_SD:
        downward = profile_with(min(sd, stride))
        strides_to_zero = sd / downward.step
        excludes_zero = downward.drop(-strides_to_zero) > special.chdtri(1, 1 - level) / 2
        if excludes_zero:
            lower = downward.search(-1, 0, level, LIMIT_TOLERANCE, strides_to_zero)
    return lower, upper
