"""A test that many bounded terms have mean 0, whose chance of a false alarm is bounded at any sample size.

A normal approximation would not do: the terms are products of rare errors, and the checks look far into the tail.

For x ≥ −1 and 0 ≤ λ < 1, exp(λx − ψ(λ)x²) ≤ 1 + λx, where ψ(λ) = −log(1 − λ) − λ. So if each term has mean 0 given
those before it, exp(λ Σx − ψ(λ) Σx²) has a mean of at most 1, as has its average over several λ and both signs of x.
By Markov's inequality, that average exceeds 1/α with a probability of at most α.
"""

import numpy as np
from scipy.special import logsumexp

from gtorch.arraytypes import Floats

# The most that each of the three checks of scores, outcomes and residuals fails a sound protocol. A lower rate would
# need a larger sample to show the same fault.
FALSE_ALARM_RATE = 1e-4

# The values of λ. The best is near Σx / Σx², so the largest suits a few terms, and the smallest the whole sample.
LAMBDAS = 0.9 / 2.0 ** np.arange(8)


def log_evidence_of_bias(terms: Floats) -> float:
    """Return the log of the average above, for terms between −1 and 1."""
    penalty = (-np.log1p(-LAMBDAS) - LAMBDAS) * np.square(terms).sum()
    gain = LAMBDAS * terms.sum()
    return float(logsumexp([gain - penalty, -gain - penalty]) - np.log(2 * len(LAMBDAS)))


def log_evidence_of_correlation(residual: Floats, earlier: Floats) -> float:
    """Return the same for residuals between −1 and 1, each weighted by a value of `earlier` that was known before it.

    The weights are scaled to fill the range from −1 to 1, by a spread that uses nothing from later on.
    """
    spread_so_far = np.sqrt(np.cumsum(earlier**2) / np.arange(1, len(earlier) + 1))
    weight = np.divide(earlier, 2 * spread_so_far, out=np.zeros(len(earlier)), where=spread_so_far > 0)
    return log_evidence_of_bias(residual * weight.clip(-1, 1))


def is_convincing(log_evidence: float, n_comparisons: int) -> bool:
    """Whether one of so many comparisons, which share `FALSE_ALARM_RATE` equally, has failed."""
    return bool(log_evidence > np.log(n_comparisons / FALSE_ALARM_RATE))


def mean_of_previous(values: Floats, window: int) -> Floats:
    """Return, for each value, the mean of the `window` values before it. Those before the first count as 0."""
    sum_before = np.cumsum(values) - values
    sum_before_window = np.concatenate([np.zeros(window), sum_before])[: len(values)]
    return np.asarray((sum_before - sum_before_window) / window)


def correlation_about_zero(first: Floats, second: Floats) -> float:
    """Return the correlation of two series whose means should be 0."""
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))
