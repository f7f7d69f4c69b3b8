"""Recognising, from the tests that were run, the rule by which they were chosen.

An audit simulates new results, and must then choose new retests by the same rule as the laboratory did.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records, rank_within

# The share of the follow-up tests that a rule must account for. It is below 1 since a laboratory misses a few retests.
MIN_AGREEMENT = 0.95

# Runs new tests, and says which are positive. It takes each link's test, each link's individual, and for each new
# test its template: the test in the data whose assay and accuracy it has.
Tester = Callable[[Integers, Integers, Integers], Flags]


@dataclass(frozen=True)
class Schedule:
    """A rule for choosing tests. `run` follows it, and `agreement` is the share of the follow-up that it explains."""

    name: str
    run: Callable[[Tester], object]
    agreement: float = 1.0


def recognise(records: Records, positive: Flags, block: Integers) -> Schedule | None:
    """Return the rule that the tests follow, or None. `positive` is by test, and `block` by individual."""
    fixed = Schedule("fixed beforehand", partial(_repeat_tests, records, np.ones(len(records), bool)))
    if len(records.membership_individual) == len(block):  # everyone is in one test
        return fixed
    depth = _nesting_depths(records)
    if not depth.any():
        return None if _results_chose_tests(records, positive, block) else fixed

    is_follow_up = depth > 0
    candidates = []
    if (records.size[is_follow_up] == 1).all():
        for retest_uncrossed in (False, True):
            candidates.append(_individual_retesting(records, is_follow_up, positive, block, retest_uncrossed))
    elif (~is_follow_up)[records.membership_test].sum() == len(block):  # everyone is in one first-stage pool
        candidates.append(_hierarchical_splitting(records, depth, positive))
    best = max(candidates, key=lambda schedule: schedule.agreement, default=None)
    return best if best and best.agreement >= MIN_AGREEMENT else None


def _nesting_depths(records: Records) -> Integers:
    """Return `(test,)`: how many other tests hold all of a test's members, and more."""
    membership = csr_array(
        (np.ones(len(records.membership_test)), (records.membership_test, records.membership_individual))
    )
    overlap = (membership @ membership.T).tocoo()
    size = records.size
    is_inside = (overlap.data == size[overlap.row]) & (size[overlap.col] > size[overlap.row])
    return np.bincount(overlap.row[is_inside], minlength=len(records))


def _results_chose_tests(records: Records, positive: Flags, block: Integers) -> bool:
    """Return whether extra tests are less than half as common in all-negative blocks as in the others."""
    times_tested = np.bincount(records.membership_individual)
    has_extra_tests = np.bincount(block, times_tested > times_tested.min()) > 0
    if not has_extra_tests.any():
        return False
    has_positive = np.bincount(block[records.membership_individual], positive[records.membership_test]) > 0
    is_balanced = has_extra_tests[~has_positive].mean() >= has_extra_tests[has_positive].mean() / 2
    return not is_balanced


def _repeat_tests(records: Records, tests: Flags, tester: Tester) -> Flags:
    """Run the flagged tests afresh, and return which are positive."""
    repeated = records.keep(tests)
    return tester(repeated.membership_test, repeated.membership_individual, np.flatnonzero(tests))


def _due_for_retest(first_stage: Records, positive: Flags, block: Integers, retest_uncrossed: bool) -> Flags:
    """Flag the individuals whose pools were all positive.

    With `retest_uncrossed`, a block in which there is no such individual has all members of its positive pools flagged.
    """
    is_pool_link = first_stage.size[first_stage.membership_test] > 1
    n_pools = np.bincount(first_stage.membership_individual, is_pool_link, len(block))
    n_positive = np.bincount(
        first_stage.membership_individual, positive[first_stage.membership_test] & is_pool_link, len(block)
    )
    is_due = (n_positive == n_pools) & (n_pools > 0)
    if retest_uncrossed:
        block_has_none = np.bincount(block, is_due) == 0
        is_due |= (n_positive > 0) & block_has_none[block]
    return is_due


def _individual_retesting(
    records: Records, is_retest: Flags, positive: Flags, block: Integers, retest_uncrossed: bool
) -> Schedule:
    """Return the two-stage rule, Dorfman's or an array's: test the pools, and then the suspects one by one."""
    first_stage = records.keep(~is_retest)
    template = int(np.argmax(is_retest))

    def run(tester: Tester) -> None:
        new_positive = _repeat_tests(records, ~is_retest, tester)
        suspects = np.flatnonzero(_due_for_retest(first_stage, new_positive, block, retest_uncrossed))
        tester(np.arange(len(suspects)), suspects, np.full(len(suspects), template))

    n_retests = np.bincount(records.membership_individual, is_retest[records.membership_test], len(block))
    is_due = _due_for_retest(first_stage, positive[~is_retest], block, retest_uncrossed)
    agreement = (is_due & (n_retests == 1)).sum() / (is_due | (n_retests > 0)).sum()
    pools_are_disjoint = len(first_stage.membership_individual) == len(block)
    return Schedule("Dorfman's" if pools_are_disjoint else "retests where positive pools cross", run, agreement)


@dataclass(frozen=True)
class _Split:
    """One stage of hierarchical testing. `n_parts` is None where a pool is split into its individuals."""

    n_parts: int | None
    template: int


def _hierarchical_splitting(records: Records, depth: Integers, positive: Flags) -> Schedule:
    """Return the rule that splits positive pools, at each stage into as many parts as was usual in the data."""
    size = records.size
    is_positive_pool = positive & (size > 1)
    n_splits = int(depth.max())
    splits = []
    for stage in range(1, n_splits + 1):
        is_in_stage = depth == stage
        n_parents = max(1, (is_positive_pool & (depth == stage - 1)).sum())
        n_parts = max(2, int(np.rint(is_in_stage.sum() / n_parents)))
        into_individuals = stage == n_splits and (size[is_in_stage] == 1).all()
        largest_test = int(np.argmax(np.where(is_in_stage, size, 0)))
        splits.append(_Split(None if into_individuals else n_parts, template=largest_test))

    # Count, for each individual and stage, the tests that the rule calls for and those that were run.
    n_slots = n_splits + 2
    link_depth = depth[records.membership_test]
    slot = records.membership_individual * n_slots + link_depth
    n_all_slots = (records.membership_individual.max() + 1) * n_slots
    n_due = np.bincount(slot + 1, is_positive_pool[records.membership_test], n_all_slots)
    n_done = np.bincount(slot, link_depth > 0, n_all_slots)
    agreement = ((n_due == 1) & (n_done == 1)).sum() / ((n_due > 0) | (n_done > 0)).sum()
    return Schedule(f"{n_splits + 1} nested stages", partial(_run_splits, records, depth == 0, splits), agreement)


def _run_splits(records: Records, is_first_stage: Flags, splits: list[_Split], tester: Tester) -> None:
    first_stage = records.keep(is_first_stage)
    link_pool = first_stage.membership_test
    membership_individual = first_stage.membership_individual
    largest_size = int(records.size.max())
    positive = _repeat_tests(records, is_first_stage, tester)
    for split in splits:
        is_split = positive & (np.bincount(link_pool, minlength=len(positive)) > 1)
        membership_individual = membership_individual[is_split[link_pool]]
        link_pool = link_pool[is_split[link_pool]]
        part = rank_within(link_pool)
        if split.n_parts is not None:
            pool_size = np.bincount(link_pool)[link_pool]
            part_size = (pool_size + split.n_parts - 1) // split.n_parts  # rounded up
            part //= part_size
        new_pools, link_pool = np.unique(link_pool * largest_size + part, return_inverse=True)
        positive = tester(link_pool, membership_individual, np.full(len(new_pools), split.template))
