"""The likelihood of each group's prevalence in closed form, where each pool had one test of "any positive".

Everything is a function of the hazard h = −log(1 − prevalence). A pool of m reads positive with the chance
t = Se − (Se + Sp − 1) e^(−mh).
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.records import distinct_rows


@dataclass(frozen=True)
class Moments:
    """By group: the score, its variance and third moment, and the mean that Firth's correction takes off it."""

    score: Floats
    information: Floats
    third: Floats
    bias: Floats


@dataclass(frozen=True)
class PoolCounts:
    """A cell for each group, size and accuracy, in the order of the groups. Every group has one."""

    group: Integers
    size: Floats
    se: Floats
    sp: Floats
    pools: Floats
    positives: Floats

    @classmethod
    def of(cls, group: Integers, size: Floats, se: Floats, sp: Floats, result: Floats) -> "PoolCounts":
        """From a value for each pool."""
        first, cell = distinct_rows([group, size, se, sp])
        counts = np.bincount(cell).astype(np.float64), np.bincount(cell, result).astype(np.float64)
        return cls(group[first], size[first].astype(np.float64), se[first], sp[first], *counts)

    @property
    def people(self) -> Floats:
        return self._total(self.pools * self.size)

    def _total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.group, values), np.float64)

    def take(self, groups: Integers) -> "PoolCounts":
        start, stop = (np.searchsorted(self.group, groups, side) for side in ("left", "right"))
        group = np.repeat(np.arange(len(groups)), stop - start)
        cell = np.arange(len(group)) + (stop - np.cumsum(stop - start))[group]
        return replace(PoolCounts(*(getattr(self, own.name)[cell] for own in fields(self))), group=group)

    def _chances(self, hazard: Floats) -> tuple[Floats, Floats, Floats]:
        """By cell: t, the chance 1 − t of a negative result, and the share of that which is truly negative."""
        exponent, power = (-self.size * hazard[self.group]).clip(-600, -1e-200), self.se + self.sp - 1
        clear = power * np.exp(exponent)
        negative = (1 - self.se) + clear
        return (1 - self.sp) - power * np.expm1(exponent), negative, clear / negative

    def loglik(self, hazard: Floats) -> Floats:
        positive, negative, _ = self._chances(hazard)
        return self._total(self.positives * np.log(positive) + (self.pools - self.positives) * np.log(negative))

    def score(self, hazard: Floats) -> Floats:
        return self._score(*self._chances(hazard))

    def _score(self, positive: Floats, negative: Floats, share: Floats) -> Floats:
        return self._total(self.size * share * (self.positives * negative / positive - (self.pools - self.positives)))

    def moments(self, hazard: Floats) -> Moments:
        positive, negative, share = self._chances(hazard.clip(min=1e-60))
        ratio = self.size * share / positive  # t′ / (t (1 − t))
        variance = self.pools * ratio**2 * positive * negative
        information = self._total(variance).clip(min=1e-300)
        return Moments(
            self._score(positive, negative, share),
            information,
            self._total(variance * ratio * (negative - positive)),
            self._total(variance * (self.size - 1)) / (2 * information),
        )

    def minimum_infection_rate(self) -> Floats:
        """As if each pool that is truly positive held one positive. How many those are is corrected for Se and Sp."""
        true = self._total((self.positives - self.pools * (1 - self.sp)) / (self.se + self.sp - 1))
        return true.clip(0, self._total(self.pools)) / self.people
