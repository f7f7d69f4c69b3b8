"""The operating characteristics of a design, from expected or simulated counts.

An individual's *call* is the design's final verdict on them, positive or negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.regression.coverage_measures import ratio_with_error


@dataclass(frozen=True)
class Measure:
    """A value and its Monte Carlo error, which is 0 if the value is exact."""

    value: float
    mc_error: float = 0.0


Measures: TypeAlias = dict[str, Measure]


@dataclass(frozen=True)
class BlockExpectations:
    """What is expected of some blocks that follow one rule."""

    risk: Floats  # (block, member)
    n_tests: Floats  # (block,)
    call_probability: Floats  # (block, member, status): of a positive call, given the member's true status


@dataclass(frozen=True)
class BlockCounts:
    """Counts of tests and of individuals, each `(block,)`."""

    tests: Floats
    individuals: Floats
    positives: Floats
    positive_calls: Floats
    true_positives: Floats


def measures_from_counts(counts: BlockCounts) -> Measures:
    """Return each characteristic as a ratio of totals, with a standard error that takes blocks as independent."""
    negatives = counts.individuals - counts.positives
    true_negatives = negatives - counts.positive_calls + counts.true_positives
    return {
        "tests_per_person": ratio_of_totals(counts.tests, counts.individuals),
        "sensitivity": ratio_of_totals(counts.true_positives, counts.positives),
        "specificity": ratio_of_totals(true_negatives, negatives),
        "ppv": ratio_of_totals(counts.true_positives, counts.positive_calls),
        "npv": ratio_of_totals(true_negatives, counts.individuals - counts.positive_calls),
    }


def ratio_of_totals(numerators: Floats, denominators: Floats) -> Measure:
    """Return Σ numerators / Σ denominators over independent blocks, with its standard error."""
    value, error = ratio_with_error(numerators, denominators)
    return Measure(float(value), float(error))


def exact_measures(expectations: Sequence[BlockExpectations]) -> Measures:
    """Return the characteristics of all of these blocks together, as ratios of expected counts."""
    tests = individuals = positives = positive_calls = true_positives = 0.0
    for blocks in expectations:
        true_positive = blocks.risk * blocks.call_probability[..., 1]
        false_positive = (1 - blocks.risk) * blocks.call_probability[..., 0]
        tests += blocks.n_tests.sum()
        individuals += blocks.risk.size
        positives += blocks.risk.sum()
        positive_calls += (true_positive + false_positive).sum()
        true_positives += true_positive.sum()

    totals = BlockCounts(
        tests=np.array([tests]),
        individuals=np.array([individuals]),
        positives=np.array([positives]),
        positive_calls=np.array([positive_calls]),
        true_positives=np.array([true_positives]),
    )
    return {name: Measure(measure.value) for name, measure in measures_from_counts(totals).items()}
