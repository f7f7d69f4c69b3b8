"""The power to find one coefficient, from the information in large simulated data sets."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

from gtorch.errors import GtorchError, held_warnings, require_count, unknown, warn
from gtorch.likelihood.numerics import differentiable, to_array, to_tensor
from gtorch.planning.options import amount
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario, draw, posed, truth_of

PILOT, POSITIVES, MOST_PEOPLE, REPEATS = 5040, 2000, 300_000, 6
FEW_POSITIVES = 20
ROUNDS = 3  # of studies, in the search for a sample size after selection


def _resampled(frame: pd.DataFrame, rng: np.random.Generator, n: int) -> pd.DataFrame:
    return frame.iloc[rng.integers(len(frame), size=n)].reset_index(drop=True)


@dataclass(frozen=True)
class Pilot:
    """By person: the estimate's variance with its Monte Carlo error, the tests, and the positives."""

    term: str
    effect: float
    variance: float
    error: float
    tests: float
    positives: float
    by_cluster: bool


@dataclass(frozen=True)
class Regression:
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
    def unit(self) -> int:
        if amount("cluster_sd", self.cluster_sd) and self.cluster_size is None:
            raise GtorchError("cluster_sd needs cluster_size (--cluster-size): the people in each cluster.")
        return require_count("cluster_size", self.cluster_size, 2) if self.cluster_sd else 1

    @property
    def tail(self) -> float:
        return self.alpha / (self.sides or 2)

    def scenario(self, n: int) -> Scenario:
        covariates = self.covariates
        truth = {name: getattr(self, name) for name in ("protocol", "coef", "se", "sp", "schedule", "link")}
        made = Scenario(
            **truth,
            n=max(2, n // self.unit) * self.unit,
            covariates=partial(_resampled, covariates) if isinstance(covariates, pd.DataFrame) else covariates,
            method="score",
            choose=self.choose or (),
            at=() if self.choose else [0],
            level=1 - 2 * self.tail,
        )
        if self.unit == 1:
            return made
        names = list(draw(replace(made, n=2 * self.unit), 0, 0)[0].to_frames()[0].columns[1:])
        options = {"covariates": [*names, "(1 | cluster)"]}
        return replace(made, clusters=max(2, n // self.unit), cluster_sd=self.cluster_sd, fit=options)

    @differentiable
    def _once(self, n: int, index: int) -> Pilot:
        """From the observed information at the truth."""
        scenario = replace(self.scenario(n), choose=(), at=[0])
        data, rng = draw(scenario, self.seed, index)
        truth = truth_of(scenario, data)
        if (term := self.term or next(iter(truth), "")) not in truth:
            raise unknown("term", term, truth, " in coef")
        engine = posed(scenario, data, list(truth), rng)
        likelihood, scaling, place = engine.likelihood, engine.scaling, engine.terms.index(term)
        if likelihood.design.sampled_batches:
            raise GtorchError("These blocks have no exact likelihood. For their power, use gtorch.study.")
        intercept = self.coef["Intercept"] if isinstance(self.coef, dict) else self.coef[0]
        slopes = np.array([truth[name] for name in engine.terms[1:]])
        theta = np.r_[intercept + slopes @ scaling.centre[1:], slopes * scaling.scale[1:], to_array(likelihood.start)]
        theta[len(theta) - (self.unit > 1) :] = self.cluster_sd
        information = to_array(likelihood.evaluate(to_tensor(theta[None], likelihood.device), True).information[0])
        variance = np.linalg.pinv(information)[place, place] / scaling.scale[place] ** 2 * data.n_people
        column = engine.design.columns[place - 1].reshape(-1, self.unit)
        between = self.unit > 1 and column.mean(1).var() > column.var() / 2
        return Pilot(term, truth[term], variance, 0.0, data.n_tests / data.n_people, data.risks.mean(), between)

    @cached_property
    def pilot(self) -> Pilot:
        with held_warnings():
            first = self._once(max(PILOT, 20 * self.unit), REPEATS)
            n = max(100 * self.unit, PILOT * int(np.ceil(min(POSITIVES / first.positives, MOST_PEOPLE) / PILOT)))
            found = [self._once(n, index) for index in range(REPEATS)]
        variances = np.array([own.variance for own in found])
        if not (variances > 0).all():
            raise GtorchError(
                "Even large data sets from this design say next to nothing about the term. Change the pools."
            )
        error, tests = variances.std(ddof=1) / np.sqrt(REPEATS), np.mean([own.tests for own in found])
        return replace(found[0], variance=variances.mean(), error=error, tests=float(tests))

    def _wald(self, n: float, variance: float) -> float:
        """A term that varies between G clusters has G − 2 degrees of freedom, as in a fit."""
        freedom = max(1, n / self.unit - 2) if self.pilot.by_cluster else 1e7
        shift, edge = abs(self.pilot.effect) * np.sqrt(n / variance), stats.t.isf(self.tail, freedom)
        return float(stats.nct.sf(edge, freedom, np.array([shift, -shift])[: self.sides or 2].clip(-30, 30)).sum())

    def at(self, n: int) -> xr.Dataset:
        own = self.pilot
        chance = self._wald(n, own.variance)
        error = abs(self._wald(n, own.variance + own.error) - chance)
        if self.choose:
            study = run(self.scenario(n), self.replicates, seed=self.seed, workers=1).sel(term=own.term).squeeze()
            counted = 1 - study["failed"].item() / self.replicates  # a data set with no interval found nothing
            chance, error = (counted * np.nan_to_num(study[name].item()) for name in ("power", "power_mc_error"))
        elif n * own.positives < FEW_POSITIVES:
            warn(
                f"Only about {n * own.positives:.0f} positives are expected, so this power is rough. Check it "
                "by a study."
            )
        sd = np.sqrt(own.variance / n)
        counts = {"n": n, **({"clusters": n / self.unit} if self.unit > 1 else {}), "tests": n * own.tests}
        found = {"power": chance, "power_mc_error": error, "sd": sd, "half_width": -special.ndtri(self.tail) * sd}
        attrs = {"term": own.term, "effect": own.effect, "alpha": self.alpha, "sides": self.sides or 2}
        return xr.Dataset(counts | found, attrs=attrs | ({"choose": self.choose} if self.choose else {}))

    def reaching(self, wanted: float, most: float) -> xr.Dataset:
        own = self.pilot
        if self._wald(most, own.variance) < wanted:
            raise GtorchError(f"A power of {wanted:g} cannot be reached: the effect of {own.term!r} is {own.effect:g}.")
        n = np.exp(optimize.brentq(lambda log: self._wald(np.exp(log), own.variance) - wanted, -20, np.log(most)))
        for _ in range(ROUNDS if self.choose else 1):
            found = self.at(int(np.ceil(max(n / self.unit, 3))) * self.unit)
            if abs(found["power"] - wanted) < found["power_mc_error"]:
                break
            wish, now = special.ndtri([wanted, np.clip(found["power"].item(), 0.15, 0.99)]) - special.ndtri(self.tail)
            n *= (wish / now) ** 2
        return found
