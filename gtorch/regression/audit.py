"""The audit: a parametric bootstrap of the intervals' coverage, on the user's own covariates and pools."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.data.cluster_structure import Grouping
from gtorch.errors import GtorchError
from gtorch.likelihood.random_effects.intercepts import STARTING_SD
from gtorch.optim.solution import Status
from gtorch.progress import progress
from gtorch.protocol import Protocol
from gtorch.regression.coverage_measures import effect_indicators, measure
from gtorch.regression.model import FittedRegression, Regression
from gtorch.regression.replicates import Plan, Record, Replicate, repeated
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.regression.simulator import Simulator
from gtorch.selective.covariance.model_based import InverseInformation
from gtorch.selective.refit import Refits

# More replicates at once share more of their solvers' work. Fewer show progress, and a hopeless audit, sooner.
REPLICATES_AT_ONCE = 25


def audit_dataset(
    regression: FittedRegression,
    position: PathPosition,
    request: IntervalOptions,
    replicates: int,
    schedule: Protocol | None,
) -> xr.Dataset:
    """Return the coverage and the median width by (method, effect), over data sets simulated from the fit.

    Each replicate repeats the whole analysis, with the choice of λ if a rule made it.
    """
    assert position.row is not None
    if len(regression.terms) < 2:
        raise GtorchError("An audit checks the covariates' intervals, and this fit has no covariate.")
    theta = _true_theta(regression, position.row)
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
    records = _run_replicates(plan, partial(simulator.draw, grid, request.seed), replicates)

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


def _run_replicates(plan: Plan, draw: Callable[[int], Replicate], n_replicates: int) -> Record:
    """Analyse so many data sets, but stop at once if the first of them all fail in the same way."""
    chunks: list[Record] = []
    with progress("Auditing", n_replicates) as advance:
        for first in range(0, n_replicates, REPLICATES_AT_ONCE):
            indices = range(first, min(first + REPLICATES_AT_ONCE, n_replicates))
            chunks.append(repeated(plan, [partial(draw, index) for index in indices]))
            first_errors = set(chunks[0]["error"].tolist())
            if len(first_errors) == 1 and "" not in first_errors:
                raise GtorchError(f"The audit's first data sets all failed: {first_errors.pop()}")
            advance(len(indices))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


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
