"""What a study simulates, and how it analyses that."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtorch.analysis.engine import Engine
from gtorch.analysis.preparing import prepare
from gtorch.analysis.repeats import Plan
from gtorch.analysis.request import Request
from gtorch.arraytypes import Floats
from gtorch.data.pooled import sample_of
from gtorch.errors import GtorchError, listed
from gtorch.inference.fitted import Rule
from gtorch.latent.accuracy import Accuracy
from gtorch.latent.drawing import validated
from gtorch.protocol import Protocol, as_protocol
from gtorch.results.fitting import fit
from gtorch.study.simulation import (
    Coefficients,
    Covariates,
    SimulatedData,
    by_level,
    named_coefficients,
    simulate,
    terms_of,
    true_accuracy,
)

FIT = inspect.signature(fit)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The truth, and the analysis.

    `protocol`, `coef`, `n`, `covariates`, `se`, `sp`, `schedule` and `link` are the truth, as in `gtorch.simulate`.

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

    def __post_init__(self) -> None:
        for name in ("method", "choose", "at"):
            object.__setattr__(self, name, tuple(dict.fromkeys(np.atleast_1d(getattr(self, name)).tolist())))
        Request.of(self.method or None, level=self.level, covariance=self.covariance)
        for criterion in self.choose:
            Rule.of(criterion)
        if not self.choose and not len(self.at):
            raise GtorchError("A study needs a criterion in `choose` (--choose) or a λ in `at` (--at).")


def plan_of(scenario: Scenario, terms: list[str]) -> Plan:
    rules = tuple(Rule.of(criterion) for criterion in scenario.choose)
    return Plan(terms, tuple(scenario.method), tuple(scenario.at), rules, scenario.level, scenario.covariance)


def draw(scenario: Scenario, seed: int, index: int) -> tuple[SimulatedData, np.random.Generator]:
    """A replicate's data, and a generator for the rest of it. They depend on the seed and the index alone."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    truth = {name: getattr(scenario, name) for name in ("covariates", "se", "sp", "schedule", "link")}
    return simulate(scenario.protocol, scenario.coef, scenario.n, seed=int(rng.integers(2**62)), **truth), rng


def truth_of(scenario: Scenario, data: SimulatedData) -> dict[str, float]:
    """Each covariate's true coefficient."""
    table = sample_of(data).people
    names = terms_of(table) if by_level(scenario.coef) else table.dtypes
    return dict(list(named_coefficients(scenario.coef, list(names)).items())[1:])


def posed(scenario: Scenario, data: SimulatedData, terms: list[str], rng: np.random.Generator) -> Engine:
    """The scenario's fit of these data, ready to solve."""
    protocol = as_protocol(scenario.protocol)
    columns = list(sample_of(data).people.dtypes)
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
