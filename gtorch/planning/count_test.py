"""The exact test of a threshold, on the number of positive pools among pools of one size that are tested once."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from gtorch.arraytypes import Floats, Integers
from gtorch.data.pooled import PooledData
from gtorch.diagnostics import collect_diagnostics
from gtorch.planning.responses import positive_probability
from gtorch.planning.survey_units import Survey
from gtorch.planning.thresholds import Hypotheses, ThresholdTest
from gtorch.prevalences.prevalence import prevalence as estimate_prevalence

# Sample sizes are tried so many at a time. It trades calls against wasted sums.
SEARCH_BATCH = 512
# The teeth of the power shrink as 1/√n, so they are sought within this many √(positive pools) of the smooth answer.
TOOTH_REACH = 10
# The profile interval's verdict is worked out for the counts within this many of the exact test's critical one.
PROFILE_COUNTS = 25
# With more pools, those outcomes together would hold more specimens than one data set may.
MAX_PROFILE_POOLS = 1_000_000


class CountTest(ThresholdTest):
    """The binomial test. Among n pools the number positive is Binomial(n, π(p)), where π rises with the prevalence.

    The sums are written for the *contrary* pools, of which the test wants few: the positive ones if the prevalence is
    to be shown below the threshold, and the negative ones if above. The test succeeds with at most c of them, where c
    is the largest count with P(contrary ≤ c) ≤ α at the threshold.
    """

    method = "exact"

    def __init__(self, survey: Survey, hypotheses: Hypotheses, response: Floats) -> None:
        super().__init__(survey, hypotheses)
        self.response = response
        self.null_share = self._contrary(self._pool_positive(hypotheses.threshold), total=1)
        self.alternative_share = self._contrary(self._pool_positive(hypotheses.prevalence), total=1)

    def approximate_units(self, power: float) -> float:
        """Return the normal approximation to the binomial sums."""
        shares = np.array([self.null_share, self.alternative_share])
        distance = np.array([self.hypotheses.z, stats.norm.ppf(power)]) @ np.sqrt(shares * (1 - shares))
        return (max(0, distance) / (shares[0] - shares[1])) ** 2 / self.survey.pools

    def units_needed(self, power: float, at_least: int) -> int:
        """Try each size in turn, since the power is a saw-tooth in the number of pools."""
        approximate = self.approximate_units(power)
        start = max(at_least, int(approximate - self._tooth_reach(approximate)))
        batch = max(SEARCH_BATCH, int(self._tooth_reach(approximate)) // TOOTH_REACH)
        while True:
            n_units = np.arange(start, start + batch)
            is_enough = self._rejection(n_units * self.survey.pools, self.alternative_share) >= power
            if is_enough.any():
                return int(n_units[is_enough][0])
            start += batch

    def describe(self, n_units: float, power_wanted: float | None) -> dict[str, float]:
        n_pools = round(n_units * self.survey.specimens_per_unit) // self.survey.period
        most_contrary = int(self._most_contrary(n_pools, self.null_share))
        variables = {
            "power": float(self._rejection(n_pools, self.alternative_share)),
            "critical": self._critical_estimate(n_pools, most_contrary),
            "real_alpha": float(self._rejection(n_pools, self.null_share)),
            "n_pools": n_pools,
            "critical_pools": self._contrary(most_contrary, total=n_pools),
        }
        if 0 < n_pools <= MAX_PROFILE_POOLS and self.hypotheses.tail_probability < 0.5:
            variables |= self._profile_reading(n_pools, most_contrary)
        if power_wanted is not None:
            variables["n_stable"] = self._stable_units(int(n_units), power_wanted) * self.survey.specimens_per_unit
        return variables

    def _pool_positive(self, prevalence: float) -> float:
        return float(positive_probability(self.response, self.survey.period, prevalence))

    def _contrary(self, positive: float, total: float) -> float:
        """Turn a count or a share of positive pools into that of contrary ones, or back."""
        return positive if self.hypotheses.direction < 0 else total - positive

    def _most_contrary(self, n_pools: Integers | int, share: float) -> Floats:
        """Return the largest count whose lower tail is within the test's tail probability, or −1 if none is."""
        tail = self.hypotheses.tail_probability
        count = stats.binom.ppf(tail, n_pools, share)
        return count - (stats.binom.cdf(count, n_pools, share) > tail)

    def _rejection(self, n_pools: Integers | int, share: float) -> Floats:
        """Return the probability of rejecting, which for a two-sided test counts the far tail too."""
        probability = stats.binom.cdf(self._most_contrary(n_pools, self.null_share), n_pools, share)
        if self.hypotheses.sides == 2:
            probability += stats.binom.cdf(self._most_contrary(n_pools, 1 - self.null_share), n_pools, 1 - share)
        return probability

    def _tooth_reach(self, n_units: float) -> float:
        """Return the number of units over which the power may cross a given value more than once."""
        difference = self.null_share - self.alternative_share
        return TOOTH_REACH * (np.sqrt(n_units) + 1 / (difference * self.survey.pools))

    def _stable_units(self, n_units: int, power: float) -> int:
        """Return the fewest units, from these up, past which the power never falls below that wanted."""
        larger = np.arange(n_units, n_units + int(self._tooth_reach(n_units)) + 2)
        falls_short = self._rejection(larger * self.survey.pools, self.alternative_share) < power
        return int(larger[falls_short].max(initial=n_units - 1)) + 1

    def _estimate(self, share_positive: float) -> float:
        """Return the maximum likelihood estimate of the prevalence."""
        if share_positive <= self._pool_positive(0):
            return 0.0
        if share_positive >= self._pool_positive(1):
            return 1.0
        return optimize.brentq(lambda prevalence: self._pool_positive(prevalence) - share_positive, 0, 1, xtol=1e-15)

    def _critical_estimate(self, n_pools: int, most_contrary: int) -> float:
        """Return an estimate between those of the last count that succeeds and the first that fails.

        It is NaN if the two are equal, as when both have fewer positives than the specificity alone would give.
        """
        if most_contrary < 0:
            return 0.0 if self.hypotheses.direction < 0 else 1.0
        succeeding = self._estimate(self._contrary(most_contrary / n_pools, total=1))
        failing = self._estimate(self._contrary((most_contrary + 1) / n_pools, total=1))
        return np.nan if succeeding == failing else (succeeding + failing) / 2

    def _profile_reading(self, n_pools: int, most_contrary: int) -> dict[str, float]:
        """Return the real α and power of reading the verdict from `gtorch.prevalence`'s default interval instead."""
        near_limit = self._profile_limit(n_pools, most_contrary, self.hypotheses.direction)
        shares = np.array([self.null_share, self.alternative_share])
        rejection = stats.binom.cdf(near_limit, n_pools, shares)
        if self.hypotheses.sides == 2:
            far_count = int(self._most_contrary(n_pools, 1 - self.null_share))
            far_limit = self._profile_limit(n_pools, far_count, -self.hypotheses.direction)
            rejection += stats.binom.cdf(far_limit, n_pools, 1 - shares)
        return {"profile_alpha": rejection[0], "profile_power": rejection[1]}

    def _profile_limit(self, n_pools: int, exact_limit: int, direction: int) -> int:
        """Return the most contrary pools with which the profile interval lies in this direction from the threshold.

        That interval is the same on every scale. So each pool is analysed as one specimen, whose Se and 1 − Sp are the
        highest and the lowest chance that a pool reads positive.
        """
        lowest = self._pool_positive(0)
        highest = self._pool_positive(1)
        threshold = (self._pool_positive(self.hypotheses.threshold) - lowest) / (highest - lowest)
        contrary = np.arange(max(0, exact_limit - PROFILE_COUNTS), min(n_pools, exact_limit + PROFILE_COUNTS) + 1)
        positives = contrary if direction < 0 else n_pools - contrary
        outcomes = pd.DataFrame({"outcome": contrary, "size": 1, "pools": n_pools, "positives": positives})
        with collect_diagnostics():  # those of the possible outcomes are not about the plan
            intervals = estimate_prevalence(
                PooledData.from_counts(outcomes),
                by="outcome",
                se=min(highest, 1),
                sp=min(1 - lowest, 1),
                level=1 - 2 * self.hypotheses.tail_probability,
            )
        succeeds = intervals["upper"] < threshold if direction < 0 else intervals["lower"] > threshold
        return int(contrary[0] + succeeds.sum() - 1)
