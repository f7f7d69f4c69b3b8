"""The distribution of the number of positives in a set of independent individuals.

Counts run from 0 to a `cap`, and the last entry stands for `cap` or more. A test that asks only whether any member is
positive needs a cap of just 1, whatever the size of its pool.
"""

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats


def count_distribution(negative: Floats, positive: Floats, sets: Flags, cap: int) -> Floats:
    """Return the Poisson-binomial distribution of each set's number of positives, as `(..., set, count)`.

    `negative` and `positive` are each member's weights for the two statuses, `(..., member)`. They need not add up to
    1. `sets` is `(set, member)`.
    """
    distribution = np.zeros((*negative.shape[:-1], len(sets), cap + 1))
    distribution[..., 0] = 1
    # Convolve in one member at a time, in place, for every set at once.
    for member in np.flatnonzero(sets.any(0)):
        in_set = sets[:, member, None]
        if_positive = distribution * (in_set * positive[..., member, None, None])
        distribution *= np.where(in_set, negative[..., member, None, None], 1)
        distribution[..., 1:] += if_positive[..., :-1]
        distribution[..., -1] += if_positive[..., -1]
    return distribution


def mean_given_part(rest: Floats, by_total: Floats, max_count: int) -> Floats:
    """Return E[f(j + R)] for j = 0, …, `max_count`: the mean of f at a pool's count, given that a part of it holds j.

    `rest` is the distribution of R, the count outside the part, as `(..., part, count)`. `by_total` is f, as
    `(..., count)`. The result is `(..., part, j)`.
    """
    cap = by_total.shape[-1] - 1
    totals = np.add.outer(np.arange(cap + 1), np.arange(max_count + 1)).clip(max=cap)
    return rest @ by_total[..., totals]


def binomial_distribution(size: int, risk: Floats | float) -> Floats:
    """Return the probabilities of Binomial(size, risk), as `(*risk.shape, count)`."""
    count = np.arange(size + 1)
    risks = np.asarray(risk)[..., None]
    log_ways = special.gammaln(size + 1) - special.gammaln(count + 1) - special.gammaln(size - count + 1)
    return np.exp(log_ways + special.xlogy(count, risks) + special.xlog1py(size - count, -risks))


def capped_binomial_distribution(size: int, risk: float, cap: int) -> Floats:
    """Return the probabilities of min(Binomial(size, risk), cap), as `(count,)`."""
    capped_count = np.arange(size + 1).clip(max=cap)
    return np.bincount(capped_count, weights=binomial_distribution(size, risk), minlength=cap + 1).astype(float)
