"""The cluster-robust sandwich covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.cluster_structure import parents
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.louis import complete_data_weights
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import scores_by_row
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.covariance.leverages import MAX_LEVERAGE, ClusterLeverages

# The jackknife changes a cluster's score by about its leverage, so one with less than this is left as it is.
NEGLIGIBLE_LEVERAGE = 1e-3
# Separation takes some weights to 0. This share of the mean weight keeps their directions above rounding error.
LEAST_WEIGHT = 1e-7
CHUNK_NUMBERS = 2**22


@dataclass(frozen=True)
class ClusterSandwich(Covariance):
    """I⁻¹ (c Σ s sᵀ) I⁻¹, over the scores s of G clusters.

    With the `jackknife`, each score is that at the fit without its cluster, c = (G − 1)/G, and estimates follow
    Student's t on Bell and McCaffrey's degrees of freedom. Without it, c = G/(G − 1).

    Two individuals are dependent if they share a cluster or a block. So where pools mix clusters, the meat is the sum
    over clusters, plus that over blocks, less that over their intersections (Cameron, Gelbach and Miller, 2011).

    `cluster` and `block` are by row of the design.
    """

    cluster: Integers
    block: Integers
    jackknife: bool

    name = "cluster"
    meat_is_score_variance = True
    assumes_independent_blocks = False

    def degrees_of_freedom(self, share_of_data: float = 1.0) -> float:
        if not self.jackknife:
            return np.inf
        n_clusters = int(self.cluster.max()) + 1
        return max(1, int(n_clusters * share_of_data) - 1)

    def effective_degrees_of_freedom(
        self, likelihood: Likelihood, theta: Floats, model: Flags, hypotheses: Sequence[Floats]
    ) -> Floats:
        """Return Bell and McCaffrey's. A hypothesis that involves no coefficient has one fewer than the clusters."""
        design = likelihood.design
        coefficients = to_tensor(theta[None, likelihood.layout.coefficients], likelihood.device)
        columns = np.flatnonzero(model[likelihood.layout.coefficients])
        index = to_tensor(columns, likelihood.device)
        x = to_array(design.in_data_order([batch.x[index] for batch in design.batches]))
        weights_by_batch = [complete_data_weights(batch, likelihood.link, coefficients) for batch in design.batches]
        weights = to_array(design.in_data_order(weights_by_batch))[0]
        individuals = _individuals_by_row(likelihood)
        weights = np.maximum(weights, LEAST_WEIGHT * individuals * weights.sum() / individuals.sum())

        leverages = ClusterLeverages.of(x.T, weights, self.cluster)
        return np.array([leverages.degrees_of_freedom(contrasts[:, columns]) for contrasts in hypotheses])

    def meat(self, likelihood: Likelihood, theta: Tensor) -> Floats:
        return np.stack([self._meat_at(likelihood, point) for point in theta])

    def _meat_at(self, likelihood: Likelihood, theta: Tensor) -> Floats:
        row_scores = scores_by_row(likelihood, theta)
        cluster_scores = _sum_by(row_scores, self.cluster)

        # Away from the maximum the scores do not add to zero, so each cluster gives up its share of their total.
        sizes = np.bincount(self.cluster, _individuals_by_row(likelihood))
        cluster_scores -= cluster_scores.sum(1, keepdims=True) * sizes / sizes.sum()

        n_clusters = int(np.count_nonzero(sizes))  # in a split, only half are in use
        if self.jackknife:
            self._leave_each_out(likelihood, theta, cluster_scores)
            correction = (n_clusters - 1) / n_clusters
        else:
            correction = n_clusters / max(1, n_clusters - 1)
        meat = cluster_scores @ cluster_scores.T * correction

        pools_mix_clusters = parents(self.block, self.cluster) is None
        if pools_mix_clusters:
            _, intersection = np.unique(self.block * (self.cluster.max() + 1) + self.cluster, return_inverse=True)
            block_scores = _sum_by(row_scores, self.block)
            intersection_scores = _sum_by(row_scores, intersection)
            meat = meat + block_scores @ block_scores.T - intersection_scores @ intersection_scores.T
            eigenvalues, eigenvectors = np.linalg.eigh(meat)
            meat = eigenvectors * eigenvalues.clip(min=0) @ eigenvectors.T  # a difference need not be positive
        validation_information = marginal_of(likelihood).outside_blocks(theta[None]).information[0]
        return meat + to_array(validation_information)

    def _leave_each_out(self, likelihood: Likelihood, theta: Tensor, cluster_scores: Floats) -> None:
        """Raise each cluster's score, in place, to what it would be at the fit without that cluster, to first order.

        In coordinates in which the information is the identity, that multiplies it by (1 − H)⁻¹, where the leverage H
        is the cluster's own information. The complete-data information stands in, since it splits by individual.
        """
        coefficients = theta[None, likelihood.layout.coefficients]
        columns = np.union1d(np.flatnonzero(to_array(coefficients[0])), [0])  # the model: those that are not 0
        index = to_tensor(columns, likelihood.device)
        weighted_columns = [
            complete_data_weights(batch, likelihood.link, coefficients).sqrt() * batch.x[index]
            for batch in likelihood.design.batches
        ]
        weighted_x = to_array(likelihood.design.in_data_order(weighted_columns))

        eigenvalues, eigenvectors = np.linalg.eigh(weighted_x @ weighted_x.T)
        root = np.sqrt(eigenvalues.clip(min=1e-14 * eigenvalues[-1]))
        whitened_x = eigenvectors.T @ weighted_x / root[:, None]
        whitened_scores = eigenvectors.T @ cluster_scores[columns] / root[:, None]

        rows_of_cluster = np.split(np.argsort(self.cluster, kind="stable"), np.cumsum(np.bincount(self.cluster))[:-1])
        total_leverage = np.bincount(self.cluster, (whitened_x**2).sum(0))
        influential = np.flatnonzero(total_leverage > NEGLIGIBLE_LEVERAGE)
        n_columns = len(columns)
        for clusters in np.array_split(influential, 1 + len(influential) * n_columns**2 // CHUNK_NUMBERS):
            cluster_designs = (whitened_x[:, rows_of_cluster[cluster]] for cluster in clusters)
            leverages = np.reshape([x @ x.T for x in cluster_designs], (-1, n_columns, n_columns))
            leverage, axes = np.linalg.eigh(leverages)
            along_axes = (whitened_scores.T[clusters, None] @ axes)[:, 0] / (1 - leverage.clip(max=MAX_LEVERAGE))
            whitened_scores[:, clusters] = (axes @ along_axes[..., None])[..., 0].T
        cluster_scores[columns] = eigenvectors * root @ whitened_scores


def _individuals_by_row(likelihood: Likelihood) -> Floats:
    """Return how many individuals each row stands for, times its block's weight."""
    design = likelihood.design
    by_batch = [batch.times_weight(batch.times_count(batch.x.new_ones(1, batch.n_rows))) for batch in design.batches]
    return np.asarray(to_array(design.in_data_order(by_batch))[0])


def _sum_by(row_scores: Tensor, group: Integers) -> Floats:
    """From `(parameter, row)` to `(parameter, group)`."""
    return to_array(sum_into(row_scores, to_tensor(group, row_scores.device), int(group.max()) + 1))
