"""One analysis, repeated on many simulated data sets, with only its intervals kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtorch.errors import GtorchError, held_warnings
from gtorch.likelihood.numerics import differentiable
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.optim.solution import Status
from gtorch.regression.choice import chosen_row, row_at
from gtorch.regression.model import FittedRegression, Regression
from gtorch.selective.method import InferenceRequest, LambdaRule, Targets
from gtorch.selective.methods.registry import METHODS

STATUSES = [*(status.name.lower() for status in Status), "error"]
Record = dict[str, NDArray[Any]]
Maker = Callable[[], tuple[Regression, np.random.Generator]]


@dataclass(frozen=True)
class Plan:
    """Intervals for these terms by each method: at each fixed λ in `at`, and then after each rule."""

    terms: list[str]
    methods: tuple[str, ...]
    at: tuple[float, ...]
    rules: tuple[LambdaRule, ...]
    level: float
    covariance: str

    def blank(self) -> Record:
        shape = (len(self.methods), len(self.at) + len(self.rules), len(self.terms))
        record: Record = {name: np.full(shape, np.nan) for name in ("estimate", "lower", "upper")}
        record |= {"in_model": np.zeros(shape, bool), "cautioned": np.zeros(shape[:2], bool)}
        record |= {"status": np.full(shape[:2], STATUSES.index("error")), "lam": np.full(shape[1], np.nan)}
        return record | {"n_tests": np.array(np.nan), "error": np.array("")}


def _fill(
    record: Record, cells: tuple[int, slice], engine: FittedRegression, plan: Plan, question: InferenceRequest
) -> None:
    method = plan.methods[cells[0]]
    found, shown = engine.infer(method, question), slice(1, len(engine.terms))
    # A column that happened to be constant is not in the fit, and counts as not selected.
    places = {term: place for place, term in enumerate(plan.terms)}
    place = [places[term] for term in engine.terms[shown]]
    for name in ("estimate", "lower", "upper"):
        record[name][cells][:, place] = found.numbers[name]
    record["in_model"][cells][:, place] = found.model[:, shown]
    record["status"][cells] = found.status
    flags, _ = engine.cautions.flags(question.rows, METHODS[method], found, question.targets)
    del flags["outside_interval"]  # it describes an interval, and is no doubt about the data
    record["cautioned"][cells] = np.any(list(flags.values()), axis=0)


def _analysed(plan: Plan, regression: Regression, rng: np.random.Generator, record: Record) -> None:
    record["n_tests"] = np.array(float(len(regression.sample.records)))
    engine = regression.solve()
    covariance = engine.covariance(plan.covariance)
    path, (_, targets), seed = engine.path, engine.targets(None), int(rng.integers(2**62))
    targets = Targets(targets.weights[1:], targets.needs[1:])  # no study measures the intercept
    jobs: list[Any] = [(slice(len(plan.at)), np.array([row_at(path.lam, lam) for lam in plan.at]), None)]
    for place, rule in enumerate(plan.rules, len(plan.at)):
        rule = replace(rule, seed=seed) if rule.name == "cv" else rule
        jobs.append((slice(place, place + 1), np.array([chosen_row(engine, rule)]), rule))
    jobs = [job for job in jobs if len(job[1])]
    rows = np.concatenate([own for _, own, _ in jobs])
    record["lam"][:] = np.where(path.usable, path.lam, np.nan)[rows]
    if len(rows := rows[path.usable[rows]]) and not engine.settings.firth:  # ahead of need, to share the batch
        engine.selection.refit(rows, covariance)
    for places, rows, rule in jobs:
        question = InferenceRequest(rows, targets, plan.level, covariance, rule, seed, p_values=False)
        for place in range(len(plan.methods)):
            _fill(record, (place, places), engine, plan, question)


def _note(record: Record, error: Exception) -> None:
    record["error"] = np.array(str(error) if isinstance(error, GtorchError) else repr(error))


def _guarded(plan: Plan, make: Maker, record: Record, sizes: list[int]) -> None:
    try:
        engine, rng = make()
        sizes.append(batch_size(engine.likelihood))
        _analysed(plan, engine, rng, record)
    except Exception as error:
        _note(record, error)


@differentiable
def repeated(plan: Plan, makers: Sequence[Maker]) -> Record:
    """Records by (replicate, method, rule, term). An exception is recorded against its replicate, not raised."""
    records, sizes = [plan.blank() for _ in makers], list[int]()
    routines = (partial(_guarded, plan, make, record, sizes) for make, record in zip(makers, records, strict=True))
    with held_warnings():
        for _ in run_in_batches(routines, lambda: sizes[0] if sizes else 1):
            pass
    return {name: np.stack([record[name] for record in records]) for name in records[0]}
