"""Choosing λ by a criterion such as AIC, in the same way in a fit and in its plot."""

import numpy as np

from gtorch.arraytypes import Floats, Integers

# Criteria this close to the smallest count as tied, so that rounding does not choose between equally good fits.
TIE_TOLERANCE = 1e-7


def best_row(values: Floats, standard_error: Floats | None = None) -> int:
    """Return the row of the path with the smallest criterion. λ falls along the path, so a tie goes to the largest.

    Given each value's `standard_error`, return the first row that is within one of the smallest, by the smallest's own.
    """
    return int(best_rows(values, standard_error))


def best_rows(values: Floats, standard_error: Floats | None = None) -> Integers:
    """As `best_row`, along the last axis."""
    bound = values.min(-1, keepdims=True) + TIE_TOLERANCE
    if standard_error is not None:
        bound = bound + np.take_along_axis(standard_error, values.argmin(-1, keepdims=True), -1)
    return np.asarray(np.argmax(values <= bound, axis=-1))


def standard_error_over_folds(deviance: Floats, fold_sizes: Integers) -> Floats:
    """Return the standard error of the total of the held-out deviances `(..., fold, lam)`, as `(..., lam)`.

    For K folds of nₖ blocks, n in all, with mean deviances mₖ and m, it is n √(Σ nₖ(mₖ − m)² / (n(K − 1))).
    """
    sizes = fold_sizes[:, None]
    n_blocks = fold_sizes.sum()
    deviations = deviance / sizes - deviance.sum(-2, keepdims=True) / n_blocks
    return np.asarray(np.sqrt(n_blocks * (sizes * deviations**2).sum(-2) / (len(fold_sizes) - 1)))
