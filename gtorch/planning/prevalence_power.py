"""The precision and power of a prevalence survey, by the normal approximation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from gtorch.errors import GtorchError, require_count
from gtorch.planning.operating import DEFAULT_SPECIMENS, Design, evaluate
from gtorch.planning.options import require_non_negative, require_probability
from gtorch.planning.probing import run_all_positive
from gtorch.planning.responses import PoolResponses
from gtorch.planning.surveys import ClusterPrevalences, pool_information

# A sample size beyond this, which is more than the world's population, is refused as out of reach.
MAX_SPECIMENS = 1e10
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


class ThresholdTest:
    """The z-test, on the logit scale, that a prevalence is beyond a threshold.

    Let δ be the difference of their log odds, and σ₀ and σ₁ the standard deviations of the estimated log odds from one
    unit, at the threshold and at the prevalence. With n units the one-sided power is Φ((|δ| √n − z σ₀) / σ₁).
    """

    def __init__(self, survey: Survey, prevalence: float, threshold: float, z: float, sides: int) -> None:
        self.threshold = require_probability("The threshold", threshold)
        self.difference = special.logit(prevalence) - special.logit(self.threshold)
        if not self.difference:
            raise GtorchError("The prevalence equals the threshold, so no sample gives more power than alpha.")
        self.null_sd = survey.logit_sd(self.threshold)
        self.alternative_sd = survey.logit_sd(prevalence)
        self.z = z
        self.sides = sides

    def units_needed(self, power: float) -> float:
        """Return n = ((z σ₀ + Φ⁻¹(power) σ₁) / δ)²."""
        return (max(0, self.z * self.null_sd + special.ndtri(power) * self.alternative_sd) / self.difference) ** 2

    def power(self, n_units: float) -> float:
        """Return the probability of rejecting, which for a two-sided test counts the far tail too."""
        shifts = np.array([1, -1])[: self.sides] * abs(self.difference)
        return special.ndtr((shifts - self._margin(n_units)) * np.sqrt(n_units) / self.alternative_sd).sum()

    def critical_prevalence(self, n_units: float) -> float:
        """Return the estimate beyond which the test rejects."""
        return special.expit(special.logit(self.threshold) + np.sign(self.difference) * self._margin(n_units))

    def _margin(self, n_units: float) -> float:
        return self.z * self.null_sd / np.sqrt(n_units)


class PrevalencePower:
    """What a survey of any size can show: an interval of some half-width, or a prevalence beyond a threshold."""

    def __init__(
        self,
        survey: Survey,
        *,
        prevalence: float | None,
        threshold: float | None,
        half_width: float | None,
        alpha: float,
        sides: int | None,
    ) -> None:
        self.survey = survey
        self.prevalence = require_probability("The prevalence", prevalence)
        self.alpha = alpha
        self.sides = sides or (2 if threshold is None else 1)
        self.z = special.ndtri(1 - alpha / self.sides)
        self.unit = survey.per_unit(self.prevalence)
        self.test = None if threshold is None else ThresholdTest(survey, self.prevalence, threshold, self.z, self.sides)
        self.half_width = None if half_width is None else require_probability("half_width", half_width)

    def with_sample_size(self, n: int) -> xr.Dataset:
        """Describe the survey of n specimens."""
        return self._describe(n / self.survey.specimens_per_unit)

    def reaching(self, power: float) -> xr.Dataset:
        """Describe the survey with the fewest whole units that give both the power and the half-width asked for."""
        units_needed = []
        if self.test is not None:
            units_needed.append(self.test.units_needed(power))
        if self.half_width is not None:
            units_needed.append(self.unit.variance * (self.z / self.half_width) ** 2)
        if not units_needed:
            raise GtorchError(
                "Say what the sample is for: a half_width (--half-width), a threshold, or a coefficient's term."
            )
        n_specimens = max(units_needed) * self.survey.specimens_per_unit
        if n_specimens > MAX_SPECIMENS:
            raise GtorchError(f"That cannot be reached: it would take {n_specimens:.2g} specimens. Ask for less.")
        return self._describe(max(1, np.ceil(max(units_needed))))

    def _describe(self, n_units: float) -> xr.Dataset:
        unit_name = "clusters" if self.survey.correlation else "units"
        variables = {
            "n": round(n_units * self.survey.specimens_per_unit),
            unit_name: n_units,
            "tests": n_units * self.unit.n_tests,
        }
        attrs = {"prevalence": self.prevalence, "alpha": self.alpha, "sides": self.sides}
        if self.test is not None:
            variables["power"] = self.test.power(n_units)
            variables["critical"] = self.test.critical_prevalence(n_units)
            attrs["threshold"] = self.test.threshold
        variables["sd"] = np.sqrt(self.unit.variance / n_units)
        variables["half_width"] = self.z * variables["sd"]
        return xr.Dataset(variables, attrs=attrs)
