"""From a sample and its groups to their prevalences, by the cheapest way that is exact."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.likelihood import accuracy
from gtorch.likelihood.accuracy import Accuracy
from gtorch.prevalences.pool_counts import PoolCounts
from gtorch.prevalences.rates import Curves, Rates

ESTIMATORS = ("mle", "firth", "mir")
INTERVALS = ("profile", "score", "skew")


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """How to estimate, as in `gtorch.prevalence`."""

    se: Accuracy
    sp: Accuracy
    protocol: Any
    device: Any
    estimator: str
    interval: str
    level: float
    per: float
    seed: int = 0

    def __post_init__(self) -> None:
        require_one_of("estimator", self.estimator, ESTIMATORS)
        require_one_of("interval", self.interval, INTERVALS)
        require_level(self.level)
        require_count("seed", self.seed, 0)
        if isinstance(self.per, bool) or not isinstance(self.per, int | float | np.number) or not 0 < self.per < np.inf:
            raise GtorchError(f"per must be a number above 0, such as 1000; got {self.per!r}.")

    def require_counts(self, have: bool) -> None:
        asked = [
            f"{name}={own!r}"
            for name in ("estimator", "interval")
            if (own := getattr(self, name)) not in ("mle", "profile")
        ]
        if asked and not have:
            raise GtorchError(
                f"{' and '.join(asked)} can be used only if each pool lies in one group and had one test, positive or "
                "negative, with a known Se and Sp and no dilution. "
                "estimator='mle' with interval='profile' suits any data."
            )

    def accuracy(self, sample: Sample) -> str:
        """In words."""
        rates = (
            ("sensitivity", self.se, sample.records.sensitivity),
            ("specificity", self.sp, sample.records.specificity),
        )
        name = self.protocol if isinstance(self.protocol, str | None) else type(self.protocol).__name__
        parts = [f"{rate} {text}" for rate, given, own in rates if (text := accuracy.describe_accuracy(given, own))]
        return "; ".join(parts + [f"the protocol {name}"] * bool(name))

    def attributes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("level", "estimator", "interval", "per")}


class Tally:
    """How the tests fall among the groups. A test that mixes groups counts in each."""

    def __init__(self, sample: Sample, group: Integers) -> None:
        self.sample, self.group, records = sample, group, sample.records
        self.n_groups, linked = int(group.max()) + 1, group[records.link_person]
        self.test_group = np.empty(len(records), np.int64)
        self.test_group[records.link_test] = linked
        self.mixed = bool((self.test_group[records.link_test] != linked).any())
        self.test, self.in_group = np.arange(len(records)), self.test_group
        if self.mixed:
            self.test, self.in_group = np.divmod(np.unique(records.link_test * self.n_groups + linked), self.n_groups)

    def count(self, tests: Flags) -> Integers:
        return np.bincount(self.in_group[tests[self.test]], minlength=self.n_groups)

    @cached_property
    def people(self) -> Floats:
        return np.bincount(self.group, self.sample.count).astype(np.float64)

    @cached_property
    def binary(self) -> bool:
        return bool(((self.sample.records.result == 0) | (self.sample.records.result == 1)).all())

    @property
    def single_stage(self) -> bool:
        return not self.mixed and self.binary and len(self.sample.records.link_person) == len(self.group)

    def pool_counts(self, se: Floats, sp: Floats) -> PoolCounts:
        records = self.sample.records
        size = records.size if records.link_count is None else records.link_count
        return PoolCounts.of(self.test_group, size, se, sp, records.result)  # type: ignore[arg-type]


def plain_counts(tally: Tally, how: Estimation) -> PoolCounts | None:
    """The closed form for the default protocol, which needs nothing of torch."""
    if how.protocol not in (None, "standard") or str(how.device) != "cpu" or not tally.single_stage:
        return None
    se, sp, estimated = accuracy.resolve(how.se, how.sp, tally.sample.records)
    return tally.pool_counts(se.value, sp.value) if se and sp and not estimated else None


@dataclass(frozen=True)
class Rated:
    """By group. `rates` is None if the groups had to be estimated together."""

    estimate: Floats
    lower: Floats
    upper: Floats
    mle: Floats
    rates: Rates | None = None
    mc_error: Floats | None = None


def rate(curves: Curves, how: Estimation, no_positives: Flags, discrete: bool) -> Rated:
    how.require_counts(isinstance(curves, PoolCounts))
    return limits(Rates(curves), how, no_positives, discrete)


def limits(rates: Rates, how: Estimation, no_positives: Flags, discrete: bool, widening: Floats | float = 1.0) -> Rated:
    """`widening` multiplies each group's critical value."""
    curves = rates.curves
    estimate = mle = rates.mle()
    ends = np.array(rates.profile(how.level, no_positives, discrete, widening))
    if isinstance(curves, PoolCounts):
        if how.estimator != "mle":
            estimate = rates.firth() if how.estimator == "firth" else curves.minimum_infection_rate()
        if how.interval != "profile":
            skew = how.interval == "skew"
            own = np.array(rates.score_limits(how.level, skew, widening))
            # With no positives the skew equation has roots that mean nothing.
            ends = np.where(np.isnan(own) | (skew & no_positives), ends, own)
    return Rated(estimate, ends[0], ends[1], mle, rates)
