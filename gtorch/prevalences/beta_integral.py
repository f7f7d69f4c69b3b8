"""The likelihood of clusters whose prevalences follow a beta distribution.

With the mean μ and the intracluster correlation ρ, a cluster's prevalence is Beta(μ/θ, (1 − μ)/θ), where the
*dispersion* θ is ρ/(1 − ρ). Each cluster's likelihood is evaluated once, on a grid, so that its integral for any μ and
θ is a weighted sum.

- The integral is over the logit, where the density is smooth and bounded, and the trapezoidal rule converges
  geometrically. The grid is finer for groups with larger clusters, whose likelihoods are sharper.
- The mass beyond the grid, which is most of it if μ/θ is small, is put at the prevalences 0 and 1.
- A beta that is narrower than the grid's step, as near ρ = 0, gets Gauss–Hermite nodes instead. The log-likelihood is
  interpolated there.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.prevalences.likelihood import SeparableLikelihood

# The step, in standard deviations of the sharpest likelihood, and its greatest value. Finer is slower and more exact.
STEP_IN_SD = 0.7
MAX_STEP = 0.25
# The grid is even from this far below the logit of one positive specimen in the group, up to the second logit.
EVEN_BELOW_ONE_POSITIVE = 2.0
EVEN_UP_TO = 3.0
# The grid goes on this far in position at each end, which is some 30 in the logit: as good as 0 and 1.
TAIL_LENGTH = 3.3
# A beta with a larger standard deviation of its logit is too skewed for Gauss–Hermite nodes.
MAX_NARROW_SD = 0.6
# The variance of the logit that stands for ρ = 0. A smaller one would lose the density to rounding.
MIN_LOGIT_VARIANCE = 1e-10
# These keep an impossible result's log-likelihood finite.
MIN_LOGLIK = -1e8
MIN_MARGINAL = 1e-300
# The mass beyond an end of the grid is at most about this multiple of the density's exponential tail there.
TAIL_MARGIN = 2.0

HERMITE_NODES, HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# The nodes, counted from the one below the mean, through which a polynomial is put. They span the Hermite nodes.
WINDOW = np.arange(-5, 7)
WINDOW_SCALE = 6.0
VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(WINDOW / WINDOW_SCALE))


@dataclass(frozen=True)
class Grid:
    """Each group's nodes. They are even in a *position*, which is the logit but for stretching both tails.

    Both fields are `(group, 1)`.
    """

    even_from: Floats
    step: Floats

    @classmethod
    def of(cls, n_specimens: Floats, max_information: Floats) -> "Grid":
        """Make the grids of groups in which no cluster has more than this information on its logit."""
        step = np.minimum(STEP_IN_SD / np.sqrt(1 + max_information), MAX_STEP)
        return cls(-np.log(n_specimens)[:, None] - EVEN_BELOW_ONE_POSITIVE, step[:, None])

    def take(self, groups: Integers) -> "Grid":
        return Grid(self.even_from[groups], self.step[groups])

    @property
    def start(self) -> Floats:
        return self.even_from - TAIL_LENGTH

    @property
    def n_nodes(self) -> Integers:
        return np.ceil((EVEN_UP_TO + TAIL_LENGTH - self.start) / self.step).astype(np.int64) + 1

    def logit(self, position: Floats) -> Floats:
        return position - np.exp(self.even_from - position) + np.exp(position - EVEN_UP_TO)

    def stretch(self, position: Floats) -> Floats:
        """Return the derivative of the logit in the position."""
        return 1 + np.exp(self.even_from - position) + np.exp(position - EVEN_UP_TO)


class BetaIntegral:
    """The mixture likelihood of some groups.

    `clusters` `(group, cluster)` are the numbers that the clusters have as groups of `likelihood`, padded with −1.
    """

    def __init__(self, likelihood: SeparableLikelihood, clusters: Integers, grid: Grid) -> None:
        self.grid = grid
        self.is_cluster: Flags = clusters >= 0
        node = np.arange(grid.n_nodes.max())
        position = grid.start + grid.step * np.minimum(node, grid.n_nodes - 1)  # a shorter grid repeats its last node
        logit = grid.logit(position)
        log_width = np.where(node < grid.n_nodes, np.log(grid.step * grid.stretch(position)), MIN_LOGLIK)
        hazard = np.logaddexp(0, logit)
        self._prevalence = special.expit(logit)
        self._log_prevalence = logit - hazard
        self._hazard = hazard
        # The log of a node's weight is linear in these. They are (group, term, node).
        self._terms = np.stack([self._log_prevalence, -hazard, log_width, np.ones_like(logit)], axis=1)

        curves = likelihood.curves(clusters[self.is_cluster])
        group_of_cluster = np.nonzero(self.is_cluster)[0]
        loglik = np.zeros((len(clusters), len(node), clusters.shape[1]))
        for index in node:
            loglik[:, index][self.is_cluster] = curves.loglik(hazard[group_of_cluster, index])
        peak = loglik.max(1, keepdims=True)
        self._sum_of_peaks = peak.sum(2)
        self._relative_loglik = np.maximum(loglik - peak, MIN_LOGLIK)  # (group, node, cluster)
        self._relative_likelihood = np.exp(self._relative_loglik)

    @property
    def loglik_at_one(self) -> Floats:
        """How far below its maximum each cluster's log-likelihood is at a prevalence of 1: `(group, cluster)`."""
        return self._relative_loglik[:, -1]

    def loglik(self, position: Floats, dispersion: Floats) -> Floats:
        """Return ℓ `(group, point)` at the mean's position `(group, 1)` and the dispersions `(group, point)`."""
        a, b, is_narrow = self._shapes(position, dispersion)
        if is_narrow.all():
            by_cluster = np.empty((*a.shape, self.is_cluster.shape[1]))
        else:
            by_cluster = np.log(np.maximum(self._weights(a, b) @ self._relative_likelihood, MIN_MARGINAL))
        if is_narrow.any():
            groups = np.nonzero(is_narrow)[0]
            by_cluster[is_narrow] = self._narrow_loglik(groups, position, a[is_narrow, None], b[is_narrow, None])
        return self._sum_of_peaks + (by_cluster * self.is_cluster[:, None]).sum(2)

    def cluster_means(self, position: Floats, dispersion: Floats) -> Floats:
        """Return each cluster's expected prevalence, given its results. Under a narrow beta it is taken as the mean."""
        a, b, is_narrow = self._shapes(position, dispersion)
        weights = self._weights(a, b)
        marginal = np.maximum(weights @ self._relative_likelihood, MIN_MARGINAL)
        means = (weights * self._prevalence[:, None]) @ self._relative_likelihood / marginal
        return np.where(is_narrow, a / (a + b), means[:, 0])

    def _shapes(self, position: Floats, dispersion: Floats) -> tuple[Floats, Floats, Flags]:
        """Return the beta's two parameters, and whether it is too narrow for the grid."""
        logit = self.grid.logit(position)
        mean = special.expit(logit)
        complement = special.expit(-logit)
        logit_variance = np.maximum(dispersion / (mean * complement), MIN_LOGIT_VARIANCE)
        resolved_sd = np.minimum(self.grid.step * self.grid.stretch(position), MAX_NARROW_SD)
        return 1 / (logit_variance * complement), 1 / (logit_variance * mean), logit_variance < resolved_sd**2

    def _weights(self, a: Floats, b: Floats) -> Floats:
        """Return the nodes' weights `(group, point, node)`. They mean nothing for a narrow beta."""
        log_beta = special.betaln(a, b)
        log_weights = np.stack([a, b, np.ones_like(a), -log_beta], axis=2) @ self._terms
        weights = np.exp(log_weights.clip(np.log(MIN_MARGINAL) / 2, 0, out=log_weights), out=log_weights)

        # The two ends get what makes the total 1 and the mean μ. The bounds keep the rule's small error from passing
        # for mass there, which would swamp the likelihood of an outlying cluster.
        mean = a / (a + b)
        mean_on_grid = (weights @ self._prevalence[:, :, None])[..., 0]
        mass_at_one = mean - mean_on_grid
        mass_at_zero = 1 - weights.sum(2) - mass_at_one
        lower_tail = np.exp(np.minimum(a * self._log_prevalence[:, :1] - log_beta - np.log(a), 0))
        upper_tail = np.exp(np.minimum(-b * self._hazard[:, -1:] - log_beta - np.log(b), 0))
        weights[..., 0] += mass_at_zero.clip(-weights[..., 0], TAIL_MARGIN * lower_tail)
        last = (np.arange(len(a)), slice(None), self.grid.n_nodes[:, 0] - 1)
        weights[last] += mass_at_one.clip(-weights[last], TAIL_MARGIN * upper_tail)
        return weights

    def _narrow_loglik(self, groups: Integers, position: Floats, a: Floats, b: Floats) -> Floats:
        """Return the clusters' log marginal likelihoods `(beta, cluster)`, for narrow betas in these groups."""
        grid = self.grid.take(groups)
        centre = position[groups]
        nodes = centre + HERMITE_NODES * np.sqrt(1 / a + 1 / b) / grid.stretch(centre)
        logit = grid.logit(nodes)
        log_density = a * special.log_expit(logit) + b * special.log_expit(-logit) + HERMITE_NODES**2 / 2
        weights = np.exp(log_density - log_density.max(1, keepdims=True)) * HERMITE_WEIGHTS * grid.stretch(nodes)
        weights /= weights.sum(1, keepdims=True)

        node_below = ((centre - grid.start) // grid.step).astype(np.int64)
        node_below = node_below.clip(-WINDOW[0], grid.n_nodes - 1 - WINDOW[-1])
        offset = ((nodes - grid.start) / grid.step - node_below).clip(WINDOW[0], WINDOW[-1]) / WINDOW_SCALE
        interpolation = (np.vander(offset.ravel(), len(WINDOW)) @ VALUES_TO_COEFFICIENTS).reshape(*offset.shape, -1)
        loglik = interpolation @ self._relative_loglik[groups[:, None], node_below + WINDOW]
        highest = loglik.max(1, keepdims=True)
        marginal = np.maximum(weights[:, None] @ np.exp(loglik - highest), MIN_MARGINAL)
        return (highest + np.log(marginal))[:, 0]
