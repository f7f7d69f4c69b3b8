"""`characteristics`: how many tests a design takes, and how often its calls are right."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, held_warnings, require_count
from gtorch.planning import probing
from gtorch.planning.counts import Expected
from gtorch.planning.options import population, share, shares
from gtorch.planning.simulating import INFORMED, Measured, Trial, observed, tally
from gtorch.planning.trees import Tree
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.metadata import describe_protocol
from gtorch.study.assaying import Assayer
from gtorch.study.multiplex import draw_statuses, tested

PROBED = (2**9, 2**13, 2**16)  # people, among whom to look for the schedule's period
MAX_INFORMED_BLOCKS = 40
MAX_RUNS = 2000

Maker = Callable[[Floats], Assayer]


def exactly(parts: Sequence[tuple[Floats, Expected]]) -> Measured:
    """From some blocks' risks and expectations."""
    counts = (
        (own.tests.sum(), risk.size, risk.sum(), (found + (1 - risk) * own.calls[..., 0]).sum(), found.sum())
        for risk, own in parts
        for found in [risk * own.calls[..., 1]]
    )
    totals = np.sum(list(counts), 0)[:, None]
    return {name: (value, 0.0) for name, (value, _) in tally(*totals).items()}


def _by_formula(assayer: Assayer) -> Measured | None:
    records, risk = probing.fullest(assayer), assayer.people["risk"].to_numpy()
    if not (found := probing.chances(assayer, records)) or not (shapes := probing.recognised(assayer, records)):
        return None
    (table, kind), slope = found, risk * (1 - risk) / np.mean(risk * (1 - risk))
    if not all(probing.affordable(own, table.shape[1] - 1) for own in shapes):
        return None
    parts = [(risk[own.people], own.rule.expected(risk[own.people], table[kind[own.tests]])) for own in shapes]
    measured, total = exactly(parts), np.nan
    trees = [
        (own.rule, *block)
        for own in shapes
        if isinstance(own.rule, Tree)
        for block in zip(own.people, own.tests, strict=True)
    ]
    if len(trees) == sum(len(own.people) for own in shapes) <= MAX_INFORMED_BLOCKS:
        total = sum(tree.information(risk[people], slope[people], table[kind[tests]]) for tree, people, tests in trees)
    information = total / len(risk) / measured["tests_per_person"][0]
    return measured | ({} if np.isnan(total) else {"information_per_test": (information, 0.0)})


def period_of(make: Maker) -> int | None:
    """How many people of equal risk the schedule deals with at a time."""
    return next(filter(None, (probing.period(probing.fullest(make(np.full(n, 0.5)))) for n in PROBED)), None)


def measure(make: Maker, risks: Floats, repeats: bool, specimens: int, seed: int) -> tuple[Measured, str]:
    """The schedule `repeats` if it treats copies of these people, one after another, as it treats them alone."""

    def trial(people: int) -> Trial:
        times = -(-people // len(risks))
        return (
            Trial(make(np.tile(risks, times)), 1, seed) if repeats else Trial(make(risks), min(times, MAX_RUNS), seed)
        )

    exact = _by_formula(make(risks))
    found = exact or trial(specimens).measured()
    if "information_per_test" not in found:
        found["information_per_test"] = trial(min(specimens, INFORMED)).information()
    return found, "exact" if exact else "simulated"


def _of_panel(
    protocols: tuple[Protocol, Protocol],
    rates: tuple[Any, Any],
    prevalences: Mapping[str, float],
    odds_ratio: float,
    people: pd.DataFrame | None,
    specimens: int,
    seed: int,
) -> list[Measured]:
    levels, rng = np.array([share("Each prevalence", own) for own in prevalences.values()]), np.random.default_rng(seed)
    size = period_of(lambda risks: Assayer(*protocols, 1, 1, population(risks, people))) or 1
    table = population(np.full(-(-specimens // size) * size, 0.5), people)
    statuses = draw_statuses(levels[:, None].repeat(len(table), 1), odds_ratio, rng)
    each = tested(protocols, rates, table, list(prevalences), statuses, int(rng.integers(2**62))).values()
    return [observed(protocols[0], *own) for own in zip(each, statuses, strict=True)]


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
    specimens: int = 200_000,
    seed: int = 0,
) -> xr.Dataset:
    """What a design will cost and find, at one `prevalence` or several, or for people with these `risks`.

    - `se`, `sp`: a number, a mapping from assay, or a list with one number for each stage.
    - `risks`: one for each person, in the order in which they arrive, such as a fit's predictions.
    - `schedule`: as in `simulate`, as for `Dilution` in `Dorfman` pools. `people` has any columns that they read.
    - `specimens`, `seed`: the size and seed of a simulation, where there is no formula.

    The dataset has `tests_per_person`; the final call's `sensitivity`, `specificity`, `ppv` and `npv` (the shares of
    positive and of negative calls that are right); and `information_per_test`, the Fisher information about the
    prevalence. A person is called positive if their own retest is, or else if all of their pools are.

    Each has a twin that ends in `_mc_error`, which is 0 where the figure is exact. Nested pools and arrays are
    recognised by what their schedule does, and are exact. An array's information is simulated.

    For several infections in one assay, `prevalence` maps each to its own, and two may have an `odds_ratio`. The
    figures are then simulated, are by `infection`, and leave out the information.
    """
    if (prevalence is None) == (risks is None):
        raise GtorchError("Give either a prevalence (--prevalence) or each person's own risks (--risks).")
    model, specimens, seed = (
        as_protocol(protocol),
        require_count("specimens", specimens),
        require_count("seed", seed, 0),
    )
    plan = model if schedule is None else as_protocol(schedule)

    def make(risks: Floats) -> Assayer:
        return Assayer(model, plan, se, sp, population(risks, people))

    named = " in ".join(dict.fromkeys(map(describe_protocol, (model, plan))))
    if isinstance(prevalence, Mapping):
        each = _of_panel((model, plan), (se, sp), prevalence, odds_ratio, people, specimens, seed)
        labels = {
            "infection": np.array(list(prevalence), object),
            "prevalence": ("infection", list(prevalence.values())),
        }
        return _dataset(each, "infection", named, "simulated").assign_coords(labels)
    if odds_ratio != 1:
        raise GtorchError("odds_ratio needs two infections, as in prevalence={'ct': 0.08, 'ng': 0.02}.")
    if risks is not None:
        own = np.atleast_1d(shares("Each risk", risks))
        if people is not None and len(people) != len(own):
            raise GtorchError(f"There are {len(own):,} risks, but {len(people):,} rows of people.")
        levels, runs = own.mean(), [partial(measure, make, own, False)]
    else:
        with held_warnings():
            size = period_of(make) if people is None else None
        levels, n = shares("The prevalence", prevalence), size or (specimens if people is None else len(people))
        runs = [partial(measure, make, np.full(n, level), bool(size)) for level in levels.ravel()]
    found, methods = zip(*(run(specimens, seed) for run in runs), strict=True)
    result = _dataset(found, "prevalence", named, methods[0]).assign_coords(prevalence=np.ravel(levels))
    return result if np.ndim(levels) else result.isel(prevalence=0)


def _dataset(found: Sequence[Measured], dim: str, protocol: str, method: str) -> xr.Dataset:
    variables = {
        name + ending: (dim, [own[name][place] for own in found])
        for place, ending in enumerate(("", "_mc_error"))
        for name in found[0]
    }
    return xr.Dataset(variables, attrs={"protocol": protocol, "method": method})
