"""Many roots at once: by Chandrupatla's method from brackets, or by the secant method from good guesses.

A step of Chandrupatla's uses inverse quadratic interpolation where the last three points make that safe, and otherwise
bisects. SciPy's `elementwise.find_root` does the same, but its bookkeeping costs several times what gtorch's functions
do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers

# A root is settled once its bracket is narrower than twice this, relative to 1 + |root|. Smaller costs more steps.
TOLERANCE = 1e-11
# Far more steps than bisection alone needs to reach the tolerance. A root that is still unsettled is NaN.
MAX_STEPS = 200
# The fraction of the bracket at which bisection cuts it.
MIDPOINT = 0.5
# The secant method stops when its step and the function are both below this. That last step leaves far less error.
LAST_SECANT_STEP = 1e-8
# After this many steps of the secant method, every other one bisects, so that the bracket is sure to close.
FREE_SECANT_STEPS = 12


class _Points(NamedTuple):
    """One point for each root: its argument `x`, and the function's value `f` there."""

    x: Floats
    f: Floats


def find_increasing_root(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, tolerance: float = TOLERANCE
) -> Floats:
    """Return where an increasing function crosses zero, in each of the brackets from `low` to `high`.

    `function` works elementwise on an array of shape `(root,)`. If the crossing lies outside a bracket, the end on
    that side is returned. The root is NaN if the function is NaN at either end.
    """
    f_low = function(low)
    f_high = function(high)
    root = np.where(f_low >= 0, low, high)
    settled = (f_low >= 0) | (f_high <= 0)

    # The root always lies between the `newest` point and the `opposite` one, where the function has the other sign.
    newest = _Points(low, f_low)
    opposite = _Points(high, f_high)
    fraction = np.full(len(low), MIDPOINT)
    for _ in range(MAX_STEPS):
        if settled.all():
            return np.where(np.isnan(f_low + f_high), np.nan, root)
        trial_x = newest.x + fraction * (opposite.x - newest.x)
        trial_f = function(trial_x)
        same_sign = (trial_f > 0) == (newest.f > 0)
        dropped = _choose(same_sign, newest, opposite)
        opposite = _choose(same_sign, opposite, newest)
        newest = _Points(trial_x, trial_f)

        better_end = np.where(np.abs(newest.f) < np.abs(opposite.f), newest.x, opposite.x)
        root = np.where(settled, root, better_end)
        with np.errstate(all="ignore"):  # a settled bracket may have no width
            min_fraction = tolerance * (1 + np.abs(newest.x)) / np.abs(opposite.x - newest.x)
            settled = settled | (min_fraction > MIDPOINT) | (newest.f == 0)
            interpolate = _interpolation_is_safe(newest, opposite, dropped) & ~settled
            interpolated = _interpolated_fraction(newest, opposite, dropped)
        fraction = np.where(interpolate, interpolated.clip(min_fraction, 1 - min_fraction), MIDPOINT)
    return np.where(settled, root, np.nan)


def find_root_near(
    function_of: Callable[[Integers], Callable[[Floats], Floats]], guess: Floats, slope: Floats, bound: Floats
) -> Floats:
    """Return what `find_increasing_root` does between ±`bound`, in fewer steps, from guesses at each root and slope.

    `function_of(indices)` gives the function for just those roots, so that settled ones cost nothing more. Its values
    should be of order 1, and its slope not 0 at the root, or else the root is right only to about 1e-6. A secant step
    that would leave the bracket known so far is replaced by bisection.
    """
    roots = np.full(len(guess), np.nan)
    unsettled = np.arange(len(guess))
    function = function_of(unsettled)
    below = np.full(len(guess), -np.inf)
    above = np.full(len(guess), np.inf)
    x = guess.clip(-bound, bound)
    f = function(x)
    for n_steps in range(MAX_STEPS):
        below = np.where(f < 0, x, below)
        above = np.where(f > 0, x, above)
        with np.errstate(all="ignore"):
            step = f / slope
            secant = x - step
            has_converged = np.maximum(np.abs(step), np.abs(f)) < LAST_SECANT_STEP
            may_use_secant = n_steps < FREE_SECANT_STEPS or n_steps % 2 == 1
            uses_secant = has_converged | ((below < secant) & (secant < above) & may_use_secant)
            # Until there is a bracket, its middle is infinite, and so the bound on that side is tried.
            trial = np.minimum(np.maximum(np.where(uses_secant, secant, (below + above) / 2), -bound), bound)
            trial = np.where(f == 0, x, trial)
        is_stuck = (trial == x) | (above - below < TOLERANCE * (1 + np.abs(x)))
        is_settled = has_converged | is_stuck | np.isnan(f)
        if is_settled.any() or not len(x):
            roots[unsettled[is_settled]] = np.where(np.isnan(f), np.nan, trial)[is_settled]
            kept = np.flatnonzero(~is_settled)
            if not len(kept):
                break
            unsettled = unsettled[kept]
            x, f, trial, below, above, bound = (values[kept] for values in (x, f, trial, below, above, bound))
            function = function_of(unsettled)
        trial_f = function(trial)
        slope = (trial_f - f) / (trial - x)
        x = trial
        f = trial_f
    return roots


def _choose(condition: Flags, if_true: _Points, if_false: _Points) -> _Points:
    return _Points(np.where(condition, if_true.x, if_false.x), np.where(condition, if_true.f, if_false.f))


def _interpolation_is_safe(newest: _Points, opposite: _Points, dropped: _Points) -> Flags:
    """Chandrupatla's test that the inverse quadratic through the three points is monotone: 1 − √(1 − ξ) < Φ < √ξ."""
    xi = (newest.x - opposite.x) / (dropped.x - opposite.x)
    phi = (newest.f - opposite.f) / (dropped.f - opposite.f)
    return (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)


def _interpolated_fraction(newest: _Points, opposite: _Points, dropped: _Points) -> Floats:
    """Return the zero of the inverse quadratic through the points, as a fraction of the way to the opposite one."""
    dropped_fraction = (dropped.x - newest.x) / (opposite.x - newest.x)
    opposite_term = dropped.f / (opposite.f - newest.f)
    dropped_term = dropped_fraction * opposite.f / (dropped.f - newest.f)
    return newest.f / (opposite.f - dropped.f) * (opposite_term - dropped_term)
