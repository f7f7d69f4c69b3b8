"""Who is in which cluster, and how clusterings lie within one another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Integers


@dataclass(frozen=True)
class Grouping:
    """One division of the individuals into clusters, such as by village.

    Attributes
    ----------
    name
        What it is called in output.
    columns
        The user's columns, whose values make the labels.
    code
        `(row,)`: each row's cluster.
    labels
        `(cluster,)`: each cluster's name.
    """

    name: str
    columns: list[str]
    code: Integers
    labels: NDArray[np.object_]

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Clusters:
    """What a cluster-robust covariance needs: the clusters, each row's `block`, and whether to use the jackknife."""

    grouping: Grouping
    block: Integers
    jackknife: bool


def parents(inner: Integers, outer: Integers) -> Integers | None:
    """Return the outer group of each inner group, or None if the groups are not nested. Both codes are by row."""
    parent = np.zeros(inner.max() + 1, np.int64)
    parent[inner] = outer
    is_nested = (parent[inner] == outer).all()
    return parent if is_nested else None


def linked(block: Integers, groupings: Sequence[Grouping]) -> Integers:
    """Return `(block,)`: a code that is the same for blocks which a chain of shared clusters joins."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # The graph's nodes are the blocks and then each grouping's clusters. A row joins its block to its clusters.
    n_blocks = block.max() + 1
    n_nodes = n_blocks
    cluster_nodes = []
    for grouping in groupings:
        cluster_nodes.append(n_nodes + grouping.code)
        n_nodes += len(grouping)
    block_nodes = np.tile(block, len(groupings))
    edges = (block_nodes, np.concatenate(cluster_nodes))
    graph = coo_array((np.ones(len(block_nodes), bool), edges), shape=(n_nodes, n_nodes))
    _, component = connected_components(graph, directed=False)
    return component[:n_blocks].astype(np.int64)
