"""A prevalence survey as so many like units, and what each unit gives and takes."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, require_count
from gtorch.planning.operating import DEFAULT_SPECIMENS, Design, evaluate
from gtorch.planning.options import require_non_negative
from gtorch.planning.probing import run_all_positive
from gtorch.planning.responses import PoolResponses, responses_of_tests
from gtorch.planning.surveys import ClusterPrevalences, pool_information

# A sample size beyond this, which is more than the world's population, is refused as out of reach.
MAX_SPECIMENS = 1e10
# Fewer clusters leave no degree of freedom between them.
MIN_CLUSTERS = 2
# Any less information counts as none, and is not inverted.
MIN_INFORMATION = 1e-100


@dataclass(frozen=True)
class UnitPerformance:
    """The variance of the estimated prevalence from one unit of a survey, and the unit's expected tests."""

    variance: float
    n_tests: float


class Survey:
    """A survey made of like units.

    A unit is so many `pools`, or whole periods of the schedule. With a `correlation`, it is a cluster.
    """

    def __init__(self, design: Design, pools: int, correlation: float, form: str, seed: int) -> None:
        self.design = design
        self.pools = require_count("pools", pools)
        self.correlation = require_non_negative("correlation", correlation, below=1)
        self.form = form
        self.seed = seed
        period = design.period()
        if not period:
            raise GtorchError("This schedule never starts over, so it has no unit to count. Use gtorch.study.")
        self.period = period
        self.specimens_per_unit = self.pools * period

    def per_unit(self, prevalence: float) -> UnitPerformance:
        """Return what one unit gives and takes at this prevalence."""
        unit = self._cluster(prevalence) if self.correlation else self._independent_unit(prevalence)
        if not unit.variance < MAX_SPECIMENS:
            raise GtorchError(
                f"At a prevalence of {prevalence:g}, these pools give no information to plan on. Use smaller ones."
            )
        return unit

    def logit_sd(self, prevalence: float) -> float:
        """Return the standard deviation of the estimated log odds from one unit, by the delta method."""
        return np.sqrt(self.per_unit(prevalence).variance) / (prevalence * (1 - prevalence))

    def design_effect(self, prevalence: float) -> float:
        """Return the variance for each specimen, over that of a simple random sample tested one by one."""
        individual_information = pool_information(self._responses(max_size=1).of_pool(1), 1, prevalence)
        return self.per_unit(prevalence).variance * self.specimens_per_unit * individual_information

    def master_pool_response(self) -> Floats | None:
        """Return the response of the period's one pool, or None unless it is tested once and reads yes or no."""
        assayer = self.design.assayer(np.full(self.period, 0.5))
        records = run_all_positive(assayer)
        if len(records) > 1 or len(records.membership_individual) != self.period:
            return None
        responses = responses_of_tests(assayer, records)
        return None if responses is None else responses[0]

    def _independent_unit(self, prevalence: float) -> UnitPerformance:
        risks = np.full(self.period, prevalence)
        measures = evaluate(self.design, risks, periodic=True, specimens=DEFAULT_SPECIMENS, seed=self.seed).measures
        n_tests = self.specimens_per_unit * measures["tests_per_person"].value
        information = measures["information_per_test"].value
        return UnitPerformance(1 / (n_tests * information) if information > MIN_INFORMATION else np.inf, n_tests)

    def _cluster(self, prevalence: float) -> UnitPerformance:
        if len(run_all_positive(self.design.assayer(np.full(self.period, prevalence)))) > 1:
            raise GtorchError(
                "With a correlation, each pool must be tested once. For retests, use coef= and cluster_sd=."
            )
        if self.pools < 2:
            raise GtorchError(
                "One pool from each cluster cannot show how clusters differ. Give pools= (--pools) of 2 or more."
            )
        pool_size = self.period
        response = self._responses(pool_size).of_pool(pool_size)
        clusters = ClusterPrevalences.from_moments(prevalence, self.correlation, self.form)
        return UnitPerformance(clusters.variance_of_mean(response, pool_size, self.pools), n_tests=self.pools)

    def _responses(self, max_size: int) -> PoolResponses:
        return PoolResponses(self.design.protocol, self.design.se, self.design.sp, max_size)
