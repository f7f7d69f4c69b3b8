"""The truncated normal pivot, and the intervals and p-values that come from inverting it.

Let X ~ N(μ, 1) be known to lie in a truncation set S, a union of intervals, and let x be its observed value. Then

    P(X > x | X ∈ S)

is uniform at the true μ, so it is a pivot, and it rises with μ. An equal-tailed interval holds the μ at which it is
between α/2 and 1 − α/2.

Everything here is in standard errors from the observation, so x = 0. Truncation sets are `(case, interval, 2)`, padded
with the empty interval (0, 0). Masses are kept as logarithms, relative to the density at the observation, so that
nothing cancels even when the mean is 10¹² standard errors away.

A hybrid interval (McCloskey, arXiv:2011.12873) tests each μ with S cut further, to within a cap of μ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.roots import find_increasing_root

# Stands for an infinite end of a truncation set. Its square is still a number.
INFINITE_END = 1e100
# Stands for the logarithm of no mass, so that the difference of two is not NaN.
LOG_OF_ZERO = -1e200
# A confidence limit that is more standard errors away than this is reported as infinite.
FARTHEST_MEAN = 1e15
# The search for a hybrid p-value stops here, near the smallest positive float.
LEAST_P_VALUE = 1e-300
# The part of α that a hybrid interval spends on its cap: a tenth, at 95%.
CAP_ALPHA = 0.005


class _Sides(NamedTuple):
    """The parts of truncation sets above and below the observation. Both ends are `(side, case, interval)`."""

    low: Floats
    high: Floats


def _split_at_observation(truncation_set: Floats) -> _Sides:
    ends = np.moveaxis(truncation_set, -1, 0)
    low, high = np.stack([ends.clip(0, INFINITE_END), ends.clip(-INFINITE_END, 0)], 1)
    return _Sides(low, high)


def _log_mass(low: Floats, high: Floats, mean: Floats) -> Floats:
    """Return log ∫ exp(−x²/2 + x · mean) dx from `low` to `high`, less a constant. It is −∞ for an empty interval."""
    # By symmetry, reflect each interval so that its centre is above the mean.
    reflect = low + high < 2 * mean
    start = np.where(reflect, -high, low)
    stop = np.where(reflect, -low, high)
    mean = np.where(reflect, -mean, mean)
    near = (start - mean) / np.sqrt(2)
    far = (stop - mean) / np.sqrt(2)
    with np.errstate(all="ignore"):
        # In a tail, the scaled complementary error function (Mills' ratio, up to a constant) does not underflow.
        mills_ratio = special.erfcx(near)
        log_tail_ratio = np.log(special.erfcx(far) / mills_ratio) - (stop - start) * ((start + stop) / 2 - mean)
        in_tail = start * (mean - start / 2) + np.log(-mills_ratio * np.expm1(np.minimum(log_tail_ratio, 0)))
        across_mean = mean**2 / 2 + np.log(special.erf(far) - special.erf(near))
    return np.where(stop > start, np.where(near >= 0, in_tail, across_mean), -np.inf)


def _pivot_log_odds(sides: _Sides, mean: Floats, cap: Floats | None = None) -> Floats:
    mean = mean[:, None]
    low, high = sides
    if cap is not None:
        least = mean - cap[:, None]
        most = mean + cap[:, None]
        low = low.clip(least, most)
        high = high.clip(least, most)
    above, below = np.logaddexp.reduce(_log_mass(low, high, mean), axis=-1).clip(min=LOG_OF_ZERO)
    return above - below


def pivot_log_odds(truncation_set: Floats, mean: Floats) -> Floats:
    """Return the log odds of the pivot, P(X > x | X ∈ S), at each case's `mean`."""
    return _pivot_log_odds(_split_at_observation(truncation_set), mean)


def two_sided(log_odds: Floats) -> Floats:
    """Return the two-sided p-value, 2 min(p, 1 − p), from the log odds of the pivot p."""
    return 2 * special.expit(-np.abs(log_odds))


def p_value(truncation_set: Floats, mean: Floats) -> Floats:
    """Return the two-sided p-value for each case's `mean`."""
    return two_sided(pivot_log_odds(truncation_set, mean))


def _alpha_of_cap(alpha: Floats | float) -> Floats:
    """Return the part of α that a hybrid interval spends on its cap.

    It stays the same at every level up to 99%. A cap that moved with the level would carry the interval along when the
    observation is at the edge of the truncation set, and a 90% interval could then stick out of the 95% one.
    """
    return np.minimum(CAP_ALPHA, alpha / 2)


def cap_width(alpha: Floats | float, degrees_of_freedom: Floats) -> Floats:
    """Return Scheffé's bound, a χ quantile. It holds for every combination of terms in every model at once."""
    return np.sqrt(special.chdtri(degrees_of_freedom, _alpha_of_cap(alpha)))


def interval(
    truncation_set: Floats, level: float, cap_degrees_of_freedom: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of equal-tailed intervals; of hybrid ones, given `cap_degrees_of_freedom`.

    A hybrid interval that spends β on its cap inverts the pivot at the error rate (α − β) / (1 − β).
    """
    n_cases = len(truncation_set)
    alpha = 1 - level
    # One search finds all of the limits: the lower ones, and then the upper ones.
    sides = _split_at_observation(np.concatenate([truncation_set, truncation_set]))
    cap = None
    farthest = np.full(2 * n_cases, FARTHEST_MEAN)
    if cap_degrees_of_freedom is not None:
        cap = np.tile(cap_width(alpha, cap_degrees_of_freedom), 2)
        farthest = cap * (1 - 1e-12)
        alpha = float((alpha - _alpha_of_cap(alpha)) / (1 - _alpha_of_cap(alpha)))

    # On the arcsinh scale, a root near 1 and a root near 10⁹ take equally few steps.
    goal = np.arcsinh(special.logit(alpha / 2)) * np.repeat([1, -1], n_cases)

    def excess(arcsinh_mean: Floats) -> Floats:
        return np.arcsinh(_pivot_log_odds(sides, np.sinh(arcsinh_mean), cap)) - goal

    bound = np.arcsinh(farthest)
    root = find_increasing_root(excess, -bound, bound)
    limits = np.sinh(root)
    if cap is None:
        limits = np.where(np.abs(root) == bound, np.copysign(np.inf, root), limits)
    return limits[:n_cases], limits[n_cases:]


def capped_p_value(truncation_set: Floats, mean: Floats, cap_degrees_of_freedom: Floats, level: float) -> Floats:
    """Return the α at which a hybrid interval's limit reaches `mean`. The cap can move with α, so it takes a search."""
    sides = _split_at_observation(truncation_set)

    def excess(log_alpha: Floats) -> Floats:
        alpha = np.exp(log_alpha)
        cap = cap_width(alpha, cap_degrees_of_freedom)
        p_within_cap = two_sided(_pivot_log_odds(sides, mean, cap)) * (np.abs(mean) < cap)
        return log_alpha - np.log(_alpha_of_cap(alpha) + (1 - _alpha_of_cap(alpha)) * p_within_cap)

    # Searching on one side of the α in use makes the p-value agree with the interval, whatever the truncation set.
    log_alpha_in_use = np.full(len(mean), np.log(1 - level))
    is_rejected = excess(log_alpha_in_use) > 0
    low = np.where(is_rejected, np.log(LEAST_P_VALUE), log_alpha_in_use)
    high = np.where(is_rejected, log_alpha_in_use, 0.0)
    return np.exp(find_increasing_root(excess, low, high))
