"""Nested pools, each tested if the one around it read positive."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.planning.counts import Expected, given_own, law

MAX_OUTCOMES = 50_000


@dataclass(frozen=True)
class Tree:
    """`members` is `(test, member)`, with a parent before its children. A chance is `(block, test, count)`."""

    members: Flags
    parent: Integers

    @classmethod
    def of(cls, members: Flags) -> "Tree | None":
        last, parent = np.full(members.shape[1], -1), []
        for test, own in enumerate(members):
            if np.ptp(last[own]):
                return None
            parent.append(last[own][0])
            last[own] = test
        return cls(members, np.array(parent))

    def tested(self, positive: Flags) -> Flags:
        """From what each test would read, `(block, test)`."""
        tested = np.ones_like(positive)
        for test, parent in enumerate(self.parent[1:], 1):
            tested[:, test] = tested[:, parent] & positive[:, parent]
        return tested

    def _inside(self, test: int) -> tuple[Integers, Integers]:
        """Its children, and its members who are in none."""
        children = np.flatnonzero(self.parent == test)
        return children, np.flatnonzero(self.members[test] & ~self.members[children].any(0))

    def expected(self, risk: Floats, chance: Floats) -> Expected:
        """Down the tree goes the chance that a test is run, given how many positives it holds."""
        cap, (n_blocks, n) = chance.shape[-1] - 1, risk.shape
        reached, calls, size = np.ones_like(chance), np.empty((n_blocks, n, 2)), self.members.sum(1)
        leaves = (size == 1) & ~np.isin(np.arange(len(size)), self.parent)
        for test in np.flatnonzero(~leaves).tolist():
            children, people = self._inside(test)
            parts = np.r_[self.members[children], people[:, None] == np.arange(n)]
            others = law(1 - risk, risk, self.members[test] & ~parts, cap)
            onward = given_own(others, reached[:, test] * chance[:, test], cap)
            reached[:, children], calls[:, people] = onward[:, : len(children)], onward[:, len(children) :, :2]
        calls[:, self.members[leaves].argmax(1)] = (reached * chance)[:, leaves, :2]
        return Expected((reached * law(1 - risk, risk, self.members, cap)).sum((1, 2)), calls)

    def information(self, risk: Floats, slope: Floats, chance: Floats) -> float:
        """One block's, about a parameter that moves each risk by its `slope`. NaN if the outcomes are too many.

        Outcomes are `(outcome, 2, count)`: the probability of some results and of each count, and its derivative.
        """
        priors = np.zeros((len(risk), 1, 2, chance.shape[-1]))
        priors[:, 0, :, :2] = np.stack([[1 - risk, risk], [-slope, slope]]).transpose(2, 0, 1)

        def outcomes(test: int) -> Floats:
            children, people = self._inside(test)
            if_positive = reduce(_together, [*map(outcomes, children), *priors[people]])
            if_negative = reduce(_together, priors[self.members[test]])
            return np.r_[if_positive * chance[test], if_negative * (1 - chance[test])]

        try:
            probability, derivative = outcomes(0).sum(-1).T
        except OverflowError:
            return np.nan
        return float((derivative[probability > 0] ** 2 / probability[probability > 0]).sum())


def _together(first: Floats, second: Floats) -> Floats:
    """Every pair of outcomes. Those in proportion to each other say the same, and are merged."""
    width = first.shape[-1]
    if len(first) * len(second) > MAX_OUTCOMES:
        raise OverflowError
    both = np.zeros((len(first), len(second), 2, width))
    for count in np.flatnonzero(second.any((0, 1))):
        own = first[:, None] * second[:, :1, count, None]
        own[:, :, 1] += first[:, None, 0] * second[:, 1, count, None]
        both[..., count:] += own[..., : width - count]
        both[..., -1] += own[..., width - count :].sum(-1)
    both = both[both[:, :, 0].sum(-1) > 1e-300]
    shapes = (both / both[:, :1].sum(-1, keepdims=True)).reshape(len(both), -1).round(9) + 0.0
    kind = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    merged = np.zeros((kind.max() + 1, 2, width))
    np.add.at(merged, kind, both)
    return merged
