"""Recognising, block by block, what shape the tests have. Nothing here loops over individuals or pools.

Where tests ask only whether any member is positive, individuals who were in exactly the same tests can be merged into
one **unit**, which is negative only if all of them are. Elsewhere each individual is a unit. A unit's **slot** is its
position in its block. A **pool** is a distinct set of units, however often it was tested, and it is **shared** if it
has two units or more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records, rank_within

NONE = -1  # in an array of indices: no pool, no row or no column


@dataclass(frozen=True)
class Nesting:
    """The shared pools as a forest, in which a pool's parent is the next larger pool that contains it."""

    holds: Flags  # by block: whether its pools are nested. The rest means nothing for other blocks
    depth: Integers  # by pool: 0 for an outermost pool, and NONE if it is not shared
    parent: Integers  # by pool
    innermost: Integers  # by unit: its smallest shared pool


@dataclass(frozen=True)
class Grid:
    """The pools as the rows and columns of an array, which together are its **lines**. Rows are the fewer."""

    holds: Flags  # by block: whether it is an array. The rest means nothing for other blocks
    n_rows: Integers  # by block
    n_columns: Integers  # by block
    unit_row: Integers
    unit_column: Integers
    is_row: Flags  # by pool
    line: Integers  # by pool: its number among its block's rows or columns, or NONE if it is neither


class PoolStructure:
    """A data set's units and pools.

    `block` gives each individual's block, and `mergeable` says for each block whether to merge individuals into units.
    """

    unit: Integers  # by individual
    unit_block: Integers  # by unit
    slot: Integers  # by unit
    n_units: Integers  # by block
    pool: Integers  # by test
    pool_block: Integers  # by pool
    pool_size: Integers  # by pool, in units
    some_unit: Integers  # by pool: any one of its units
    # A link says that a unit is in a test, or in a pool. Each pair of arrays lists the links' two ends.
    test_link_test: Integers
    test_link_unit: Integers
    link_pool: Integers
    link_unit: Integers

    def __init__(self, records: Records, block: Integers, mergeable: Flags) -> None:
        self.n_blocks = len(mergeable)
        keep_apart = np.where(mergeable[block], 0, 1 + np.arange(len(block)))
        first_individual, self.unit = _group_equal_sets(
            records.membership_individual, records.membership_test, keep_apart
        )
        self.unit_block = block[first_individual]
        self.slot = rank_within(self.unit_block)
        self.n_units = np.bincount(self.unit_block)

        # A unit's first individual stands for the unit, and a pool's first test for the pool.
        is_first_individual = (
            first_individual[self.unit[records.membership_individual]] == records.membership_individual
        )
        self.test_link_test = records.membership_test[is_first_individual]
        self.test_link_unit = self.unit[records.membership_individual[is_first_individual]]
        first_test, self.pool = _group_equal_sets(self.test_link_test, self.test_link_unit)
        is_first_test = first_test[self.pool[self.test_link_test]] == self.test_link_test
        self.link_pool = self.pool[self.test_link_test[is_first_test]]
        self.link_unit = self.test_link_unit[is_first_test]

        self.pool_size = np.bincount(self.link_pool)
        self.some_unit = np.empty(len(first_test), np.int64)
        self.some_unit[self.link_pool] = self.link_unit
        self.pool_block = self.unit_block[self.some_unit]

        individuals_per_pool = np.bincount(self.link_pool, np.bincount(self.unit)[self.link_unit])
        if (individuals_per_pool[self.pool] != np.bincount(records.membership_test)).any():
            raise RuntimeError("Two different sets of tests had the same hash. Reordering the rows will mend it.")

    def _blocks_other_than(self, blocks: Integers) -> Flags:
        return np.bincount(blocks, minlength=self.n_blocks) == 0

    def nesting(self) -> Nesting:
        """Arrange the pools as a forest. They nest if all of a pool's units agree on their next larger pool."""
        is_shared = self.pool_size[self.link_pool] > 1
        pool = self.link_pool[is_shared]
        unit = self.link_unit[is_shared]

        # List each unit's pools from the largest to the smallest.
        order = np.lexsort((pool, -self.pool_size[pool], unit))
        pool = pool[order]
        unit = unit[order]
        link_depth = rank_within(unit)
        next_larger = np.where(link_depth > 0, np.roll(pool, 1), NONE)

        depth = np.full(len(self.pool_size), NONE)
        depth[pool] = link_depth
        parent = np.full(len(self.pool_size), NONE)
        parent[pool] = next_larger
        is_innermost = link_depth == np.bincount(unit)[unit] - 1
        innermost = np.full(len(self.slot), NONE)
        innermost[unit[is_innermost]] = pool[is_innermost]

        disagreeing_units = unit[parent[pool] != next_larger]
        return Nesting(self._blocks_other_than(self.unit_block[disagreeing_units]), depth, parent, innermost)

    def grid(self, candidates: Flags) -> Grid:
        """Arrange the `candidates` blocks as arrays.

        Pools form an array if they fall into two families, each unit is in at most one pool of each family, and no two
        pools share more than one unit. Pools of one unit, and the master pool of the whole block, are not lines.
        """
        n_pools = len(self.pool_size)
        is_line = (self.pool_size > 1) & (self.pool_size < self.n_units[self.pool_block]) & candidates[self.pool_block]
        on_line = is_line[self.link_pool]
        pool = self.link_pool[on_line]
        unit = self.link_unit[on_line]

        # Two lines cross at each unit that is in both.
        rank_in_unit = rank_within(unit)
        lines_of_unit = np.full((2, len(self.slot)), NONE)
        lines_of_unit[rank_in_unit.clip(max=1), unit] = pool
        first_line, second_line = lines_of_unit[:, lines_of_unit[1] != NONE]
        family, in_odd_cycle = _two_colouring(first_line, second_line, n_pools)

        crossing = np.minimum(first_line, second_line) * n_pools + np.maximum(first_line, second_line)
        is_repeated = np.ones(len(crossing), bool)
        is_repeated[np.unique(crossing, return_index=True)[1]] = False
        third_lines = pool[rank_in_unit > 1]
        misfits = np.concatenate([third_lines, np.flatnonzero(in_odd_cycle), first_line[is_repeated]])
        holds = candidates & self._blocks_other_than(self.pool_block[misfits])

        n_in_family = np.bincount(self.pool_block[is_line & family], minlength=self.n_blocks)
        n_outside_family = np.bincount(self.pool_block[is_line & ~family], minlength=self.n_blocks)
        is_row = is_line & (family == (n_in_family <= n_outside_family)[self.pool_block])
        line = np.full(n_pools, NONE)
        line[is_line] = rank_within((2 * self.pool_block + is_row)[is_line])

        in_row = is_row[pool]
        unit_row = np.full(len(self.slot), NONE)
        unit_row[unit[in_row]] = line[pool[in_row]]
        unit_column = np.full(len(self.slot), NONE)
        unit_column[unit[~in_row]] = line[pool[~in_row]]
        self._add_untested_columns(unit_column, np.maximum(n_in_family, n_outside_family))
        self._add_untested_rows(unit_row, unit_column, np.minimum(n_in_family, n_outside_family))

        return Grid(
            holds=holds,
            n_rows=self._largest_by_block(unit_row + 1),
            n_columns=self._largest_by_block(unit_column + 1),
            unit_row=unit_row,
            unit_column=unit_column,
            is_row=is_row,
            line=line,
        )

    def _add_untested_columns(self, unit_column: Integers, n_tested_columns: Integers) -> None:
        """Give each unit that is in no column an untested column to itself."""
        missing = unit_column == NONE
        block = self.unit_block[missing]
        unit_column[missing] = n_tested_columns[block] + rank_within(block)

    def _add_untested_rows(self, unit_row: Integers, unit_column: Integers, n_tested_rows: Integers) -> None:
        """Put each unit that is in no row into the first untested row that is still free in its column."""
        missing = unit_row == NONE
        block = self.unit_block[missing]
        _, column = np.unique(block * (unit_column.max() + 1) + unit_column[missing], return_inverse=True)
        unit_row[missing] = n_tested_rows[block] + rank_within(column)

    def _largest_by_block(self, by_unit: Integers) -> Integers:
        largest = np.zeros(self.n_blocks, np.int64)
        np.maximum.at(largest, self.unit_block, by_unit)
        return largest


def random_tags(rng: np.random.Generator, n_tags: int) -> np.ndarray:
    """Return random 64-bit tags. The sum of its elements' tags, with overflow, is a hash of a set."""
    return rng.integers(0, 2**64, n_tags, dtype=np.uint64)


def _group_equal_sets(owner: Integers, element: Integers, label: Integers | None = None) -> tuple[Integers, Integers]:
    """Group the owners that have the same set of elements and the same `label`. `owner[i]` has `element[i]`.

    Returns each group's first owner, and each owner's group. Sets are compared by their hashes. Among a million sets,
    two clash less than once in 10⁷ data sets, and `PoolStructure` counts links to catch even that.
    """
    rng = np.random.default_rng(0)
    hashes = np.zeros(owner.max() + 1, np.uint64)
    np.add.at(hashes, owner, random_tags(rng, element.max() + 1)[element])
    if label is not None:
        hashes += random_tags(rng, label.max() + 1)[label]
    _, first_owner, group = np.unique(hashes, return_index=True, return_inverse=True)
    by_first_appearance = np.argsort(first_owner)
    return first_owner[by_first_appearance], np.argsort(by_first_appearance)[group]


def _two_colouring(first_end: Integers, second_end: Integers, n_vertices: int) -> tuple[Flags, Flags]:
    """Colour a graph's vertices so that every edge joins the two colours.

    Returns each vertex's colour, and whether its component has an odd cycle, so that no such colouring exists. In the
    graph's bipartite double cover, a vertex's two copies are connected just when there is such a cycle.
    """
    sources = np.concatenate([first_end, first_end + n_vertices])
    targets = np.concatenate([second_end + n_vertices, second_end])
    cover = coo_array((np.ones(len(sources), np.int8), (sources, targets)), shape=(2 * n_vertices, 2 * n_vertices))
    _, component = connected_components(cover, directed=False)
    first_copy, second_copy = component.reshape(2, n_vertices)
    return first_copy < second_copy, first_copy == second_copy
