"""How many clusters stand behind a contrast: Bell and McCaffrey's degrees of freedom, from the clusters' leverages.

The working model is the weighted linear one, with the complete-data weights and independent errors. In coordinates in
which its information is the identity, a cluster's own information is its leverage H, and the leverages add to the
identity. The bias-reduced robust variance of a contrast c of length 1 is then a quadratic form in normal errors, whose
matrix Ω has an entry for each pair of clusters:

    Ω_gg = cᵀ H_g c,        Ω_gh = −b_gᵀ b_h,        where b_g = H_g (1 − H_g)^(−½) c.

Satterthwaite's approximation gives it (tr Ω)² / Σ Ω_gh² degrees of freedom. Ω itself is never formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gtorch.arraytypes import Floats, Integers

# A cluster that alone determines a direction has a leverage of 1 there. One with more than this is taken to.
MAX_LEVERAGE = 0.99
# A robust variance misses whatever lies in such directions. Missing this share makes a 95% interval cover 94.4%.
MAX_UNSEEN_SHARE = 0.05
# An eigenvalue or a variance that is this small beside the largest is rounding error.
RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class ClusterLeverages:
    """Each cluster's leverage, as H = Σ a aᵀ over its orthogonal axes a.

    Attributes
    ----------
    whitening
        `(column, direction)`: takes a contrast of the coefficients to the coordinates of the axes.
    axes
        `(axis, direction)`, cluster by cluster. An axis' squared length is an eigenvalue of its cluster's H.
    first_axis
        `(cluster)`: where each cluster's axes begin.
    common_shift
        `(axis)`: an axis' score, over its length, when the linear predictor rises by 1 throughout its cluster.
    """

    whitening: Floats
    axes: Floats
    first_axis: Integers
    common_shift: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats, cluster: Integers) -> "ClusterLeverages":
        """Return the leverages of a design `(row, column)`, from each row's weight and cluster."""
        rows = np.flatnonzero(weights > 0)
        rows = rows[np.argsort(cluster[rows], kind="stable")]
        root_weights = np.sqrt(weights[rows])
        weighted_x = x[rows] * root_weights[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(weighted_x.T @ weighted_x)
        is_spanned = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
        whitening = eigenvectors[:, is_spanned] / np.sqrt(eigenvalues[is_spanned])
        whitened_x = weighted_x @ whitening

        _, first_row, sizes = np.unique(cluster[rows], return_index=True, return_counts=True)
        axes = []
        shifts = []
        n_axes = []
        for size in np.unique(sizes):  # clusters with as many rows are decomposed together
            members = first_row[sizes == size, None] + np.arange(size)
            left, singular_values, right = np.linalg.svd(whitened_x[members], full_matrices=False)
            axes.append((singular_values[..., None] * right).reshape(-1, right.shape[-1]))
            shifts.append((root_weights[members][:, None] @ left).ravel())
            n_axes += [singular_values.shape[1]] * len(members)
        return cls(whitening, np.concatenate(axes), np.cumsum(n_axes) - n_axes, np.concatenate(shifts))

    @property
    def n_clusters(self) -> int:
        return len(self.first_axis)

    @cached_property
    def _leverage(self) -> Floats:
        return np.asarray((self.axes**2).sum(-1))

    def degrees_of_freedom(self, contrasts: Floats) -> float:
        """Return those of one contrast, or of several together, `(contrast, column)`; 0 if they rest on one cluster.

        For q contrasts they are those of the Wishart distribution with the same total variance,
        q (q + 1) / Σ Var(V_st), where the robust covariance V is scaled to have the identity as its mean. That is
        Satterthwaite's approximation if q is 1.
        """
        loadings = _orthonormal(self.axes @ (contrasts @ self.whitening).T)  # (axis, contrast)
        n_contrasts = loadings.shape[1]
        if not n_contrasts:
            return max(1.0, self.n_clusters - 1.0)
        if self._rests_on_one_cluster(loadings):
            return 0.0

        loadings = _orthonormal(loadings * (self._leverage <= MAX_LEVERAGE)[:, None])
        adjusted_loadings = loadings / np.sqrt(1 - self._leverage.clip(max=MAX_LEVERAGE))[:, None]
        diagonal = np.stack([self._by_cluster(loadings * column[:, None]) for column in loadings.T], 1)
        b = np.stack([self._by_cluster(self.axes * column[:, None]) for column in adjusted_loadings.T], 1)
        between_clusters = _variance_over_all_pairs(b) - _variance_of_blocks(b @ b.swapaxes(1, 2))
        total_variance = _variance_of_blocks(diagonal) + between_clusters
        return max(1.0, n_contrasts * (n_contrasts + 1) / total_variance)

    def _rests_on_one_cluster(self, loadings: Floats) -> bool:
        """Whether some combination of the contrasts owes much of its variance to directions that one cluster fixes.

        The residuals are 0 in such a direction, so a robust variance misses it. The share is taken both with
        independent errors and with errors that are common to a cluster, where a large cluster counts for more.
        """
        is_unseen = self._leverage > MAX_LEVERAGE
        if not is_unseen.any():
            return False
        independent_shares, combinations = np.linalg.eigh(loadings[is_unseen].T @ loadings[is_unseen])
        responses = loadings @ combinations * self.common_shift[:, None]
        unseen_variance = (self._by_cluster(responses * is_unseen[:, None]) ** 2).sum(0)
        seen_variance = (self._by_cluster(responses * ~is_unseen[:, None]) ** 2).sum(0)
        # A contrast within clusters responds to no such error, so it has at least its independent variance, 1.
        common_shares = unseen_variance / np.maximum(unseen_variance + seen_variance, 1)
        return bool(max(independent_shares.max(), common_shares.max()) > MAX_UNSEEN_SHARE)

    def _by_cluster(self, by_axis: Floats) -> Floats:
        return np.add.reduceat(by_axis, self.first_axis)


def _orthonormal(columns: Floats) -> Floats:
    """Return orthonormal columns that span the same space."""
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns)
    is_spanned = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
    return np.asarray(columns @ (eigenvectors[:, is_spanned] / np.sqrt(eigenvalues[is_spanned])))


def _variance_of_blocks(blocks: Floats) -> float:
    """Return Σ tr(Ω²) + (tr Ω)², over symmetric blocks Ω, `(cluster, contrast, contrast)`."""
    return float((blocks**2).sum() + (np.trace(blocks, axis1=1, axis2=2) ** 2).sum())


def _variance_over_all_pairs(b: Floats) -> float:
    """Return the same sum over the blocks b_g b_hᵀ of every pair of clusters, from `(cluster, contrast, direction)`.

    Summing over the clusters first leaves a small matrix M = Σ b_s b_tᵀ for each pair of contrasts s and t.
    """
    total = 0.0
    for contrast in range(b.shape[1]):
        moments = np.tensordot(b[:, contrast], b, (0, 0))  # (direction, contrast, direction)
        total += float((moments * (moments + moments.T)).sum())
    return total
