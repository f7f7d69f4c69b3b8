"""Two infections' log odds ratio, from one unpenalised fit: its profile-likelihood interval, and the test of 0."""

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.test_model import RATIO_WALL
from gtorch.optim.profile_likelihood import Profile
from gtorch.selective.reference_distribution import joint_reference_distribution
from gtorch.selective.refit import LocalFit, Submodel

NUMBERS = ("estimate", "sd", "lower", "upper", "statistic", "p_value")


def place_of(likelihood: Likelihood) -> int:
    return likelihood.layout.association.start


def association(likelihood: Likelihood, point: LocalFit, level: float) -> Floats:
    """`NUMBERS`. With clusters, the likelihood ratio is divided by the design effect."""
    tested = np.arange(len(point.theta)) == place_of(likelihood)
    own, law = tested[point.kept], joint_reference_distribution(likelihood, point.estimator, tested)
    variance, model = (float(matrix[own][0, own][0]) for matrix in (point.covariance, point.inverse_information))
    value, frame = float(point.theta[tested][0]), Submodel(likelihood, np.isin(np.arange(len(tested)), point.kept))
    walled = abs(value) > RATIO_WALL - 1
    effect = variance / model if not point.estimator.assumes_independent_blocks and not walled else 1.0
    stride = own * 1.0 if walled else point.inverse_information[own][0] / model * min(np.sqrt(model), 1.0)
    profile = Profile(frame.likelihood, point.theta[point.kept], point.loglik, np.ones_like(own), own * 1.0, stride)
    inner = special.chdtr(1, effect * special.chdtri(1, 1 - law.normal_level(level)))
    ends = []
    for side in (-1, 1):
        most = (RATIO_WALL - side * value) / profile.step
        reached = most > 0 and not 2 * profile.drop(side * min(most, 4)) < special.chdtri(1, 1 - inner)
        reached = reached or (most > 4 and not 2 * profile.drop(side * most) < special.chdtri(1, 1 - inner))
        ends.append(profile.search(side, 0, inner, 1e-6, most) if reached else side * np.inf)
    statistic = 2 * profile.drop(-value / profile.step) / effect
    estimate, sd = (np.sign(value) * np.inf, np.nan) if walled else (value, np.sqrt(variance))
    return np.array([estimate, sd, *ends, statistic, law.p_value(special.chdtrc(1, statistic))])
