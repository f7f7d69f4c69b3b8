"""Checking the intervals on the user's own study: its covariates, its pools, and the effects that were fitted."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.data.schedules import Schedule, recognise
from gtorch.errors import GtorchError, warn
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import STARTING_SD
from gtorch.likelihood.resimulation import Bench, at_estimates, seeded_torch, validated
from gtorch.likelihood.test_model import TestModel, plug_in_errors
from gtorch.optim.solution import Status
from gtorch.progress import progress
from gtorch.protocol import Protocol
from gtorch.regression.coverage_measures import measure
from gtorch.regression.model import FittedRegression, Regression
from gtorch.regression.replicates import Plan, repeated
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.selective.covariance.model_based import Louis
from gtorch.selective.refit import Refits

CHUNK = 25


def _truth(engine: FittedRegression, row: int) -> Floats:
    """The selected model's refit. If that runs off to infinity, the lasso's own fit."""
    path = engine.path
    if not path.usable[row] or row in path.separations:
        raise GtorchError("An audit simulates from the fit, and at this λ there is no finite one.")
    if engine.settings.firth:
        return path.theta[row]
    if engine.settings.cluster:  # robust errors need no model of the clusters, but a simulation does
        mixed = Regression.build(
            engine.sample, engine.design, replace(engine.settings, cluster=None, random=(engine.settings.cluster,))
        )
        (point,) = Refits(mixed.likelihood).fit(
            np.append(path.active[row], True)[None], np.append(path.theta[row], STARTING_SD)[None], Louis()
        )
        if point.status != Status.OK or point.separation:
            raise GtorchError("An audit draws its clusters from a fit with random intercepts, and that fit failed.")
        return point.theta
    (point,) = engine.selection.refit(np.asarray([row]))
    return point.theta if point.status == Status.OK and not point.separation else path.theta[row]


def _recognised(engine: FittedRegression, model: TestModel) -> Schedule:
    data = engine.sample
    found = recognise(
        data.records, model.protocol.is_positive(torch.from_numpy(data.records.result)).numpy(), data.block
    )
    if found is None:
        raise GtorchError(
            "An audit must draw the retests afresh, and the rule that chose them is not one that gtorch recognises. "
            "Name the protocol that was followed, as in schedule=Array(8, 12, master=True) (--audit-schedule)."
        )
    if found.agreement < 1:
        warn(f"The audit follows a schedule ({found.name}) that accounts for {found.agreement:.1%} of the retesting.")
    return found


def _follow(schedule: Protocol, order: Integers, bench: Bench) -> None:
    """A protocol pools people in order, so they are lined up block by block."""
    people = torch.from_numpy(np.append(order, EMPTY))
    lab = Lab(
        bench.lab.statuses[order],
        lambda _, pools, assay: bench.lab.test(people[pools], assay),
        lambda name, level: bench.lab.column(name, level)[order],
    )
    with plug_in_errors(schedule, "schedule"):
        schedule.schedule(lab)
    if not bench.rounds or len(np.unique(bench.records().link_person)) < len(order):
        raise GtorchError("The schedule left some people out of every test.")


def _redrawn(given: Any, label: str, rates: dict[str, float], rng: np.random.Generator) -> Any:
    """Se or Sp as it was given, with any validation study drawn afresh."""
    by_assay = {name[len(label) + 1 : -1]: rate for name, rate in rates.items() if name.startswith(f"{label}[")}
    return validated(given, rates.get(label, by_assay), rng)


class Simulator:
    """New data sets like the engine's, from `theta`, which ends with the spread of any clusters."""

    def __init__(self, engine: FittedRegression, theta: Floats, schedule: Protocol | None) -> None:
        likelihood, self.engine, self.schedule = engine.likelihood, engine, schedule
        self.groupings = (engine.settings.cluster,) if engine.settings.cluster else engine.settings.random
        self.spreads = theta[len(theta) - len(self.groupings) :]
        if schedule is not None and engine.sample.count is not None:
            raise GtorchError("These data are whole pools, each tested once, so an audit of them takes no schedule.")
        self.model = at_estimates(
            likelihood.model, theta[likelihood.layout.n_coefficients :][: len(likelihood.model.start)]
        )
        self.known = _recognised(engine, self.model) if schedule is None else None
        self.eta = likelihood.design.eta(to_tensor(theta[None], likelihood.device))[0].cpu().numpy()
        self.rates = dict(zip(self.model.estimated, to_array(self.model.logits.sigmoid()).tolist(), strict=True))

    def draw(self, lam: Floats | None, seed: int, index: int) -> tuple[Regression, np.random.Generator]:
        rng, data = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,))), self.engine.sample
        counts = 1 if data.count is None else np.rint(data.count).astype(np.int64)
        shifts = (
            sd * rng.standard_normal(len(own))[own.code] for own, sd in zip(self.groupings, self.spreads, strict=True)
        )
        bench = Bench(
            self.model,
            rng.binomial(counts, self.engine.likelihood.link.risk(self.eta + sum(shifts))).astype(np.float64),
            data.people,
        )
        with seeded_torch(int(rng.integers(2**62))):
            if self.known:
                self.known.run(bench.test)
            elif self.schedule:
                _follow(self.schedule, np.argsort(data.block, kind="stable"), bench)
        records = bench.records()
        se, sp = (_redrawn(getattr(self.model, name), name, self.rates, rng) for name in ("se", "sp"))
        sample = replace(data, records=records, block=records.blocks(len(data.people)))
        return Regression.build(sample, self.engine.design, replace(self.engine.settings, se=se, sp=sp, lam=lam)), rng


def audit_dataset(
    engine: FittedRegression, place: PathPosition, request: IntervalOptions, replicates: int, schedule: Protocol | None
) -> xr.Dataset:
    assert place.row is not None
    if len(engine.terms) < 2:
        raise GtorchError("An audit checks the covariates' intervals, and this fit has no covariate.")
    theta, grid = _truth(engine, place.row), engine.path.lam
    simulator, records, slopes = Simulator(engine, theta, schedule), [], engine.scaling.coefficients(theta)[1:]
    if engine.settings.cluster:
        slopes *= engine.likelihood.link.attenuation(simulator.eta[engine.sample.row_of_person()], abs(theta[-1]))
    truth = dict(zip(engine.terms[1:], slopes.tolist(), strict=True))
    at, rules = ((), (place.rule,)) if place.rule else ((float(grid[place.row]),), ())
    plan = Plan(list(truth), request.methods, at, rules, request.level, request.covariance)
    draw = partial(simulator.draw, engine.settings.lam if place.rule else grid, request.seed)
    with progress("Auditing", replicates) as advance:
        for first in range(0, replicates, CHUNK):
            records.append(repeated(plan, [partial(draw, own) for own in range(first, min(first + CHUNK, replicates))]))
            if len(errors := set(records[0]["error"].tolist())) == 1 and "" not in errors:
                raise GtorchError(f"The audit's first data sets all failed: {errors.pop()}")
            advance(len(records[-1]["error"]))
    found = measure(plan, truth, {name: np.concatenate([own[name] for own in records]) for name in records[0]})
    found, effects = found.isel(rule=0, drop=True), np.array([[own == 0, own != 0] for own in truth.values()])
    by_effect = ("method", "effect")
    variables = {
        **{f"coverage{end}": (by_effect, found[f"pooled_coverage{end}"].values) for end in ("", "_mc_error")},
        **{f"width{end}": (by_effect, found[f"width{end}"].sel(quantile=0.5).values) for end in ("", "_mc_error")},
        "n_intervals": (by_effect, found["n_intervals"].values @ effects),
        "failed": ("method", found["failed"].values),
        "truth": ("term", found["truth"].values),
    }
    attrs = {
        "replicates": replicates,
        "seed": request.seed,
        "level": request.level,
        "schedule": simulator.known.name if simulator.known else type(schedule).__name__,
    }
    return xr.Dataset(variables, {name: found[name].values for name in ("method", "effect", "term")}, attrs)
