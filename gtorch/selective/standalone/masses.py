"""The normal distribution's mass on a union of intervals, with no underflow and no cancellation.

Within an interval the density is greatest at the point c that is nearest to the mean. If c is d standard deviations
from the mean, the mass of a stretch of w standard deviations that starts at c and leads away from the mean is

    φ(d) ∫ exp(−d t − t²/2) dt,   for t from 0 to w.

The integral neither underflows nor overflows, and φ(d) is kept as a logarithm, relative to the density at the mode.
"""

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats

# Where the log density falls by less than this along a stretch, the difference of two tails would cancel.
LEAST_FALL_FOR_TAILS = 0.5
# Gauss–Legendre quadrature serves there instead. Ten nodes integrate so flat a function to rounding error.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def log_density_ratio(x: Floats, mode: Floats, mean: Floats, sd: Floats) -> Floats:
    """Return log φ((x − mean) / sd) − log φ((mode − mean) / sd), with the difference of squares factored."""
    with np.errstate(over="ignore"):
        return -((x - mode) / sd) * (((x - mean) + (mode - mean)) / sd) / 2


def log_relative_mass(low: Floats, high: Floats, mode: Floats, mean: Floats, sd: Floats) -> Floats:
    """Return the log of the mass on disjoint intervals, divided by φ((mode − mean) / sd).

    `low` and `high` are `(..., interval)`, and the rest are `(...)`. An interval with `high` ≤ `low` is empty.
    """
    mode = mode[..., None]
    mean = mean[..., None]
    sd = sd[..., None]
    with np.errstate(all="ignore"):
        nearest = np.clip(mean, low, high)
        distance = np.abs(nearest - mean) / sd
        integral = _stretch_integral(distance, (high - nearest) / sd) + _stretch_integral(
            distance, (nearest - low) / sd
        )
        log_masses = log_density_ratio(nearest, mode, mean, sd) + np.log(integral)
    has_mass = (high > low) & (integral > 0)
    return np.asarray(np.logaddexp.reduce(np.where(has_mass, log_masses, -np.inf), axis=-1))


def _stretch_integral(distance: Floats, width: Floats) -> Floats:
    """Return ∫ exp(−distance · t − t²/2) dt, for t from 0 to `width`."""
    fall = width * (distance + width / 2)
    near_tail = special.erfcx(distance / np.sqrt(2))
    far_tail = special.erfcx((distance + width) / np.sqrt(2)) * np.exp(-fall)
    by_tails = np.sqrt(np.pi / 2) * (near_tail - far_tail)

    t = width[..., None] * (NODES + 1) / 2
    by_quadrature = width / 2 * (np.exp(-t * (distance[..., None] + t / 2)) @ WEIGHTS)
    return np.where(fall < LEAST_FALL_FOR_TAILS, by_quadrature, by_tails)
