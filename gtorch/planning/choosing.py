"""`best`: the design with the fewest tests, or the cheapest for a given precision."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, require_count, require_level, require_one_of, warn
from gtorch.planning import surveys
from gtorch.planning.candidates import FAMILIES, MAX_SPLIT, Assay, Search, ranked_beta
from gtorch.planning.operating import exactly
from gtorch.planning.options import amount, share, shares
from gtorch.present import planning
from gtorch.present.model import as_html
from gtorch.protocol import Protocol, as_protocol, get_protocol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SIZE = 1000
Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Recommendation:
    """The result of `best`. Print it for one sentence and the leading designs.

    `protocol` is the winner, ready for `simulate`. `designs` holds every design within the limits by `rank`, from 1,
    so the runners-up follow it. `at_edge` says that a wider search might do better.
    """

    protocol: Protocol
    designs: xr.Dataset
    at_edge: bool

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """What is minimised, against the size of the pools."""
        from gtorch.present.planning_plot import plot

        return plot(self.designs, ax)

    def __repr__(self) -> str:
        return repr(planning.summary(self.designs))

    def _repr_html_(self) -> str:
        return as_html(planning.summary(self.designs))


def _screening(search: Search, families: Sequence[str], costs: Sequence[float]) -> list[Row]:
    return [
        {"design": own.words, "family": own.family, "size": own.size, "stages": own.stages, "at_edge": own.at_edge}
        | measured
        | {"cost": costs[0] + costs[1] * measured["tests_per_person"], "made": (own.name, own.options)}
        for family in families
        for own in (FAMILIES[family][0](search) if FAMILIES[family][1] <= search.max_stages else ())
        for measured in [{name: value for name, (value, _) in exactly(own.parts).items()}]
    ]


def _surveying(search: Search, costs: Sequence[float], correlation: float, form: str, max_pools: int) -> list[Row]:
    pools, chance = np.arange(2, max_pools + 1) if correlation else np.ones(1, int), list(search.assay.at(0)[1:])
    return [
        {
            "design": (
                f"{f'{pools[place]} pools of {size} in each cluster' if correlation else f'pools of {size}'}, once each"
            ),
            "family": "master-pool",
            "size": size,
            "pools": pools[place],
            "at_edge": size == search.max_size or (bool(correlation) and pools[place] == max_pools),
            "sensitivity": chance[size - 1][1],
            "variance": variance,
            "cost": (cost := costs[2] + pools[place] * (costs[1] + size * costs[0])),
            "cost_times_variance": cost * variance,
            "made": ("master-pool", {"size": size}),
        }
        for (row, place), variance in np.ndenumerate(surveys.variances(chance, pools, search.risk, correlation, form))
        for size in [row + 1]
        if variance < 1e100
    ]


def _batches(risk: float, risks: Floats | None, batch: int, shape: float | None, largest: int) -> list[Floats]:
    if risks is not None:
        size = min(len(risks), require_count("batch", batch, 2))
        return [np.sort(risks[: len(risks) // size * size].reshape(-1, size))]
    return [ranked_beta(risk, shape, count)[None] for count in range(2, min(largest, MAX_SPLIT) + 1)] if shape else []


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
) -> Recommendation:
    """Search for the best way to pool. Every figure is exact.

    With `goal="tests"`, everyone must get a result, in the fewest tests.

    - `designs`: any of "individual", "dorfman", "three-stage", "more-stages", "array", "array-master" and
      "informative". By default, all.
    - "informative" sorts people by risk, `batch` at a time. It needs their `risks`; or a `risk_shape`, the first shape
      of a beta law of risks (2 is mild variation, 0.5 strong), and then it tries every batch up to `max_size`.

    With `goal="precision"`, only the prevalence is wanted, at the least cost for its variance. Pools are tested once.

    - `correlation`: between two specimens of one cluster. The clusters' prevalences then have the variance
      correlation × p(1 − p), in the `form` "logit-normal" or "beta". Each gives 2 to `max_pools` pools.
    - `half_width`: that of the interval wanted, at this `level`. It adds how many pools or clusters (`units`) that
      takes.

    Arrays are tried up to 60 by 60, and other pools up to 150 (in a survey, 1,000).
    `max_size` limits every pool, and `min_sensitivity` the final call (in a survey, a pool with one positive). `se` and
    `sp` are as in `characteristics`. `protocol` is the model of a test, such as `Dilution(0.1)`.
    """
    require_one_of("goal", goal, ("tests", "precision"))
    if (prevalence is None) == (risks is None):
        raise GtorchError("Give either a prevalence (--prevalence) or each person's own risks (--risks).")
    own = None if risks is None else np.atleast_1d(shares("Each risk", risks))
    risk = share("The prevalence", prevalence) if own is None else float(own.mean())
    families = list(FAMILIES) if designs is None else [designs] if isinstance(designs, str) else list(designs)
    for family in families:
        require_one_of("design", family, FAMILIES)
    costs = [
        amount(*pair)
        for pair in (("cost_person", cost_person), ("cost_test", cost_test), ("cost_cluster", cost_cluster))
    ]
    if require_count("max_size", max_size) > MAX_SIZE or not any(costs):
        raise GtorchError(f"max_size can be at most {MAX_SIZE:,}." if any(costs) else "Some cost must be above 0.")
    batches = _batches(risk, own, batch, risk_shape and amount("risk_shape", risk_shape), max_size)
    assay = Assay(as_protocol(protocol), se, sp, max_size)
    search = Search(assay, risk, max_size, require_count("max_stages", max_stages), batches)
    if goal == "tests" and (correlation or cost_cluster or half_width):
        raise GtorchError("correlation, cost_cluster and half_width are for a survey. Add goal='precision' (--goal).")
    if goal == "precision" and cost_cluster and not correlation:
        raise GtorchError(
            "With no correlation within clusters, one cluster would do. Give correlation= (--correlation)."
        )
    if goal == "tests":
        rows, key = _screening(search, families, costs), "tests_per_person"
    else:
        pools = require_count("max_pools", max_pools, 2)
        rows, key = _surveying(search, costs, amount("correlation", correlation, 1), form, pools), "cost_times_variance"
    kept = sorted(
        (row for row in rows if row["sensitivity"] >= amount("min_sensitivity", min_sensitivity)),
        key=lambda row: row[key],
    )
    if not rows:
        raise GtorchError(
            "No such design fits within max_size and max_stages. 'informative' needs risks or a risk_shape."
        )
    if not kept:
        most = max(row["sensitivity"] for row in rows)
        raise GtorchError(
            f"No design reaches a sensitivity of {min_sensitivity:g}. With these tests the most is {most:.4g}."
        )
    return _recommended(kept, assay, {"prevalence": risk, "goal": goal, "level": require_level(level)}, half_width)


def _recommended(rows: list[Row], assay: Assay, attrs: dict[str, Any], half_width: float | None) -> Recommendation:
    (name, options), model = rows[0]["made"], assay.assayer.protocol
    columns = {key: ("rank", np.array([row[key] for row in rows])) for key in rows[0] if key != "made"}
    columns["protocol"] = ("rank", np.array([_as_flag(*row["made"]) for row in rows]))
    table = xr.Dataset(columns, {"rank": np.arange(1, len(rows) + 1)}, attrs)
    if half_width is not None:
        needed = table["variance"] * (special.ndtri((1 + attrs["level"]) / 2) / share("half_width", half_width)) ** 2
        table = table.assign(units=np.ceil(needed), total_cost=np.ceil(needed) * table["cost"])
        table.attrs["half_width"] = half_width
    if rows[0]["at_edge"]:
        warn("The best design is at the edge of the search. With larger limits (--max-size), another may beat it.")
    made = copy.deepcopy(model) if type(model) is not type(as_protocol(None)) else None
    schedule = get_protocol(name, **options, se=model.se, sp=model.sp)
    if made is not None:
        vars(made)["schedule"] = schedule.schedule
    return Recommendation(made or schedule, table, bool(rows[0]["at_edge"]))


def _as_flag(name: str, options: dict[str, Any]) -> str:
    shown = ",".join(f"{key}={value}".replace(" ", "") for key, value in options.items())
    return f"{name}:{shown}" if shown else name
