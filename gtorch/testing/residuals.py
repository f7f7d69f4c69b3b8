"""A check that results are independent given the statuses, as a protocol says by having only an `outcome`.

Each result is ranked among fresh draws from its `outcome`, at the true number of positive members. If the simulator
follows the likelihood, that rank, centred on 0, has mean 0 whatever came before. So it is uncorrelated with any earlier
residual, even one that decided that the test would be run. Ranks serve binary, categorical and censored results alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.data.records import Records
from gtorch.likelihood.assay_model import AssayModel, plug_in_errors, unvalidated
from gtorch.likelihood.numerics import to_array
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.protocol import checked_outcome, log_probability, overrides
from gtorch.testing.evidence import (
    correlation_about_zero,
    is_convincing,
    log_evidence_of_bias,
    log_evidence_of_correlation,
    mean_of_previous,
)
from gtorch.testing.samples import Run, SimulatedBlocks

# The fresh draws for each test. They add about 1 / N_REPLICATES to a residual's variance, and more take longer.
N_REPLICATES = 8

# How many earlier tests a test is compared with: its neighbour, a strip, a plate and a run.
TEST_WINDOWS = (1, 8, 64, 512)

# Values closer than this are tied, so that rounding does not rank them.
TIE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Comparison:
    """Some tests' residuals, and the earlier ones with which they should be uncorrelated, if any. The rest is words."""

    tests: str
    measure: str
    residual: Floats
    earlier: Floats | None = None
    earlier_tests: str = ""

    def log_evidence(self) -> float:
        if self.earlier is None:
            return log_evidence_of_bias(self.residual)
        return log_evidence_of_correlation(self.residual, self.earlier)

    def symptom(self) -> str:
        subject = f"over {len(self.residual):,} {self.tests}, a result's {self.measure}"
        if self.earlier is None:
            percentile = 50 * (1 + self.residual.mean())
            return f"{subject} is on average at percentile {percentile:.1f} of what `outcome` gives, and not at 50"
        return (
            f"{subject} has a correlation of {correlation_about_zero(self.residual, self.earlier):.2f} with that of "
            f"{self.earlier_tests}, where `outcome` has results independent given the statuses"
        )


def check_residuals(run: Run, blocks: SimulatedBlocks, seed: int) -> bool:
    """Check that residuals have mean 0, and no correlation with those of overlapping or neighbouring tests."""
    if overrides(blocks.model.protocol, "log_likelihood"):
        return False
    records = run.records
    positives = np.bincount(records.membership_test, run.statuses[records.membership_individual]).astype(np.float64)
    groups = dict(_groups_of_tests(records, positives))
    comparisons = []
    for measure, residual in _residuals(blocks.model, positives, seed).items():
        of_same_people = _mean_of_earlier_tests_of_members(records, residual)
        for tests, chosen in groups.items():
            comparisons += [
                Comparison(tests, measure, residual[chosen]),
                Comparison(tests, measure, residual[chosen], of_same_people[chosen], "its members' earlier tests"),
            ]
        for window in TEST_WINDOWS:
            neighbours = "the test run just before" if window == 1 else f"the {window} tests run just before"
            comparisons.append(Comparison("tests", measure, residual, mean_of_previous(residual, window), neighbours))

    worst = max(comparisons, key=Comparison.log_evidence)
    if is_convincing(worst.log_evidence(), len(comparisons)):
        raise blocks.disagreement(worst.symptom())
    return True


def _groups_of_tests(records: Records, positives: Floats) -> Iterator[tuple[str, Flags]]:
    """Yield each assay's tests with no positive member, and those with one, each with its description."""
    for code, assay in enumerate(records.assay_names):
        of_assay = records.assay == code
        yield f"{assay!r} tests with no positive member", of_assay & (positives == 0)
        yield f"{assay!r} tests with a positive member", of_assay & (positives > 0)


def _residuals(model: AssayModel, positives: Floats, seed: int) -> dict[str, Floats]:
    """Return each test's residuals: of its value, which shows a shift, and of its improbability, which shows errors."""
    tensors = model.test_tensors(np.arange(len(positives)))
    with seeded_torch(seed), unvalidated(), plug_in_errors(model.protocol, "outcome"):
        outcome = checked_outcome(model.protocol, torch.from_numpy(positives), model.tests(tensors))
        values = torch.cat([tensors.result[None], outcome.sample((N_REPLICATES,)).double()])
        improbabilities = -log_probability(outcome, values)
    return {"value": _centred_rank(values), "improbability": _centred_rank(improbabilities)}


def _centred_rank(values: Tensor) -> Floats:
    """Return the share of the other rows that the first is above, less the share that it is below."""
    difference = values[0] - values[1:]  # NaN for two infinities, which is neither above nor below
    sign = (difference > TIE_TOLERANCE).double() - (difference < -TIE_TOLERANCE).double()
    return to_array(sign.mean(0))


def _mean_of_earlier_tests_of_members(records: Records, residual: Floats) -> Floats:
    """Return, for each test, the mean over its members of the mean residual of that member's earlier tests."""
    by_individual = np.lexsort([records.membership_test, records.membership_individual])
    test = records.membership_test[by_individual]
    individual = records.membership_individual[by_individual]
    first_of_individual = np.searchsorted(individual, individual)
    n_earlier = np.arange(len(test)) - first_of_individual
    sum_before = np.cumsum(residual[test]) - residual[test]
    mean_earlier = (sum_before - sum_before[first_of_individual]) / n_earlier.clip(min=1)
    return np.asarray(np.bincount(test, mean_earlier) / records.size)
