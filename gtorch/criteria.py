"""Choosing λ by a criterion such as AIC, in the same way in a fit and in its plot."""

import numpy as np

from gtorch.arraytypes import Floats

# Criteria this close to the smallest count as tied, so that rounding does not choose between equally good fits.
TIE_TOLERANCE = 1e-7


def best_row(values: Floats) -> int:
    """Return the row of the path with the smallest criterion. λ falls along the path, so a tie goes to the largest."""
    is_best = values <= values.min() + TIE_TOLERANCE
    return int(np.argmax(is_best))
