"""Picking the best λ by a criterion, in the same way in a fit and in its plot."""

import numpy as np

from gtorch.arraytypes import Floats


def best_row(values: Floats) -> int:
    """The smallest value's row. Among ties, the largest λ's."""
    return int(np.argmax(values <= values.min() + 1e-7))
