"""What a study simulates, and how it analyses each replicate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.pooled import sample_of
from gtorch.errors import GtorchError, listed
from gtorch.formula.random_terms import split_random_intercepts
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.links import get_link
from gtorch.likelihood.resimulation import validated
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.fit import build_regression
from gtorch.regression.model import Regression
from gtorch.regression.options import FitOptions
from gtorch.regression.replicates import Plan
from gtorch.regression.request import IntervalOptions
from gtorch.selective.contract import Method
from gtorch.selective.method import LambdaRule
from gtorch.study.assaying import true_accuracy
from gtorch.study.simulation import Covariates, SimulatedData, as_coefficients, as_covariates, simulate
from gtorch.study.truth import (
    ClusterSds,
    Coefficients,
    coefficients_by_infection,
    linear_predictor,
    named_coefficients,
    random_effect_sds,
    terms_of,
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The truth that a study simulates, and the analysis of each data set.

    If there are clusters but the fit has no random intercepts, intervals are judged against the population-averaged
    coefficients.

    Parameters
    ----------
    protocol : Protocol or str
        The true model of a test and, unless `schedule` is given, who is tested.
    coef : sequence, mapping or Series
        The true intercept and slopes of one infection, as in `gtorch.simulate`.
    n : int, optional
        The number of individuals in each data set.
    covariates : DataFrame or callable, optional
        As in `gtorch.simulate`. By default, independent standard normals.
    se, sp : float or mapping, optional
        The true sensitivity and specificity.
    schedule : Protocol or str, optional
        Another protocol that says who is tested.
    link : str, default "logit"
        The true link.
    fit : mapping, optional
        Options for `gtorch.fit`. It assumes the true protocol, link, Se and Sp unless these say otherwise. For an
        `Estimate` with validation counts, a new validation study of that size is drawn in each replicate.
    method : str, Method or list of them, default ("hybrid", "naive")
        The methods that give intervals, as in `Fit.infer`.
    choose : str or list of str, default ("aic", "bic")
        The criteria for λ after which to give intervals.
    at : list of float, optional
        Fixed λ at which to give intervals. Each must be in ``fit["lam"]``, which defaults to these.
    level : float, default 0.95
        The confidence level.
    covariance : str, default "louis"
        The covariance estimator, as in `Fit.infer`.
    clusters : int, optional
        The number of clusters, as in `gtorch.simulate`.
    cluster_sd : float or mapping, optional
        The true standard deviation of the random intercepts, as in `gtorch.simulate`.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> scenario = gtorch.study.Scenario(protocol=Dorfman(4), coef=[-2, 1, 0], n=500, se=0.95, sp=0.98, choose="bic")
    >>> scenario.method, scenario.choose
    (('hybrid', 'naive'), ('bic',))
    """

    # The names and the order of these fields are part of a checkpoint's fingerprint.
    protocol: Protocol | str
    coef: Coefficients
    n: int | None = None
    covariates: Covariates = None
    se: Accuracy = None
    sp: Accuracy = None
    schedule: Protocol | str | None = None
    link: str = "logit"
    fit: Mapping[str, Any] = field(default_factory=dict)
    method: str | Method | Sequence[str | Method] = ("hybrid", "naive")
    choose: str | Sequence[str] = ("aic", "bic")
    at: Sequence[float] | Floats = ()
    level: float = 0.95
    covariance: str = "louis"
    clusters: int | None = None
    cluster_sd: ClusterSds = None

    def __post_init__(self) -> None:
        for name in ("choose", "at"):
            object.__setattr__(self, name, _as_distinct_tuple(getattr(self, name)))
        object.__setattr__(self, "covariates", as_covariates(self.covariates))
        object.__setattr__(self, "coef", as_coefficients(self.coef, self.covariates))
        # Building these checks them, before any replicate is run.
        methods = self.method if np.size(np.array(self.method, object)) else None
        request = IntervalOptions.of(methods, level=self.level, covariance=self.covariance)
        request.resolved()
        object.__setattr__(self, "method", tuple(request.instance(name) or name for name in request.methods))
        if coefficients_by_infection(self.coef):
            raise GtorchError("A study takes one infection. For several, loop over gtorch.simulate and gtorch.fit.")
        for criterion in self.choose:
            LambdaRule.of(criterion)
        if not self.choose and not len(self.at):
            raise GtorchError("A study needs a criterion in `choose` (--choose) or a λ in `at` (--at).")


def _as_distinct_tuple(values: Any) -> tuple[Any, ...]:
    """Return one value or several as a tuple, in order and without repeats."""
    return tuple(dict.fromkeys(np.atleast_1d(values).tolist()))


def plan_of(scenario: Scenario, terms: list[str]) -> Plan:
    """Return which intervals each replicate gives for these terms."""
    rules = tuple(LambdaRule.of(criterion) for criterion in scenario.choose)
    methods = IntervalOptions.of(scenario.method or None).resolved()
    return Plan(terms, methods, tuple(scenario.at), rules, scenario.level, scenario.covariance)


def draw(scenario: Scenario, seed: int, index: int) -> tuple[SimulatedData, np.random.Generator]:
    """Return a replicate's data, and a generator for its analysis. They depend on the seed and the index alone."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    data = simulate(
        scenario.protocol,
        scenario.coef,
        scenario.n,
        covariates=scenario.covariates,
        se=scenario.se,
        sp=scenario.sp,
        schedule=scenario.schedule,
        link=scenario.link,
        seed=int(rng.integers(2**62)),
        clusters=scenario.clusters,
        cluster_sd=scenario.cluster_sd,
    )
    return data, rng


def _covariate_table(scenario: Scenario, data: SimulatedData) -> Table:
    """Return the individuals' columns, without those that hold clusters."""
    cluster_columns = random_effect_sds(scenario.cluster_sd, scenario.clusters)
    return sample_of(data).individuals.without(*cluster_columns)


def truth_of(scenario: Scenario, data: SimulatedData) -> dict[str, float]:
    """Return the slope that each term's interval should cover.

    A fit that leaves out the true random intercepts estimates the population-averaged slopes, which are attenuated.
    """
    table = _covariate_table(scenario, data)
    slopes = named_coefficients(scenario.coef, list(terms_of(table, scenario.coef)))
    del slopes[INTERCEPT]
    total_sd = math.hypot(*random_effect_sds(scenario.cluster_sd, scenario.clusters).values())
    if not total_sd:
        return slopes
    _, random_terms = split_random_intercepts(table, scenario.fit.get("covariates"))
    if random_terms:
        return slopes
    attenuation = get_link(scenario.link).attenuation(linear_predictor(table, scenario.coef), total_sd)
    return {name: attenuation * slope for name, slope in slopes.items()}


def build_replicate(scenario: Scenario, data: SimulatedData, terms: list[str], rng: np.random.Generator) -> Regression:
    """Return the scenario's fit of these data, ready to solve. `terms` are those that have a true slope."""
    regression = build_regression(data, FitOptions(**_fit_options(scenario, data, rng)))
    without_truth = set(regression.terms[1:]) - set(terms)
    if without_truth:
        raise GtorchError(f"A study needs a true coefficient for every term; {listed(sorted(without_truth))} has none.")
    return regression


def _fit_options(scenario: Scenario, data: SimulatedData, rng: np.random.Generator) -> dict[str, Any]:
    """Return one replicate's arguments of `gtorch.fit`: the truth, except where `scenario.fit` says otherwise."""
    true_protocol = as_protocol(scenario.protocol)
    options: dict[str, Any] = {
        "covariates": list(_covariate_table(scenario, data).dtypes),
        "protocol": true_protocol,
        "link": scenario.link,
        "lam": scenario.at or None,
        **scenario.fit,
    }
    schedule = as_protocol(scenario.schedule or true_protocol)
    true_se, true_sp = true_accuracy(true_protocol, schedule, scenario.se, scenario.sp)
    for name, true_value in (("se", true_se), ("sp", true_sp)):
        assumed = options.get(name)
        if assumed is None and "protocol" in scenario.fit:
            assumed = getattr(as_protocol(options["protocol"]), name)
        options[name] = validated(true_value if assumed is None else assumed, true_value, rng)
    if options.get("randomize"):  # coverage is an average over the noise too, so each replicate draws its own
        options.pop("seed", None)
    options.setdefault("seed", int(rng.integers(2**62)))
    return options
