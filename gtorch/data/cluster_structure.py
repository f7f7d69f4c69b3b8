"""Who is in which cluster."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Integers


@dataclass(frozen=True)
class Grouping:
    """`code` is each row of people's cluster. `columns` are the user's, whose values make the `labels`."""

    name: str
    columns: list[str]
    code: Integers
    labels: NDArray[np.object_]

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Clusters:
    """For robust errors. `block` is by row of people."""

    grouping: Grouping
    block: Integers
    jackknife: bool


def parents(inner: Integers, outer: Integers) -> Integers | None:
    """Each inner group's outer one, if each lies within one."""
    found = np.zeros(inner.max() + 1, np.int64)
    found[inner] = outer
    return found if (found[inner] == outer).all() else None


def linked(block: Integers, groupings: Sequence[Grouping]) -> Integers:
    """By block: equal where a chain of shared clusters joins them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    firsts = np.cumsum([block.max() + 1, *map(len, groupings)])
    ends = (
        np.tile(block, len(groupings)),
        np.concatenate([own.code + first for own, first in zip(groupings, firsts, strict=False)]),
    )
    graph = coo_array((np.ones(len(ends[0]), bool), ends), (firsts[-1],) * 2)
    return connected_components(graph, directed=False)[1][: firsts[0]].astype(np.int64)
