"""Recognising, block by block, what shape the tests have. Nothing here loops over people or pools.

Where tests ask only whether any member is positive, people who were in exactly the same tests can be
merged into one **unit**, negative only if all of them are. Elsewhere each person is a unit. A **pool** is
a distinct set of units, however often it was tested.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records, rank_within


def _same_sets(owner: Integers, item: Integers, salt: Integers | None = None) -> tuple[Integers, Integers]:
    """Class owners by their sets of items: each class's first owner, and each owner's class.

    A set is known by the sum of its items' random 64-bit tags. Two sets of a million clash less than once
    in 10^7 data sets, and `Structure` counts links to catch even that.
    """
    rng = np.random.default_rng(0)
    sums = np.zeros(owner.max() + 1, np.uint64)
    np.add.at(sums, owner, rng.integers(0, 2**64, item.max() + 1, dtype=np.uint64)[item])
    if salt is not None:
        sums += rng.integers(0, 2**64, salt.max() + 1, dtype=np.uint64)[salt]
    _, first, kind = np.unique(sums, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kind]


@dataclass(frozen=True)
class Nesting:
    """Pools as a forest. `depth` and `parent` are by pool, `innermost` by unit; -1 is none."""

    holds: Flags  # by block
    depth: Integers
    parent: Integers
    innermost: Integers


@dataclass(frozen=True)
class Grid:
    """Pools as rows and columns. A block's rows are its shorter side."""

    holds: Flags  # by block
    rows: Integers  # by block
    columns: Integers
    unit_row: Integers
    unit_column: Integers
    is_row: Flags  # by pool
    line: Integers  # by pool: its place among the rows or the columns; -1 if it is neither


class PoolStructure:
    """Units and pools. `link_pool` and `link_unit` list each pool's units; `slot` is a unit's place in its block."""

    def __init__(self, records: Records, block: Integers, mergeable: Flags) -> None:
        self.n_blocks = len(mergeable)
        apart = np.where(mergeable[block], 0, 1 + np.arange(len(block)))
        leaders, self.unit = _same_sets(records.link_person, records.link_test, apart)
        self.unit_block = block[leaders]
        self.slot = rank_within(self.unit_block)
        self.n_units = np.bincount(self.unit_block)

        led = leaders[self.unit[records.link_person]] == records.link_person
        test, unit = records.link_test[led], self.unit[records.link_person[led]]
        self.test_links = (test, unit)
        firsts, self.pool = _same_sets(test, unit)
        own = firsts[self.pool[test]] == test
        self.link_pool, self.link_unit = self.pool[test[own]], unit[own]
        self.span = np.bincount(self.link_pool)
        self.some_unit = np.empty(len(firsts), np.int64)
        self.some_unit[self.link_pool] = self.link_unit
        self.pool_block = self.unit_block[self.some_unit]
        members = np.bincount(self.link_pool, np.bincount(self.unit)[self.link_unit])
        if (members[self.pool] != np.bincount(records.link_test)).any():
            raise RuntimeError("Two different sets of tests had the same tag. Reordering the rows will mend it.")

    def _nowhere(self, blocks: Integers) -> Flags:
        return np.bincount(blocks, minlength=self.n_blocks) == 0

    def nesting(self) -> Nesting:
        """Pools nest if all of a pool's units agree on the next larger pool that holds them."""
        shared = self.span[self.link_pool] > 1
        pool, unit = self.link_pool[shared], self.link_unit[shared]
        order = np.lexsort((pool, -self.span[pool], unit))
        pool, unit = pool[order], unit[order]
        place = rank_within(unit)
        previous = np.where(place > 0, np.roll(pool, 1), -1)
        depth, parent = np.full((2, len(self.span)), -1)
        depth[pool], parent[pool] = place, previous
        last = place == np.bincount(unit)[unit] - 1
        innermost = np.full(len(self.slot), -1)
        innermost[unit[last]] = pool[last]
        return Nesting(self._nowhere(self.unit_block[unit[parent[pool] != previous]]), depth, parent, innermost)

    def grid(self, candidates: Flags) -> Grid:
        """Pools form an array if they fall into two families, and each unit is in at most one of each."""
        is_line = (self.span > 1) & (self.span < self.n_units[self.pool_block]) & candidates[self.pool_block]
        on_line = is_line[self.link_pool]
        pool, unit = self.link_pool[on_line], self.link_unit[on_line]
        place, n = rank_within(unit), len(self.span)
        lines = np.full((2, len(self.slot)), -1)
        lines[place.clip(max=1), unit] = pool
        one, other = lines[:, lines[1] >= 0]

        # Two-colour the lines: in the graph's double cover, a line's two copies meet only on an odd cycle.
        edges = (np.ones(2 * len(one), np.int8), (np.r_[one, one + n], np.r_[other + n, other]))
        _, copy = connected_components(coo_array(edges, shape=(2 * n, 2 * n)), directed=False)
        family = copy[:n] < copy[n:]
        repeated = np.ones(len(one), bool)
        repeated[np.unique(np.minimum(one, other) * n + np.maximum(one, other), return_index=True)[1]] = False
        misfits = np.r_[pool[place > 1], np.flatnonzero(copy[:n] == copy[n:]), one[repeated]]
        holds = candidates & self._nowhere(self.pool_block[misfits])

        counts = [
            np.bincount(self.pool_block[is_line & (family == side)], minlength=self.n_blocks) for side in (False, True)
        ]
        is_row = is_line & (family == (counts[1] <= counts[0])[self.pool_block])
        line = np.full(n, -1)
        line[is_line] = rank_within((2 * self.pool_block + is_row)[is_line])
        unit_row, unit_column = np.full((2, len(self.slot)), -1)
        unit_row[unit[is_row[pool]]] = line[pool[is_row[pool]]]
        unit_column[unit[~is_row[pool]]] = line[pool[~is_row[pool]]]

        # A unit with no column gets an untested one of its own. One with no row joins an untested row.
        lone = unit_column < 0
        unit_column[lone] = np.maximum(*counts)[self.unit_block[lone]] + rank_within(self.unit_block[lone])
        lone = unit_row < 0
        column_key = np.unique(
            self.unit_block[lone] * (unit_column.max() + 1) + unit_column[lone], return_inverse=True
        )[1]
        unit_row[lone] = np.minimum(*counts)[self.unit_block[lone]] + rank_within(column_key)
        rows, columns = np.zeros((2, self.n_blocks), np.int64)
        np.maximum.at(rows, self.unit_block, unit_row + 1)
        np.maximum.at(columns, self.unit_block, unit_column + 1)
        return Grid(holds, rows, columns, unit_row, unit_column, is_row, line)
