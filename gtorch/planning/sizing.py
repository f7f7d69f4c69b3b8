"""`power` and `sample_size`, for a prevalence or a coefficient."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.errors import GtorchError, require_count
from gtorch.planning import surveys
from gtorch.planning.candidates import Assay
from gtorch.planning.coefficients import Regression
from gtorch.planning.operating import measure, period_of
from gtorch.planning.options import amount, population, share
from gtorch.planning.probing import fullest
from gtorch.protocol import Protocol, as_protocol
from gtorch.study.assaying import Assayer

MAX_PEOPLE = 1e10
SHARED = ("se", "sp", "schedule", "alpha", "sides", "seed")
FOR_PREVALENCE = ("prevalence", "threshold", "half_width", "pools", "correlation", "form")


@dataclass(frozen=True)
class Survey:
    """A unit is so many `pools`, or whole rounds of the schedule; with a `correlation`, it is a cluster."""

    protocol: Protocol
    schedule: Protocol
    se: Any
    sp: Any
    pools: int
    correlation: float
    form: str
    seed: int

    def _make(self, risks: Any) -> Assayer:
        return Assayer(self.protocol, self.schedule, self.se, self.sp, population(risks))

    def size(self) -> int:
        if not (size := period_of(self._make)):
            raise GtorchError("This schedule never starts over, so it has no unit to count. Use gtorch.study.")
        return size

    def per_unit(self, risk: float) -> tuple[float, float]:
        """The estimate's variance from one unit, and its tests."""
        size = self.size()
        if not self.correlation:
            found = measure(self._make, np.full(size, risk), True, 200_000, self.seed)[0]
            tests, information = self.pools * size * found["tests_per_person"][0], found["information_per_test"][0]
            variance = 1 / (tests * information) if information > 1e-100 else np.inf
        elif len(fullest(self._make(np.full(size, risk)))) > 1:
            raise GtorchError(
                "With a correlation, each pool must be tested once. For retests, use coef= and cluster_sd=."
            )
        elif self.pools < 2:
            raise GtorchError(
                "One pool from each cluster cannot show how clusters differ. Give pools= (--pools) of 2 or more."
            )
        else:
            chance, tests = Assay(self.protocol, self.se, self.sp, size).at(0)[size], self.pools
            variance = surveys.Spread.of(risk, self.correlation, self.form).variance(chance, size, self.pools)
        if not variance < MAX_PEOPLE:
            raise GtorchError(
                f"At a prevalence of {risk:g}, these pools give no information to plan on. Use smaller ones."
            )
        return variance, tests


def _survey(protocol: Protocol | str, given: Mapping[str, Any]) -> Survey:
    model = as_protocol(protocol)
    schedule = model if given["schedule"] is None else as_protocol(given["schedule"])
    pools, correlation = require_count("pools", given["pools"]), amount("correlation", given["correlation"], 1)
    return Survey(model, schedule, given["se"], given["sp"], pools, correlation, given["form"], given["seed"])


def design_effect(
    protocol: Protocol | str,
    prevalence: float,
    *,
    se: Any = None,
    sp: Any = None,
    schedule: Protocol | str | None = None,
    pools: int = 1,
    correlation: float = 0.0,
    form: str = "logit-normal",
    seed: int = 0,
) -> float:
    """How many specimens this design needs for each one that is sampled and tested alone, with the same test.

    The options are those of `power`.
    """
    survey, risk = _survey(protocol, locals()), share("The prevalence", prevalence)
    alone = surveys.pool_information(Assay(survey.protocol, se, sp, 1).at(0)[1], 1, risk)
    return survey.per_unit(risk)[0] * survey.size() * survey.pools * alone


def _of_prevalence(protocol: Protocol | str, n: int | None, wanted: float, given: Mapping[str, Any]) -> xr.Dataset:
    survey, risk, threshold = _survey(protocol, given), share("The prevalence", given["prevalence"]), given["threshold"]
    sides = given["sides"] or (2 if threshold is None else 1)
    (variance, tests), unit = survey.per_unit(risk), survey.size() * survey.pools
    critical, needed, found = special.ndtri(1 - given["alpha"] / sides), 0.0, {}
    if threshold is not None:
        gap = special.logit(risk) - special.logit(threshold := share("The threshold", threshold))
        if not gap:
            raise GtorchError("The prevalence equals the threshold, so no sample gives more power than alpha.")
        null, other = (np.sqrt(survey.per_unit(own)[0]) / (own * (1 - own)) for own in (threshold, risk))
        needed = (max(0, critical * null + special.ndtri(wanted) * other) / gap) ** 2
    if given["half_width"] is not None:
        needed = max(needed, variance * (critical / share("half_width", given["half_width"])) ** 2)
    if n is None and threshold is None and given["half_width"] is None:
        raise GtorchError(
            "Say what the sample is for: a half_width (--half-width), a threshold, or a coefficient's term."
        )
    if needed * unit > MAX_PEOPLE:
        raise GtorchError(f"That cannot be reached: it would take {needed * unit:.2g} specimens. Ask for less.")
    units = max(1, np.ceil(needed)) if n is None else n / unit
    if threshold is not None:
        edge = critical * null / np.sqrt(units)
        found["power"] = special.ndtr((np.array([1, -1])[:sides] * abs(gap) - edge) * np.sqrt(units) / other).sum()
        found["critical"] = special.expit(special.logit(threshold) + np.sign(gap) * edge)
    counts = {"n": round(units * unit), "clusters" if survey.correlation else "units": units, "tests": units * tests}
    found |= {"sd": np.sqrt(variance / units), "half_width": critical * np.sqrt(variance / units)}
    attrs = {"prevalence": risk, "alpha": given["alpha"], "sides": sides} | (
        {"threshold": threshold} if threshold else {}
    )
    return xr.Dataset(counts | found, attrs=attrs)


def _sized(protocol: Protocol | str, n: int | None, wanted: float, options: dict[str, Any]) -> xr.Dataset:
    defaults = dict(power.__kwdefaults__ or {})
    if strangers := options.keys() - defaults.keys():
        raise GtorchError(f"There is no option {min(strangers)!r}. See gtorch.planning.power for those that there are.")
    given, regression = defaults | options, options.get("coef") is not None
    for name in given.keys() - {*SHARED, "link"}:
        if (name in FOR_PREVALENCE) == regression and not _same(given[name], defaults[name]):
            raise GtorchError(
                f"{name}= is for a {'prevalence, not with' if regression else 'coefficient, and needs'} coef=."
            )
    if not share("alpha", given["alpha"]) < share("power", wanted) or given["sides"] not in (None, 1, 2):
        raise GtorchError("The power must be above alpha, and sides must be 1 or 2.")
    if not regression:
        return _of_prevalence(protocol, n, wanted, given)
    model = Regression(protocol, **{name: own for name, own in given.items() if name not in FOR_PREVALENCE})
    return model.at(n) if n else model.reaching(wanted, MAX_PEOPLE)


def _same(given: Any, default: Any) -> bool:
    return given is default or (isinstance(given, int | float | str) and given == default)


def power(
    protocol: Protocol | str,
    n: int,
    *,
    se: Any = None,
    sp: Any = None,
    schedule: Protocol | str | None = None,
    alpha: float = 0.05,
    sides: int | None = None,
    seed: int = 0,
    prevalence: float | None = None,
    threshold: float | None = None,
    half_width: float | None = None,
    pools: int = 1,
    correlation: float = 0.0,
    form: str = "logit-normal",
    coef: Any = None,
    term: str | None = None,
    covariates: Any = None,
    link: str = "logit",
    cluster_size: int | None = None,
    cluster_sd: float = 0.0,
    choose: str | None = None,
    replicates: int = 400,
) -> xr.Dataset:
    """What `n` specimens can show. The dataset has `n`, the expected `tests`, and the estimate's `sd` and `half_width`.

    For a **prevalence**, give the one that you expect.

    - `threshold`: adds the `power` to show that the prevalence is beyond it. The test is one-sided by default, on the
      logit scale: it succeeds if the estimate passes `critical`.
    - `pools`, `correlation`, `form`: each cluster gives so many pools, and clusters differ as in `best`.

    For a **coefficient**, give the truth as in `simulate`: `coef`, and any `covariates` and `link`. A table of
    covariates is resampled. The `power` is that of a two-sided Wald test of `term`, by default the first slope.

    - `cluster_size`, `cluster_sd`: runs of so many people share a random intercept, which the fit allows for.
    - `choose`: "aic" or "bic". The power is then how often the lasso selects the term and its `score` interval excludes
      zero, in a study of so many `replicates`.
    """
    options = dict(locals())
    return _sized(options.pop("protocol"), require_count("n", options.pop("n")), 1 - 1e-9, options)


def sample_size(protocol: Protocol | str, *, power: float = 0.8, **options: Any) -> xr.Dataset:
    """The fewest specimens, in whole pools or clusters, that give this `power`, or an interval of this `half_width`.

    The options and the result are those of `gtorch.planning.power`.
    """
    return _sized(protocol, None, power, options)
