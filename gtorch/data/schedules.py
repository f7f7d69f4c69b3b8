"""Recognising, from the tests that were run, the rule by which they were chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records, rank_within

AGREEMENT = 0.95  # a laboratory misses a few retests

Tester = Callable[
    [Integers, Integers, Integers], Flags
]  # links to tests and people, and the old test that each is like


@dataclass(frozen=True)
class Schedule:
    """`agreement` is the share of the follow-up in the data that it accounts for."""

    name: str
    run: Callable[[Tester], object]
    agreement: float = 1.0


def _depths(records: Records) -> Integers:
    """For each test, how many others hold all of its members and more."""
    links = csr_array((np.ones(len(records.link_test)), (records.link_test, records.link_person)))
    shared, size = (links @ links.T).tocoo(), records.size
    inside = (shared.data == size[shared.row]) & (size[shared.col] > size[shared.row])
    return np.bincount(shared.row[inside], minlength=len(records))


def _again(records: Records, tests: Flags, test: Tester) -> Flags:
    kept = records.keep(tests)
    return test(kept.link_test, kept.link_person, np.flatnonzero(tests))


def _suspects(first: Records, positive: Flags, block: Integers, uncrossed: bool) -> Flags:
    """People whose pools were all positive. With `uncrossed`, also all in a positive pool where nobody is such."""
    pooled = first.size[first.link_test] > 1
    hits, pools = (
        np.bincount(first.link_person, own, len(block)) for own in (positive[first.link_test] & pooled, pooled)
    )
    suspects = (hits == pools) & (pools > 0)
    return suspects | (uncrossed & (hits > 0) & (np.bincount(block, suspects) == 0)[block])


def _retesting(records: Records, later: Flags, positive: Flags, block: Integers, uncrossed: bool) -> Schedule:
    first, like = records.keep(~later), int(np.argmax(later))
    done = np.bincount(records.link_person, later[records.link_test], len(block))
    due = _suspects(first, positive[~later], block, uncrossed)

    def run(test: Tester) -> None:
        people = np.flatnonzero(_suspects(first, _again(records, ~later, test), block, uncrossed))
        test(np.arange(len(people)), people, np.full(len(people), like))

    disjoint = len(first.link_person) == len(block)
    name = "Dorfman's" if disjoint else "retests where positive pools cross"
    return Schedule(name, run, (due & (done == 1)).sum() / (due | (done > 0)).sum())


def _splitting(records: Records, depth: Integers, positive: Flags) -> Schedule:
    """Positive pools are split, at each stage into as many parts as was usual, and at the last into people."""
    size, link_depth, stages = records.size, depth[records.link_test], int(depth.max())
    due, done = (
        np.bincount(
            records.link_person * (stages + 2) + link_depth + step, own, (records.link_person.max() + 1) * (stages + 2)
        )
        for step, own in ((1, (positive & (size > 1))[records.link_test]), (0, link_depth > 0))
    )
    parts = [
        int(np.rint((depth == stage + 1).sum() / max(1, (positive & (size > 1) & (depth == stage)).sum())))
        for stage in range(stages)
    ]
    alone = (size[depth == stages] == 1).all()
    likes = [int(np.argmax(np.where(depth == stage + 1, size, 0))) for stage in range(stages)]

    def run(test: Tester) -> None:
        first = records.keep(depth == 0)
        pool, person, found = first.link_test, first.link_person, _again(records, depth == 0, test)
        for stage, (count, like) in enumerate(zip(parts, likes, strict=True), 1):
            going = (found & (np.bincount(pool, minlength=len(found)) > 1))[pool]
            pool, person = pool[going], person[going]
            each = 1 if stage == stages and alone else -(-np.bincount(pool)[pool] // max(2, count))
            distinct, pool = np.unique(pool * int(size.max()) + rank_within(pool) // each, return_inverse=True)
            found = test(pool, person, np.full(len(distinct), like))

    agreement = ((due == 1) & (done == 1)).sum() / ((due > 0) | (done > 0)).sum()
    return Schedule(f"{stages + 1} nested stages", run, agreement)


def recognise(records: Records, positive: Flags, block: Integers) -> Schedule | None:
    """`positive` is by test, and `block` by person."""
    everything = np.ones(len(records), bool)
    fixed = Schedule("fixed beforehand", partial(_again, records, everything))
    if len(records.link_person) == len(block):
        return fixed
    depth, times = _depths(records), np.bincount(records.link_person)
    if not depth.any():
        # If some people were tested more often only where a test was positive, the results chose the tests.
        extra = np.bincount(block, times > times.min()) > 0
        hit = np.bincount(block[records.link_person], positive[records.link_test]) > 0
        return fixed if not extra.any() or extra[~hit].mean() >= extra[hit].mean() / 2 else None
    later, candidates = depth > 0, []
    if (records.size[later] == 1).all():
        candidates += [_retesting(records, later, positive, block, uncrossed) for uncrossed in (False, True)]
    elif (~later)[records.link_test].sum() == len(block):
        candidates.append(_splitting(records, depth, positive))
    best = max(candidates, key=lambda own: own.agreement, default=None)
    return best if best and best.agreement >= AGREEMENT else None
