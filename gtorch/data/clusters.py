"""From the user's columns to clusters, for cluster-robust errors and for random intercepts."""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping, parents
from gtorch.data.grouping import MISSING, group_by
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table

# The small-sample corrections of a cluster-robust covariance, as a summary describes them.
CORRECTIONS = {"jackknife": "the jackknife and Student's t", "plain": "the factor G/(G − 1)"}

# Fewer clusters than these draw a warning. The plain correction needs more of them than the jackknife to cover well.
FEW_FOR_JACKKNIFE = 10
FEW_FOR_PLAIN = 50
FEW_FOR_RANDOM_INTERCEPTS = 5


def grouping_of(table: Table, name: str, columns: Sequence[str]) -> Grouping:
    """Return the clusters that the columns make together. Every row must have one, and there must be several."""
    groups = group_by(table, columns)
    for column, texts in groups.texts.items():
        is_blank = (texts == MISSING)[groups.code]
        if is_blank.any():
            raise GtorchError(
                f"In {table.title}, {is_blank.sum():,} rows have no cluster in {column!r} (first in "
                f"{table.row(int(np.argmax(is_blank)))}). Fill them in, with a separate cluster if it is not known."
            )
    if len(groups) < 2:
        raise GtorchError(f"{name!r} makes one cluster only, so it says nothing of how clusters differ.")
    return Grouping(name, list(columns), groups.code, groups.labels)


def robust_grouping(table: Table, columns: Sequence[str], correction: str) -> Grouping:
    """Return the clusters of a cluster-robust covariance, with a warning if they are too few for its `correction`."""
    grouping = grouping_of(table, ":".join(columns), columns)
    is_jackknife = correction == "jackknife"
    if len(grouping) < (FEW_FOR_JACKKNIFE if is_jackknife else FEW_FOR_PLAIN):
        warn(
            "few_clusters",
            f"{grouping.name!r} has only {len(grouping)} clusters, so robust intervals may cover too seldom.",
            "" if is_jackknife else "The default correction, the jackknife, does better.",
        )
    return grouping


def random_groupings(table: Table, random: Mapping[str, list[str]], each_alone: bool) -> tuple[Grouping, ...]:
    """Return the clusters of each random intercept, from the fewest clusters to the most.

    `random` has each intercept's columns. `each_alone` says that a row of the table is one individual.
    """
    groupings = [grouping_of(table, name, columns) for name, columns in random.items()]
    groupings.sort(key=len)
    for first, second in combinations(groupings, 2):
        if len(first) == len(second) and parents(first.code, second.code) is not None:
            raise GtorchError(f"{listed([first.name, second.name])} make the same clusters. Keep one of them.")
    for grouping in groupings:
        if each_alone and len(grouping) == len(table):
            raise GtorchError(
                f"{grouping.name!r} puts each person alone, so its standard deviation cannot be estimated."
            )
        if len(grouping) < FEW_FOR_RANDOM_INTERCEPTS:
            warn(
                "few_random_intercepts",
                f"{grouping.name!r} has only {len(grouping)} clusters, which say little about the standard deviation "
                "of their intercepts.",
                f"Consider C({grouping.name}).",
            )
    return tuple(groupings)


def is_nested(block: Integers, groupings: Sequence[Grouping]) -> bool:
    """Return whether each grouping lies within the one before it, and the blocks within the last."""
    coarse_to_fine = [*(grouping.code for grouping in groupings), block]
    return all(parents(inner, outer) is not None for outer, inner in pairwise(coarse_to_fine))
