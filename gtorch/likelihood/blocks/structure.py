"""What a route is shown of the blocks, and the parts into which it cuts those that it takes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import distinct_rows, rank_within
from gtorch.likelihood.blocks.pools import Nesting, PoolStructure
from gtorch.likelihood.test_model import TestModel, any_positive_tests
from gtorch.protocol import overrides

BATCH_PEOPLE = 2**14  # small enough that a batch's covariates stay in the processor's cache
BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class BlockSubset:
    """Some blocks that are evaluated together, and what lies in them. All indices are the data set's own."""

    structure: PoolStructure
    blocks: Integers
    people: Integers
    units: Integers
    tests: Integers
    test_links: Integers  # into structure.test_links
    place: Integers  # by block of the data set: its place in its part

    @property
    def n_slots(self) -> int:
        return int(self.structure.n_units[self.blocks].max())

    def cell(self, units: Integers) -> Integers:
        """Where these units lie in the flattened `(slot, block)`."""
        return self.structure.slot[units] * len(self.blocks) + self.place[self.structure.unit_block[units]]

    def test_places(self) -> tuple[Integers, Integers]:
        """For each test, its block's place in the part and its own place in that block."""
        block = self.place[self.structure.pool_block[self.structure.pool[self.tests]]]
        return block, rank_within(block)

    def links(self) -> tuple[Integers, Integers]:
        """For each link of a test and a unit, the test's place in `tests` and the unit's slot."""
        test, unit = (column[self.test_links] for column in self.structure.test_links)
        return np.searchsorted(self.tests, test), self.structure.slot[unit]

    def layout(self) -> tuple[Integers, Any]:
        """The tests `(block, test)` and membership `(block, test, slot)`. Shorter blocks get tests of nobody."""
        block, rank = self.test_places()
        tests = np.zeros((len(self.blocks), rank.max() + 1), np.int64)
        tests[block, rank] = self.tests
        membership = np.zeros((*tests.shape, self.n_slots), bool)
        test, slot = self.links()
        membership[block[test], rank[test], slot] = True
        return tests, membership

    def members(self) -> Integers:
        """`(block, slot)`: a person of each unit."""
        people = np.zeros(self.n_slots * len(self.blocks), np.int64)
        people[self.cell(self.structure.unit[self.people])] = self.people
        return people.reshape(self.n_slots, -1).T


def parts_of(
    structure: PoolStructure, keys: list[Integers], per_batch: Integers, chosen: Flags
) -> Iterator[BlockSubset]:
    """Cut the chosen blocks into parts that agree on `keys` and have at most `per_batch` blocks."""
    _, group = distinct_rows([key[chosen] for key in keys])
    limit = np.full(group.max() + 1, structure.n_blocks)
    np.minimum.at(limit, group, per_batch[chosen].clip(min=1))
    batch = np.zeros(structure.n_blocks, np.int64)  # 0 holds the blocks not chosen
    batch[chosen] = 1 + distinct_rows([group, rank_within(group) // limit[group]])[1]
    place = rank_within(batch)
    owners = (
        np.arange(structure.n_blocks),
        structure.unit_block[structure.unit],
        structure.unit_block,
        structure.pool_block[structure.pool],
        structure.unit_block[structure.test_links[1]],
    )
    pieces = [
        np.split(np.argsort(batch[owner], kind="stable"), np.cumsum(np.bincount(batch[owner]))[:-1])[1:]
        for owner in owners
    ]
    for blocks, people, units, tests, links in zip(*pieces, strict=True):
        yield BlockSubset(structure, blocks, people, units, tests, links, place)


class BlockStructure:
    """`block` is by person and `test_block` by test; the other arrays are by block.

    `by_counts` says that a test depends only on how many of its members are positive, and `any_positive` that
    it depends only on whether any is. `exact` says what forbids a route that approximates, if anything does.
    """

    def __init__(self, model: TestModel, block: Integers, exact: str) -> None:
        self.model, self.block, self.exact = model, block, exact
        records = model.records
        self.test_block = np.empty(len(records), np.int64)
        self.test_block[records.link_test] = block[records.link_person]
        self.n_people, self.n_tests = np.bincount(block), np.bincount(self.test_block)
        self.by_counts = not overrides(model.protocol, "log_likelihood")
        self.any_positive = np.zeros(len(self.n_people), bool)
        if self.by_counts:
            self.any_positive = np.bincount(self.test_block, ~any_positive_tests(model)) == 0

    @cached_property
    def structure(self) -> PoolStructure:
        return PoolStructure(self.model.records, self.block, self.any_positive & (not self.model.records.panel))

    @cached_property
    def nesting(self) -> Nesting:
        return self.structure.nesting()

    def parts(self, chosen: Flags, keys: list[Integers], most: Any = BATCH_PEOPLE) -> Iterator[BlockSubset]:
        """The chosen blocks, in parts that agree on `keys` and hold at `most` so many blocks."""
        if chosen.any():
            yield from parts_of(self.structure, keys, np.minimum(BATCH_PEOPLE // self.n_people, most), chosen)

    def name(self, block: int) -> str:
        test = int(np.argmax(self.test_block == block))
        size = max(self.n_people[block], self.model.size[test])
        return f"the block of {size:,} people with {self.model.records.describe(test)}"
