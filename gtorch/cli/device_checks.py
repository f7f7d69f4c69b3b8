"""The analyses that `gtorch benchmark` runs on the CPU and on another device, and how it compares and times them."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr

import gtorch
from gtorch.arraytypes import Floats
from gtorch.cli import parsing
from gtorch.errors import GtorchError, first_line

CPU = torch.device("cpu")
ACCURACY = {"se": 0.95, "sp": 0.97}
INTERCEPT = -2.5
REAL_SLOPES = (0.8, -0.6)
# With fewer individuals, some of the analyses may have no finite answer.
FEWEST_INDIVIDUALS = 400
# Two of an audit's chunks.
AUDIT_REPLICATES = 50
# Sums are rounded differently on each device, so its solver stops at a slightly different point, and a selective limit
# magnifies that. The difference is relative for numbers beyond 1.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Check:
    """One analysis of simulated data, which has `share` of the individuals that the largest has.

    `protocol` and `schedule` are as on the command line. `options` are the analysis's, beyond the true Se and Sp.
    The path falls from λ = √n to `last_lam` times that, since a null covariate's score grows as √n.
    """

    name: str
    description: str
    analyse: Callable[["Check", Any, torch.device], list[xr.DataArray]]
    protocol: str = "dorfman:size=5"
    schedule: str | None = None
    share: float = 0.1
    n_covariates: int = 5
    n_lams: int = 10
    last_lam: float = 0.1
    methods: tuple[str, ...] = ("naive",)
    options: Mapping[str, Any] = field(default_factory=dict)
    simulation: Mapping[str, Any] = field(default_factory=dict)

    def simulate(self, n: int) -> Any:
        slopes = [*REAL_SLOPES, *[0.0] * (self.n_covariates - len(REAL_SLOPES))]
        coef: Any = [INTERCEPT, *slopes]
        if self.options.get("joint"):
            coef = {"first": coef, "second": coef}
        protocol: Any = parsing.protocol(self.protocol)
        options: dict[str, Any] = {"schedule": parsing.protocol(self.schedule), **ACCURACY, **self.simulation}
        return gtorch.simulate(protocol, coef, n, **options)

    def fit(self, data: Any, device: torch.device) -> Any:
        lam = np.sqrt(data.n_people) * np.geomspace(1, self.last_lam, self.n_lams)
        options: dict[str, Any] = {"lam": lam, "protocol": parsing.protocol(self.protocol), **ACCURACY, **self.options}
        return gtorch.fit(data, device=device, **options)


def _path_and_intervals(check: Check, data: Any, device: torch.device) -> list[xr.DataArray]:
    fit = check.fit(data, device)
    chosen = fit.choose("bic") if fit.path.sizes["lam"] > 1 else fit
    intervals = chosen.infer(check.methods)
    return [fit.path["coef"], intervals["estimate"], intervals["lower"], intervals["upper"]]


def _prevalence(check: Check, data: Any, device: torch.device) -> list[xr.DataArray]:
    options: dict[str, Any] = {**ACCURACY, **check.options}
    estimates = gtorch.prevalence(data, device=device, per=100, **options)
    return [estimates["estimate"], estimates["lower"], estimates["upper"]]


def _audit(check: Check, data: Any, device: torch.device) -> list[xr.DataArray]:
    replicates = AUDIT_REPLICATES if data.n_people > FEWEST_INDIVIDUALS else 2  # a warm-up needs no more
    audit = check.fit(data, device).choose("bic").audit(replicates, method=check.methods, workers=1)
    return [audit["coverage"], audit["width"], audit["failed"]]


CHECKS = (
    Check("dorfman", "Dorfman, 20 covariates, 25 λ", _path_and_intervals, share=1, n_covariates=20, n_lams=25),
    Check(
        "selective",
        "Master pools: score, hybrid, polyhedral, shen and split",
        _path_and_intervals,
        protocol="master-pool:size=4",
        methods=("score", "hybrid", "polyhedral", "shen", "split"),
    ),
    Check("carve", "Randomised selection: carve", _path_and_intervals, methods=("carve",), options={"randomize": 0.5}),
    Check("wide", "200 covariates", _path_and_intervals, share=0.05, n_covariates=200, last_lam=0.5),
    Check(
        "stages", "Three stages, probit", _path_and_intervals, "hierarchical:sizes=9,3,1", options={"link": "probit"}
    ),
    Check("array", "Arrays of 6 by 6", _path_and_intervals, protocol="array:rows=6"),
    Check("overlapping", "Overlapping pools", _path_and_intervals, protocol="overlapping"),
    Check("dilution", "Dilution", _path_and_intervals, protocol="dilution:exponent=0.1", schedule="dorfman:size=5"),
    Check(
        "readings",
        "Cycle thresholds",
        _path_and_intervals,
        protocol="cycle-threshold:mean=30,sd=3",
        schedule="dorfman:size=5",
        options={"se": None, "sp": None},
    ),
    Check("accuracy", "An estimated Se", _path_and_intervals, options={"se": gtorch.Estimate(95, of=100)}),
    Check(
        "clusters",
        "Random intercepts",
        _path_and_intervals,
        options={"covariates": "x1 + x2 + (1 | cluster)", "lam": 0},
        simulation={"clusters": 20, "cluster_sd": 0.7},
    ),
    Check("joint", "Two infections jointly", _path_and_intervals, options={"joint": True, "lam": 0}),
    Check("prevalence", "The prevalence, with retests", _prevalence, share=1),
    Check("audit", "An audit of score and naive", _audit, share=0.01, methods=("score", "naive")),
)


@dataclass(frozen=True)
class Outcome:
    """How one check went. If it raised an `error`, it has no numbers."""

    check: Check
    n: int
    cpu_seconds: float = np.nan
    device_seconds: float = np.nan
    difference: float = np.nan
    error: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


def run_check(check: Check, device: torch.device, n_largest: int) -> Outcome:
    """Compare and time the two devices, after a warm-up on few individuals. An error is an outcome too."""
    n = max(FEWEST_INDIVIDUALS, round(check.share * n_largest))
    try:
        warm_up_data = check.simulate(FEWEST_INDIVIDUALS)
        for warming in dict.fromkeys([CPU, device]):
            check.analyse(check, warm_up_data, warming)
        data = check.simulate(n)
        expected, cpu_seconds = _timed(check, data, CPU)
        actual, device_seconds = _timed(check, data, device)
    except Exception as error:  # the table must still be printed, since it is what a report of the fault needs
        kind = "" if isinstance(error, GtorchError) else f"{type(error).__name__}: "
        return Outcome(check, n, error=kind + first_line(error))
    if not all(np.isfinite(numbers).any() for numbers in expected):
        return Outcome(check, n, error="The CPU gave no answer to compare with.")
    difference = max(map(largest_difference, actual, expected))
    return Outcome(check, n, cpu_seconds, device_seconds, difference)


def largest_difference(actual: Floats, expected: Floats) -> float:
    """Return the largest |actual − expected| / max(1, |expected|). It is infinite if they differ in what is missing."""
    is_finite = np.isfinite(expected)
    if actual.shape != expected.shape or not np.array_equal(actual[~is_finite], expected[~is_finite], equal_nan=True):
        return np.inf
    differences = np.abs(actual[is_finite] - expected[is_finite]) / np.abs(expected[is_finite]).clip(min=1)
    return np.inf if np.isnan(differences).any() else float(differences.max(initial=0))


def _timed(check: Check, data: Any, device: torch.device) -> tuple[list[Floats], float]:
    """Return the answers and the seconds taken. A GPU runs behind the host, so the clock waits for it."""
    backend = torch.get_device_module(device)
    backend.synchronize(device)
    start_time = time.perf_counter()
    answers = check.analyse(check, data, device)
    backend.synchronize(device)
    seconds = time.perf_counter() - start_time
    return [np.asarray(answer, float) for answer in answers], seconds
