"""Finding out what a schedule does, by running it on made-up results. Nothing here trusts a protocol's name."""

import zlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from torch.distributions import Bernoulli

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records, rank_within
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array
from gtorch.likelihood.test_model import CountTable, any_positive_tests
from gtorch.planning.plates import Plate
from gtorch.planning.trees import Tree
from gtorch.protocol import overrides
from gtorch.study.assaying import Assayer

RATES = (0.02, 0.15, 0.5, 0.85)  # of positive results, in the trials
TRIED_BLOCKS = 120
MAX_CELLS, MAX_WORK = 2**25, 3e9


@dataclass(frozen=True)
class Shape:
    """Blocks that follow one rule. `people` is `(block, member)`, and `tests` `(block, test)`."""

    rule: Tree | Plate
    people: Integers
    tests: Integers


def fullest(assayer: Assayer) -> Records:
    """The tests that are run if every one reads positive."""
    return assayer.run(np.zeros(len(assayer.people), bool), 0, lambda records: np.ones(len(records), bool))


def period(records: Records) -> int | None:
    """After how many people the schedule starts over, if it does in the first half of them."""
    first = np.full(len(records), records.link_person.max())
    np.minimum.at(first, records.link_test, records.link_person)
    back = records.link_person - first[records.link_test]
    look = np.bincount(records.link_person, np.sin(back + 0.37 * records.size[records.link_test]) * 2**20 // 1)
    look = look[: len(look) // 2]
    starts = np.setdiff1d(np.arange(1, len(look) // 2 + 1), records.link_person[back > 0])
    return next((int(own) for own in starts if np.array_equal(look[own:], look[:-own])), None)


def is_own(records: Records) -> Flags:
    """A person's own test: of them alone, and not named as a pool's."""
    return (records.size == 1) & (np.array(records.assay_names)[records.assay] != "pool")


def _tags(records: Records) -> np.ndarray:
    """The same for the same people and assay."""
    people = (records.link_person.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    tags = np.array([zlib.crc32(name.encode()) for name in records.assay_names], np.uint64)[records.assay]
    np.add.at(tags, records.link_test, (people ^ people >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9))
    return tags


def _shapes(records: Records, block: Integers) -> list[Shape] | None:
    test_block, own = np.empty(len(records), np.int64), is_own(records)
    test_block[records.link_test] = block[records.link_person]
    if (np.bincount(block) * np.bincount(test_block)).max() > MAX_CELLS:
        return None
    links = np.c_[rank_within(test_block)[records.link_test], rank_within(block)[records.link_person]]
    people, tests, links_of = (
        np.split(values[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
        for values, owner in (
            (np.arange(len(block)), block),
            (np.arange(len(records)), test_block),
            (links, block[records.link_person]),
        )
    )
    alike, found = defaultdict(list), []
    for place, pairs in enumerate(links_of):
        alike[pairs.tobytes(), own[tests[place]].tobytes()].append(place)
    for places in alike.values():
        members = np.zeros((len(tests[places[0]]), len(people[places[0]])), bool)
        members[tuple(links_of[places[0]].T)] = True
        if not (rule := Tree.of(members) or Plate.of(members, own[tests[places[0]]])):
            return None
        found.append(Shape(rule, *(np.array([each[place] for place in places]) for each in (people, tests))))
    return found


def recognised(assayer: Assayer, records: Records) -> list[Shape] | None:
    """The rules behind the `fullest` run, if the schedule keeps to them in every trial."""
    block, tags = records.blocks(len(assayer.people)), _tags(records)
    shapes, nobody = _shapes(records, block), np.zeros(len(block), bool)
    for trial in range(len(RATES) * -(-TRIED_BLOCKS // len(RATES) // (block.max() + 1)) if shapes else 0):

        def reads(records: Records, trial: int = trial) -> Flags:
            mixed = _tags(records) * np.uint64(2 * pow(0x94D049BB, trial + 2, 2**63) + 1)
            first = (records.size == len(block)) & (trial % 7 > 0)  # or the trial would seldom get further
            return (mixed < RATES[trial % len(RATES)] * 2.0**64) | first

        positive = reads(records)
        due = np.concatenate([tags[own.tests][own.rule.tested(positive[own.tests])] for own in shapes or ()])
        if not np.array_equal(np.sort(due), np.sort(_tags(assayer.run(nobody, trial, reads)))):
            return None
    return shapes


def is_plain(assayer: Assayer) -> bool:
    return not any(overrides(assayer.protocol, name) for name in ("log_likelihood", "draw", "is_positive"))


def chances(assayer: Assayer, records: Records) -> tuple[Floats, Integers] | None:
    """P(positive | count) as `(kind, count)`, and each test's kind. The results must be 1.

    The counts stop at 1 if no test tells one positive from more. It is None unless each test is a coin of its own.
    """
    model = assayer.model(records)
    if not is_plain(assayer) or not isinstance(CountTable(model, model.examples, most=1).outcome(), Bernoulli):
        return None
    size = model.size[model.examples]
    cap = 1 if any_positive_tests(model).all() else int(size.max())
    table = CountTable(model, model.examples, most=cap)
    found = np.exp(to_array(table.values()))[table.start[:, None] + np.minimum(np.arange(cap + 1), size[:, None])]
    if (found.max(1) <= found[:, 0]).all():
        raise GtorchError(f"Under {type(assayer.protocol).__name__}, positives do not make a test read positive.")
    return found, model.kind


def affordable(shape: Shape, cap: int) -> bool:
    if isinstance(shape.rule, Plate):
        return cap == 1 or not shape.rule.master
    return shape.people.size * shape.tests.shape[1] * cap < MAX_WORK
