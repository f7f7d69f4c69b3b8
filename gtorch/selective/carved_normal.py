"""The pivot of a normal statistic that was selected with noise (Panigrahi, Fry and Taylor's, for the randomised lasso).

Let X ~ N(μ, 1) and e ~ N(0, γ²) be independent, and let the selection be that X + e lies in a set T. When X is t, the
chance of that is

    w(t) = Σ over the intervals [a, b] of T:  Φ((b − t)/γ) − Φ((a − t)/γ).

So given the selection X has the density φ(t − μ) w(t), up to a constant, and the pivot is its mass above the observed
value. As γ → 0 this is the truncated normal's. For γ > 0 an interval is at most √(1 + γ⁻²) times as wide as Wald's.

As in `truncated_normal.py`, everything is in standard errors from the observation, and sets are `(case, interval, 2)`.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.roots import find_root_near
from gtorch.selective.truncated_normal import LOG_OF_ZERO

# Each interval's part of the density is log-concave, and falls from its peak at least as fast as φ. So it is integrated
# on panels that widen away from the peak, out to where nothing is left. More are put about the ends of the interval,
# over which w rises within a few γ.
_DISTANCES = 9 / 3.0 ** np.arange(8)
PANELS_ABOUT_PEAK = np.r_[-_DISTANCES, 0.0, _DISTANCES]
PANELS_ABOUT_END = np.array([-6.0, -2.0, 2.0, 6.0])
# With so many Gauss–Legendre points to a panel, limits are right to about 1e-8.
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(8)
# A set that reaches this far out is as good as infinite there.
FARTHEST_END = 1e6
# Less noise than this is taken as this, which gives the truncated normal to the accuracy of any use.
LEAST_NOISE_SD = 1e-6
# A confidence limit is sought within this many standard errors.
FARTHEST_MEAN = 1e9


def log_selection_chance(low: Floats, high: Floats) -> Floats:
    """Return log(Φ(high) − Φ(low)), without cancellation in either tail."""
    is_upper_tail = low + high > 0
    near = special.log_ndtr(np.where(is_upper_tail, -low, high))
    far = special.log_ndtr(np.where(is_upper_tail, -high, low))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


def pivot_log_odds(noisy_set: Floats, noise_sd: Floats, mean: Floats) -> Floats:
    """Return the log odds of P(X > x | X + e ∈ T) at each case's `mean`. `noise_sd` is `(case, interval)`."""
    # A pivot for one case also serves many trial values.
    shape = (len(mean), noisy_set.shape[1])
    noisy_set = np.broadcast_to(noisy_set, (*shape, 2))
    case, interval = np.nonzero(noisy_set[..., 1] > noisy_set[..., 0])
    low, high = noisy_set[case, interval].clip(-FARTHEST_END, FARTHEST_END).T
    gamma = np.broadcast_to(noise_sd, shape)[case, interval].clip(min=LEAST_NOISE_SD)
    log_masses = np.full((2, *shape), -np.inf)
    log_masses[:, case, interval] = _log_masses(low, high, gamma, mean[case])
    above, below = np.logaddexp.reduce(log_masses, axis=-1).clip(min=LOG_OF_ZERO)
    return above - below


def _log_masses(low: Floats, high: Floats, gamma: Floats, mean: Floats) -> Floats:
    """Return log ∫ exp(−t²/2 + t · mean) w(t) dt for single intervals: above 0, and below it, as `(2, interval)`."""
    # Given that X + e is at the interval's nearest point, this is the mean of X. The peak is close to it.
    peak = (gamma**2 * mean + mean.clip(low, high)) / (1 + gamma**2)
    peak_by_side = np.stack([peak.clip(min=0), peak.clip(max=0)])[..., None]
    about_ends = np.concatenate([end[:, None] + gamma[:, None] * PANELS_ABOUT_END for end in (low, high)], -1)
    reach = PANELS_ABOUT_PEAK.max()
    about_ends = about_ends.clip(peak_by_side - reach, peak_by_side + reach)
    cuts = np.concatenate([peak_by_side + PANELS_ABOUT_PEAK, about_ends], -1)
    cuts = np.sort(np.stack([cuts[0].clip(min=0), cuts[1].clip(max=0)]), -1)

    # Most panels have been squeezed to nothing, and are passed over.
    side, interval, panel = np.nonzero(np.diff(cuts) > 0)
    start = cuts[side, interval, panel, None]
    half_width = (cuts[side, interval, panel + 1, None] - start) / 2
    t = start + half_width * (POINTS + 1)
    scale = gamma[interval, None]
    log_chance = log_selection_chance((low[interval, None] - t) / scale, (high[interval, None] - t) / scale)
    log_terms = t * (mean[interval, None] - t / 2) + log_chance + np.log(half_width * WEIGHTS)

    by_panel = np.full((2, len(low), cuts.shape[-1] - 1), -np.inf)
    by_panel[side, interval, panel] = np.logaddexp.reduce(log_terms, axis=-1)
    return np.logaddexp.reduce(by_panel, axis=-1)


def solve(noisy_set: Floats, noise_sd: Floats, probabilities: Floats) -> Floats:
    """Return the means at which the pivot equals each of these probabilities, as `(probability, case)`."""
    n_cases = len(noisy_set)
    sets = np.tile(noisy_set, (len(probabilities), 1, 1))
    sds = np.tile(noise_sd, len(probabilities))[:, None]
    goal = np.repeat(np.arcsinh(special.logit(probabilities)), n_cases)

    def excess_of(roots: Integers) -> Callable[[Floats], Floats]:
        def excess(arcsinh_mean: Floats) -> Floats:
            return np.arcsinh(pivot_log_odds(sets[roots], sds[roots], np.sinh(arcsinh_mean))) - goal[roots]

        return excess

    without_selection = np.repeat(np.arcsinh(special.ndtri(probabilities)), n_cases)
    bound = np.full(len(goal), np.arcsinh(FARTHEST_MEAN))
    root = find_root_near(excess_of, without_selection, np.ones(len(goal)), bound)
    return np.sinh(root).reshape(len(probabilities), n_cases)
