"""Tests that a prevalence is beyond a threshold: what they have in common, and two large-sample approximations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import integrate, interpolate, special

from gtorch.diagnostics import warn
from gtorch.planning.survey_units import Survey

# The information is worked out at so many prevalences, and interpolated. For an array, each one is a simulation.
N_INFORMATION_NODES = 5
N_DISTANCE_STEPS = 200
# With fewer positives than these, steps in the count move the likelihood-ratio test's size and power by several points.
FEW_POSITIVES_AT_THRESHOLD = 10
FEW_POSITIVES_AT_PREVALENCE = 5


@dataclass(frozen=True)
class Hypotheses:
    """The null hypothesis that the prevalence is the `threshold`, and the `prevalence` that is expected."""

    prevalence: float
    threshold: float
    alpha: float
    sides: int

    @property
    def direction(self) -> int:
        """1 if the prevalence is to be shown above the threshold, and −1 if below."""
        return 1 if self.prevalence > self.threshold else -1

    @property
    def tail_probability(self) -> float:
        return self.alpha / self.sides

    @property
    def z(self) -> float:
        return -special.ndtri(self.tail_probability)


class ThresholdTest(ABC):
    """A test of the hypotheses, for a survey of any number of units."""

    method: str  # its name in a plan's attributes

    def __init__(self, survey: Survey, hypotheses: Hypotheses) -> None:
        self.survey = survey
        self.hypotheses = hypotheses

    @abstractmethod
    def approximate_units(self, power: float) -> float:
        """Return roughly how many units give this power, without a search."""

    def units_needed(self, power: float, at_least: int) -> int:
        """Return the fewest whole units, from `at_least` up, that give this power."""
        return max(at_least, int(np.ceil(self.approximate_units(power))))

    @abstractmethod
    def describe(self, n_units: float, power_wanted: float | None) -> dict[str, float]:
        """Return a plan's variables: the `power`, the `critical` estimate, and any that only this test has."""


class LogitTest(ThresholdTest):
    """The z-test on the logit scale, for which PoolPoweR plans.

    Let δ be the difference of the two log odds, and σ₀ and σ₁ the standard deviations of the estimated log odds from
    one unit, at the threshold and at the prevalence. With n units the one-sided power is Φ((|δ| √n − z σ₀) / σ₁).
    """

    method = "normal"

    def __init__(self, survey: Survey, hypotheses: Hypotheses) -> None:
        super().__init__(survey, hypotheses)
        self.difference = abs(special.logit(hypotheses.prevalence) - special.logit(hypotheses.threshold))
        self.null_sd = survey.logit_sd(hypotheses.threshold)
        self.alternative_sd = survey.logit_sd(hypotheses.prevalence)

    def approximate_units(self, power: float) -> float:
        """Return n = ((z σ₀ + Φ⁻¹(power) σ₁) / δ)²."""
        distance = self.hypotheses.z * self.null_sd + special.ndtri(power) * self.alternative_sd
        return (max(0, distance) / self.difference) ** 2

    def describe(self, n_units: float, power_wanted: float | None) -> dict[str, float]:
        hypotheses = self.hypotheses
        margin = hypotheses.z * self.null_sd / np.sqrt(n_units)
        shift_by_tail = np.array([1, -1])[: hypotheses.sides] * self.difference
        return {
            "power": special.ndtr((shift_by_tail - margin) * np.sqrt(n_units) / self.alternative_sd).sum(),
            "critical": special.expit(special.logit(hypotheses.threshold) + hypotheses.direction * margin),
        }


class ProfileTest(ThresholdTest):
    """The likelihood-ratio test, which succeeds if `gtorch.prevalence`'s profile interval leaves out the threshold.

    Like that test, the distance δ = ∫ √I(p) dp from the threshold to the prevalence is the same on every scale, where
    I is one unit's information. The signed root of the statistic is about N(δ √n, 1), so the one-sided power is
    Φ(δ √n − z).
    """

    method = "profile"

    def __init__(self, survey: Survey, hypotheses: Hypotheses) -> None:
        super().__init__(survey, hypotheses)
        # The integral is over the angle arcsin √p, whose information is nearly constant. It starts at the threshold.
        ends = np.arcsin(np.sqrt([hypotheses.threshold, hypotheses.prevalence]))
        node_fractions = np.linspace(0, 1, N_INFORMATION_NODES)
        node_angles = ends[0] + node_fractions * (ends[1] - ends[0])
        variances = np.array([survey.per_unit(np.sin(angle) ** 2).variance for angle in node_angles])
        root_information = np.sin(2 * node_angles) / np.sqrt(variances)

        fractions = np.linspace(0, 1, N_DISTANCE_STEPS)
        integrand = interpolate.pchip_interpolate(node_fractions, root_information, fractions)
        self.angles = np.linspace(ends[0], ends[1], N_DISTANCE_STEPS)
        self.distances = abs(integrate.cumulative_trapezoid(integrand, self.angles, initial=0))
        self.last_root_information = root_information[-1]
        self.null_variance = variances[0]
        self.alternative_variance = variances[-1]

    def approximate_units(self, power: float) -> float:
        """Return n = ((z + Φ⁻¹(power)) / δ)²."""
        return (max(0, self.hypotheses.z + special.ndtri(power)) / self.distances[-1]) ** 2

    def describe(self, n_units: float, power_wanted: float | None) -> dict[str, float]:
        self._warn_of_few_positives(n_units)
        hypotheses = self.hypotheses
        shift_by_tail = np.array([1, -1])[: hypotheses.sides] * self.distances[-1] * np.sqrt(n_units)
        return {
            "power": special.ndtr(shift_by_tail - hypotheses.z).sum(),
            "critical": self._prevalence_at(hypotheses.z / np.sqrt(n_units)),
        }

    def _prevalence_at(self, distance: float) -> float:
        """Return the prevalence at this distance from the threshold. Past the expected one, it is extrapolated."""
        angle = np.interp(distance, self.distances, self.angles)
        angle += self.hypotheses.direction * max(0, distance - self.distances[-1]) / self.last_root_information
        return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2

    def _warn_of_few_positives(self, n_units: float) -> None:
        at_threshold = n_units * _effective_positives(self.hypotheses.threshold, self.null_variance)
        at_prevalence = n_units * _effective_positives(self.hypotheses.prevalence, self.alternative_variance)
        if at_threshold < FEW_POSITIVES_AT_THRESHOLD or at_prevalence < FEW_POSITIVES_AT_PREVALENCE:
            warn(
                "few_expected_positives",
                f"The sample is worth only about {at_prevalence:.1f} positives, or {at_threshold:.1f} at the "
                "threshold, so the test's real α and power may be several points from those stated.",
                "Plan for master pools of the same size, whose test is exact, or take more specimens.",
            )


def _effective_positives(prevalence: float, variance: float) -> float:
    """Return how many of the rarer status are expected among perfect individual tests that have this variance."""
    n_individuals = prevalence * (1 - prevalence) / variance
    return n_individuals * min(prevalence, 1 - prevalence)
