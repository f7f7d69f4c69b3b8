"""From the user's columns to a likelihood that knows its clusters."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping, parents
from gtorch.data.grouping import MISSING, group_by
from gtorch.errors import GtorchError, listed, warn
from gtorch.io.table import Table

CORRECTIONS = {"jackknife": "the jackknife and Student's t", "plain": "the factor G/(G − 1)"}
FEW_CLUSTERS, FEW_FOR_PLAIN = 10, 50


def grouping_of(table: Table, name: str, columns: Sequence[str]) -> Grouping:
    groups = group_by(table, columns)
    for column, texts in groups.texts.items():
        if (blank := (texts == MISSING)[groups.code]).any():
            raise GtorchError(
                f"In {table.title}, {blank.sum():,} rows have no cluster in {column!r} (first in "
                f"{table.row(int(np.argmax(blank)))}). Fill them in, with a cluster of their own if it is not known."
            )
    if len(groups) < 2:
        raise GtorchError(f"{name!r} makes one cluster only, so it says nothing of how clusters differ.")
    return Grouping(name, list(columns), groups.code, groups.labels)


def robust_grouping(table: Table, columns: Sequence[str], correction: str) -> Grouping:
    grouping = grouping_of(table, ":".join(columns), columns)
    if len(grouping) < (FEW_CLUSTERS if correction == "jackknife" else FEW_FOR_PLAIN):
        advice = "" if correction == "jackknife" else " The default correction, the jackknife, does better."
        warn(f"{grouping.name!r} has only {len(grouping)} clusters, so robust intervals may cover too seldom.{advice}")
    return grouping


def random_groupings(table: Table, random: Mapping[str, list[str]], each_alone: bool) -> tuple[Grouping, ...]:
    """From the fewest clusters to the most. `each_alone` says that a row is one person."""
    found = sorted((grouping_of(table, name, columns) for name, columns in random.items()), key=len)
    for one, other in combinations(found, 2):
        if len(one) == len(other) and parents(one.code, other.code) is not None:
            raise GtorchError(f"{listed([one.name, other.name])} make the same clusters. Keep one of them.")
    for own in found:
        if each_alone and len(own) == len(table):
            raise GtorchError(f"{own.name!r} puts each person alone, so its spread cannot be estimated.")
        if len(own) < FEW_CLUSTERS // 2:
            warn(
                f"{own.name!r} has only {len(own)} clusters, which say little about their spread. "
                f"Consider C({own.name})."
            )
    return tuple(found)


def is_nested(block: Integers, groupings: Sequence[Grouping]) -> bool:
    """Whether each grouping lies within the one before, and the blocks within the last."""
    return all(
        parents(inner, outer) is not None for outer, inner in pairwise([*(own.code for own in groupings), block])
    )
