"""Profile-likelihood limits for one contrast of the parameters."""

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import DIVERGING_STEP, Status
from gtorch.roots import find_increasing_root

# `limit` looks this many strides along the straight line, which is cheap, before it profiles.
STRAIGHT_STRIDES = 64
# The search for a limit doubles its reach this many times, after which the limit is infinite.
MAX_DOUBLINGS = 6


class Profile:
    """The profile log-likelihood of ψ = `weights @ θ`: ℓ maximised over the other parameters with ψ held fixed.

    A limit at level 1 − α is where it has dropped from the maximum by half the χ²₁ quantile. Positions along the
    profile are counted in strides from the estimate.

    Parameters
    ----------
    theta, max_loglik
        The maximum over the `free` parameters, and ℓ there.
    stride
        A move in θ that changes ψ and costs little else. It gives each fit its start.

    Attributes
    ----------
    value, step
        ψ at the maximum, and its change in one stride.
    """

    def __init__(
        self, likelihood: Likelihood, theta: Floats, max_loglik: float, free: Flags, weights: Floats, stride: Floats
    ) -> None:
        self.max_loglik = max_loglik
        self.value = float(weights @ theta)
        self.step = float(weights @ stride)

        # Make ψ, up to a factor, one of the parameters, so that it can simply be held.
        pivot = int(np.abs(weights).argmax())
        relative_weights = weights / weights[pivot]
        if np.count_nonzero(weights) > 1:
            likelihood = likelihood.with_contrast(pivot, to_tensor(relative_weights, likelihood.device))
        self.likelihood = likelihood
        self.theta = theta.copy()
        self.theta[pivot] = relative_weights @ theta
        self.stride = stride.copy()
        self.stride[pivot] = relative_weights @ stride
        self.free = free.copy()
        self.free[pivot] = False

        self._fits = {0.0: self.theta}
        self._drops: dict[float, float] = {}

    def drop(self, strides: float) -> float:
        """Return how far the profile is below its maximum so many strides away, or NaN if that fit fails."""
        if strides not in self._drops:
            self._drops[strides] = self._fit_drop(strides)
        return self._drops[strides]

    def _fit_drop(self, strides: float) -> float:
        device = self.likelihood.device
        nearest = min(self._fits, key=lambda fitted: abs(fitted - strides))
        start = to_tensor(self._fits[nearest] + (strides - nearest) * self.stride, device)[None]
        penalty = no_penalty(to_tensor(self.free, device)[None])
        solution = proximal_newton(self.likelihood, penalty, start, rough_step=DIVERGING_STEP)
        if solution.status[0] == Status.NOT_CONVERGED:
            return np.nan
        self._fits[strides] = to_array(solution.theta[0])

        # The fit was rough, so add what its next Newton step would gain.
        score = to_array(solution.score[0])[self.free]
        information = to_array(solution.information[0])[np.ix_(self.free, self.free)]
        remaining_gain = score @ np.linalg.lstsq(information, score, rcond=1e-9)[0] / 2
        return max(0.0, self.max_loglik - float(solution.loglik[0]) - abs(float(remaining_gain)))

    def limit(self, level: float) -> float:
        """Return the limit that lies the way of the strides, when the estimate is infinite the other way.

        The profile is at least ℓ on the straight line, so wherever that is high enough is inside the interval.
        """
        line = to_tensor(self.theta + np.arange(STRAIGHT_STRIDES)[:, None] * self.stride, self.likelihood.device)
        is_inside = to_array(self.likelihood.loglik_of_all_blocks(line)) > self.max_loglik - _allowed_drop(level)
        first_outside = int(np.argmin(np.append(is_inside, False)))
        return self.search(1, max(0, first_outside - 1), level)

    def search(
        self, side: float, at_least: float, level: float, tolerance: float = 1e-8, at_most: float = np.inf
    ) -> float:
        """Return the limit on one `side` (±1), which is known to be between `at_least` and `at_most` strides away."""

        def excess(strides: Floats) -> Floats:
            # The root of the drop is nearly linear, which suits the root finder.
            return np.sqrt([self.drop(side * float(strides[0]))]) - np.sqrt(_allowed_drop(level))

        inside = np.array([float(at_least)])
        for doubling in range(MAX_DOUBLINGS):
            farther = np.minimum(inside + 2**doubling, at_most)
            if not excess(farther)[0] < 0:
                return self.value + self.step * side * find_increasing_root(excess, inside, farther, tolerance)[0]
            inside = farther
        return np.copysign(np.inf, self.step * side)

    def p_value(self) -> float:
        """Return that of the likelihood-ratio test of ψ = 0."""
        return float(special.chdtrc(1, 2 * self.drop(-self.value / self.step)))


def _allowed_drop(level: float) -> float:
    return special.chdtri(1, 1 - level) / 2
