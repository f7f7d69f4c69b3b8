"""The sandwich's filling where people come in clusters.

Two people are dependent if they share a cluster or a block, so the filling is the sum of squares over clusters, plus
that over blocks, less that over both at once (Cameron, Gelbach and Miller, 2011). If each block lies in one cluster
the last two cancel.
"""

import numpy as np
import torch

from gtorch.arraytypes import Floats, Integers
from gtorch.data.cluster_structure import parents
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor

NEGLIGIBLE = 1e-3  # a cluster's leverage
MAX_LEVERAGE = 0.99


def _sums(shares: torch.Tensor, code: Integers) -> Floats:
    return to_array(sum_into(shares, to_tensor(code, shares.device), int(code.max()) + 1))


def in_use(likelihood: MarginalLikelihood) -> Integers:
    """The clusters that have some block with a weight."""
    assert likelihood.clusters
    weights = likelihood.in_order([piece.weighted(torch.ones_like(piece.x[:1])) for piece in likelihood.batches])
    return np.flatnonzero(np.bincount(likelihood.clusters.grouping.code, to_array(weights[0])))


def _left_out(
    likelihood: MarginalLikelihood, theta: torch.Tensor, sums: Floats, code: Integers, kept: Integers
) -> None:
    """Raise each cluster's score to what it would be at the fit without that cluster, to first order.

    The leverages come from the information that the statuses would give, which splits by person.
    """
    columns = to_tensor(kept[kept < likelihood.n_columns], likelihood.device)
    parts = [likelihood.complete_weight(piece, theta[None]).sqrt() * piece.x[columns] for piece in likelihood.batches]
    rows, places = to_array(likelihood.in_order(parts)), kept[: len(columns)]
    values, vectors = np.linalg.eigh(rows @ rows.T)
    root = np.sqrt(values.clip(min=1e-14 * values[-1]))
    rows, scores = vectors.T @ rows / root[:, None], vectors.T @ sums[places] / root[:, None]
    order, ends = np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))
    large = np.flatnonzero(np.bincount(code, (rows**2).sum(0)) > NEGLIGIBLE)
    for some in np.array_split(large, 1 + len(large) * len(rows) ** 2 // 2**22):
        own = (rows[:, order[ends[cluster - 1] if cluster else 0 : ends[cluster]]] for cluster in some)
        leverage, axes = np.linalg.eigh(np.reshape([block @ block.T for block in own], (-1, len(rows), len(rows))))
        along = (scores.T[some, None] @ axes)[:, 0] / (1 - leverage.clip(max=MAX_LEVERAGE))
        scores[:, some] = (axes @ along[..., None])[..., 0].T
    sums[places] = vectors * root @ scores


def filling(likelihood: MarginalLikelihood, theta: torch.Tensor) -> Floats:
    """At one θ. Its model is the parameters that are not 0. Away from the maximum, the scores are centred."""
    assert likelihood.clusters
    code, block, used = likelihood.clusters.grouping.code, likelihood.clusters.block, in_use(likelihood)
    shares, count = likelihood.by_person(theta), len(used)
    sums, sizes = _sums(shares, code), np.bincount(code)
    sums[:, used] -= sums.sum(1, keepdims=True) * sizes[used] / sizes[used].sum()
    if likelihood.clusters.jackknife:
        _left_out(likelihood, theta, sums, code, np.union1d(np.flatnonzero(to_array(theta)), [0]))
    total = sums @ sums.T * ((count - 1) / count if likelihood.clusters.jackknife else count / max(1, count - 1))
    if parents(block, code) is None:
        blocks, both = _sums(shares, block), _sums(shares, np.unique(block * len(sizes) + code, return_inverse=True)[1])
        values, vectors = np.linalg.eigh(total + blocks @ blocks.T - both @ both.T)
        total = vectors * values.clip(min=0) @ vectors.T
    return total + to_array(likelihood.outside(theta[None]).information[0])
