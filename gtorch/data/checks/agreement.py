"""How well two ways of calling the same things positive agree."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags


@dataclass(frozen=True)
class Agreement:
    """The two-by-two table of two sets of flags."""

    both: int
    only_first: int
    only_second: int
    neither: int

    @classmethod
    def of(cls, first: Flags, second: Flags) -> "Agreement":
        neither, only_second, only_first, both = np.bincount(2 * first + second, minlength=4).tolist()
        return cls(both=both, only_first=only_first, only_second=only_second, neither=neither)

    @property
    def n_different(self) -> int:
        return self.only_first + self.only_second

    @property
    def kappa(self) -> float:
        """Cohen's κ: 1 where the two always agree, and 0 where they agree as often as by chance."""
        excess = self.both * self.neither - self.only_first * self.only_second
        scale = (self.both + self.only_first) * (self.only_first + self.neither)
        scale += (self.both + self.only_second) * (self.only_second + self.neither)
        return 2 * excess / scale if scale else 0.0

    @property
    def deviance(self) -> float:
        """G = 2 Σ observed × log(observed / expected), which is about χ² on 1 degree of freedom under independence."""
        observed = np.array([[self.both, self.only_first], [self.only_second, self.neither]], float)
        expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / max(1.0, observed.sum())
        is_seen = observed > 0
        return float(2 * (observed[is_seen] * np.log(observed[is_seen] / expected[is_seen])).sum())
