"""Fitting the beta mixture: each group's mean prevalence over its clusters, and their intracluster correlation.

The correlation is profiled out, so that the mean's estimate and limits are searches along one curve. The correlation
is searched as the *spread* log(1 + nθ), for clusters of n specimens and the dispersion θ = ρ/(1 − ρ). That is about
the log of the design effect, in which the log-likelihood is smooth and nearly quadratic.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.prevalences.beta_integral import EVEN_UP_TO, BetaIntegral, Grid
from gtorch.prevalences.likelihood import SeparableLikelihood, node_at
from gtorch.roots import find_increasing_root

# The largest dispersion that is tried, which is a correlation of 0.99.
MAX_DISPERSION = 99.0
# The spread is scanned at this many nodes. Parabolas then refine it, through points these shares of a step apart.
N_SPREAD_NODES = 8
PARABOLA_WIDTHS = (1 / 3, 1 / 10, 1 / 40, 1 / 200)
# The mean is scanned at these distances from the common-risk estimate, and at both ends of its range.
SCAN_OFFSETS = np.array([-2.0, -0.6, 0.0, 0.6, 2.0])
# The range ends this far into the grid's tails, where the mean stands for 0 or 1.
SEARCHED_TAIL = 2.2
# The step of the central difference in the mean's position, and the searches' tolerance. Finer would find only noise.
SLOPE_STEP = 1e-4
TOLERANCE = 1e-7
# Log-likelihoods this close are equal, to within the error of the quadrature.
TIE = 1e-4
# Groups are fitted in batches of about this many (cluster, node) pairs. It trades Python's overhead for the cache.
BATCH_SIZE = 1_500_000


@dataclass(frozen=True)
class MixtureProblem:
    """The clusters of some groups, each of which is a group of `likelihood`, and what is asked of them."""

    likelihood: SeparableLikelihood
    group_of_cluster: Integers  # rising
    information: Floats  # by cluster: a bound on the information about its logit
    common_risk: Floats  # by group: the estimate at ρ = 0
    lower_drop: Floats  # by group: how far the profile log-likelihood falls at each limit
    upper_drop: Floats
    assumed_correlation: float | None


@dataclass(frozen=True)
class MixtureFit:
    """The fit by group, which is NaN for a group that was not fitted."""

    mean: Floats
    lower: Floats
    upper: Floats
    correlation: Floats
    correlation_at_upper: Floats  # the one that fits best at the upper limit


@dataclass(frozen=True)
class FittedClusters:
    """By cluster: its expected prevalence given its results, and whether those set it no upper bound."""

    prevalence: Floats
    is_saturated: Flags


def fit_mixture(problem: MixtureProblem, groups: Integers) -> tuple[MixtureFit, FittedClusters]:
    """Fit the beta mixture in each of these groups."""
    n_clusters = np.bincount(problem.group_of_cluster)
    first_cluster = np.cumsum(n_clusters) - n_clusters
    n_specimens = np.bincount(problem.group_of_cluster, problem.likelihood.grouped.n_specimens).astype(np.float64)
    grid = Grid.of(n_specimens, np.maximum.reduceat(problem.information, first_cluster))

    fit = MixtureFit(*np.full((len(fields(MixtureFit)), len(n_clusters)), np.nan))
    fitted_clusters = FittedClusters(np.zeros(n_clusters.sum()), np.zeros(n_clusters.sum(), bool))
    for batch in _batches(groups, n_clusters, grid.n_nodes[:, 0]):
        rank = np.arange(n_clusters[batch].max())
        is_cluster = rank < n_clusters[batch, None]
        clusters = np.where(is_cluster, first_cluster[batch, None] + rank, -1)
        integral = BetaIntegral(problem.likelihood, clusters, grid.take(batch))
        profile = Profile(integral, n_specimens[batch] / n_clusters[batch], problem.assumed_correlation)
        batch_fit, cluster_means = _fit_batch(profile, problem, batch)
        for field in fields(MixtureFit):
            getattr(fit, field.name)[batch] = getattr(batch_fit, field.name)
        fitted_clusters.prevalence[clusters[is_cluster]] = cluster_means[is_cluster]
        fitted_clusters.is_saturated[clusters[is_cluster]] = integral.loglik_at_one[is_cluster] > -TIE
    return fit, fitted_clusters


def _batches(groups: Integers, n_clusters: Integers, n_nodes: Integers) -> Iterator[Integers]:
    """Yield batches of groups that are alike in size, to within a factor of two, so that little is padding."""
    size_class = np.ceil(np.log2([n_clusters[groups], n_nodes[groups]]))
    for size in np.unique(size_class, axis=1).T:
        alike = groups[(size == size_class.T).all(1)]
        alike = alike[np.argsort(n_nodes[alike], kind="stable")]
        n_pairs = len(alike) * (n_clusters[alike].max() + N_SPREAD_NODES) * n_nodes[alike].max()
        yield from np.array_split(alike, min(len(alike), 1 + n_pairs // BATCH_SIZE))


class Profile:
    """Each group's log-likelihood as a function of the position of its mean, at the best or the assumed correlation."""

    def __init__(self, integral: BetaIntegral, cluster_size: Floats, assumed_correlation: float | None) -> None:
        self.integral = integral
        self._cluster_size = cluster_size[:, None]
        self._assumed_correlation = assumed_correlation

    def loglik(self, position: Floats) -> Floats:
        return self.loglik_at(position, self.best_dispersion(position))

    def loglik_at(self, position: Floats, dispersion: Floats) -> Floats:
        return self.integral.loglik(position[:, None], dispersion[:, None])[:, 0]

    def falling_slope(self, position: Floats) -> Floats:
        """Return a number that rises through 0 at the peak. At the best dispersion, its own change adds no slope."""
        dispersion = self.best_dispersion(position)
        fall = self.loglik_at(position - SLOPE_STEP, dispersion) - self.loglik_at(position + SLOPE_STEP, dispersion)
        return fall / (2 * SLOPE_STEP)

    def best_dispersion(self, position: Floats) -> Floats:
        if self._assumed_correlation is not None:
            return np.full(len(position), self._assumed_correlation / (1 - self._assumed_correlation))

        def loglik(spread: Floats) -> Floats:
            return self.integral.loglik(position[:, None], np.expm1(spread) / self._cluster_size)

        max_spread = np.log1p(MAX_DISPERSION * self._cluster_size)
        step = max_spread / (N_SPREAD_NODES - 1)
        spread = step * loglik(step * np.arange(N_SPREAD_NODES)).argmax(1)[:, None]
        max_move = step
        for share in PARABOLA_WIDTHS:
            width = share * step
            centre = spread.clip(width, max_spread - width)
            below, middle, above = np.hsplit(loglik(centre + width * np.array([-1, 0, 1])), 3)
            # Where the curve is not concave, the floor makes the move the longest one uphill.
            curvature = np.maximum(2 * middle - below - above, np.finfo(np.float64).eps)
            move = (width * (above - below) / (2 * curvature)).clip(-max_move, max_move)
            spread = (centre + move).clip(0, max_spread)
            max_move = 2 * width
        return (np.expm1(spread) / self._cluster_size)[:, 0]


def _fit_batch(profile: Profile, problem: MixtureProblem, groups: Integers) -> tuple[MixtureFit, Floats]:
    """Return the fit of a batch of groups, and their clusters' expected prevalences `(group, cluster)`."""
    grid = profile.integral.grid
    lowest = grid.even_from[:, 0] - SEARCHED_TAIL
    highest = np.full(len(groups), EVEN_UP_TO + SEARCHED_TAIL)

    def mean_at(position: Floats) -> Floats:
        mean = special.expit(grid.logit(position[:, None])[:, 0])
        return np.select([position <= lowest, position >= highest], [0.0, 1.0], mean)

    common_risk = problem.common_risk[groups]
    common_position = find_increasing_root(lambda position: mean_at(position) - common_risk, lowest, highest)
    scan_centre = common_position.clip(grid.even_from[:, 0] + SEARCHED_TAIL, EVEN_UP_TO)
    nodes = np.vstack([lowest, scan_centre + SCAN_OFFSETS[:, None], highest])
    scanned = np.array([profile.loglik(node) for node in nodes])
    best_node = scanned.argmax(0)
    peak = find_increasing_root(
        profile.falling_slope, node_at(nodes, best_node - 1), node_at(nodes, best_node + 1), TOLERANCE
    )
    peak = np.where(profile.loglik(peak) >= scanned.max(0), peak, node_at(nodes, best_node))
    dispersion = profile.best_dispersion(peak)
    max_loglik = profile.loglik_at(peak, dispersion)

    peak = np.select([scanned[0] >= max_loglik - TIE, scanned[-1] >= max_loglik - TIE], [lowest, highest], peak)
    mean = mean_at(peak)
    if not problem.assumed_correlation:
        has_common_risk = profile.loglik_at(common_position, np.zeros(len(groups))) >= max_loglik - TIE
        peak = np.where(has_common_risk, common_position, peak)
        mean = np.where(has_common_risk, common_risk, mean)
        dispersion = np.where(has_common_risk, 0.0, dispersion)

    def limit(side: int, drop: Floats) -> Floats:
        """Return the outermost position where the profile is `drop` below its peak. The search runs outward."""
        outward = side * nodes
        inner = np.maximum(outward.max(0, where=scanned >= max_loglik - drop, initial=-np.inf), side * peak)
        outer = np.minimum(outward.min(0, where=outward > inner, initial=np.inf), outward.max(0))

        def excess(position: Floats) -> Floats:
            return np.sqrt((max_loglik - profile.loglik(side * position)).clip(min=0)) - np.sqrt(drop)

        return side * find_increasing_root(excess, inner, outer, TOLERANCE)

    upper_position = limit(1, problem.upper_drop[groups])
    dispersion_at_upper = profile.best_dispersion(upper_position)
    fit = MixtureFit(
        mean=mean,
        lower=mean_at(limit(-1, problem.lower_drop[groups])),
        upper=mean_at(upper_position),
        correlation=dispersion / (1 + dispersion),
        correlation_at_upper=dispersion_at_upper / (1 + dispersion_at_upper),
    )
    return fit, profile.integral.cluster_means(peak[:, None], dispersion[:, None])
