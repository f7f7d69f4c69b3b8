"""Intervals and p-values from a normal observation that is known to lie in a union of intervals.

Everything is in standard errors from the observation: it sits at 0, a region is `(case, piece, 2)`, and `mean`
is a candidate for the true value. Unused pieces are (0, 0). Masses are kept as logarithms relative to the
density at the observation, so that nothing cancels even when the mean is 10^12 standard errors away.
"""

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.roots import find_increasing_root

FAR = 1e100  # stands for an infinite end
FARTHEST_MEAN = 1e15
LEAST_P = 1e-300


def _log_mass(low: Floats, high: Floats, mean: Floats) -> Floats:
    """log ∫ exp(−x²/2 + x·mean) dx from low to high, less a constant; −∞ where empty."""
    flip = low + high < 2 * mean
    low, high, mean = np.where(flip, -high, low), np.where(flip, -low, high), np.where(flip, -mean, mean)
    near, far = (low - mean) / np.sqrt(2), (high - mean) / np.sqrt(2)
    with np.errstate(all="ignore"):
        mills = special.erfcx(near)
        drop = np.log(special.erfcx(far) / mills) - (high - low) * ((low + high) / 2 - mean)
        in_tail = low * (mean - low / 2) + np.log(-mills * np.expm1(np.minimum(drop, 0)))
        across = mean**2 / 2 + np.log(special.erf(far) - special.erf(near))
    return np.where(high > low, np.where(near >= 0, in_tail, across), -np.inf)


def _sides(region: Floats) -> Floats:
    """`(end, side, case, piece)`: the region's parts above the observation and below it."""
    ends = np.moveaxis(region, -1, 0)
    return np.stack([ends.clip(0, FAR), ends.clip(-FAR, 0)], 1)


def _log_odds(sides: Floats, mean: Floats, cap: Floats | None = None) -> Floats:
    """The log odds that a draw lies above the observation. They rise with the mean."""
    mean = mean[:, None]
    low, high = sides if cap is None else sides.clip(mean - cap[:, None], mean + cap[:, None])
    above, below = np.logaddexp.reduce(_log_mass(low, high, mean), axis=-1).clip(min=-1e200)
    return above - below


def _spent(alpha: Floats | float) -> Floats:
    """The part of α that the hybrid spends on its cap: a tenth, at 95%.

    It stays the same at every level up to 99%. A cap that moved with the level would carry the interval along
    when the observation is at the region's edge, and a 90% interval could then stick out of the 95% one.
    """
    return np.minimum(0.005, alpha / 2)


def cap_width(alpha: Floats | float, freedom: Floats) -> Floats:
    """Scheffé's bound, which holds for every combination of terms in every model at once."""
    return np.sqrt(special.chdtri(freedom, _spent(alpha)))


def interval(region: Floats, level: float, freedom: Floats | None = None) -> tuple[Floats, Floats]:
    """Equal-tailed ends. With `freedom`, the hybrid's: each mean is tested within `cap_width` of itself."""
    alpha, sides, n = 1 - level, _sides(np.concatenate([region, region])), len(region)
    cap = None if freedom is None else np.tile(cap_width(alpha, freedom), 2)
    if cap is not None:
        alpha = float((alpha - _spent(alpha)) / (1 - _spent(alpha)))
    wanted = np.arcsinh(special.logit(alpha / 2)) * np.repeat([1, -1], n)

    # On the arcsinh scale a root near 1 and a root near 10^9 take equally few steps.
    def excess(place: Floats) -> Floats:
        odds = _log_odds(sides, np.sinh(place), cap)
        return np.arcsinh(odds) - wanted

    bound = np.arcsinh(np.full(2 * n, FARTHEST_MEAN) if cap is None else cap * (1 - 1e-12))
    place = find_increasing_root(excess, -bound, bound)
    ends = np.where((np.abs(place) == bound) & (cap is None), np.copysign(np.inf, place), np.sinh(place))
    return ends[:n], ends[n:]


def log_odds(region: Floats, mean: Floats) -> Floats:
    """That a draw with this mean lies above the observation."""
    return _log_odds(_sides(region), mean)


def p_value(region: Floats, mean: Floats) -> Floats:
    """Two-sided, for this mean."""
    return 2 * special.expit(-np.abs(log_odds(region, mean)))


def capped_p_value(region: Floats, mean: Floats, freedom: Floats, level: float) -> Floats:
    """The α at which the hybrid interval's end reaches this mean. The cap can move with α, so it takes a search."""
    sides = _sides(region)

    def excess(log_alpha: Floats) -> Floats:
        alpha = np.exp(log_alpha)
        cap = cap_width(alpha, freedom)
        inside = 2 * special.expit(-np.abs(_log_odds(sides, mean, cap))) * (np.abs(mean) < cap)
        return log_alpha - np.log(_spent(alpha) + (1 - _spent(alpha)) * inside)

    # Searching on one side of the α in use makes the p-value and the interval agree whatever the region.
    asked = np.full(len(mean), np.log(1 - level))
    rejected = excess(asked) > 0
    return np.exp(
        find_increasing_root(excess, np.where(rejected, np.log(LEAST_P), asked), np.where(rejected, asked, 0.0))
    )
