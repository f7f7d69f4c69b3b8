"""The exact interval for a prevalence, from the two tails of the number of positive pools.

That number, X, is a sum of independent Bernoulli variables whose probabilities rise with the prevalence. With x
positive pools, the lower limit solves P(X ≥ x) = α/2 and the upper one P(X ≤ x) = α/2. With one size and accuracy, this
is Clopper and Pearson's interval for a pool's chance of reading positive, transformed.

The tails come from the characteristic function, φ(θ) = Π (1 − t + t e^(iθ))ⁿ over the cells of n pools with the chance
t. If X lies among the N whole numbers from a up, for an odd N, the inverse discrete Fourier transform sums to

    P(a ≤ X < a + L) = L/N + (2/N) Σⱼ Re[φ(θⱼ) e^(−iθⱼ(a + (L − 1)/2))] sin(Lθⱼ/2) / sin(θⱼ/2),

with θⱼ = 2πj/N for j from 1 to (N − 1)/2. The window need only hold all but a negligible share of X's distribution, and
φ is negligible beyond the first few θⱼ. So the work does not grow with the number of pools.
"""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.prevalences.closed_form import PoolCounts
from gtorch.roots import find_increasing_root

# Probabilities below e^(−this), which is about the rounding error of 1, are neglected.
NEGLIGIBLE_EXPONENT = 37.0
# The search for a limit spans these log hazards: from a prevalence of 1e-26 to one that rounds to 1.
MIN_LOG_HAZARD = -60.0
MAX_LOG_HAZARD = 4.0
# Tails are clipped to this, a little above their rounding error, before their normal quantiles are taken.
MIN_TAIL = 1e-14
# How many cells are worked on at once. More takes more memory, and fewer takes more calls.
CELLS_PER_BATCH = 20_000


def exact_limits(counts: PoolCounts, level: float) -> tuple[Floats, Floats]:
    """Return each group's lower and upper limit.

    Where the results are too few for false positives alone, both are 0. Where they are too many for the sensitivity,
    both are 1.
    """
    n_groups = int(counts.group[-1]) + 1
    n_batches = min(n_groups, 1 + len(counts.group) // CELLS_PER_BATCH)
    tail = (1 - level) / 2
    lower = np.empty(n_groups)
    upper = np.empty(n_groups)
    for groups in np.array_split(np.arange(n_groups), n_batches):
        batch = counts.take(groups)
        n_positive = batch.sum_by_group(batch.n_positive)
        lower[groups] = _prevalence_at(batch, n_positive - 1, 1 - tail)
        upper[groups] = _prevalence_at(batch, n_positive, tail)
    return lower, upper


def _prevalence_at(counts: PoolCounts, most_positive: Floats, probability: float) -> Floats:
    """Return the prevalence at which P(X ≤ `most_positive`) has fallen to `probability`, or else 0 or 1."""
    from scipy.special import ndtri

    def excess(log_hazard: Floats) -> Floats:
        # A tail's normal quantile is nearly linear, and so takes fewer steps.
        lower_tail = chance_of_at_most(counts, np.exp(log_hazard), most_positive)
        return ndtri(probability) - ndtri(lower_tail.clip(MIN_TAIL, 1 - MIN_TAIL))

    n_groups = len(most_positive)
    log_hazard = find_increasing_root(excess, np.full(n_groups, MIN_LOG_HAZARD), np.full(n_groups, MAX_LOG_HAZARD))
    return np.where(log_hazard == MIN_LOG_HAZARD, 0.0, -np.expm1(-np.exp(log_hazard)))


def chance_of_at_most(counts: PoolCounts, hazard: Floats, most_positive: Floats) -> Floats:
    """Return P(X ≤ `most_positive`) at a `hazard`. Both are by group, as the result is."""
    chances = counts.chances(hazard)
    pool_variance = chances.positive * chances.negative
    mean = counts.sum_by_group(counts.n_pools * chances.positive)
    variance = counts.sum_by_group(counts.n_pools * pool_variance)

    # By Bernstein's inequality, X is further than this from its mean with a negligible probability.
    reach = NEGLIGIBLE_EXPONENT / 3 + np.sqrt(NEGLIGIBLE_EXPONENT**2 / 9 + 2 * NEGLIGIBLE_EXPONENT * variance)
    start = np.floor(mean - reach).clip(min=0)
    stop = np.minimum(np.ceil(mean + reach), counts.sum_by_group(counts.n_pools))
    n_frequencies = np.ceil((stop - start) / 2)
    window = 2 * n_frequencies + 1
    n_counted = (most_positive - start + 1).clip(0, window)

    total = n_counted.copy()
    is_needed = (n_counted > 0) & (n_counted < window)
    for frequency in range(1, int(n_frequencies.max()) + 1):
        angle = 2 * np.pi * frequency / window
        half_sine = np.sin(angle / 2)
        # |φ(θ)| is at most exp(−2 Var(X) sin²(θ/2)).
        is_needed &= (frequency <= n_frequencies) & (2 * variance * half_sine**2 < NEGLIGIBLE_EXPONENT)
        if not is_needed.any():
            break
        cell = np.flatnonzero(is_needed[counts.group])
        group = counts.group[cell]
        versine = 2 * half_sine[group] ** 2  # 1 − cos θ, without its cancellation
        positive = chances.positive[cell]
        pool_log_modulus = np.log1p(-2 * pool_variance[cell] * versine) / 2
        pool_phase = np.arctan2(positive * np.sin(angle)[group], 1 - positive * versine)
        log_modulus = np.bincount(group, counts.n_pools[cell] * pool_log_modulus, len(hazard))
        phase = np.bincount(group, counts.n_pools[cell] * pool_phase, len(hazard))

        real_part = np.exp(log_modulus) * np.cos(phase - angle * (start + (n_counted - 1) / 2))
        total[is_needed] += (2 * real_part * np.sin(n_counted * angle / 2))[is_needed] / half_sine[is_needed]
    return total / window
