"""Simulated individuals, and the tests that a protocol would run on them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.clusters import grouping_of
from gtorch.data.pooled import PooledData
from gtorch.data.records import side_by_side
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, require_count
from gtorch.io.table import Table, as_pandas, is_table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.links import get_link
from gtorch.names import INTERCEPT
from gtorch.protocol import Protocol, as_protocol
from gtorch.study.multiplex import draw_statuses, tested
from gtorch.study.truth import (
    ClusterSds,
    Coefficients,
    coefficients_by_infection,
    linear_predictor,
    named_coefficients,
    numbered_names,
    random_effect_sds,
)

# A table, or a function of a generator and the number of rows; None is independent standard normals.
Covariates: TypeAlias = pd.DataFrame | Callable[[np.random.Generator, int], Any] | None

# The name of the infection, where there is only one.
ONLY_INFECTION = ""


class SimulatedData(PooledData):
    """`PooledData` that also knows the truth. `gtorch.simulate` makes it.

    Attributes
    ----------
    statuses : ndarray of bool
        Who is truly positive, by individual; for several infections, by (infection, individual).
    risks : ndarray
        The probabilities with which those statuses were drawn.

    Examples
    --------
    >>> data = gtorch.simulate("individual", [0, 0], 4, se=1, sp=1)
    >>> data.risks
    array([0.5, 0.5, 0.5, 0.5])
    """

    statuses: Flags
    risks: Floats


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
    cluster_sd: ClusterSds = None,
    odds_ratio: float = 1.0,
) -> SimulatedData:
    """Draw individuals' statuses from a regression, and test them as a protocol says.

    Individuals are pooled in the order of their rows. A schedule that reads the column "risk" gets the true risks, if
    there is no such column. With several infections, a pool that is positive for any is followed up for all.

    Parameters
    ----------
    protocol : Protocol or str
        The model of a test and, unless `schedule` is given, who is tested.
    coef : sequence, mapping or Series
        The intercept and the slopes; or a mapping to them from "Intercept", column names and levels such as
        "site[T.b]". For several infections, a mapping from each infection to its coefficients.
    n : int, optional
        The number of individuals. A table of covariates gives it.
    covariates : DataFrame or callable, optional
        A pandas, Polars or Arrow table, or a function of a NumPy generator and `n`. By default, independent standard
        normals.
    se, sp : float or mapping, optional
        The true sensitivity and specificity, perhaps by assay or by infection. By default, the protocol's.
    schedule : Protocol or str, optional
        Another protocol that says who is tested, as for `Dilution` in `Dorfman` pools.
    link : str, default "logit"
        The link between the linear predictor and the risk.
    seed : int, default 0
        The same seed gives the same data.
    clusters : int, optional
        Divide the rows into this many runs, numbered in a new column "cluster".
    cluster_sd : float or mapping, optional
        The standard deviation of normal random intercepts for the column "cluster", or a mapping from columns of
        `covariates` to theirs.
    odds_ratio : float, default 1.0
        The odds ratio between two infections' statuses, given the covariates.

    Returns
    -------
    SimulatedData
        The individuals and their results, with the true `statuses` and `risks`.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> data = gtorch.simulate(Dorfman(4), [-2, 1], 100, se=0.95, sp=0.98)
    >>> data.n_people, data.statuses.shape
    (100, (100,))
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    covariates = as_covariates(covariates)
    coef = as_coefficients(coef, covariates)
    by_infection = coefficients_by_infection(coef) or {ONLY_INFECTION: coef}
    coefficient_sets = list(by_infection.values())
    table = Table.of(_draw_covariates(coefficient_sets[0], n, covariates, rng), "the table of covariates")
    if clusters is not None:
        table = _with_cluster_column(table, require_count("clusters", clusters, 2))

    eta = _draw_linear_predictors(table, coefficient_sets, random_effect_sds(cluster_sd, clusters), rng)
    risks = get_link(link).risk(eta)
    statuses = draw_statuses(risks, odds_ratio, rng)

    protocol = as_protocol(protocol)
    schedule = protocol if schedule is None else as_protocol(schedule)
    people = _with_risk_column(table, risks)
    results_seed = int(rng.integers(2**62))
    records = tested((protocol, schedule), (se, sp), people, list(by_infection), statuses, results_seed)

    if len(by_infection) == 1:
        data = SimulatedData(Sample.of(table, records[ONLY_INFECTION]))
        data.statuses = statuses[0]
        data.risks = risks[0]
    else:
        test_numbers = [np.arange(len(infection_records)) for infection_records in records.values()]
        data = SimulatedData(Sample.of(table, side_by_side(records, test_numbers)))
        data.statuses = statuses
        data.risks = risks
    return data


def as_coefficients(coef: Any, covariates: Covariates) -> Coefficients:
    """Return coefficients with no Series among them."""
    if isinstance(coef, pd.Series):
        return coef.to_dict() if _is_read_by_name(coef, covariates) else coef.tolist()
    if isinstance(coef, Mapping):
        return {name: as_coefficients(value, covariates) for name, value in coef.items()}
    return coef


def _is_read_by_name(coef: pd.Series, covariates: Covariates) -> bool:
    """A Series is read in order, unless its intercept is not first or its labels name the covariates' columns."""
    if INTERCEPT not in coef.index:
        return False
    if coef.index[0] != INTERCEPT:
        return True
    columns_named = {str(term).partition("[")[0] for term in coef.index[1:]}
    return isinstance(covariates, pd.DataFrame) and columns_named <= set(covariates.columns)


def as_covariates(covariates: Any) -> Covariates:
    """Return covariates with any table, such as one of Polars or Arrow, as a pandas one."""
    if covariates is None or callable(covariates):
        return covariates
    return as_pandas(covariates, "the table of covariates")


def _draw_covariates(
    coef: Coefficients, n: int | None, covariates: Covariates, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the table of covariates, in whichever way it was asked for."""
    if isinstance(covariates, pd.DataFrame):
        if n not in (None, len(covariates)):
            raise GtorchError(f"n is {n}, but the table of covariates has {len(covariates):,} rows.")
        return covariates
    n = require_count("n, the number of individuals,", n)

    names: list[str] = []
    if covariates is None or isinstance(coef, Mapping):
        names = list(named_coefficients(coef))[1:]
    drawn = rng.standard_normal((n, len(names))) if covariates is None else covariates(rng, n)
    if isinstance(drawn, dict) or is_table(drawn):
        return as_pandas(drawn, "the table of covariates")
    matrix = np.asarray(drawn)
    return pd.DataFrame(matrix, columns=names or numbered_names(matrix.shape[-1]))


def _with_cluster_column(table: Table, n_clusters: int) -> Table:
    """Add the column "cluster", which divides the rows into runs of nearly equal length, numbered from 1."""
    cluster = 1 + np.arange(len(table)) * n_clusters // len(table)
    return Table(table.frame.assign(cluster=cluster), table.title)


def _draw_linear_predictors(
    table: Table, coefficient_sets: list[Coefficients], sds: dict[str, float], rng: np.random.Generator
) -> Floats:
    """Return the linear predictors `(infection, individual)`, with random intercepts that the infections share."""
    covariates = table.without(*sds)
    eta = np.array([linear_predictor(covariates, coef) for coef in coefficient_sets])
    # Random intercepts have separate streams, or they would equal covariates that a user drew from the same seed.
    for (column, sd), stream in zip(sds.items(), rng.spawn(len(sds)), strict=True):
        grouping = grouping_of(table, column, [column])
        eta += sd * stream.standard_normal(len(grouping))[grouping.code]
    return eta


def _with_risk_column(table: Table, risks: Floats) -> Table:
    """Add the column "risk" for a schedule to read, if there is none: the risk of any infection, under independence."""
    if table.find("risk"):
        return table
    risk_of_any = risks[0] if len(risks) == 1 else 1 - (1 - risks).prod(0)
    return Table(table.frame.assign(risk=risk_of_any), table.title)
