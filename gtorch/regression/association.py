"""The log odds ratio between two infections: its profile-likelihood interval, and the test of independence."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.likelihood.assay_model import RATIO_WALL
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.profile_likelihood import Profile
from gtorch.selective.reference_distribution import joint_reference_distribution
from gtorch.selective.refit import LocalFit

# A limit is usually within this many strides. Looking there first spares a harder fit at the parameter's bound.
NEARBY_STRIDES = 4
# Of the search for a limit, in strides. Each further digit costs more fits.
LIMIT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Association:
    """A log odds ratio, with its standard error, its limits, and the likelihood-ratio test that it is 0."""

    estimate: float
    sd: float
    lower: float
    upper: float
    statistic: float
    p_value: float


def estimate_association(likelihood: Likelihood, refit: LocalFit, level: float) -> Association:
    """Return the association at an unpenalised fit.

    With clusters, the likelihood ratio is divided by the design effect: the robust variance over the model's.
    An estimate at the parameter's bound is reported as infinite.
    """
    index = likelihood.layout.association.start
    position = int(np.searchsorted(refit.kept, index))
    log_ratio = float(refit.theta[index])
    variance = float(refit.covariance[position, position])
    is_infinite = abs(log_ratio) > RATIO_WALL - 1

    design_effect = 1.0
    if not refit.estimator.assumes_independent_blocks and not is_infinite:
        design_effect = variance / float(refit.inverse_information[position, position])
    reference = joint_reference_distribution(likelihood, refit.estimator, np.arange(len(refit.theta)) == index)
    # The level at which the plain likelihood ratio gives the interval of the corrected one.
    profile_level = special.chdtr(1, design_effect * special.chdtri(1, 1 - reference.normal_level(level)))

    profile = _profile(refit, position, is_infinite)
    lower = _limit(profile, -1, log_ratio, profile_level)
    upper = _limit(profile, 1, log_ratio, profile_level)
    statistic = 2 * profile.drop(-log_ratio / profile.step) / design_effect
    return Association(
        estimate=np.copysign(np.inf, log_ratio) if is_infinite else log_ratio,
        sd=np.nan if is_infinite else np.sqrt(variance),
        lower=lower,
        upper=upper,
        statistic=statistic,
        p_value=float(reference.p_value(special.chdtrc(1, statistic))),
    )


def _profile(refit: LocalFit, position: int, is_infinite: bool) -> Profile:
    """Return the profile likelihood of the parameter at this position in the model."""
    n_parameters = len(refit.kept)
    weights = np.zeros(n_parameters)
    weights[position] = 1.0
    if is_infinite:  # the curvature at the bound is no guide
        stride = weights
    else:  # one standard error, but at most 1, with the other parameters following as the quadratic says
        covariances = refit.inverse_information[position]
        stride = covariances / covariances[position] * min(np.sqrt(covariances[position]), 1.0)
    all_free = np.ones(n_parameters, bool)
    return Profile(refit.model_likelihood(), refit.theta[refit.kept], refit.loglik, all_free, weights, stride)


def _limit(profile: Profile, side: int, log_ratio: float, level: float) -> float:
    """Return the limit on one side (±1). It is infinite if the interval reaches the parameter's bound."""
    critical_value = special.chdtri(1, 1 - level)
    strides_to_bound = (RATIO_WALL - side * log_ratio) / profile.step

    def is_inside(strides: float) -> bool:
        return bool(2 * profile.drop(side * strides) < critical_value)

    if not strides_to_bound > 0:
        return side * np.inf
    if is_inside(min(strides_to_bound, NEARBY_STRIDES)) and is_inside(strides_to_bound):
        return side * np.inf
    return profile.search(side, 0, level, LIMIT_TOLERANCE, strides_to_bound)
