"""What an algorithm is shown of the blocks, and the batches into which it cuts those that it claims.

A **unit** is an individual, or several merged because they were in the same tests, and its **slot** is its position in
its block. A batch lays its units out as `(slot, block)`. A **cell** is a position in that layout once it is flattened.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import distinct_rows, rank_within
from gtorch.likelihood.assay_model import AssayModel, any_positive_tests
from gtorch.likelihood.blocks.pools import Nesting, PoolStructure
from gtorch.protocol import overrides

# Individuals in a batch: few enough that their covariates stay in the processor's cache.
BATCH_INDIVIDUALS = 2**14
# A GPU pays for each operation that it is sent, so it gets fewer batches, as large as its memory easily allows.
GPU_BATCH_INDIVIDUALS = 2**18
# Numbers that an algorithm holds for a batch: fewer batches against more memory.
BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class BlockSubset:
    """A batch of blocks, and what lies in them. The arrays hold indices into the whole data set."""

    pools: PoolStructure
    blocks: Integers
    individuals: Integers
    units: Integers
    tests: Integers
    test_links: Integers  # into the links between tests and units in `pools`
    block_position: Integers  # for every block of the data set, its position in its batch

    @property
    def n_blocks(self) -> int:
        return len(self.blocks)

    @property
    def n_slots(self) -> int:
        """The number of units in the largest block."""
        return int(self.pools.n_units[self.blocks].max())

    @property
    def n_cells(self) -> int:
        return self.n_slots * self.n_blocks

    def block_of_unit(self, units: Integers) -> Integers:
        """Return the positions in the batch of these units' blocks."""
        return self.block_position[self.pools.unit_block[units]]

    def block_of_pool(self, pools: Integers) -> Integers:
        """Return the positions in the batch of these pools' blocks."""
        return self.block_position[self.pools.pool_block[pools]]

    def cell(self, units: Integers) -> Integers:
        """Return where these units lie in the flattened `(slot, block)`."""
        return self.pools.slot[units] * self.n_blocks + self.block_of_unit(units)

    def test_positions(self) -> tuple[Integers, Integers]:
        """Return, for each test, its block's position in the batch and its position in that block."""
        block = self.block_of_pool(self.pools.pool[self.tests])
        return block, rank_within(block)

    def layout(self) -> tuple[Integers, Flags]:
        """Return the tests `(block, test)` and their membership `(block, test, slot)`.

        A block with fewer tests is padded with tests that have no members.
        """
        block, position = self.test_positions()
        tests = np.zeros((self.n_blocks, position.max() + 1), np.int64)
        tests[block, position] = self.tests

        membership_test = np.searchsorted(self.tests, self.pools.test_link_test[self.test_links])
        link_slot = self.pools.slot[self.pools.test_link_unit[self.test_links]]
        membership = np.zeros((*tests.shape, self.n_slots), bool)
        membership[block[membership_test], position[membership_test], link_slot] = True
        return tests, membership

    def members(self) -> Integers:
        """Return one individual of each unit, `(block, slot)`."""
        by_cell = np.zeros(self.n_cells, np.int64)
        by_cell[self.cell(self.pools.unit[self.individuals])] = self.individuals
        return by_cell.reshape(self.n_slots, -1).T


def cut_into_batches(
    pools: PoolStructure, keys: list[Integers], max_blocks: Integers, chosen: Flags
) -> Iterator[BlockSubset]:
    """Cut the `chosen` blocks into batches whose blocks agree on all `keys`.

    Every argument but `pools` is by block. `max_blocks` is the size of the largest batch that a block may be in.
    """
    _, group = distinct_rows([key[chosen] for key in keys])
    batch_size = np.full(group.max() + 1, pools.n_blocks)
    np.minimum.at(batch_size, group, max_blocks[chosen].clip(min=1))
    _, batch_of_chosen = distinct_rows([group, rank_within(group) // batch_size[group]])
    batch = np.zeros(pools.n_blocks, np.int64)  # batch 0 collects the blocks that are not chosen
    batch[chosen] = 1 + batch_of_chosen
    block_position = rank_within(batch)

    blocks = _indices_by_batch(batch)
    individuals = _indices_by_batch(batch[pools.unit_block[pools.unit]])
    units = _indices_by_batch(batch[pools.unit_block])
    tests = _indices_by_batch(batch[pools.pool_block[pools.pool]])
    test_links = _indices_by_batch(batch[pools.unit_block[pools.test_link_unit]])
    for number in range(1, len(blocks)):
        yield BlockSubset(
            pools=pools,
            blocks=blocks[number],
            individuals=individuals[number],
            units=units[number],
            tests=tests[number],
            test_links=test_links[number],
            block_position=block_position,
        )


def _indices_by_batch(batch: Integers) -> list[Integers]:
    """Return the indices at which `batch` is 0, those at which it is 1, and so on."""
    return np.split(np.argsort(batch, kind="stable"), np.cumsum(np.bincount(batch))[:-1])


class BlockStructure:
    """What the algorithms need to know of a data set's blocks, to decide which ones they cover.

    `block` gives each individual's block. `exact_required_by` names what forbids an approximate algorithm, and is empty
    if nothing does.
    """

    test_block: Integers  # by test
    n_individuals: Integers  # by block
    n_tests: Integers  # by block
    by_counts: bool  # whether a test depends only on how many of its members are positive
    any_positive: Flags  # by block: whether its tests depend only on whether any member is positive

    def __init__(self, model: AssayModel, block: Integers, exact_required_by: str) -> None:
        self.model = model
        self.block = block
        self.exact_required_by = exact_required_by

        records = model.records
        self.test_block = np.empty(len(records), np.int64)
        self.test_block[records.membership_test] = block[records.membership_individual]
        self.n_individuals = np.bincount(block)
        self.n_tests = np.bincount(self.test_block)

        self.by_counts = not overrides(model.protocol, "log_likelihood")
        if self.by_counts:
            self.any_positive = np.bincount(self.test_block, ~any_positive_tests(model)) == 0
        else:
            self.any_positive = np.zeros(len(self.n_individuals), bool)

    @cached_property
    def pools(self) -> PoolStructure:
        """The units and pools. Individuals are never merged when there are two infections."""
        mergeable = self.any_positive & (not self.model.records.multiplex)
        return PoolStructure(self.model.records, self.block, mergeable)

    @cached_property
    def nesting(self) -> Nesting:
        return self.pools.nesting()

    def batches(
        self, chosen: Flags, keys: list[Integers], max_blocks: Integers | int = GPU_BATCH_INDIVIDUALS
    ) -> Iterator[BlockSubset]:
        """Yield the `chosen` blocks, in batches that agree on `keys` and hold at most `max_blocks` blocks."""
        if chosen.any():
            max_individuals = BATCH_INDIVIDUALS if self.model.device.type == "cpu" else GPU_BATCH_INDIVIDUALS
            max_blocks = np.minimum(max_individuals // self.n_individuals, max_blocks)
            yield from cut_into_batches(self.pools, keys, max_blocks, chosen)

    def describe(self, block: int) -> str:
        """Return words by which a user can find a block."""
        first_test = int(np.argmax(self.test_block == block))
        size = max(self.n_individuals[block], self.model.size[first_test])
        return f"the block of {size:,} individuals with {self.model.records.describe(first_test)}"


class UnmergedStructure(BlockStructure):
    """The structure in which each individual is a unit, whatever the tests ask."""

    @cached_property
    def pools(self) -> PoolStructure:
        return PoolStructure(self.model.records, self.block, np.zeros_like(self.any_positive))
