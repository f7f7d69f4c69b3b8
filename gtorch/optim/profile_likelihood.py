"""Profile-likelihood limits for one combination of coefficients: where the best fit that has it drops too far."""

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import DIVERGING_STEP, Status
from gtorch.roots import find_increasing_root

STRIDES = 64  # along the line, in search of the first that leaves the interval
DOUBLINGS = 6  # of the stride past that, after which the limit is infinite


class Profile:
    """Of `weights @ θ`, from the maximum `theta` over the `free` parameters, where ℓ is `top`.

    `stride` is a move in θ that changes the combination, and costs little else. It leads to each search's start.
    """

    def __init__(
        self, likelihood: Likelihood, theta: Floats, top: float, free: Flags, weights: Floats, stride: Floats
    ) -> None:
        self.pivot, self.top = int(np.abs(weights).argmax()), top
        self.value, self.step, ratios = float(weights @ theta), float(weights @ stride), weights / weights[self.pivot]
        single = np.count_nonzero(weights) == 1
        self.likelihood = (
            likelihood if single else likelihood.with_contrast(self.pivot, to_tensor(ratios, likelihood.device))
        )
        self.theta, self.stride, self.free = theta.copy(), stride.copy(), free.copy()
        self.theta[self.pivot], self.stride[self.pivot], self.free[self.pivot] = ratios @ theta, ratios @ stride, False
        self.solved, self.drops = {0.0: self.theta}, dict[float, float]()

    def drop(self, strides: float) -> float:
        """How far ℓ falls, at its best, so many strides away. NaN if that fit fails."""
        if strides not in self.drops:
            self.drops[strides] = self._drop(strides)
        return self.drops[strides]

    def _drop(self, strides: float) -> float:
        near, device = min(self.solved, key=lambda own: abs(own - strides)), self.likelihood.device
        start = to_tensor(self.solved[near] + (strides - near) * self.stride, device)[None]
        found = proximal_newton(
            self.likelihood, no_penalty(to_tensor(self.free, device)[None]), start, rough_step=DIVERGING_STEP
        )
        if found.status[0] == Status.NOT_CONVERGED:
            return np.nan
        self.solved[strides] = to_array(found.theta[0])
        # The fit was rough: add what its next step would gain.
        free = np.flatnonzero(self.free)
        score, information = to_array(found.score[0])[free], to_array(found.information[0])[np.ix_(free, free)]
        gain = score @ np.linalg.lstsq(information, score, rcond=1e-9)[0] / 2
        return max(0.0, self.top - float(found.loglik[0]) - abs(float(gain)))

    def limit(self, level: float) -> float:
        """The end that lies the way of the strides. Every point of the line that is high enough lies inside it."""
        line = to_tensor(self.theta + np.arange(STRIDES)[:, None] * self.stride, self.likelihood.device)
        inside = to_array(self.likelihood.block_loglik(line)) > self.top - special.chdtri(1, 1 - level) / 2
        return self.search(1, max(0, int(np.argmin(np.append(inside, False))) - 1), level)

    def search(self, side: float, inner: float, level: float, tolerance: float = 1e-8, most: float = np.inf) -> float:
        """The end on one `side` (±1), which is known to be over `inner` strides away, and at `most` so many."""
        allowance = special.chdtri(1, 1 - level) / 2

        def excess(strides: Floats) -> Floats:
            return np.sqrt([self.drop(side * float(strides[0]))]) - np.sqrt(allowance)

        low = np.array([float(inner)])
        for doubling in range(DOUBLINGS):
            if not excess(high := np.minimum(low + 2**doubling, most))[0] < 0:
                return self.value + self.step * side * find_increasing_root(excess, low, high, tolerance)[0]
            low = high
        return np.copysign(np.inf, self.step * side)

    def p_value(self) -> float:
        """Of the likelihood-ratio test that the combination is zero."""
        return float(special.chdtrc(1, 2 * self.drop(-self.value / self.step)))
