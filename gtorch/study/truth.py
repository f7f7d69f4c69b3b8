"""The true regression of a simulation: its coefficients, its random effects and its linear predictor."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.data.parsing import covariates as column_parsing
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.names import INTERCEPT

# The intercept and the slopes in order, or by name; or a mapping from each infection to either.
Coefficients = Sequence[float] | Mapping[str, Any]

# The standard deviation of the random intercepts of the column "cluster", or those of several columns by name.
ClusterSds = float | Mapping[str, float] | None

# A text column with more levels than this, such as one of ids, is not expanded into a term for each.
MAX_LEVELS = 100


class Indicator(NamedTuple):
    """The term that is 1 where a text column has this level."""

    column: str
    level: str


def numbered_names(n_covariates: int) -> list[str]:
    """Return the names of covariates that have none: x1, x2, ..."""
    return [f"x{number}" for number in range(1, n_covariates + 1)]


def named_coefficients(coef: Coefficients, names: Sequence[str] | None = None) -> dict[str, float]:
    """Return the intercept and then each covariate's coefficient, by name. One that a mapping leaves out is 0."""
    if isinstance(coef, Mapping):
        by_name = {INTERCEPT: np.nan, **dict.fromkeys(names or (), 0.0), **coef}
    else:
        if names is None:
            names = numbered_names(len(coef) - 1)
        if len(coef) != len(names) + 1:
            raise GtorchError(f"coef needs the intercept and {len(names)} coefficients, not {len(coef)} numbers.")
        by_name = dict(zip([INTERCEPT, *names], coef, strict=True))

    refusal = f"coef must hold finite numbers, one of them for {INTERCEPT!r}; got {coef!r}."
    try:
        coefficients = {name: float(value) for name, value in by_name.items()}
    except (TypeError, ValueError):
        raise GtorchError(refusal) from None
    if not np.isfinite(list(coefficients.values())).all():
        raise GtorchError(refusal)
    return coefficients


def coefficients_by_infection(coef: Any) -> dict[str, Coefficients] | None:
    """Return each infection's coefficients, or None if `coef` is of one infection."""
    if not isinstance(coef, Mapping):
        return None
    if not any(isinstance(value, list | tuple | np.ndarray | Mapping) for value in coef.values()):
        return None
    if len(coef) < 2 or any(np.isscalar(value) for value in coef.values()):
        raise GtorchError(f"For several infections, coef maps two or more to their coefficients; got {coef!r}.")
    return {str(name): value for name, value in coef.items()}


def random_effect_sds(cluster_sd: ClusterSds, clusters: int | None) -> dict[str, float]:
    """Return the standard deviation of the random intercepts of each column that holds clusters."""
    if cluster_sd is None:
        return {} if clusters is None else {"cluster": 0.0}
    sds = dict(cluster_sd) if isinstance(cluster_sd, Mapping) else {"cluster": cluster_sd}
    if not all(isinstance(sd, Real) and 0 <= sd < np.inf for sd in sds.values()):
        raise GtorchError(f"cluster_sd must be a number from 0 up, or map columns to such; got {cluster_sd!r}.")
    return sds


def terms_of(table: Table, coef: Coefficients) -> dict[str, Indicator | None]:
    """Return the terms that a table's columns give, by name. A term that is a column as it stands has None.

    If `coef` names any level, as in `site[T.b]`, a text column gives an indicator for each level but its first.
    """
    names_levels = isinstance(coef, Mapping) and any("[T." in str(name) for name in coef)
    terms: dict[str, Indicator | None] = {}
    for name, dtype in table.dtypes.items():
        may_be_factor = names_levels and dtype.kind == "O" and table[name].nunique() <= MAX_LEVELS
        values = column_parsing.read(table, name) if may_be_factor else None
        if isinstance(values, pd.Categorical):
            for level in values.categories[1:]:
                terms[f"{name}[T.{level}]"] = Indicator(name, level)
        else:
            terms[name] = None
    return terms


def linear_predictor(table: Table, coef: Coefficients) -> Floats:
    """Return each row's true linear predictor, without random effects. A null covariate's column is never read."""
    terms = terms_of(table, coef)
    slopes = named_coefficients(coef, list(terms))
    intercept = slopes.pop(INTERCEPT)
    eta = np.full(len(table), intercept)
    for name, slope in slopes.items():
        if slope:
            eta += slope * _term_values(table, name, terms.get(name))
    is_missing = np.isnan(eta)
    if is_missing.any():
        raise GtorchError(f"In {table.title}, {table.row(int(np.argmax(is_missing)))}: a covariate is missing.")
    return eta


def _term_values(table: Table, name: str, indicator: Indicator | None) -> Floats:
    if indicator is None:
        return column_parsing.numeric(table, name)
    labels = column_parsing.factor(table, indicator.column)
    return np.where(labels.isna(), np.nan, labels == indicator.level)
