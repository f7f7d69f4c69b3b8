"""What a study simulates and how it analyses it, and one replicate of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from gtorch.analysis.engine import Engine
from gtorch.analysis.request import Request
from gtorch.arraytypes import Floats
from gtorch.data.pooled import sample_of
from gtorch.errors import GtorchError, held_warnings, listed
from gtorch.inference.fitted import Question, Rule
from gtorch.inference.intervals import infer
from gtorch.inference.methods.registry import METHODS
from gtorch.latent.accuracy import Accuracy, Estimate
from gtorch.latent.numerics import differentiable
from gtorch.protocol import Protocol, as_protocol
from gtorch.results.fit import Fit, answers_of
from gtorch.results.fitting import fit
from gtorch.solvers.problem import Status
from gtorch.study.simulation import Coefficients, Covariates, SimulatedData, named_coefficients, simulate, true_accuracy

STATUSES = [*(status.name.lower() for status in Status), "error"]
Record = dict[str, NDArray[Any]]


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


def rules_of(scenario: Scenario) -> list[str]:
    return [*(f"lam={lam:.4g}" for lam in scenario.at), *scenario.choose]


def draw(scenario: Scenario, seed: int, index: int) -> tuple[SimulatedData, np.random.Generator]:
    """A replicate's data, and a generator for the rest of it. They depend on the seed and the index alone."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    truth = {name: getattr(scenario, name) for name in ("covariates", "se", "sp", "schedule", "link")}
    return simulate(scenario.protocol, scenario.coef, scenario.n, seed=int(rng.integers(2**62)), **truth), rng


def truth_of(scenario: Scenario, data: SimulatedData) -> dict[str, float]:
    """Each covariate's true coefficient."""
    return dict(list(named_coefficients(scenario.coef, list(sample_of(data).people.frame.columns)).items())[1:])


def _validated(assumed: Any, true: Any, rng: np.random.Generator) -> Any:
    if isinstance(assumed, Mapping):
        return {
            assay: _validated(value, true.get(assay) if isinstance(true, Mapping) else true, rng)
            for assay, value in assumed.items()
        }
    if not isinstance(assumed, Estimate) or not assumed.of:
        return assumed
    if not isinstance(true, int | float):
        raise GtorchError("To draw a validation study, each estimated Se and Sp needs one true value.")
    return Estimate(int(rng.binomial(assumed.of, true)), assumed.of)


def _fit(scenario: Scenario, data: SimulatedData, terms: list[str], rng: np.random.Generator) -> Fit:
    protocol = as_protocol(scenario.protocol)
    options = {"covariates": terms, "protocol": protocol, "link": scenario.link, "lam": scenario.at or None}
    options |= scenario.fit
    schedule, assumed = as_protocol(scenario.schedule or protocol), as_protocol(options["protocol"])  # type: ignore[arg-type]
    for name, true in zip(("se", "sp"), true_accuracy(protocol, schedule, scenario.se, scenario.sp), strict=True):
        own = getattr(assumed, name) if "protocol" in scenario.fit else None
        options[name] = _validated(options.get(name) or own or true, true, rng)
    found = fit(data, **{"seed": int(rng.integers(2**62)), **options})  # type: ignore[arg-type]
    if strangers := set(found.path["term"].values[1:]) - set(terms):
        raise GtorchError(f"A study needs a true coefficient for every term; {listed(sorted(strangers))} has none.")
    return found


def _fill(
    record: Record, cells: tuple[int, slice], engine: Engine, method: str, question: Question, terms: list[str]
) -> None:
    found, shown = infer(engine.fitted, method, question, p_values=False), slice(1, len(engine.terms))
    # A column that happened to be constant is not in the fit, and counts as not selected.
    place = pd.Index(terms).get_indexer(engine.terms[shown])
    for name in ("estimate", "lower", "upper"):
        record[name][cells][:, place] = found.numbers[name][:, shown]
    record["in_model"][cells][:, place] = found.model[:, shown]
    record["status"][cells] = found.status
    flags, _ = engine.cautions.flags(question.rows, METHODS[method], found, question.targets)
    record["cautioned"][cells] = np.any(list(flags.values()), axis=0)


@differentiable
def replicate(scenario: Scenario, terms: list[str], seed: int, index: int) -> Record:
    """One data set's intervals, by (method, rule, term). An exception is recorded, not raised."""
    n_fixed, shape = len(scenario.at), (len(scenario.method), len(rules_of(scenario)), len(terms))
    record: Record = {name: np.full(shape, np.nan) for name in ("estimate", "lower", "upper")}
    record |= {"in_model": np.zeros(shape, bool), "cautioned": np.zeros(shape[:2], bool)}
    record |= {"status": np.full(shape[:2], STATUSES.index("error")), "lam": np.full(shape[1], np.nan)}
    record |= {"n_tests": np.array(np.nan), "error": np.array("")}
    try:
        with held_warnings():
            data, rng = draw(scenario, seed, index)
            record["n_tests"] = np.array(float(data.n_tests))
            answers = answers_of(_fit(scenario, data, terms, rng))
            rows = np.array([answers.at(lam).row for lam in scenario.at], np.int64)
            jobs: list[Any] = [(slice(n_fixed), rows, None)] if n_fixed else []
            own_seed = int(rng.integers(2**62))
            for place, criterion in enumerate(scenario.choose, n_fixed):
                choice, _ = answers.choose(Rule.of(criterion, seed=own_seed))
                jobs.append((slice(place, place + 1), np.array([choice.row]), choice.rule))
            engine = answers.live
            path, (_, targets) = engine.fitted.path, engine.targets(None)
            for places, rows, rule in jobs:
                record["lam"][places] = np.where(path.usable, path.lam, np.nan)[rows]
                question = Question(rows, targets, scenario.level, scenario.covariance, rule, own_seed)
                for place, method in enumerate(scenario.method):
                    _fill(record, (place, places), engine, method, question, terms)
    except Exception as error:
        record["error"] = np.array(str(error) if isinstance(error, GtorchError) else repr(error))
    return record


def replicates_in(scenario: Scenario, terms: list[str], seed: int, indices: range) -> Record:
    """Several replicates, stacked. One thread is used, so that no sum's order depends on the machine's cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        records = [replicate(scenario, terms, seed, index) for index in indices]
    finally:
        torch.set_num_threads(threads)
    return {name: np.stack([record[name] for record in records]) for name in records[0]}
