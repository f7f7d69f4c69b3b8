"""The power to detect one regression coefficient, from the information in large simulated data sets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

from gtorch.diagnostics import collect_diagnostics, warn
from gtorch.errors import GtorchError, require_count, unknown
from gtorch.likelihood.numerics import differentiable, to_array, to_tensor
from gtorch.planning.measures import Measure
from gtorch.planning.options import require_non_negative
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario, build_replicate, draw, truth_of

# A pilot is a large simulated data set. Its size is a multiple of 7!, which most pool sizes divide.
PILOT_SIZE_STEP = 5040
# These trade the Monte Carlo error of the power against time. A first, small pilot shows how many individuals it
# takes to expect so many positives in each of the others.
N_PILOTS = 6
PILOT_POSITIVES = 2000
MAX_PILOT_SIZE = 300_000
MIN_FIRST_PILOT_CLUSTERS = 20
MIN_PILOT_CLUSTERS = 100

# With fewer expected positives than this, the normal approximation gets a warning.
FEW_POSITIVES = 20
# The t distribution is in effect normal with these degrees of freedom, and the power is in effect 1 at this shift.
NORMAL_DEGREES_OF_FREEDOM = 1e7
MAX_NONCENTRALITY = 30

# The search for a sample size. It brackets log n from here, and keeps at least one degree of freedom between clusters.
MIN_LOG_SIZE = -20
MIN_CLUSTERS = 3
# After selection each step is a simulation study, so there are few. A study's power is clipped before it sets the next
# step, since 0 or 1 would make that step unbounded.
MAX_STUDIES = 3
STEP_POWER_LIMITS = (0.15, 0.99)


@dataclass(frozen=True)
class Pilot:
    """What large simulated data sets say about one term, scaled to one individual."""

    term: str
    effect: float
    variance: float  # of the estimate, times the number of individuals
    variance_mc_error: float
    tests_per_individual: float
    prevalence: float
    between_clusters: bool  # whether most of the covariate's variance is between clusters


@dataclass(frozen=True)
class CoefficientPower:
    """What a regression of any size can show about one term. The fields are arguments of `gtorch.planning.power`."""

    protocol: Any
    se: Any
    sp: Any
    schedule: Any
    alpha: float
    sides: int | None
    seed: int
    coef: Any
    term: str | None
    covariates: Any
    link: str
    cluster_size: int | None
    cluster_sd: float
    choose: str | None
    replicates: int

    @property
    def unit_size(self) -> int:
        """The number of individuals in an independent unit: a cluster's, or 1 with no random intercepts."""
        if not require_non_negative("cluster_sd", self.cluster_sd):
            return 1
        if self.cluster_size is None:
            raise GtorchError("cluster_sd needs cluster_size (--cluster-size): the individuals in each cluster.")
        return require_count("cluster_size", self.cluster_size, 2)

    @property
    def clustered(self) -> bool:
        return self.unit_size > 1

    @property
    def n_sides(self) -> int:
        return self.sides or 2

    @property
    def tail_probability(self) -> float:
        return self.alpha / self.n_sides

    def with_sample_size(self, n: int) -> xr.Dataset:
        """Describe the study of n individuals."""
        pilot = self.pilot
        power = self._power_after_selection(n) if self.choose else self._power_without_selection(n)
        sd = np.sqrt(pilot.variance / n)

        variables: dict[str, float] = {"n": n}
        if self.clustered:
            variables["clusters"] = n / self.unit_size
        variables |= {
            "tests": n * pilot.tests_per_individual,
            "power": power.value,
            "power_mc_error": power.mc_error,
            "sd": sd,
            "half_width": stats.t.isf(self.tail_probability, self._degrees_of_freedom(n)) * sd,
        }
        attrs = {"term": pilot.term, "effect": pilot.effect, "alpha": self.alpha, "sides": self.n_sides}
        if self.choose:
            attrs["choose"] = self.choose
        return xr.Dataset(variables, attrs=attrs)

    def reaching(self, power: float, max_specimens: float) -> xr.Dataset:
        """Describe the study with the fewest whole units that give this power.

        After selection, Wald's sample size is corrected by simulation studies, taking Φ⁻¹(power) + z to grow as √n.
        """
        pilot = self.pilot
        if self._wald_power(max_specimens, pilot.variance) < power:
            raise GtorchError(
                f"A power of {power:g} cannot be reached: the effect of {pilot.term!r} is {pilot.effect:g}."
            )

        def excess_power(log_n: float) -> float:
            return self._wald_power(np.exp(log_n), pilot.variance) - power

        n = np.exp(optimize.brentq(excess_power, MIN_LOG_SIZE, np.log(max_specimens)))
        z = -special.ndtri(self.tail_probability)
        for _ in range(MAX_STUDIES if self.choose else 1):
            n_units = int(np.ceil(max(n / self.unit_size, MIN_CLUSTERS)))
            plan = self.with_sample_size(n_units * self.unit_size)
            if abs(plan["power"] - power) < plan["power_mc_error"]:
                break
            achieved = np.clip(plan["power"].item(), *STEP_POWER_LIMITS)
            n *= ((special.ndtri(power) + z) / (special.ndtri(achieved) + z)) ** 2
        return plan

    @cached_property
    def pilot(self) -> Pilot:
        """The average over several pilots."""
        with collect_diagnostics():  # those of the pilots are not about the user's study
            first = self._run_pilot(max(PILOT_SIZE_STEP, MIN_FIRST_PILOT_CLUSTERS * self.unit_size), index=N_PILOTS)
            n_steps = int(np.ceil(min(PILOT_POSITIVES / first.prevalence, MAX_PILOT_SIZE) / PILOT_SIZE_STEP))
            n = max(MIN_PILOT_CLUSTERS * self.unit_size, n_steps * PILOT_SIZE_STEP)
            pilots = [self._run_pilot(n, index) for index in range(N_PILOTS)]

        variances = np.array([pilot.variance for pilot in pilots])
        if not (variances > 0).all():
            raise GtorchError(
                "Even large data sets from this design say next to nothing about the term. Change the pools."
            )
        return replace(
            pilots[0],
            variance=variances.mean(),
            variance_mc_error=variances.std(ddof=1) / np.sqrt(N_PILOTS),
            tests_per_individual=float(np.mean([pilot.tests_per_individual for pilot in pilots])),
        )

    def _scenario(self, n: int) -> Scenario:
        """Return the simulation of about n individuals, in at least two whole units."""
        n_units = max(2, n // self.unit_size)
        covariates = self.covariates
        if isinstance(covariates, pd.DataFrame):
            covariates = partial(_resample_rows, covariates)
        scenario = Scenario(
            protocol=self.protocol,
            coef=self.coef,
            se=self.se,
            sp=self.sp,
            schedule=self.schedule,
            link=self.link,
            n=n_units * self.unit_size,
            covariates=covariates,
            method="score",
            choose=self.choose or (),
            at=() if self.choose else [0],
            level=1 - 2 * self.tail_probability,
        )
        if not self.clustered:
            return scenario

        # The fit must name every covariate beside the random intercept, and a tiny data set shows their names.
        tiny_data, _ = draw(replace(scenario, n=2 * self.unit_size), 0, 0)
        covariate_names = list(tiny_data.to_frames()[0].columns[1:])
        fit_options = {"covariates": [*covariate_names, "(1 | cluster)"]}
        return replace(scenario, clusters=n_units, cluster_sd=self.cluster_sd, fit=fit_options)

    @differentiable
    def _run_pilot(self, n: int, index: int) -> Pilot:
        """Simulate one pilot, and invert its observed information at the true parameters."""
        scenario = replace(self._scenario(n), choose=(), at=[0])
        data, rng = draw(scenario, self.seed, index)
        true_slopes = truth_of(scenario, data)
        term = self.term or next(iter(true_slopes), "")
        if term not in true_slopes:
            raise unknown("term", term, true_slopes, " in coef")

        regression = build_replicate(scenario, data, list(true_slopes), rng)
        likelihood = regression.likelihood
        scaling = regression.scaling
        if likelihood.design.sampled_batches:
            raise GtorchError("These blocks have no exact likelihood. For their power, use gtorch.study.")

        # θ is on the scale of the standardised covariates, and ends with any random intercepts' standard deviation.
        intercept = self.coef["Intercept"] if isinstance(self.coef, Mapping) else self.coef[0]
        slopes = np.array([true_slopes[name] for name in regression.terms[1:]])
        theta = np.r_[intercept + slopes @ scaling.centre[1:], slopes * scaling.scale[1:], to_array(likelihood.start)]
        if self.clustered:
            theta[-1] = self.cluster_sd
        information = to_array(likelihood.evaluate(to_tensor(theta[None], likelihood.device), True).information[0])

        term_index = regression.terms.index(term)
        variance = np.linalg.pinv(information)[term_index, term_index] / scaling.scale[term_index] ** 2
        covariate_by_unit = regression.design.columns[term_index - 1].reshape(-1, self.unit_size)
        return Pilot(
            term=term,
            effect=true_slopes[term],
            variance=variance * data.n_people,
            variance_mc_error=0.0,
            tests_per_individual=data.n_tests / data.n_people,
            prevalence=data.risks.mean(),
            between_clusters=self.clustered and covariate_by_unit.mean(1).var() > covariate_by_unit.var() / 2,
        )

    def _degrees_of_freedom(self, n: float) -> float:
        """Return those of the fit's t. A term that varies between G clusters has G − 2."""
        if not self.pilot.between_clusters:
            return NORMAL_DEGREES_OF_FREEDOM
        return max(1, n / self.unit_size - 2)

    def _wald_power(self, n: float, variance: float) -> float:
        """Return the Wald test's power, from a noncentral t with the shift |effect| · √(n / variance)."""
        degrees_of_freedom = self._degrees_of_freedom(n)
        critical_value = stats.t.isf(self.tail_probability, degrees_of_freedom)
        shift = min(abs(self.pilot.effect) * np.sqrt(n / variance), MAX_NONCENTRALITY)
        shift_by_tail = np.array([shift, -shift])[: self.n_sides]
        return float(stats.nct.sf(critical_value, degrees_of_freedom, shift_by_tail).sum())

    def _power_without_selection(self, n: int) -> Measure:
        pilot = self.pilot
        expected_positives = n * pilot.prevalence
        if expected_positives < FEW_POSITIVES:
            warn(
                "few_expected_positives",
                f"Only about {expected_positives:.0f} positives are expected, so this power is rough.",
                "Check it by a study.",
            )
        power = self._wald_power(n, pilot.variance)
        return Measure(power, abs(self._wald_power(n, pilot.variance + pilot.variance_mc_error) - power))

    def _power_after_selection(self, n: int) -> Measure:
        """Return how often the term is selected and its selective interval excludes zero, in a simulation study."""
        study = run(self._scenario(n), self.replicates, seed=self.seed, workers=1).sel(term=self.pilot.term).squeeze()
        share_analysed = 1 - study["failed"].item() / self.replicates  # a failed analysis detects nothing
        return Measure(
            value=share_analysed * np.nan_to_num(study["power"].item()),
            mc_error=share_analysed * np.nan_to_num(study["power_mc_error"].item()),
        )


def _resample_rows(frame: pd.DataFrame, rng: np.random.Generator, n: int) -> pd.DataFrame:
    return frame.iloc[rng.integers(len(frame), size=n)].reset_index(drop=True)
