"""A check of how often each whole outcome of a block occurs, for discrete results.

An *outcome* is all of a block's tests, in order, with their results. Among blocks whose members have the same statuses
and columns, its probability is the likelihood times the chance that the schedule picks those tests after those results.
That chance is unknown, since a schedule may choose at random or look at other blocks, but it is at most 1. So an
outcome fails only by being too frequent. One that is too rare leaves its share to others, which then are.

The tail is the binomial's own, so rare outcomes need no merging. Each outcome has a share of the false alarm rate in
proportion to its probability, so it does not matter how many there could have been.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import bdtrc

from gtorch.likelihood.numerics import to_array
from gtorch.testing.evidence import FALSE_ALARM_RATE
from gtorch.testing.samples import SimulatedBlocks

# Results with more distinct values than this are taken as continuous: their likelihood may be a density.
MAX_DISTINCT_RESULTS = 100

# How many of an outcome's tests a message lists. More would be complete, and harder to read.
MAX_TESTS_SHOWN = 12


@dataclass
class Outcome:
    """One outcome, with an `example` of it among `blocks`. Blocks of a `stratum` have the same statuses and columns."""

    blocks: SimulatedBlocks
    example: int
    stratum: bytes
    probability: float
    count: int = 0


def check_outcomes(batches: list[SimulatedBlocks], *, blocks_are_fixed: bool) -> bool:
    """Check that no outcome is more frequent than its likelihood allows."""
    is_discrete = len(np.unique(batches[0].model.records.result)) <= MAX_DISTINCT_RESULTS
    if not (is_discrete and blocks_are_fixed):
        return False
    outcomes = _count_outcomes(batches)
    stratum_sizes: Counter[bytes] = Counter()
    for outcome in outcomes:
        stratum_sizes[outcome.stratum] += outcome.count

    count = np.array([outcome.count for outcome in outcomes])
    n_alike = np.array([stratum_sizes[outcome.stratum] for outcome in outcomes])
    probability = np.array([outcome.probability for outcome in outcomes])
    upper_tail = bdtrc(count - 1, n_alike, probability)
    too_frequent = upper_tail < FALSE_ALARM_RATE * probability * n_alike / count.sum()
    if too_frequent.any():
        expected = n_alike * probability
        worst = int(np.where(too_frequent, count - expected, -np.inf).argmax())
        raise batches[0].disagreement(
            f"of {n_alike[worst]:,} blocks {_describe(outcomes[worst])} came {count[worst]:,} times "
            f"({100 * count[worst] / n_alike[worst]:.3g}%), where the likelihood expects at most "
            f"{expected[worst]:,.5g} ({100 * probability[worst]:.3g}%)"
        )
    return bool(count.max() > 1)


def _count_outcomes(batches: list[SimulatedBlocks]) -> list[Outcome]:
    """Return the outcomes that occurred. Members are put in the order of their numbers, and tests as they were run."""
    outcomes: dict[tuple[bytes, bytes], Outcome] = {}
    for blocks in batches:
        model = blocks.model
        member_order = blocks.members.argsort(1)
        test_order = blocks.tests.argsort(1)
        members = np.take_along_axis(blocks.members, member_order, 1)
        tests = np.take_along_axis(blocks.tests, test_order, 1)
        statuses = np.take_along_axis(to_array(blocks.statuses), member_order, 1)
        block = np.arange(len(tests))[:, None, None]
        membership = blocks.membership.bool().numpy()[block, test_order[:, :, None], member_order[:, None, :]]
        with torch.no_grad():
            logliks = model.log_likelihood(blocks.statuses[None], blocks.test_tensors())[0]
        probabilities = logliks.exp().clamp(max=1).tolist()

        columns = [values[members] for values in model.protocol_columns.values]
        strata = _row_keys(np.hstack([statuses, *columns]))
        # A test's kind covers its assay, its accuracy and its result.
        histories = _row_keys(np.hstack([model.kind[tests], np.packbits(membership.reshape(len(tests), -1), 1)]))
        for example, key in enumerate(zip(strata, histories, strict=True)):
            if key not in outcomes:
                outcomes[key] = Outcome(blocks, example, strata[example], probabilities[example])
            outcomes[key].count += 1
    return list(outcomes.values())


def _row_keys(rows: NDArray[np.generic]) -> list[bytes]:
    return [row.tobytes() for row in rows]


def _describe(outcome: Outcome) -> str:
    """Say who was positive and what each test read, with the block's members numbered from 1."""
    blocks = outcome.blocks
    records = blocks.model.records
    member_order = blocks.members[outcome.example].argsort()
    membership = to_array(blocks.membership[outcome.example])[:, member_order]
    statuses = to_array(blocks.statuses[outcome.example])[member_order]
    tests = blocks.tests[outcome.example]

    def numbers(flags: NDArray[np.generic]) -> str:
        return ",".join(str(member + 1) for member in np.flatnonzero(flags))

    readings = []
    for position in tests.argsort()[:MAX_TESTS_SHOWN]:
        test = tests[position]
        assay = records.assay_names[records.assay[test]]
        result = records.result[test]
        reading = records.categories[int(result)] if records.categories else f"{result:g}"
        readings.append(f"{assay}({numbers(membership[position])})={reading}")
    if len(tests) > MAX_TESTS_SHOWN:
        readings.append(f"and {len(tests) - MAX_TESTS_SHOWN} more")
    positives = f"the positive members ({numbers(statuses)})" if statuses.any() else "no positive member"
    return f"of {blocks.n_members} with {positives}, the outcome [{' '.join(readings)}]"
