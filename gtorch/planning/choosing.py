"""`best`: the design with the fewest tests for each positive found, or the cheapest for a given precision."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.planning.candidates import FAMILIES, MAX_SEARCHED_SIZE, Search, expected_beta_order_statistics
from gtorch.planning.measures import exact_measures
from gtorch.planning.options import (
    require_non_negative,
    require_prevalence_or_risks,
    require_probabilities,
    require_probability,
    warn_of_unused,
)
from gtorch.planning.responses import PoolResponses
from gtorch.planning.surveys import units_for_half_width, variance_table
from gtorch.present.display import as_html
from gtorch.present.planning import summary
from gtorch.protocol import Protocol, as_protocol, get_protocol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The largest `max_size`. The table of responses grows with its square.
MAX_POOL_SIZE = 1000
# A survey design with this variance or more has no information in effect, and is not listed.
MAX_VARIANCE = 1e100
# The best design gets a warning if it finds under this share of the positives that individual tests would. Three
# stages with a sensitivity of 0.9 each stay above it.
LOW_RELATIVE_SENSITIVITY = 0.75

RANKINGS = ("tests_per_positive", "tests_per_person")


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The result of `best`. Print it for one sentence and the leading designs.

    Attributes
    ----------
    protocol : Protocol
        The best design, ready for `gtorch.simulate`.
    designs : xarray.Dataset
        Every design within the limits, by `rank` from 1, so the runners-up follow the best.
    at_edge : bool
        Whether the best design is at a limit of the search, so that a wider search might do better.

    Examples
    --------
    >>> recommendation = gtorch.planning.best(0.05, se=0.95, sp=0.98, designs="dorfman")
    >>> recommendation.designs["size"].values[:3].tolist()
    [5, 6, 4]
    """

    protocol: Protocol
    designs: xr.Dataset
    at_edge: bool

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot what the search minimised against the size of the pools.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, new ones.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> ax = gtorch.planning.best(0.05, se=0.95, sp=0.98, designs="dorfman").plot()
        """
        from gtorch.present.planning_plot import plot

        return plot(self.designs, ax)

    def __repr__(self) -> str:
        return repr(summary(self.designs))

    def _repr_html_(self) -> str:
        return as_html(summary(self.designs))


@dataclass(frozen=True)
class Costs:
    """The cost of each specimen, each test and each cluster."""

    specimen: float
    test: float
    cluster: float


@dataclass(frozen=True)
class DesignRow:
    """A row of `Recommendation.designs`, and how to make its protocol."""

    columns: dict[str, Any]
    protocol_name: str
    protocol_options: dict[str, Any]

    @property
    def protocol_flag(self) -> str:
        """The protocol as `--protocol` takes it."""
        options = ",".join(f"{name}={value}".replace(" ", "") for name, value in self.protocol_options.items())
        return f"{self.protocol_name}:{options}" if options else self.protocol_name


def best(
    prevalence: float | None = None,
    *,
    se: Any = None,
    sp: Any = None,
    risks: Any = None,
    goal: str = "tests",
    designs: str | Sequence[str] | None = None,
    protocol: Protocol | str | None = None,
    max_size: int = 40,
    max_stages: int = 3,
    min_sensitivity: float = 0.0,
    batch: int = 50,
    risk_shape: float | None = None,
    cost_person: float = 0.0,
    cost_test: float = 1.0,
    cost_cluster: float = 0.0,
    correlation: float = 0.0,
    form: str = "logit-normal",
    max_pools: int = 20,
    half_width: float | None = None,
    level: float = 0.95,
    rank_by: str = "tests_per_positive",
) -> Recommendation:
    """Search for the best way to pool, for screening or for a survey. Every figure is exact.

    In screening everyone must get a result, and the search minimises the expected number of tests for each positive
    found: tests per individual / (prevalence × sensitivity). So a design gains nothing from the retests that it saves
    by missing positives. In a survey only the prevalence is wanted and pools are tested once. For k pools of m
    specimens from each cluster, the search then minimises

        (cost_cluster + k · (cost_test + m · cost_person)) × (the estimate's variance from one cluster).

    Parameters
    ----------
    prevalence : float, optional
        The expected prevalence. Give either this or `risks`.
    se, sp : float, mapping or list, optional
        The sensitivity and specificity, as in `characteristics`.
    risks : array_like, optional
        Each individual's risk, in the order in which they arrive.
    goal : {"tests", "precision"}
        "tests" for screening, and "precision" for a survey.
    designs : str or sequence of str, optional
        The families to screen with: any of "individual", "dorfman", "three-stage", "more-stages", "array",
        "array-master" and "informative". By default, all. "informative" sorts individuals by risk, and needs `risks`
        or `risk_shape`.
    protocol : Protocol or str, optional
        The model of a test, such as `Dilution(0.1)`.
    max_size : int
        The largest pool allowed, at most 1,000. In screening, arrays are tried up to 60 by 60, and two or three
        stages with pools of up to 150.
    max_stages : int
        The most stages allowed in screening.
    min_sensitivity : float
        The least sensitivity allowed: of the final call in screening, and of a pool with one positive in a survey.
    batch : int
        With `risks`, how many individuals "informative" sorts at a time.
    risk_shape : float, optional
        In place of `risks`, the first shape of a beta distribution of risks: 2 is mild variation, and 0.5 strong.
        "informative" then tries every size of batch up to `max_size`.
    cost_person, cost_test, cost_cluster : float
        The cost of each specimen, of each test and, in a survey, of each cluster.
    correlation : float
        In a survey, the intracluster correlation between two specimens' statuses. The clusters' prevalences then
        have the variance correlation × p(1 − p).
    form : {"logit-normal", "beta"}
        The distribution of the clusters' prevalences.
    max_pools : int
        With a `correlation`, each cluster gives from 2 to this many pools.
    half_width : float, optional
        In a survey, the half-width of the confidence interval wanted. It adds `units`, the number of pools or
        clusters that this takes, and their `total_cost`.
    level : float
        The confidence level of that interval.
    rank_by : {"tests_per_positive", "tests_per_person"}
        What to minimise in screening. "tests_per_person" is binGroup2's criterion, which counts a missed positive as a
        saving.

    Returns
    -------
    Recommendation
        The best design, and all the others in order.

    Examples
    --------
    >>> screening = gtorch.planning.best(0.05, se=0.95, sp=0.98, designs="dorfman")
    >>> screening.protocol.size
    5
    >>> costs = {"cost_person": 1, "cost_test": 20}
    >>> survey = gtorch.planning.best(0.01, se=0.95, sp=0.98, goal="precision", max_size=200, **costs)
    >>> survey.protocol.size
    51
    """
    require_one_of("goal", goal, ("tests", "precision"))
    require_one_of("rank_by", rank_by, RANKINGS)
    require_prevalence_or_risks(prevalence, risks)
    _warn_of_unused(
        {"designs": designs, "max_stages": max_stages, "batch": batch, "risk_shape": risk_shape},
        is_used=goal == "tests",
        reason="It is for screening, with goal='tests'.",
    )
    if goal == "tests":
        _warn_of_unused({"batch": batch}, is_used=risks is not None, reason="It is for sorting by risks=.")
        _warn_of_unused({"risk_shape": risk_shape}, is_used=risks is None, reason="It stands in for risks=.")
    _warn_of_unused(
        {"form": form, "max_pools": max_pools}, is_used=goal == "precision", reason="It is for goal='precision'."
    )
    _warn_of_unused({"level": level}, is_used=half_width is not None, reason="It is for a half_width.")
    if risks is None:
        prevalence = require_probability("The prevalence", prevalence)
    else:
        risks = np.atleast_1d(require_probabilities("Each risk", risks))
        prevalence = float(risks.mean())
    families = _require_families(designs)
    costs = _require_costs(cost_person, cost_test, cost_cluster)
    if require_count("max_size", max_size) > MAX_POOL_SIZE:
        raise GtorchError(f"max_size can be at most {MAX_POOL_SIZE:,}.")
    if risk_shape:
        risk_shape = require_non_negative("risk_shape", risk_shape)

    search = Search(
        sorted_risks=_sorted_risks(prevalence, risks, batch, risk_shape, max_size),
        responses=PoolResponses(as_protocol(protocol), se, sp, max_size),
        prevalence=prevalence,
        max_size=max_size,
        max_stages=require_count("max_stages", max_stages),
        per_positive=rank_by == "tests_per_positive",
    )
    if goal == "tests":
        if correlation or cost_cluster or half_width:
            raise GtorchError(
                "correlation, cost_cluster and half_width are for a survey. Add goal='precision' (--goal)."
            )
        rows = _rank(_screening_rows(search, families, costs), rank_by, min_sensitivity)
        if not min_sensitivity:
            _warn_of_missed_positives(rows[0], search)
    else:
        if not search.per_positive:
            raise GtorchError("rank_by= is for screening, not for goal='precision'.")
        if cost_cluster and not correlation:
            raise GtorchError(
                "With no correlation within clusters, one cluster would do. Give correlation= (--correlation)."
            )
        max_pools = require_count("max_pools", max_pools, 2)
        correlation = require_non_negative("correlation", correlation, below=1)
        rows = _rank(_survey_rows(search, costs, correlation, form, max_pools), "cost_times_variance", min_sensitivity)

    table = _as_dataset(rows).assign_attrs(prevalence=prevalence, goal=goal, level=require_level(level))
    if goal == "tests":
        table.attrs["rank_by"] = rank_by
    if half_width is not None:
        table = _with_units_needed(table, half_width, clustered=correlation > 0)
    at_edge = bool(rows[0].columns["at_edge"])
    if at_edge:
        warn(
            "best_design_at_edge",
            "The best design is at the edge of the search.",
            "With larger limits (--max-size), another may beat it.",
        )
    return Recommendation(_make_protocol(rows[0], search.responses.assayer.protocol), table, at_edge)


def _warn_of_unused(options: dict[str, Any], is_used: bool, reason: str) -> None:
    """Warn of each of these options of `best` that was given, unless they are used."""
    defaults = best.__kwdefaults__ or {}
    for name, value in options.items():
        if not is_used and not np.array_equal(value, defaults[name]):
            warn_of_unused(name, reason)


def _warn_of_missed_positives(row: DesignRow, search: Search) -> None:
    sensitivity = row.columns["sensitivity"]
    individual_sensitivity = search.responses.of_pool(1)[1]
    if sensitivity < LOW_RELATIVE_SENSITIVITY * individual_sensitivity:
        warn(
            "best_design_misses_positives",
            f"The best design finds only {sensitivity:.0%} of positives, where individual tests find "
            f"{individual_sensitivity:.0%}.",
            "Say how many must be found, with min_sensitivity= (--min-sensitivity).",
        )


def _require_families(designs: str | Sequence[str] | None) -> list[str]:
    if designs is None:
        return list(FAMILIES)
    families = [designs] if isinstance(designs, str) else list(designs)
    for family in families:
        require_one_of("design", family, FAMILIES)
    return families


def _require_costs(cost_person: float, cost_test: float, cost_cluster: float) -> Costs:
    costs = Costs(
        specimen=require_non_negative("cost_person", cost_person),
        test=require_non_negative("cost_test", cost_test),
        cluster=require_non_negative("cost_cluster", cost_cluster),
    )
    if not (costs.specimen or costs.test or costs.cluster):
        raise GtorchError("Some cost must be above 0.")
    return costs


def _sorted_risks(
    prevalence: float, risks: Floats | None, batch: int, risk_shape: float | None, max_size: int
) -> list[Floats]:
    """Return the batches for informative testing, as `Search.sorted_risks`. A last, partial batch is left out."""
    if risks is not None:
        batch_size = min(len(risks), require_count("batch", batch, 2))
        n_batches = len(risks) // batch_size
        return [np.sort(risks[: n_batches * batch_size].reshape(n_batches, batch_size))]
    if not risk_shape:
        return []
    batch_sizes = range(2, min(max_size, MAX_SEARCHED_SIZE) + 1)
    return [expected_beta_order_statistics(prevalence, risk_shape, size)[None] for size in batch_sizes]


def _screening_rows(search: Search, families: Sequence[str], costs: Costs) -> list[DesignRow]:
    """Return the operating characteristics of every design of these families."""
    rows = []
    for family in families:
        if FAMILIES[family].min_stages > search.max_stages:
            continue
        for candidate in FAMILIES[family].designs(search):
            measures = {name: measure.value for name, measure in exact_measures(candidate.expectations).items()}
            detected = search.prevalence * measures["sensitivity"]
            columns = {
                "design": candidate.description,
                "family": family,
                "size": candidate.largest_pool,
                "stages": candidate.n_stages,
                "at_edge": candidate.at_edge,
                **measures,
                "tests_per_positive": measures["tests_per_person"] / detected if detected else np.inf,
                "cost": costs.specimen + costs.test * measures["tests_per_person"],
            }
            rows.append(DesignRow(columns, candidate.protocol_name, candidate.protocol_options))
    return rows


def _survey_rows(search: Search, costs: Costs, correlation: float, form: str, max_pools: int) -> list[DesignRow]:
    """Return the cost and variance of one cluster, or else of one pool, for each size and number of pools."""
    clustered = correlation > 0
    pool_counts = np.arange(2, max_pools + 1) if clustered else np.array([1])
    responses = {size: search.responses.of_pool(size) for size in range(1, search.max_size + 1)}
    variances = variance_table(responses, pool_counts, search.prevalence, correlation, form)

    rows = []
    for size, variances_of_size in zip(responses, variances, strict=True):
        for n_pools, variance in zip(pool_counts, variances_of_size, strict=True):
            if not variance < MAX_VARIANCE:
                continue
            pools = f"{n_pools} pools of {size} in each cluster" if clustered else f"pools of {size}"
            cost = costs.cluster + n_pools * (costs.test + size * costs.specimen)
            columns = {
                "design": f"{pools}, once each",
                "family": "master-pool",
                "size": size,
                "pools": n_pools,
                "at_edge": size == search.max_size or (clustered and n_pools == max_pools),
                "sensitivity": responses[size][1],
                "variance": variance,
                "cost": cost,
                "cost_times_variance": cost * variance,
            }
            rows.append(DesignRow(columns, "master-pool", {"size": size}))
    return rows


def _rank(rows: list[DesignRow], objective: str, min_sensitivity: float) -> list[DesignRow]:
    """Return the designs that are sensitive enough, by the rising column `objective`."""
    if not rows:
        raise GtorchError(
            "No such design fits within max_size and max_stages. 'informative' needs risks or a risk_shape."
        )
    min_sensitivity = require_non_negative("min_sensitivity", min_sensitivity)
    allowed = [row for row in rows if row.columns["sensitivity"] >= min_sensitivity]
    if not allowed:
        highest = max(row.columns["sensitivity"] for row in rows)
        raise GtorchError(
            f"No design reaches a sensitivity of {min_sensitivity:g}. With these tests the most is {highest:.4g}."
        )
    return sorted(allowed, key=lambda row: row.columns[objective])


def _as_dataset(rows: list[DesignRow]) -> xr.Dataset:
    variables = {name: ("rank", np.array([row.columns[name] for row in rows])) for name in rows[0].columns}
    variables["protocol"] = ("rank", np.array([row.protocol_flag for row in rows]))
    return xr.Dataset(variables, coords={"rank": np.arange(1, len(rows) + 1)})


def _with_units_needed(table: xr.Dataset, half_width: float, clustered: bool) -> xr.Dataset:
    """Add the pools or clusters that give an interval this half-width, and their cost."""
    half_width = require_probability("half_width", half_width)
    tail_probability = (1 - table.attrs["level"]) / 2
    variance = table["variance"]
    units = variance.copy(data=units_for_half_width(variance.values, half_width, tail_probability, clustered))
    return table.assign(units=units, total_cost=units * table["cost"]).assign_attrs(half_width=half_width)


def _make_protocol(row: DesignRow, assay_model: Protocol) -> Protocol:
    """Return a protocol with the design's schedule, and with the model of a test that the search used."""
    scheduled = get_protocol(row.protocol_name, **row.protocol_options, se=assay_model.se, sp=assay_model.sp)
    if type(assay_model) is type(as_protocol(None)):
        return scheduled
    combined = copy.deepcopy(assay_model)
    vars(combined)["schedule"] = scheduled.schedule
    return combined
