"""Finding out what a schedule does, by running it on made-up results.

Nothing here trusts a protocol's name, so a plug-in gets exact formulas whenever a built-in one would. The schedule is
run with every test positive, which shows its pools. If those form trees or arrays, it is run again on pseudo-random
results, to check that it runs just the tests that the tree or array would.
"""

import math
import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records, rank_within
from gtorch.planning.plates import Plate
from gtorch.planning.trees import Tree
from gtorch.study.assaying import Assayer

# The trials cycle through these shares of positive results, to reach both the sparse and the dense branches.
TRIAL_POSITIVE_SHARES = (0.02, 0.15, 0.5, 0.85)
# The fewest blocks tried, over all trials. More would catch a rarer departure from the rule, and take longer.
MIN_TRIED_BLOCKS = 120
# A pool of everyone is made to read positive in all but one of so many trials, or they would seldom get past it.
MASTER_POOL_CYCLE = 7
# The largest `(test, member)` matrix of one block, and the most steps of a tree's formula. They bound the memory and
# the time; beyond them, a design is simulated.
MAX_MEMBERSHIP_CELLS = 2**25
MAX_TREE_WORK = 3e9

# Odd multipliers that scatter integers over 64 bits.
FIRST_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
SECOND_HASH_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
TRIAL_HASH_BASE = 0x94D049BB


@dataclass(frozen=True)
class BlockPattern:
    """Blocks that follow one rule."""

    rule: Tree | Plate
    individuals: Integers  # (block, member)
    tests: Integers  # (block, test)

    def has_formula(self, cap: int) -> bool:
        """Say whether the exact formula applies, and is quick enough, with counts of positives up to `cap`."""
        if isinstance(self.rule, Plate):
            return cap == 1 or not self.rule.has_master
        return self.individuals.size * self.tests.shape[1] * cap < MAX_TREE_WORK


def run_all_positive(assayer: Assayer) -> Records:
    """Return the tests that the schedule runs if every one reads positive."""
    statuses = np.zeros(len(assayer.people), bool)
    return assayer.run(statuses, 0, lambda records: np.ones(len(records), bool))


def find_period(records: Records) -> int | None:
    """Return the number of individuals after which the schedule starts over, if it does so in the first quarter."""
    first_member = np.full(len(records), records.membership_individual.max())
    np.minimum.at(first_member, records.membership_test, records.membership_individual)
    offset = records.membership_individual - first_member[records.membership_test]

    # An individual's signature hashes the sizes of their pools, and how far they are from each one's first member.
    hashes = _membership_hash(offset, records.size[records.membership_test])
    signature = np.bincount(records.membership_individual, weights=hashes)
    signature = signature[: len(signature) // 2]  # the last pools may be partly filled

    joins_earlier_member = records.membership_individual[offset > 0]
    for period in np.setdiff1d(np.arange(1, len(signature) // 2 + 1), joins_earlier_member):
        if np.array_equal(signature[period:], signature[:-period]):
            return int(period)
    return None


def _membership_hash(offset: Integers, pool_size: Integers) -> Floats:
    """Return a number that tells apart different pairs of a position in a pool and that pool's size.

    Any irregular function serves. The values are whole numbers, so that their sum does not depend on their order.
    """
    irregular = np.sin(offset + 0.37 * pool_size)
    return np.floor(irregular * 2**20)


def is_retest(records: Records) -> Flags:
    """Say which tests are individual retests: of one member, by an assay that is not named "pool"."""
    return (records.size == 1) & (np.array(records.assay_names)[records.assay] != "pool")


def recognise_patterns(assayer: Assayer, records: Records) -> list[BlockPattern] | None:
    """Return the trees and arrays behind `run_all_positive`'s records, if the schedule keeps to them in every trial."""
    n_individuals = len(assayer.people)
    block = records.blocks(n_individuals)
    patterns = _group_blocks(records, block)
    if not patterns:
        return None

    test_hashes = _hash_tests(records)
    statuses = np.zeros(n_individuals, bool)
    n_cycles = math.ceil(MIN_TRIED_BLOCKS / (len(TRIAL_POSITIVE_SHARES) * (block.max() + 1)))
    for trial in range(n_cycles * len(TRIAL_POSITIVE_SHARES)):
        script = partial(_made_up_results, trial=trial, n_individuals=n_individuals)
        positive = script(records)
        predicted = [
            test_hashes[pattern.tests][pattern.rule.tests_run(positive[pattern.tests])] for pattern in patterns
        ]
        actual = _hash_tests(assayer.run(statuses, trial, script))
        if not np.array_equal(np.sort(np.concatenate(predicted)), np.sort(actual)):
            return None
    return patterns


def _hash_tests(records: Records) -> NDArray[np.uint64]:
    """Return a hash of each test's assay and set of members, by which it is known again in another run."""
    scattered = (records.membership_individual.astype(np.uint64) + np.uint64(1)) * FIRST_HASH_MULTIPLIER
    member_hashes = (scattered ^ (scattered >> np.uint64(31))) * SECOND_HASH_MULTIPLIER
    assay_hashes = np.array([zlib.crc32(name.encode()) for name in records.assay_names], np.uint64)
    hashes = assay_hashes[records.assay]
    np.add.at(hashes, records.membership_test, member_hashes)
    return hashes


def _made_up_results(records: Records, trial: int, n_individuals: int) -> Flags:
    """Return pseudo-random results that depend only on the test and the trial, and not on when the test is run."""
    odd_multiplier = np.uint64(2 * pow(TRIAL_HASH_BASE, trial + 2, 2**63) + 1)
    uniform = _hash_tests(records) * odd_multiplier
    positive = uniform < TRIAL_POSITIVE_SHARES[trial % len(TRIAL_POSITIVE_SHARES)] * 2.0**64
    if trial % MASTER_POOL_CYCLE:
        positive |= records.size == n_individuals
    return positive


def _group_blocks(records: Records, block: Integers) -> list[BlockPattern] | None:
    """Group the blocks that have the same pools. Return None if any is too large, or is neither tree nor array."""
    link_block = block[records.membership_individual]
    test_block = np.empty(len(records), np.int64)
    test_block[records.membership_test] = link_block
    if (np.bincount(block) * np.bincount(test_block)).max() > MAX_MEMBERSHIP_CELLS:
        return None

    # Each link's test and member, numbered within their block.
    local_links = np.column_stack(
        [rank_within(test_block)[records.membership_test], rank_within(block)[records.membership_individual]]
    )
    links_by_block = _split_by_block(local_links, link_block)
    individuals_by_block = _split_by_block(np.arange(len(block)), block)
    tests_by_block = _split_by_block(np.arange(len(records)), test_block)

    retest = is_retest(records)
    blocks_by_layout = defaultdict(list)
    for index, links in enumerate(links_by_block):
        layout = (links.tobytes(), retest[tests_by_block[index]].tobytes())
        blocks_by_layout[layout].append(index)

    patterns = []
    for alike in blocks_by_layout.values():
        individuals = np.array([individuals_by_block[index] for index in alike])
        tests = np.array([tests_by_block[index] for index in alike])
        members = np.zeros((tests.shape[1], individuals.shape[1]), bool)
        members[tuple(links_by_block[alike[0]].T)] = True
        rule = Tree.from_membership(members) or Plate.from_membership(members, retest[tests[0]])
        if rule is None:
            return None
        patterns.append(BlockPattern(rule, individuals, tests))
    return patterns


def _split_by_block(values: Integers, block: Integers) -> list[Integers]:
    """Return each block's rows of `values`, in their first order."""
    return np.split(values[np.argsort(block, kind="stable")], np.cumsum(np.bincount(block))[:-1])
