"""Exact formulas for hierarchical testing: nested pools, each tested if the one around it read positive.

A `response` is each test's P(positive | its number of positive members), with counts capped as in `counts`.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.planning.counts import count_distribution, mean_given_part
from gtorch.planning.measures import BlockExpectations

NO_PARENT = -1
# The most pairs of outcomes that the exact information combines at once. It bounds the memory and the time; beyond
# it, the information is simulated.
MAX_OUTCOMES = 50_000
# A less likely outcome is dropped, so that none is divided by a probability that has underflowed.
MIN_OUTCOME_PROBABILITY = 1e-300
# Outcomes that are in proportion to this many decimals are merged. Fewer would merge more, and less exactly.
MERGE_DECIMALS = 9


@dataclass(frozen=True)
class Tree:
    """One block's nested pools. A parent comes before its children."""

    members: Flags  # (test, member)
    parent: Integers  # (test,)

    @classmethod
    def from_membership(cls, members: Flags) -> "Tree | None":
        """Return the tree of these `(test, member)` pools, or None if they are not nested."""
        latest_test = np.full(members.shape[1], NO_PARENT)
        parents = []
        for test, in_test in enumerate(members):
            if np.ptp(latest_test[in_test]):  # its members come from different pools
                return None
            parents.append(latest_test[in_test][0])
            latest_test[in_test] = test
        return cls(members, np.array(parents))

    def tests_run(self, positive: Flags) -> Flags:
        """Say which tests are run, given what each would read. Both are `(block, test)`."""
        is_run = np.ones_like(positive)
        for test, parent in enumerate(self.parent[1:], start=1):
            is_run[:, test] = is_run[:, parent] & positive[:, parent]
        return is_run

    def expectations(self, risk: Floats, response: Floats) -> BlockExpectations:
        """Return the expected tests and calls, from `risk` `(block, member)` and `response` `(block, test, count)`.

        One pass down the tree carries P(a test is run | its count of positives). A child's is the mean, over the count
        in the rest of its parent, of P(the parent is run and reads positive | the parent's count).
        """
        cap = response.shape[-1] - 1
        n_blocks, n_members = risk.shape
        run_probability = np.ones_like(response)
        call_probability = np.empty((n_blocks, n_members, 2))

        has_children = np.isin(np.arange(len(self.members)), self.parent)
        is_individual_test = (self.members.sum(1) == 1) & ~has_children
        for test in np.flatnonzero(~is_individual_test).tolist():
            children, last_tested_here = self._parts(test)
            parts = np.vstack([self.members[children], last_tested_here[:, None] == np.arange(n_members)])
            rest = count_distribution(1 - risk, risk, self.members[test] & ~parts, cap)
            run_and_positive = mean_given_part(rest, run_probability[:, test] * response[:, test], cap)
            run_probability[:, children] = run_and_positive[:, : len(children)]
            call_probability[:, last_tested_here] = run_and_positive[:, len(children) :, :2]

        tested_alone = self.members[is_individual_test].argmax(1)
        call_probability[:, tested_alone] = (run_probability * response)[:, is_individual_test, :2]
        n_tests = (run_probability * count_distribution(1 - risk, risk, self.members, cap)).sum((1, 2))
        return BlockExpectations(risk, n_tests, call_probability)

    def information(self, risk: Floats, slope: Floats, response: Floats) -> float:
        """Return one block's Fisher information, Σ_z P′(z)² / P(z), or NaN if it has too many outcomes z.

        It is about a parameter in which each member's `risk` has the derivative `slope`. `response` is
        `(test, count)`.

        A set of outcomes is held as `(outcome, 2, count)`: the joint probability of some results and of each count of
        positives, and then its derivative.
        """
        # A member who has not been tested has one outcome, with a count of 0 or 1.
        untested = np.zeros((len(risk), 1, 2, response.shape[-1]))
        untested[:, 0, 0, :2] = np.column_stack([1 - risk, risk])
        untested[:, 0, 1, :2] = np.column_stack([-slope, slope])

        def outcomes_from(test: int) -> Floats:
            """Return the outcomes of a test and of those that it leads to, given that it is run."""
            children, last_tested_here = self._parts(test)
            if_positive = reduce(_combine_outcomes, [*map(outcomes_from, children), *untested[last_tested_here]])
            if_negative = reduce(_combine_outcomes, untested[self.members[test]])
            return np.concatenate([if_positive * response[test], if_negative * (1 - response[test])])

        try:
            probability, derivative = outcomes_from(0).sum(-1).T
        except OverflowError:
            return np.nan
        possible = probability > 0
        return float((derivative[possible] ** 2 / probability[possible]).sum())

    def _parts(self, test: int) -> tuple[Integers, Integers]:
        """Return a test's children, and those of its members who are in none of them."""
        children = np.flatnonzero(self.parent == test)
        return children, np.flatnonzero(self.members[test] & ~self.members[children].any(0))


def _combine_outcomes(first: Floats, second: Floats) -> Floats:
    """Return the joint outcomes of two independent parts of a pool. Each is `(outcome, 2, count)`.

    The counts add, so the probabilities are convolved, and their derivatives follow by the product rule.
    """
    if len(first) * len(second) > MAX_OUTCOMES:
        raise OverflowError
    n_counts = first.shape[-1]
    pairs = np.zeros((len(first), len(second), 2, n_counts))
    for count in np.flatnonzero(second.any((0, 1))):
        product = first[:, None] * second[:, :1, count, None]
        product[:, :, 1] += first[:, None, 0] * second[:, 1, count, None]
        pairs[..., count:] += product[..., : n_counts - count]
        pairs[..., -1] += product[..., n_counts - count :].sum(-1)  # totals past the cap
    return _merge_proportional(pairs[pairs[:, :, 0].sum(-1) > MIN_OUTCOME_PROBABILITY])


def _merge_proportional(outcomes: Floats) -> Floats:
    """Add up outcomes that are in proportion to each other. They have the same score, so no information is lost."""
    normalised = outcomes / outcomes[:, :1].sum(-1, keepdims=True)
    keys = normalised.reshape(len(outcomes), -1).round(MERGE_DECIMALS) + 0.0  # adding 0 turns −0 into 0
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    merged = np.zeros((group.max() + 1, *outcomes.shape[1:]))
    np.add.at(merged, group, outcomes)
    return merged
