"""The audit: a parametric bootstrap of the intervals' coverage, on the user's own covariates and pools."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.data.cluster_structure import Grouping
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import resolve_device
from gtorch.likelihood.random_effects.intercepts import STARTING_SD
from gtorch.optim.solution import Status
from gtorch.progress import progress
from gtorch.protocol import Protocol
from gtorch.regression.coverage_measures import effect_indicators, measure
from gtorch.regression.model import FittedRegression, Regression
from gtorch.regression.processes import RunChunk, default_workers, run_chunks
from gtorch.regression.replicates import Plan, Record, Replicate, repeated
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.regression.simulator import Simulator
from gtorch.selective.covariance.model_based import InverseInformation
from gtorch.selective.refit import Refits

# More replicates at once share more of their solvers' work. Fewer show progress, and a hopeless audit, sooner.
REPLICATES_AT_ONCE = 25
# Data with more rows than this gain little from that, so they go in smaller chunks, which more processes can share.
# The chunks never depend on the number of processes, and so neither does the result.
MANY_ROWS = 20_000
LARGE_REPLICATES_AT_ONCE = 5


def audit_dataset(
    regression: FittedRegression,
    position: PathPosition,
    request: IntervalOptions,
    replicates: int,
    schedule: Protocol | None,
    *,
    device: str | torch.device | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """Return the coverage and the median width by (method, effect), over data sets simulated from the fit.

    Each replicate repeats the whole analysis, with the choice of λ if a rule made it. The data are drawn on the
    host, and analysed on `device`, which by default is the fit's.
    """
    assert position.row is not None
    if len(regression.terms) < 2:
        raise GtorchError("An audit checks the covariates' intervals, and this fit has no covariate.")
    theta = _true_theta(regression, position.row)
    if device is not None:
        regression = replace(regression, settings=replace(regression.settings, device=resolve_device(device)))
    simulator = Simulator(regression, theta, schedule)
    true_slopes = _true_slopes(regression, theta, simulator.eta)

    plan = Plan(
        terms=list(true_slopes),
        methods=request.resolved(),
        fixed_lams=() if position.rule else (float(regression.path.lam[position.row]),),
        rules=(position.rule,) if position.rule else (),
        level=request.level,
        covariance=request.covariance,
    )
    # A rule chooses among the λ that the user asked for. By default, those depend on each replicate's data.
    grid = regression.settings.lam if position.rule else regression.path.lam
    run_chunk = partial(_run_chunk, plan, partial(simulator.draw, grid, request.seed))
    n_rows = regression.likelihood.design.n_rows
    chunk_size = LARGE_REPLICATES_AT_ONCE if n_rows > MANY_ROWS else REPLICATES_AT_ONCE
    if workers is None:
        design_bytes = n_rows * theta.nbytes
        workers = default_workers(design_bytes) if regression.settings.device.type == "cpu" else 1
    records = _run_replicates(run_chunk, replicates, chunk_size, workers)

    audit = _by_method_and_effect(measure(plan, true_slopes, records).isel(rule=0, drop=True))
    return audit.assign_attrs(
        replicates=replicates, seed=request.seed, level=request.level, schedule=simulator.schedule_name
    )


def _true_theta(regression: FittedRegression, row: int) -> Floats:
    """Return the θ to simulate from: the selected model's refit, or the lasso's fit if the refit is not finite."""
    path = regression.path
    if not path.usable[row] or row in path.separations:
        raise GtorchError("An audit simulates from the fit, and at this λ there is no finite one.")
    if regression.settings.firth:
        return path.theta[row]
    if regression.settings.cluster is not None:
        return _theta_with_random_intercepts(regression, row, regression.settings.cluster)
    (refit,) = regression.selection.refit(np.array([row]))
    if refit.status != Status.OK or refit.separation:
        return path.theta[row]
    return refit.theta


def _theta_with_random_intercepts(regression: FittedRegression, row: int, clusters: Grouping) -> Floats:
    """Refit as a mixed model. Robust errors need no model of the clusters, but a simulation does."""
    settings = replace(regression.settings, cluster=None, random=(clusters,))
    mixed_model = Regression.build(regression.sample, regression.design, settings)
    model = np.append(regression.path.active[row], True)
    start = np.append(regression.path.theta[row], STARTING_SD)
    (refit,) = Refits(mixed_model.likelihood).fit(model[None], start[None], InverseInformation())
    if refit.status != Status.OK or refit.separation:
        raise GtorchError("An audit draws its clusters from a fit with random intercepts, and that fit failed.")
    return refit.theta


def _true_slopes(regression: FittedRegression, theta: Floats, eta: Floats) -> dict[str, float]:
    """Return what each covariate's interval should cover, in the user's units."""
    slopes = regression.scaling.coefficients(theta)[1:]
    if regression.settings.cluster is not None:
        # Robust intervals are for population-averaged effects, which are nearer 0 than the mixed model's.
        cluster_sd = abs(theta[-1])
        slopes *= regression.likelihood.link.attenuation(eta[regression.sample.row_of_individual()], cluster_sd)
    return dict(zip(regression.terms[1:], slopes.tolist(), strict=True))


def _run_replicates(run_chunk: RunChunk, n_replicates: int, chunk_size: int, workers: int) -> Record:
    """Analyse so many data sets, but stop at once if the first of them all fail in the same way."""
    chunks = [range(first, min(first + chunk_size, n_replicates)) for first in range(0, n_replicates, chunk_size)]
    first_chunks = [chunk for chunk in chunks if chunk.start < REPLICATES_AT_ONCE]
    records: dict[range, Record] = {}
    with progress("Auditing", n_replicates) as advance, closing(run_chunks(run_chunk, chunks, workers)) as finished:
        for chunk, record in finished:
            records[chunk] = record
            if all(first in records for first in first_chunks):
                first_errors = {str(error) for first in first_chunks for error in records[first]["error"]}
                if len(first_errors) == 1 and "" not in first_errors:
                    raise GtorchError(f"The audit's first data sets all failed: {first_errors.pop()}")
            advance(len(chunk))
    return {name: np.concatenate([records[chunk][name] for chunk in chunks]) for name in records[chunks[0]]}


def _run_chunk(plan: Plan, draw: Callable[[int], Replicate], indices: range) -> Record:
    return repeated(plan, [partial(draw, index) for index in indices])


def _by_method_and_effect(measures: xr.Dataset) -> xr.Dataset:
    """Return the few of a study's measures that an audit shows."""
    dims = ("method", "effect")
    medians = measures.sel(quantile=0.5)
    truth = measures["truth"].values
    variables = {
        "coverage": (dims, measures["pooled_coverage"].values),
        "coverage_mc_error": (dims, measures["pooled_coverage_mc_error"].values),
        "width": (dims, medians["width"].values),
        "width_mc_error": (dims, medians["width_mc_error"].values),
        "n_intervals": (dims, measures["n_intervals"].values @ effect_indicators(truth)),
        "failed": ("method", measures["failed"].values),
        "truth": ("term", truth),
    }
    return xr.Dataset(variables, {name: measures[name].values for name in ("method", "effect", "term")})
