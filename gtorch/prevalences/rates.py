"""Estimates and limits of a prevalence, for many groups at once, each from its own likelihood.

With imperfect tests or skewness the equations can have several roots. So each is first scanned on a grid of the log
hazard, from where even one positive is out of the question to where everyone is positive.
"""

from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist
from typing import Protocol

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.prevalences.pool_counts import Moments, PoolCounts
from gtorch.roots import find_increasing_root

NODES = 40
TOP_HAZARD = 30.0


class Curves(Protocol):
    """Each group's log-likelihood and its slope, at a hazard −log(1 − prevalence) for each."""

    @property
    def people(self) -> Floats: ...

    def loglik(self, hazard: Floats) -> Floats: ...

    def score(self, hazard: Floats) -> Floats: ...

    def take(self, groups: Integers) -> "Curves": ...


def critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def standardised(score: Floats, variance: Floats, third: Floats, z: float, skew: bool) -> Floats:
    """The score in standard errors, less Cornish and Fisher's term for its skewness if `skew`."""
    return (score - skew * third / variance * (z**2 - 1) / 6) / np.sqrt(variance)


class Rates:
    def __init__(self, curves: Curves) -> None:
        self.curves, self.groups = curves, np.arange(len(curves.people))
        scale = -np.log(curves.people)
        self.grid = np.vstack([scale + np.log(1e-12), np.linspace(scale + np.log(1e-3), np.log(TOP_HAZARD), NODES)])

    def _risk(self, place: Floats) -> Floats:
        return np.select([place <= self.grid[0], place >= self.grid[-1]], [0.0, 1.0], -np.expm1(-np.exp(place)))

    def _node(self, index: Integers) -> Floats:
        return self.grid[index.clip(0, NODES), self.groups]

    @cached_property
    def _heights(self) -> Floats:
        return np.array([self.curves.loglik(np.exp(node)) for node in self.grid])

    @cached_property
    def _best(self) -> tuple[Floats, Floats]:
        """Where each likelihood is highest, and how high."""
        near = self._heights.argmax(0)
        place = find_increasing_root(
            lambda place: -np.arcsinh(self.curves.score(np.exp(place))), self._node(near - 1), self._node(near + 1)
        )
        top = np.maximum(self.curves.loglik(np.exp(place)), self._heights.max(0))
        return np.where(self._heights[-1] >= top - 1e-9, self.grid[-1], place), top

    def mle(self) -> Floats:
        """NaN where the likelihood is flat."""
        return np.where(np.ptp(self._heights, axis=0) < 1e-6, np.nan, self._risk(self._best[0]))

    def _crossing(self, floor: Floats, side: int) -> Floats:
        """The outermost point, on one side of the best, at which ℓ is down to `floor`."""
        best, inside = self._best[0], self._heights >= floor
        edge = inside.argmax(0) if side < 0 else NODES - inside[::-1].argmax(0)
        inner = side * np.maximum(np.where(inside.any(0), side * self._node(edge), -np.inf), side * best)
        outer = self._node((self.grid < inner).sum(0) - 1 if side < 0 else (self.grid <= inner).sum(0))
        far = find_increasing_root(
            lambda far: floor - self.curves.loglik(np.exp(side * far)), side * inner, side * outer
        )
        return self._risk(side * far)

    def profile(
        self, level: float, no_positives: Flags, discrete: bool, widening: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """With no positive result, the upper limit is at least where that has the chance α/2.

        If the results are not `discrete`, ℓ is no probability, and the chance is taken relative to the best.
        """
        top = self._best[1]
        floor = top - (critical(level) * widening) ** 2 / 2
        exact = np.log((1 - level) / 2) + (0 if discrete else top)
        return self._crossing(floor, -1), self._crossing(np.where(no_positives, np.minimum(floor, exact), floor), 1)

    def exact_lower(self, level: float) -> Floats:
        """For a group with no negative result: where that has the chance α/2."""
        return self._crossing(np.minimum(self._best[1], np.log((1 - level) / 2)), -1)

    @cached_property
    def _moments(self) -> list[Moments]:
        assert isinstance(self.curves, PoolCounts)
        return [self.curves.moments(np.exp(node)) for node in self.grid]

    def _first_fall(self, function: Callable[[Moments], Floats]) -> Floats:
        """Where it first goes from above zero to below. 0 if it is never above, and 1 if it never comes down."""
        curves, above = self.curves, np.array([function(own) > 0 for own in self._moments])
        assert isinstance(curves, PoolCounts)
        falls = above[:-1] & ~above[1:]
        low, high = (self._node(falls.argmax(0) + step * falls.any(0)) for step in (0, 1))
        root = find_increasing_root(lambda place: -np.arcsinh(function(curves.moments(np.exp(place)))), low, high)
        return np.where(falls.any(0), self._risk(root), above.any(0))

    def firth(self) -> Floats:
        return self._first_fall(lambda at: at.score - at.bias)

    def score_limits(self, level: float, skew: bool, widening: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """NaN where no prevalence passes the test, as when far fewer pools are positive than 1 − Sp would give."""
        z = critical(level)

        def statistic(at: Moments) -> Floats:
            return standardised(at.score, at.information, at.third, z, skew) / widening

        upper = self._first_fall(lambda at: statistic(at) + z)
        lower = np.where(statistic(self._moments[0]) > z, self._first_fall(lambda at: statistic(at) - z), 0.0)
        return np.where(lower < upper, lower, np.nan), np.where(lower < upper, upper, np.nan)
