"""Coding covariates as the columns of a design matrix, with or without a formula.

formulaic is slow to import, and a plain list of covariates does without it, so it is imported only on use.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats, Integers
from gtorch.data import limits
from gtorch.data.parsing.covariates import Column
from gtorch.errors import GtorchError, listed
from gtorch.formula.coded import CodedTerms, ColumnUses
from gtorch.io.table import Table


def columns_of_formula(formula: str) -> ColumnUses:
    """Return the columns that a formula uses, and how it uses each."""
    from gtorch.formula.terms import parse_formula

    return parse_formula(formula).column_uses()


def code_terms(
    table: Table,
    covariates: dict[str, Column],
    formula: str | None,
    origins: dict[str, int],
    *,
    row_of_individual: Callable[[], Integers] | None = None,
    state: Any = None,
) -> CodedTerms:
    """Code covariates that were read from `table`, and have no missing value.

    `origins` has day 0 of each column of dates. `row_of_individual` is for a table in which a row stands for several
    individuals. With the `state` of an earlier coding, a formula reuses its knots, means and levels.
    """
    if formula is None:
        return _code_without_formula(covariates, len(table))
    from gtorch.formula.functions import DataContext
    from gtorch.formula.model_matrix import evaluate_formula

    frame = pd.DataFrame(covariates, index=pd.RangeIndex(len(table)))
    context = DataContext(n_rows=len(table), row_of_individual=row_of_individual, origins=origins)
    coded = evaluate_formula(formula, frame, context, state)
    for term, values in coded.columns.items():
        is_finite = np.isfinite(values)
        if not is_finite.all():
            row = table.row(int(np.argmin(is_finite)))
            raise GtorchError(f"In {table.title}, {row}: the term {term!r} is infinite or undefined.")
    return coded


def _code_without_formula(covariates: dict[str, Column], n_rows: int) -> CodedTerms:
    """Use each numeric covariate as it is, and give each factor an indicator for every level but its first."""
    width = sum(len(column.categories) if isinstance(column, pd.Categorical) else 1 for column in covariates.values())
    limits.require_room(n_rows, width)
    columns: dict[str, Floats] = {}
    sources = {}
    for name, column in covariates.items():
        new_columns = _indicators(name, column) if isinstance(column, pd.Categorical) else {name: column}
        clashes = columns.keys() & new_columns.keys()
        if clashes:
            raise GtorchError(f"Two terms would both be named {listed(clashes)}. Rename a column.")
        columns |= new_columns
        sources[name] = list(new_columns)
    return CodedTerms(columns, sources)


def _indicators(name: str, factor: pd.Categorical) -> dict[str, Floats]:
    """Return a factor's treatment contrasts, named as a formula would name them."""
    return {
        f"{name}[T.{level}]": (factor.codes == code).astype(np.float64)
        for code, level in enumerate(factor.categories[1:], start=1)
    }
