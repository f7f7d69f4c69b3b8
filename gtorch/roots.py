"""Many bracketed roots at once, by Chandrupatla's method.

SciPy's `elementwise.find_root` does the same, but its bookkeeping costs several times the function evaluations
here, and came to a third of a small analysis.
"""

from collections.abc import Callable

import numpy as np

from gtorch.arraytypes import Floats

TOLERANCE = 1e-11
MAX_STEPS = 200


def find_increasing_root(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, tolerance: float = TOLERANCE
) -> Floats:
    """Where a rising function crosses zero, or the end of the bracket beyond which it does."""
    at_low, at_high = function(low), function(high)
    root, done = np.where(at_low >= 0, low, high), (at_low >= 0) | (at_high <= 0)
    # The root lies between `new` and `far`; `old` is the point last dropped.
    new, at_new, far, at_far, share = low, at_low, high, at_high, np.full(len(low), 0.5)
    for _ in range(MAX_STEPS):
        if done.all():
            return np.where(np.isnan(at_low + at_high), np.nan, root)
        point = new + share * (far - new)
        value = function(point)
        same = (value > 0) == (at_new > 0)
        old, at_old = np.where(same, new, far), np.where(same, at_new, at_far)
        far, at_far = np.where(same, far, new), np.where(same, at_far, at_new)
        new, at_new = point, value
        root = np.where(done, root, np.where(np.abs(at_new) < np.abs(at_far), new, far))
        with np.errstate(all="ignore"):
            least = tolerance * (1 + np.abs(new)) / np.abs(far - new)
            done = done | (least > 0.5) | (value == 0)
            place, height = (new - far) / (old - far), (at_new - at_far) / (at_old - at_far)
            smooth = (height**2 < place) & ((1 - height) ** 2 < 1 - place)
            quadratic = (
                at_new
                / (at_far - at_old)
                * (at_old / (at_far - at_new) - (old - new) / (far - new) * at_far / (at_old - at_new))
            )
        share = np.where(smooth & ~done, quadratic.clip(least, 1 - least), 0.5)
    return np.where(done, root, np.nan)
