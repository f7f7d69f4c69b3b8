"""What a study simulates, and how it analyses that."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.pooled import sample_of
from gtorch.errors import GtorchError, listed
from gtorch.formula.random_terms import without_random
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.links import get_link
from gtorch.likelihood.resimulation import validated
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.fit import prepare
from gtorch.regression.model import Engine
from gtorch.regression.replicates import Plan
from gtorch.regression.request import IntervalOptions
from gtorch.results.fitting import fit
from gtorch.selective.method import LambdaRule
from gtorch.study.assaying import true_accuracy
from gtorch.study.simulation import (
    Coefficients,
    Covariates,
    SimulatedData,
    Spreads,
    by_infection,
    linear_predictor,
    named_coefficients,
    simulate,
    spreads_of,
    terms_of,
)

FIT = inspect.signature(fit)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The truth, and the analysis.

    `protocol`, `coef`, `n`, `covariates`, `se`, `sp`, `schedule`, `link`, `clusters` and `cluster_sd` are the truth,
    as in `gtorch.simulate`. If there are clusters but the fit has no random intercepts, intervals are judged against
    the population-averaged coefficients.

    - `fit`: options for `gtorch.fit`. It assumes the true protocol, link, Se and Sp unless these say otherwise.
      For an `Estimate` with validation counts, a new validation study of that size is drawn in each replicate.
    - `method`, `level`, `covariance`: as in `Fit.infer`.
    - `choose`: criteria after which to give intervals.
    - `at`: fixed λ at which to give them. Each must be in `fit["lam"]`, which defaults to these.
    """

    protocol: Protocol | str
    coef: Coefficients
    n: int | None = None
    covariates: Covariates = None
    se: Accuracy = None
    sp: Accuracy = None
    schedule: Protocol | str | None = None
    link: str = "logit"
    fit: Mapping[str, Any] = field(default_factory=dict)
    method: str | Sequence[str] = ("hybrid", "naive")
    choose: str | Sequence[str] = ("aic", "bic")
    at: Sequence[float] | Floats = ()
    level: float = 0.95
    covariance: str = "louis"
    clusters: int | None = None
    cluster_sd: Spreads = None

    def __post_init__(self) -> None:
        for name in ("method", "choose", "at"):
            object.__setattr__(self, name, tuple(dict.fromkeys(np.atleast_1d(getattr(self, name)).tolist())))
        IntervalOptions.of(self.method or None, level=self.level, covariance=self.covariance)
        if by_infection(self.coef):
            raise GtorchError("A study takes one infection. For several, loop over gtorch.simulate and gtorch.fit.")
        for criterion in self.choose:
            LambdaRule.of(criterion)
        if not self.choose and not len(self.at):
            raise GtorchError("A study needs a criterion in `choose` (--choose) or a λ in `at` (--at).")


def plan_of(scenario: Scenario, terms: list[str]) -> Plan:
    rules = tuple(LambdaRule.of(criterion) for criterion in scenario.choose)
    return Plan(terms, tuple(scenario.method), tuple(scenario.at), rules, scenario.level, scenario.covariance)


def draw(scenario: Scenario, seed: int, index: int) -> tuple[SimulatedData, np.random.Generator]:
    """A replicate's data, and a generator for the rest of it. They depend on the seed and the index alone."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    truth = {
        name: getattr(scenario, name)
        for name in ("covariates", "se", "sp", "schedule", "link", "clusters", "cluster_sd")
    }
    return simulate(scenario.protocol, scenario.coef, scenario.n, seed=int(rng.integers(2**62)), **truth), rng


def _covariates(scenario: Scenario, data: SimulatedData) -> Table:
    return sample_of(data).people.without(*spreads_of(scenario.cluster_sd, scenario.clusters))


def truth_of(scenario: Scenario, data: SimulatedData) -> dict[str, float]:
    """Each covariate's true coefficient."""
    table, spreads = _covariates(scenario, data), spreads_of(scenario.cluster_sd, scenario.clusters)
    named, share = named_coefficients(scenario.coef, list(terms_of(table, scenario.coef))), 1.0
    if any(spreads.values()) and not without_random(table, scenario.fit.get("covariates"))[1]:
        share = get_link(scenario.link).attenuation(
            linear_predictor(table, scenario.coef), math.hypot(*spreads.values())
        )
    return {name: share * value for name, value in list(named.items())[1:]}


def posed(scenario: Scenario, data: SimulatedData, terms: list[str], rng: np.random.Generator) -> Engine:
    """The scenario's fit of these data, ready to solve."""
    protocol = as_protocol(scenario.protocol)
    columns = list(_covariates(scenario, data).dtypes)
    options = {"covariates": columns, "protocol": protocol, "link": scenario.link, "lam": scenario.at or None}
    options |= scenario.fit
    schedule, assumed = as_protocol(scenario.schedule or protocol), as_protocol(options["protocol"])  # type: ignore[arg-type]
    for name, true in zip(("se", "sp"), true_accuracy(protocol, schedule, scenario.se, scenario.sp), strict=True):
        own = getattr(assumed, name) if "protocol" in scenario.fit else None
        options[name] = validated(options.get(name) or own or true, true, rng)
    arguments = FIT.bind(data, **{"seed": int(rng.integers(2**62)), **options})
    arguments.apply_defaults()
    engine = prepare(**arguments.arguments)
    if strangers := set(engine.terms[1:]) - set(terms):
        raise GtorchError(f"A study needs a true coefficient for every term; {listed(sorted(strangers))} has none.")
    return engine
