"""The precision of a prevalence survey, and the power of the test that its analysis will use."""

import numpy as np
import xarray as xr
from scipy import special, stats

from gtorch.errors import GtorchError
from gtorch.planning.count_test import CountTest
from gtorch.planning.mixture_test import MixtureTest
from gtorch.planning.options import require_probability
from gtorch.planning.survey_units import MAX_SPECIMENS, Survey
from gtorch.planning.surveys import units_for_half_width
from gtorch.planning.thresholds import Hypotheses, LogitTest, ProfileTest, ThresholdTest

METHODS = ("auto", "normal")


def threshold_test(survey: Survey, hypotheses: Hypotheses, method: str) -> ThresholdTest:
    """Return the test that suits this survey, unless the `method` is "normal"."""
    if hypotheses.prevalence == hypotheses.threshold:
        raise GtorchError("The prevalence equals the threshold, so no sample gives more power than alpha.")
    if method == "normal":
        return LogitTest(survey, hypotheses)
    survey.per_unit(hypotheses.threshold)  # refuses pools that say nothing there
    response = survey.master_pool_response()
    if response is None:
        return ProfileTest(survey, hypotheses)
    if survey.correlation:
        return MixtureTest(survey, hypotheses, response)
    return CountTest(survey, hypotheses, response)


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
        method: str,
    ) -> None:
        self.survey = survey
        self.prevalence = require_probability("The prevalence", prevalence)
        self.alpha = alpha
        self.sides = sides or (2 if threshold is None else 1)
        self.tail_probability = alpha / self.sides
        self.uses_t = bool(survey.correlation) and method != "normal"
        self.unit = survey.per_unit(self.prevalence)
        self.half_width = None if half_width is None else require_probability("half_width", half_width)
        self.test = None
        if threshold is not None:
            threshold = require_probability("The threshold", threshold)
            self.test = threshold_test(survey, Hypotheses(self.prevalence, threshold, alpha, self.sides), method)

    def with_sample_size(self, n: int) -> xr.Dataset:
        """Describe the survey of n specimens."""
        return self._describe(n / self.survey.specimens_per_unit)

    def reaching(self, power: float) -> xr.Dataset:
        """Describe the survey with the fewest whole units that give both the power and the half-width asked for."""
        if self.test is None and self.half_width is None:
            raise GtorchError(
                "Say what the sample is for: a half_width (--half-width), a threshold, or a coefficient's term."
            )
        n_units = 1.0
        if self.half_width is not None:
            variance = np.array(self.unit.variance)
            n_units = float(units_for_half_width(variance, self.half_width, self.tail_probability, self.uses_t))
            self._require_within_reach(n_units)
        if self.test is not None:
            self._require_within_reach(self.test.approximate_units(power))
            n_units = float(self.test.units_needed(power, at_least=int(n_units)))
        return self._describe(n_units, power)

    def _require_within_reach(self, n_units: float) -> None:
        n_specimens = n_units * self.survey.specimens_per_unit
        if n_specimens > MAX_SPECIMENS:
            raise GtorchError(f"That cannot be reached: it would take {n_specimens:.2g} specimens. Ask for less.")

    def _describe(self, n_units: float, power_wanted: float | None = None) -> xr.Dataset:
        unit_name = "clusters" if self.survey.correlation else "units"
        variables = {
            "n": round(n_units * self.survey.specimens_per_unit),
            unit_name: n_units,
            "tests": n_units * self.unit.n_tests,
        }
        attrs: dict[str, float | str] = {"prevalence": self.prevalence, "alpha": self.alpha, "sides": self.sides}
        if self.test is not None:
            variables |= self.test.describe(n_units, power_wanted)
            attrs |= {"threshold": self.test.hypotheses.threshold, "method": self.test.method}
        variables["sd"] = np.sqrt(self.unit.variance / n_units)
        variables["half_width"] = self._quantile(n_units) * variables["sd"]
        return xr.Dataset(variables, attrs=attrs)

    def _quantile(self, n_units: float) -> float:
        """Return the interval's half-width in standard errors. One cluster gives no interval."""
        if not self.uses_t:
            return -special.ndtri(self.tail_probability)
        return stats.t.isf(self.tail_probability, int(n_units) - 1) if n_units >= 2 else np.inf
