"""Simulated people, and the tests that a protocol would run on them."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.clusters import grouping_of
from gtorch.data.parsing import covariates as columns
from gtorch.data.pooled import PooledData
from gtorch.data.records import side_by_side
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, require_count
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.links import get_link
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol, as_protocol
from gtorch.study.multiplex import draw_statuses, tested

Covariates: TypeAlias = pd.DataFrame | Callable[[np.random.Generator, int], Any] | None
MAX_LEVELS = 100
Spreads = float | Mapping[str, float] | None
Coefficients = Sequence[float] | Mapping[str, Any]


class SimulatedData(PooledData):
    """`PooledData` that also knows the truth: `statuses` and `risks`, by person."""

    statuses: Flags
    risks: Floats


def named_coefficients(coef: Coefficients, names: Sequence[str] | None = None) -> dict[str, float]:
    """The intercept and then each covariate's coefficient, by name. Unnamed covariates are x1, x2, ..."""
    if isinstance(coef, Mapping):
        named = {INTERCEPT: np.nan, **dict.fromkeys(names or (), 0.0), **coef}
    else:
        names = [f"x{place}" for place in range(1, len(coef))] if names is None else names
        if len(coef) != len(names) + 1:
            raise GtorchError(f"coef needs the intercept and {len(names)} coefficients, not {len(coef)} numbers.")
        named = dict(zip([INTERCEPT, *names], coef, strict=True))
    try:
        numbers = {name: float(value) for name, value in named.items()}
    except (TypeError, ValueError):
        numbers = {INTERCEPT: np.nan}
    if not np.isfinite(list(numbers.values())).all():
        raise GtorchError(f"coef must hold finite numbers, one of them for {INTERCEPT!r}; got {coef!r}.")
    return numbers


def by_infection(coef: Any) -> dict[str, Coefficients] | None:
    """Each infection's coefficients, if there are several."""
    if not isinstance(coef, Mapping) or not any(
        isinstance(own, list | tuple | np.ndarray | Mapping) for own in coef.values()
    ):
        return None
    if len(coef) < 2 or any(np.isscalar(own) for own in coef.values()):
        raise GtorchError(f"For several infections, coef maps two or more to their coefficients; got {coef!r}.")
    return {str(name): own for name, own in coef.items()}


def spreads_of(cluster_sd: Spreads, clusters: int | None) -> dict[str, float]:
    if cluster_sd is None:
        return {} if clusters is None else {"cluster": 0.0}
    spreads = dict(cluster_sd) if isinstance(cluster_sd, Mapping) else {"cluster": cluster_sd}
    if not all(isinstance(own, Real) and 0 <= own < np.inf for own in spreads.values()):
        raise GtorchError(f"cluster_sd must be a number from 0 up, or map columns to such; got {cluster_sd!r}.")
    return spreads


def terms_of(table: Table, coef: Coefficients) -> dict[str, tuple[str, str] | None]:
    """If `coef` names levels, such as `site[T.b]`, text gives a term for each but the first: its column and level."""
    by_level = isinstance(coef, Mapping) and any("[T." in str(name) for name in coef)
    terms: dict[str, tuple[str, str] | None] = {}
    for name, dtype in table.dtypes.items():
        few = by_level and dtype.kind == "O" and table[name].nunique() <= MAX_LEVELS
        if few and isinstance(read := columns.read(table, name), pd.Categorical):
            terms |= {f"{name}[T.{level}]": (name, level) for level in read.categories[1:]}
        else:
            terms[name] = None
    return terms


def _column(table: Table, name: str, level: tuple[str, str] | None) -> Floats:
    if level is None:
        return columns.numeric(table, name)
    read = columns.factor(table, level[0])
    return np.where(read.isna(), np.nan, read == level[1])


def _people(coef: Coefficients, n: int | None, covariates: Covariates, rng: np.random.Generator) -> pd.DataFrame:
    if isinstance(covariates, pd.DataFrame):
        if n not in (None, len(covariates)):
            raise GtorchError(f"n is {n}, but the table of covariates has {len(covariates):,} rows.")
        return covariates
    n = require_count("n, the number of people,", n)
    names = list(named_coefficients(coef))[1:] if covariates is None or isinstance(coef, Mapping) else None
    made = rng.standard_normal((n, len(names or ()))) if covariates is None else covariates(rng, n)
    if not isinstance(made, pd.DataFrame | dict):
        made = np.asarray(made)
        return pd.DataFrame(made, columns=names or [f"x{place + 1}" for place in range(made.shape[-1])])
    return pd.DataFrame(made)


def linear_predictor(table: Table, coef: Coefficients) -> Floats:
    terms = terms_of(table, coef)
    named = named_coefficients(coef, list(terms))
    eta = np.full(len(table), named.pop(INTERCEPT))
    for name, slope in named.items():
        eta += slope * _column(table, name, terms.get(name)) if slope else 0
    if np.isnan(eta).any():
        raise GtorchError(f"In {table.title}, {table.row(int(np.argmax(np.isnan(eta))))}: a covariate is missing.")
    return eta


def simulate(
    protocol: Protocol | str,
    coef: Coefficients,
    n: int | None = None,
    *,
    covariates: Covariates = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    schedule: Protocol | str | None = None,
    link: str = "logit",
    seed: int = 0,
    clusters: int | None = None,
    cluster_sd: Spreads = None,
    odds_ratio: float = 1.0,
) -> SimulatedData:
    """Draw `n` people's statuses from a regression, and test them as `protocol` says.

    `coef` lists the intercept and the slopes, or maps "Intercept", column names and levels such as "site[T.b]" to
    them. `covariates` is a table, or a function of a NumPy generator and `n`; by default, independent standard normals.
    `schedule` takes who is tested from another protocol, as for `Dilution` in `Dorfman` pools. People are pooled
    in the order of their rows. A schedule that reads the column "risk" gets the true risks, if there is no such column.

    `cluster_sd` adds normal random intercepts. It maps columns of `covariates` to standard deviations; or it is one
    number, for the column "cluster", which `clusters` makes by dividing the rows into that many runs.

    For several infections, `coef` maps each to its own coefficients, and `se` and `sp` may too. Two may have an
    `odds_ratio` between them. A pool that is positive for any is followed up for all. The truth is then by (infection,
    person).
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    several = by_infection(coef)
    table = Table.of(
        _people(next(iter((several or {"": coef}).values())), n, covariates, rng), "the table of covariates"
    )
    if clusters is not None:
        runs = np.arange(len(table)) * require_count("clusters", clusters, 2) // len(table)
        table = Table(table.frame.assign(cluster=runs + 1), table.title)
    spreads = spreads_of(cluster_sd, clusters)
    eta = np.array([linear_predictor(table.without(*spreads), own) for own in (several or {"": coef}).values()])
    # They have streams of their own, or they would equal covariates that a user drew from the same seed.
    for (name, spread), stream in zip(spreads.items(), rng.spawn(len(spreads)), strict=True):
        grouping = grouping_of(table, name, [name])
        eta += spread * stream.standard_normal(len(grouping))[grouping.code]
    risks = get_link(link).risk(eta)
    statuses = draw_statuses(risks, odds_ratio, rng)
    model = as_protocol(protocol)
    plan = model if schedule is None else as_protocol(schedule)
    known = (
        table
        if table.find("risk")
        else Table(table.frame.assign(risk=risks[0] if len(risks) == 1 else 1 - (1 - risks).prod(0)), table.title)
    )
    found = tested((model, plan), (se, sp), known, list(several or [""]), statuses, int(rng.integers(2**62)))
    records = side_by_side(found, [np.arange(len(own)) for own in found.values()]) if several else found[""]
    data = SimulatedData(Sample.of(table, records))
    data.statuses, data.risks = (statuses, risks) if several else (statuses[0], risks[0])
    return data
