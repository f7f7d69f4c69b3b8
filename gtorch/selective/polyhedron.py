"""The selection event at a fixed λ, given the signs as well as the terms."""

import numpy as np

from gtorch.arraytypes import Floats


def sign_region(coefficients: Floats, velocity: Floats) -> Floats:
    """How far each estimate can move before a lasso coefficient changes sign.

    `velocity` `(target, coefficient)` is each coefficient's move for one standard error of that estimate.
    """
    with np.errstate(divide="ignore"):
        crossing = -coefficients / velocity
    low = np.where(crossing < 0, crossing, -np.inf).max(-1, initial=-np.inf)
    high = np.where(crossing > 0, crossing, np.inf).min(-1, initial=np.inf)
    return np.stack([low, high], -1)[:, None]
