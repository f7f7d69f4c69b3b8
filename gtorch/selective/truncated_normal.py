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

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.roots import find_increasing_root, find_root_near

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
# The search for a hybrid limit starts within the first of these shares of the cap, and stays within the second.
STARTING_SHARE_OF_CAP = 0.95
GREATEST_SHARE_OF_CAP = 1 - 1e-12


class _Sides(NamedTuple):
    """The intervals of truncation sets, cut at the observation and laid end to end, without their padding.

    Each case has those above the observation and then those below. `counts` `(case, side)` says how many, and is at
    least 1. The other arrays are `(interval)`, but for `first`, the index at which each side of each case starts.
    """

    low: Floats
    high: Floats
    counts: Integers
    case: Integers
    first: Integers

    @classmethod
    def of(cls, low: Floats, high: Floats, counts: Integers) -> "_Sides":
        case = np.arange(len(counts)).repeat(counts[:, 0] + counts[:, 1])
        return cls(low, high, counts, case, first=counts.cumsum() - counts.ravel())

    def take(self, cases: Integers) -> "_Sides":
        """Return these cases, which are distinct and in order."""
        if len(cases) == len(self.counts):
            return self
        is_taken = np.zeros(len(self.counts), bool)
        is_taken[cases] = True
        kept = is_taken[self.case]
        return _Sides.of(self.low[kept], self.high[kept], self.counts[cases])


def _split_at_observation(truncation_set: Floats) -> _Sides:
    by_side = np.stack([truncation_set.clip(0, INFINITE_END), truncation_set.clip(-INFINITE_END, 0)], 1)
    low = by_side[..., 0]
    high = by_side[..., 1]
    kept = high > low
    kept[..., 0] |= ~kept.any(-1)
    return _Sides.of(low[kept], high[kept], kept.sum(-1))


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
        mills_ratio = special.erfcx(np.abs(near))
        log_tail_ratio = np.log(special.erfcx(far) / mills_ratio) - (stop - start) * ((start + stop) / 2 - mean)
        log_mass = start * (mean - start / 2) + np.log(-mills_ratio * np.expm1(np.minimum(log_tail_ratio, 0)))
        (across_mean,) = (near < 0).nonzero()
        central_mass = special.erf(far[across_mean]) - special.erf(near[across_mean])
        log_mass[across_mean] = mean[across_mean] ** 2 / 2 + np.log(central_mass)
    return np.where(stop > start, log_mass, -np.inf)


def _pivot_log_odds(sides: _Sides, mean: Floats, cap: Floats | None = None) -> Floats:
    mean = mean[sides.case]
    low = sides.low
    high = sides.high
    if cap is not None:
        cap = cap[sides.case]
        low = np.maximum(low, mean - cap)
        high = np.minimum(high, mean + cap)
    by_side = np.maximum(np.logaddexp.reduceat(_log_mass(low, high, mean), sides.first), LOG_OF_ZERO)
    return by_side[::2] - by_side[1::2]


def pivot_log_odds(truncation_set: Floats, mean: Floats) -> Floats:
    """Return the log odds of the pivot, P(X > x | X ∈ S), at each case's `mean`. Either can be one for all."""
    if len(truncation_set) != len(mean):
        (n_cases,) = np.broadcast_shapes(len(truncation_set), len(mean))
        truncation_set = np.broadcast_to(truncation_set, (n_cases, *truncation_set.shape[1:]))
        mean = np.broadcast_to(mean, n_cases)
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
    # One search finds all of the limits. An upper one is minus the lower one of the set's mirror image.
    sides = _split_at_observation(np.concatenate([truncation_set, -truncation_set[..., ::-1]]))
    if cap_degrees_of_freedom is None:
        limits = _lower_limits(sides, alpha / 2)
    else:
        distinct, of_case = np.unique(cap_degrees_of_freedom, return_inverse=True)
        cap = np.tile(cap_width(alpha, distinct)[of_case], 2)
        alpha = float((alpha - _alpha_of_cap(alpha)) / (1 - _alpha_of_cap(alpha)))
        limits = _capped_lower_limits(sides, alpha / 2, cap)
    return limits[:n_cases], -limits[n_cases:]


def _lower_limits(sides: _Sides, tail: float) -> Floats:
    """Return the means at which the pivot is `tail`.

    On the arcsinh scale, a root near 1 and a root near 10⁹ take equally few steps.
    """
    goal = np.arcsinh(special.logit(tail))

    def excess_of(cases: Integers) -> Callable[[Floats], Floats]:
        of_cases = sides.take(cases)
        return lambda arcsinh_mean: np.arcsinh(_pivot_log_odds(of_cases, np.sinh(arcsinh_mean))) - goal

    guess = np.arcsinh(_guess_at_lower_limits(sides, tail))
    bound = np.full(len(guess), np.arcsinh(FARTHEST_MEAN))
    root = find_root_near(excess_of, guess, np.ones(len(guess)), bound)
    return np.where(np.abs(root) == bound, np.copysign(np.inf, root), np.sinh(root))


def _capped_lower_limits(sides: _Sides, tail: float, cap: Floats) -> Floats:
    """Return the means at which the pivot, on the set within `cap` of the mean, is `tail`.

    The log odds run off to infinity at ±cap. They do so linearly in the position, artanh(mean / cap).
    """
    goal = special.logit(tail)

    def excess_of(cases: Integers) -> Callable[[Floats], Floats]:
        of_cases = sides.take(cases)
        caps = cap[cases]
        return lambda position: np.arcsinh(_pivot_log_odds(of_cases, caps * np.tanh(position), caps) - goal)

    share_of_cap = (_guess_at_lower_limits(sides, tail) / cap).clip(-STARTING_SHARE_OF_CAP, STARTING_SHARE_OF_CAP)
    slope = 2 + 2 * cap * (1 - share_of_cap**2)
    bound = np.full(len(cap), np.arctanh(GREATEST_SHARE_OF_CAP))
    return cap * np.tanh(find_root_near(excess_of, np.arctanh(share_of_cap), slope, bound))


def _guess_at_lower_limits(sides: _Sides, tail: float) -> Floats:
    """Return Wald's limit, moved as it would be if a side of the set were one short interval.

    Far from the mean the density is exponential. So a length d below the observation takes the limit to log(tail) / d,
    and a length d above it to −log(1 − tail) / d.
    """
    lengths = np.fmax(np.add.reduceat(sides.high - sides.low, sides.first), 1 / INFINITE_END)
    return -np.log1p(-tail) / lengths[::2] - np.hypot(special.ndtri(tail), np.log(tail) / lengths[1::2])


def capped_p_value(truncation_set: Floats, mean: Floats, cap_degrees_of_freedom: Floats, level: float) -> Floats:
    """Return the α at which a hybrid interval's limit reaches `mean`. The cap can move with α, so it takes a search."""
    sides = _split_at_observation(truncation_set)
    alpha_in_use = np.full(len(mean), 1 - level)
    p_values = _p_value_at_cap(sides, mean, cap_degrees_of_freedom, alpha_in_use)
    is_rejected = p_values < alpha_in_use
    # Where the cap is the same at every α that the search could try, that is already the answer.
    searched = np.flatnonzero(is_rejected | (_alpha_of_cap(alpha_in_use) < CAP_ALPHA))
    if not len(searched):
        return p_values
    sides = sides.take(searched)
    mean = mean[searched]
    cap_degrees_of_freedom = cap_degrees_of_freedom[searched]

    def excess(log_alpha: Floats) -> Floats:
        return log_alpha - np.log(_p_value_at_cap(sides, mean, cap_degrees_of_freedom, np.exp(log_alpha)))

    # Searching on one side of the α in use makes the p-value agree with the interval, whatever the truncation set.
    low = np.log(np.where(is_rejected, LEAST_P_VALUE, alpha_in_use)[searched])
    high = np.log(np.where(is_rejected, alpha_in_use, 1.0)[searched])
    p_values[searched] = np.exp(find_increasing_root(excess, low, high))
    return p_values


def _p_value_at_cap(sides: _Sides, mean: Floats, cap_degrees_of_freedom: Floats, alpha: Floats) -> Floats:
    """Return the hybrid p-value, if the cap were held where it is for this α."""
    cap = cap_width(alpha, cap_degrees_of_freedom)
    p_within_cap = two_sided(_pivot_log_odds(sides, mean, cap)) * (np.abs(mean) < cap)
    return _alpha_of_cap(alpha) + (1 - _alpha_of_cap(alpha)) * p_within_cap
