"""The prevalence likelihood in closed form, where each pool had one test of "any positive". It needs no torch.

At the hazard h, a pool of m reads positive with probability

    t = Se − (Se + Sp − 1) e^(−mh),

so x positives among n such pools add x log t + (n − x) log(1 − t) to the log-likelihood. The distribution of the
results is known too, which gives the moments that Firth's estimator and the score intervals need.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.records import distinct_rows
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.likelihood import RowContributions, SeparableLikelihood

# Bounds on mh, which keep t and 1 − t above 0 with a perfect test.
MIN_POOL_HAZARD = 1e-200
MAX_POOL_HAZARD = 600.0
# The score's third moment grows as 1/h², and its terms would overflow at hazards far below this.
MIN_HAZARD_FOR_MOMENTS = 1e-60
# The information is a divisor, so it must not underflow to 0.
MIN_INFORMATION = 1e-300


@dataclass(frozen=True)
class ScoreMoments:
    """By group: the score in the hazard, and its distribution at that hazard."""

    score: Floats
    information: Floats  # the score's variance
    third_moment: Floats
    firth_adjustment: Floats  # what Firth's correction takes off the score, to debias the prevalence


@dataclass(frozen=True)
class ResultChances:
    """By cell: the probabilities of a pool's two results."""

    positive: Floats
    negative: Floats
    removable: Floats  # the share of `negative` that a rising prevalence can take away: −∂ log(1 − t) / ∂(mh)


@dataclass(frozen=True)
class PoolCounts:
    """Numbers of pools and of positive pools, in a cell for each group, size and accuracy. They are `Curves`.

    The cells are in the order of the groups, and every group has at least one.
    """

    group: Integers
    size: Floats
    se: Floats
    sp: Floats
    n_pools: Floats
    n_positive: Floats

    def sum_by_group(self, by_cell: Floats) -> Floats:
        return np.asarray(np.bincount(self.group, by_cell), np.float64)

    def take(self, groups: Integers) -> "PoolCounts":
        """Return the cells of these groups, which may repeat, with the groups numbered afresh."""
        start = np.searchsorted(self.group, groups, "left")
        stop = np.searchsorted(self.group, groups, "right")
        n_cells = stop - start
        new_group = np.repeat(np.arange(len(groups)), n_cells)
        shift = stop - np.cumsum(n_cells)  # from a cell's new position to its old one
        cell = np.arange(len(new_group)) + shift[new_group]
        return PoolCounts(
            group=new_group,
            size=self.size[cell],
            se=self.se[cell],
            sp=self.sp[cell],
            n_pools=self.n_pools[cell],
            n_positive=self.n_positive[cell],
        )

    def chances(self, hazard: Floats) -> ResultChances:
        """Return t and 1 − t at a hazard for each group. Each is worked out apart, to keep its precision near 0."""
        log_all_negative = (-self.size * hazard[self.group]).clip(-MAX_POOL_HAZARD, -MIN_POOL_HAZARD)
        youden_index = self.se + self.sp - 1
        excess_negative = youden_index * np.exp(log_all_negative)
        negative = (1 - self.se) + excess_negative
        positive = (1 - self.sp) - youden_index * np.expm1(log_all_negative)
        return ResultChances(positive, negative, removable=excess_negative / negative)

    def loglik(self, hazard: Floats) -> Floats:
        chances = self.chances(hazard)
        n_negative = self.n_pools - self.n_positive
        return self.sum_by_group(self.n_positive * np.log(chances.positive) + n_negative * np.log(chances.negative))

    def score(self, hazard: Floats) -> Floats:
        return self._score(self.chances(hazard))

    def _score(self, chances: ResultChances) -> Floats:
        n_negative = self.n_pools - self.n_positive
        residual = self.n_positive * chances.negative / chances.positive - n_negative
        return self.sum_by_group(self.size * chances.removable * residual)

    def moments(self, hazard: Floats) -> ScoreMoments:
        """Return the score and its moments. A pool's score is w (result − t), with the weight w = t′ / (t (1 − t))."""
        chances = self.chances(hazard.clip(min=MIN_HAZARD_FOR_MOMENTS))
        weight = self.size * chances.removable / chances.positive
        variance = self.n_pools * weight**2 * chances.positive * chances.negative
        information = self.sum_by_group(variance).clip(min=MIN_INFORMATION)
        return ScoreMoments(
            score=self._score(chances),
            information=information,
            third_moment=self.sum_by_group(variance * weight * (chances.negative - chances.positive)),
            firth_adjustment=self.sum_by_group(variance * (self.size - 1)) / (2 * information),
        )


class ClosedFormLikelihood(SeparableLikelihood):
    """The likelihood of a single-stage sample whose tests have the known accuracies `se` and `sp`, by test."""

    def __init__(self, grouped: GroupedSample, se: Floats, sp: Floats) -> None:
        super().__init__(grouped)
        records = grouped.sample.records
        size = records.size if records.membership_count is None else records.membership_count
        first_test, self._cell_of_test = distinct_rows([grouped.group_of_test, size, se, sp])
        self.counts = PoolCounts(
            group=grouped.group_of_test[first_test],
            size=size[first_test].astype(np.float64),
            se=se[first_test],
            sp=sp[first_test],
            n_pools=np.bincount(self._cell_of_test).astype(np.float64),
            n_positive=np.bincount(self._cell_of_test, records.result).astype(np.float64),
        )

    def curves(self, groups: Integers) -> PoolCounts:
        return self.counts.take(groups)

    def all_curves(self) -> PoolCounts:
        return self.counts

    def contributions(self, hazard: Floats) -> RowContributions:
        records = self.grouped.sample.records
        test_of_row = np.empty(len(records.membership_test), np.int64)
        test_of_row[records.membership_individual] = records.membership_test
        cell = self._cell_of_test[test_of_row]
        is_positive = records.result[test_of_row] == 1

        chances = self.counts.chances(hazard)
        slope = chances.removable * chances.negative  # ∂t/∂(mh)
        specimen_score = np.where(is_positive, (slope / chances.positive)[cell], -chances.removable[cell])
        return RowContributions(
            score=self.grouped.specimens_by_row * specimen_score,
            block_loglik=np.where(is_positive, np.log(chances.positive)[cell], np.log(chances.negative)[cell]),
        )

    @cached_property
    def moments_at_nodes(self) -> list[ScoreMoments]:
        """The score's moments at each node of the scan."""
        return [self.counts.moments(np.exp(node)) for node in self.scan.log_hazard]
