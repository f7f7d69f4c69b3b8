"""Limits for the difference between two groups' prevalences, for many pairs at once."""

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.prevalences.pool_counts import PoolCounts
from gtorch.prevalences.rates import Curves, critical, standardised
from gtorch.roots import find_increasing_root

EDGE = 1e-13  # how near a prevalence comes to 0 or 1


def _hazard(risk: Floats) -> Floats:
    return -np.log1p(-risk.clip(EDGE, 1 - EDGE))


def difference_limits(
    curves: Curves, mle: Floats, pairs: tuple[Integers, Integers], interval: str, level: float
) -> tuple[Floats, Floats]:
    """For the first of each pair less the second. `interval` is "profile", "score" or "skew"."""
    groups = [np.tile(own, 2) for own in pairs]
    sides, side, z = [curves.take(own) for own in groups], np.repeat([-1.0, 1.0], len(pairs[0])), critical(level)
    estimate = mle[groups[0]] - mle[groups[1]]
    top = sum(own.loglik(_hazard(mle[group])) for own, group in zip(sides, groups, strict=True))

    def best_with(gap: Floats) -> list[Floats]:
        """The two hazards that fit best and are `gap` apart in prevalence. They lie between the two estimates'."""

        def falling(second: Floats) -> Floats:
            hazards = _hazard(second + gap), _hazard(second)
            return -np.arcsinh(sum(own.score(h) * np.exp(h) for own, h in zip(sides, hazards, strict=True)))

        ends = np.sort([mle[groups[0]] - gap, mle[groups[1]]], axis=0).clip(np.maximum(0, -gap), np.minimum(1, 1 - gap))
        second = find_increasing_root(falling, ends[0], ends[1], 1e-13)
        return [_hazard(second + gap), _hazard(second)]

    def statistic(gap: Floats) -> Floats:
        """In standard errors, by how much the data put the difference above `gap`."""
        hazards = best_with(gap)
        if interval == "profile":
            drop = top - sum(own.loglik(h) for own, h in zip(sides, hazards, strict=True))
            return -side * np.sqrt(2 * np.maximum(drop, 0))
        moves, variances, thirds = [], [], []
        for own, hazard in zip(sides, hazards, strict=True):
            assert isinstance(own, PoolCounts)
            at = own.moments(hazard)
            step = np.exp(-hazard) / at.information.clip(min=1e-90)  # in prevalence, for one unit of the score
            moves += [at.score * step]
            variances += [at.information.clip(min=1e-90) * step**2]
            thirds += [at.third * step**3]
        return standardised(
            moves[0] - moves[1], variances[0] + variances[1], thirds[0] - thirds[1], z, interval == "skew"
        )

    def excess(far: Floats) -> Floats:
        return np.arcsinh(-side * statistic(side * far) - z)

    # Step outward, so that the root found is the nearest.
    low = side * estimate
    high, step = low.copy(), 0.5 / np.maximum(*(own.people for own in sides))
    while (inside := (excess(high) < 0) & (high < 1)).any():
        low, high, step = np.where(inside, high, low), np.where(inside, np.minimum(high + step, 1), high), 3 * step
    lower, upper = np.split(side * find_increasing_root(excess, low, high), 2)
    return lower, upper
