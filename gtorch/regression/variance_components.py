"""The random intercepts' standard deviations, with profile-likelihood intervals."""

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.optim.profile_likelihood import Profile
from gtorch.optim.solution import Status
from gtorch.selective.refit import LocalFit, Submodel

NONE = 1e-3  # a standard deviation below this is 0
TOLERANCE = 1e-4


def spreads(point: LocalFit, level: float) -> Floats:
    """`(4, grouping)`: each standard deviation, its standard error, and its interval's ends."""
    count = len(point.submodel.likelihood.groupings)
    found = np.full((4, count), np.nan)
    if point.status != Status.OK:
        return found
    likelihood = Submodel(point.submodel.likelihood, np.isin(point.submodel.used, point.kept)).likelihood
    theta, free = point.theta[point.kept], np.ones(len(point.kept), bool)
    for place in range(-count, 0):
        size, column, sign = abs(theta[place]), point.inverse_information[place], np.copysign(1, theta[place])
        along, error = sign * column / column[place], np.sqrt(column[place])
        weights, stride = sign * np.eye(len(theta))[place], min(2.2 * error, 0.5 + size)
        upper = Profile(likelihood, theta, point.loglik, free, weights, along * stride).search(1, 0, level, TOLERANCE)
        # ℓ is even in it, so the lower end is sought between the estimate and 0.
        downward, lower = Profile(likelihood, theta, point.loglik, free, weights, along * min(size, stride)), 0.0
        if size > NONE and downward.drop(-size / downward.step) > special.chdtri(1, 1 - level) / 2:
            lower = downward.search(-1, 0, level, TOLERANCE, size / downward.step)
        found[:, place] = (size, error, lower, upper) if size > NONE else (0, np.nan, 0, upper)
    return found
