"""`characteristics`: how many tests a design takes, and how often its calls are right."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError, require_count
from gtorch.io.table import as_pandas
from gtorch.planning.measures import Measure, Measures, exact_measures
from gtorch.planning.options import population, require_prevalence_or_risks, require_probabilities, require_probability
from gtorch.planning.probing import BlockPattern, find_period, recognise_patterns, run_all_positive
from gtorch.planning.responses import responses_of_tests
from gtorch.planning.simulating import MAX_INFORMATION_SPECIMENS, Simulation, observed_measures
from gtorch.planning.trees import Tree
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.metadata import describe_protocol
from gtorch.study.assaying import Assayer
from gtorch.study.multiplex import draw_statuses, tested

# The size of a simulation, unless one is given. It trades Monte Carlo error against time.
DEFAULT_SPECIMENS = 200_000
# The numbers of individuals among whom a schedule's period is sought in turn, the quickest first.
PROBE_SIZES = (2**9, 2**13, 2**16)
# The exact information is summed block by block, so with more blocks than this it is simulated.
MAX_EXACT_INFORMATION_BLOCKS = 40
# The most times that a schedule is run on the same individuals. It bounds the time when they are few.
MAX_RUNS = 2000


@dataclass(frozen=True)
class Design:
    """A model of a test, a schedule, and any table of columns that they read."""

    protocol: Protocol
    schedule: Protocol
    se: Any
    sp: Any
    people: pd.DataFrame | None = None

    @classmethod
    def from_arguments(
        cls,
        protocol: Protocol | str,
        schedule: Protocol | str | None,
        se: Any,
        sp: Any,
        people: pd.DataFrame | None = None,
    ) -> "Design":
        """Return the design that a user's arguments name. The schedule is by default the protocol's."""
        assay_model = as_protocol(protocol)
        return cls(assay_model, assay_model if schedule is None else as_protocol(schedule), se, sp, people)

    @property
    def description(self) -> str:
        protocol = describe_protocol(self.protocol)
        schedule = describe_protocol(self.schedule)
        return protocol if protocol == schedule else f"{protocol} in {schedule}"

    def assayer(self, risks: Floats) -> Assayer:
        """Return what runs this design on individuals with these risks."""
        return Assayer(self.protocol, self.schedule, self.se, self.sp, population(risks, self.people))

    def period(self) -> int | None:
        """Return how many individuals of equal risk the schedule deals with at a time, or None if it never repeats."""
        for n_individuals in PROBE_SIZES:
            period = find_period(run_all_positive(self.assayer(np.full(n_individuals, 0.5))))
            if period:
                return period
        return None


@dataclass(frozen=True)
class Evaluation:
    """A design's operating characteristics, and whether all but the information are "exact" or "simulated"."""

    measures: Measures
    method: str


def characteristics(
    protocol: Protocol | str,
    prevalence: Any = None,
    *,
    se: Any = None,
    sp: Any = None,
    risks: Any = None,
    schedule: Protocol | str | None = None,
    people: pd.DataFrame | None = None,
    odds_ratio: float = 1.0,
    specimens: int = DEFAULT_SPECIMENS,
    seed: int = 0,
) -> xr.Dataset:
    """Work out a design's operating characteristics: the tests that it takes, and how often its calls are right.

    An individual is called positive if their own retest is, or else if all of their pools are. Nested pools and arrays
    are recognised by what their schedule does, and are exact, but for an array's information. Anything else is
    simulated.

    Parameters
    ----------
    protocol : Protocol or str
        The design, or with `schedule` just the model of a test.
    prevalence : float, sequence of float or mapping, optional
        One prevalence or several. For a multiplex assay, a mapping from each infection to its prevalence, or to a list
        with one for each `setting`; the figures are then simulated, and leave out the information. Give either this or
        `risks`.
    se, sp : float, mapping or list, optional
        The sensitivity and specificity: a number, a mapping from assay, or a list with one number for each stage.
    risks : array_like, optional
        Each individual's risk, in the order in which they arrive, such as a fit's predictions.
    schedule : Protocol or str, optional
        The protocol that says who is tested, as for `Dilution` in `Dorfman` pools.
    people : DataFrame, optional
        Any columns that the protocol or the schedule reads.
    odds_ratio : float
        The association between two infections.
    specimens : int
        The size of the simulation, where there is no formula.
    seed : int
        The seed of that simulation.

    Returns
    -------
    xarray.Dataset
        By `prevalence`, or `setting` and `infection`, if there are several:

        - `tests_per_person`: the expected number of tests for each individual.
        - `sensitivity`, `specificity`: the shares of positive and of negative individuals who are called rightly.
        - `ppv`, `npv`: the shares of positive and of negative calls that are right.
        - `information_per_test`: the Fisher information about the prevalence.

        Each has a twin that ends in `_mc_error`, which is 0 where the figure is exact.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> design = gtorch.planning.characteristics(Dorfman(5), [0.01, 0.05], se=0.95, sp=0.99)
    >>> design["tests_per_person"].values.round(3).tolist()
    [0.256, 0.423]
    >>> design.attrs["method"]
    'exact'
    """
    require_prevalence_or_risks(prevalence, risks)
    if people is not None:
        people = as_pandas(people, "the table of people")
    design = Design.from_arguments(protocol, schedule, se, sp, people)
    specimens = require_count("specimens", specimens)
    seed = require_count("seed", seed, 0)

    if isinstance(prevalence, Mapping):
        return _multiplex_characteristics(design, prevalence, odds_ratio, specimens, seed)
    if odds_ratio != 1:
        raise GtorchError("odds_ratio needs two infections, as in prevalence={'ct': 0.08, 'ng': 0.02}.")

    if risks is None:
        prevalences = require_probabilities("The prevalence", prevalence)
        evaluations = _evaluate_prevalences(design, prevalences.ravel(), specimens, seed)
    else:
        risks = np.atleast_1d(require_probabilities("Each risk", risks))
        if people is not None and len(people) != len(risks):
            raise GtorchError(f"There are {len(risks):,} risks, but {len(people):,} rows of people.")
        prevalences = np.asarray(risks.mean())
        evaluations = [evaluate(design, risks, periodic=False, specimens=specimens, seed=seed)]
    dataset = _as_dataset(evaluations, "prevalence", design).assign_coords(prevalence=prevalences.ravel())
    return dataset if prevalences.ndim else dataset.isel(prevalence=0)


def evaluate(design: Design, risks: Floats, *, periodic: bool, specimens: int, seed: int) -> Evaluation:
    """Return a design's characteristics for individuals with these risks: by formula if possible, else simulated.

    The schedule is `periodic` if it treats copies of these individuals, one after another, as it treats them alone.
    One long run can then stand in for many short ones.
    """

    def simulate(n_specimens: int) -> Simulation:
        n_copies = math.ceil(n_specimens / len(risks))
        if periodic:
            return Simulation(design.assayer(np.tile(risks, n_copies)), n_runs=1, seed=seed)
        return Simulation(design.assayer(risks), n_runs=min(n_copies, MAX_RUNS), seed=seed)

    exact = _measures_by_formula(design.assayer(risks))
    measures = exact or simulate(specimens).measures()
    if "information_per_test" not in measures:
        measures["information_per_test"] = simulate(min(specimens, MAX_INFORMATION_SPECIMENS)).information_per_test()
    return Evaluation(measures, "exact" if exact else "simulated")


def _evaluate_prevalences(design: Design, prevalences: Floats, specimens: int, seed: int) -> list[Evaluation]:
    """Evaluate a design at each prevalence: on the table of people if there is one, and else on one period."""
    if design.people is not None:
        period = None
        n_individuals = len(design.people)
    else:
        with collect_diagnostics():  # those of the probing runs are not about the user's design
            period = design.period()
        n_individuals = period or specimens
    return [
        evaluate(design, np.full(n_individuals, prevalence), periodic=bool(period), specimens=specimens, seed=seed)
        for prevalence in prevalences
    ]


def _multiplex_characteristics(
    design: Design, prevalences: Mapping[str, Any], odds_ratio: float, specimens: int, seed: int
) -> xr.Dataset:
    """Return the characteristics by infection, and by setting too if any infection has several prevalences."""
    by_infection = [require_probabilities("Each prevalence", values) for values in prevalences.values()]
    if len({len(values) for values in by_infection if values.ndim}) > 1:
        raise GtorchError("Give each infection one prevalence, or lists of the same length.")
    settings = np.column_stack(np.broadcast_arrays(*by_infection))

    datasets = []
    for setting in settings:
        marginals = dict(zip(prevalences, setting, strict=True))
        dataset = _as_dataset(_evaluate_multiplex(design, marginals, odds_ratio, specimens, seed), "infection", design)
        infections = np.array(list(prevalences), object)
        datasets.append(dataset.assign_coords(infection=infections, prevalence=("infection", setting)))
    if not any(values.ndim for values in by_infection):
        return datasets[0]
    return xr.concat(datasets, "setting", coords=["prevalence"])


def _evaluate_multiplex(
    design: Design, prevalences: Mapping[str, float], odds_ratio: float, specimens: int, seed: int
) -> list[Evaluation]:
    """Simulate each infection's characteristics, when the schedule acts on a test that is positive for any."""
    marginals = np.array([require_probability("Each prevalence", value) for value in prevalences.values()])
    rng = np.random.default_rng(seed)
    period = replace(design, se=1, sp=1).period() or 1  # the accuracy may be by infection, and plays no part here
    n_individuals = math.ceil(specimens / period) * period

    table = population(np.full(n_individuals, 0.5), design.people)
    statuses = draw_statuses(marginals[:, None].repeat(n_individuals, axis=1), odds_ratio, rng)
    protocols = (design.protocol, design.schedule)
    accuracy = (design.se, design.sp)
    records = tested(protocols, accuracy, table, list(prevalences), statuses, int(rng.integers(2**62)))
    return [
        Evaluation(observed_measures(design.protocol, infection_records, infection_statuses), "simulated")
        for infection_records, infection_statuses in zip(records.values(), statuses, strict=True)
    ]


def _measures_by_formula(assayer: Assayer) -> Measures | None:
    """Return the exact characteristics, or None if there is no formula. The information may be left out."""
    records = run_all_positive(assayer)
    response = responses_of_tests(assayer, records)
    if response is None:
        return None
    patterns = recognise_patterns(assayer, records)
    if not patterns or not all(pattern.has_formula(cap=response.shape[1] - 1) for pattern in patterns):
        return None

    risk = assayer.people["risk"].to_numpy()
    measures = exact_measures(
        [pattern.rule.expectations(risk[pattern.individuals], response[pattern.tests]) for pattern in patterns]
    )
    information = _exact_information(patterns, risk, response)
    if not np.isnan(information):
        measures["information_per_test"] = Measure(information / len(risk) / measures["tests_per_person"].value)
    return measures


def _exact_information(patterns: Sequence[BlockPattern], risk: Floats, response: Floats) -> float:
    """Return the Fisher information about the mean risk, as everyone's log odds move together.

    It is NaN unless the blocks are all trees, and are few and small enough.
    """
    if sum(len(pattern.individuals) for pattern in patterns) > MAX_EXACT_INFORMATION_BLOCKS:
        return np.nan
    slope = risk * (1 - risk) / np.mean(risk * (1 - risk))  # each risk's derivative in the mean risk
    information = 0.0
    for pattern in patterns:
        if not isinstance(pattern.rule, Tree):
            return np.nan
        for individuals, tests in zip(pattern.individuals, pattern.tests, strict=True):
            information += pattern.rule.information(risk[individuals], slope[individuals], response[tests])
    return information


def _as_dataset(evaluations: Sequence[Evaluation], dim: str, design: Design) -> xr.Dataset:
    by_name = {name: [evaluation.measures[name] for evaluation in evaluations] for name in evaluations[0].measures}
    values = {name: (dim, [measure.value for measure in series]) for name, series in by_name.items()}
    errors = {f"{name}_mc_error": (dim, [measure.mc_error for measure in series]) for name, series in by_name.items()}
    return xr.Dataset(values | errors, attrs={"protocol": design.description, "method": evaluations[0].method})
