"""Building the design matrix of a regression, from a formula or a list of columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.checks import covariates as covariate_checks
from gtorch.data.parsing import covariates, dates
from gtorch.data.parsing.covariates import Column
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed, require_one_of
from gtorch.formula.coded import PLAIN_USE, CodedTerms, ColumnUses, Product
from gtorch.formula.coding import code_terms, columns_of_formula
from gtorch.formula.missing import (
    MISSING_OPTIONS,
    MISSING_REMEDY,
    complete_part,
    drop_incomplete_blocks,
    fill_with_mean,
    incomplete_rows,
    refuse_missing,
)
from gtorch.formula.recipe import MAX_ORIGIN_DAYS, Recipe
from gtorch.io import headings
from gtorch.io.table import Table
from gtorch.names import INTERCEPT

__all__ = ["Design", "Recipe", "build"]

# A column whose range is below this share of its size varies only by rounding.
CONSTANT_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Design:
    """A design matrix without its intercept, held as columns so that they can be views of the user's table."""

    recipe: Recipe
    columns: list[Floats]  # one for each of the recipe's terms, of shape (row,)
    offset: Floats | None  # (row,)
    incomplete: Flags | None  # (row,): those who lack a covariate, and so share a separate risk
    products: tuple[Product, ...] = ()  # the formula's terms, if there is a formula


def build(
    data: Sample,
    names: str | Sequence[str] | None,
    offset: str | None = None,
    missing: str = "error",
    clusters: Sequence[str] = (),
) -> tuple[Sample, Design]:
    """Return the data that remain once the rule for `missing` covariates is applied, and their design.

    `names` is a formula, a column, a list of columns, or None for every usable column apart from the `offset` and
    the `clusters`.
    """
    require_one_of("way to handle missing covariates", missing, MISSING_OPTIONS)
    table = data.individuals
    column_uses, formula = _resolve_covariates(data, names, offset, clusters)
    columns, origins = _read_covariates(table, column_uses)
    required_columns = dict(columns)
    offset_values = None
    if offset is not None:
        offset_values = covariates.numeric(table, offset)
        required_columns[offset] = offset_values

    incomplete = incomplete_rows(required_columns, len(table))
    row_of_individual = None if data.count is None else data.row_of_individual
    if not incomplete.any():
        covariate_checks.warn_of(data, columns, automatic=names is None)
    elif incomplete.all():
        refuse_missing(table, required_columns)
    elif missing == "error":
        refuse_missing(table, required_columns, MISSING_REMEDY)
    elif missing == "drop-blocks":
        return build(drop_incomplete_blocks(data, incomplete), formula or list(column_uses), offset)
    else:
        warn(
            "missing_covariates",
            f"{data.people_in(incomplete):,} individuals lack a covariate. They stay in their pools with one risk of "
            "their own, and say nothing about the covariates' effects.",
        )
        # Levels, means and knots come from the complete rows alone.
        table = table.take(~incomplete)
        columns = {name: complete_part(column, incomplete) for name, column in columns.items()}
        if data.count is not None:  # then each row is a block
            row_of_individual = data.keep_blocks(~incomplete).row_of_individual

    coded = code_terms(table, columns, formula, origins, row_of_individual=row_of_individual)
    term_columns = _varying_columns(coded)
    if INTERCEPT in term_columns:
        raise GtorchError(f"A covariate may not be named {INTERCEPT!r}. Rename the column.")
    recipe = Recipe(
        levels={name: _levels(column) for name, column in columns.items()},
        formula=formula,
        state=coded.state,
        offset=offset,
        terms=list(term_columns),
        sources=coded.sources,
        origins=origins,
    )
    design = Design(recipe, list(term_columns.values()), offset_values, incomplete=None, products=coded.products)
    if incomplete.any():
        design = _with_incomplete_rows(design, incomplete, data.count)
    return data, design


def _resolve_covariates(
    data: Sample, names: str | Sequence[str] | None, offset: str | None, clusters: Sequence[str]
) -> tuple[ColumnUses, str | None]:
    """Return the columns to read with the uses of each, and the formula if there is one."""
    table = data.individuals
    if isinstance(names, str):
        if not table.find(names):
            return columns_of_formula(names), names
        names = [names]
    if names is None:
        cluster_columns = [name for name in clusters if table.find(name)]
        candidates = table.without(*cluster_columns)
        headings.refuse_any_repeated(list(candidates.dtypes), table.title)
        names = covariate_checks.usable(replace(data, individuals=candidates), offset)

    # Each name is a column, or a part of a column of dates such as week(collected).
    calls = [dates.split_call(table, name) for name in names]
    labels = [_call_text(date_part, column) for date_part, column in calls]
    if len(set(labels)) < len(labels):
        repeated = [label for position, label in enumerate(labels) if label in labels[:position]]
        raise GtorchError(f"The covariate {listed(repeated)} is named twice.")
    if not any(date_part for date_part, _ in calls):
        return {column: {PLAIN_USE} for column in labels}, None
    terms = [_call_text(date_part, _quoted(column)) for date_part, column in calls]
    formula = " + ".join(["1", *terms])
    return columns_of_formula(formula), formula


def _call_text(function: str | None, argument: str) -> str:
    return f"{function}({argument})" if function else argument


def _quoted(column: str) -> str:
    """Spell a column's name as a formula needs it."""
    return column if column.isidentifier() else f"`{column}`"


def _read_covariates(table: Table, column_uses: ColumnUses) -> tuple[dict[str, Column], dict[str, int]]:
    """Return the columns, and the origin of each that holds dates: its earliest, from which the days are counted."""
    columns: dict[str, Column] = {}
    origins: dict[str, int] = {}
    for name, uses in column_uses.items():
        if uses == {"C"}:
            columns[name] = covariates.factor(table, name)
        elif uses & dates.PARTS.keys() or _holds_dates(table, name):
            days = dates.read(table, name)
            origins[name] = int(np.nanmin(days, initial=MAX_ORIGIN_DAYS))
            columns[name] = days - origins[name]
            if uses - dates.PARTS.keys():
                warn(
                    "dates_as_days",
                    f"{name!r} holds dates, and is used as the number of days since {dates.as_date(origins[name])}.",
                )
        else:
            columns[name] = covariates.read(table, name)
    return columns, origins


def _holds_dates(table: Table, name: str) -> bool:
    # The dtype is checked first, because fetching each column of a wide numeric table is slow.
    is_text_or_time = table.dtypes[table.name(name)].kind in "OM"
    return is_text_or_time and dates.holds_dates(table[name])


def _levels(column: Column) -> list[str] | None:
    return list(column.categories) if isinstance(column, pd.Categorical) else None


def _varying_columns(coded: CodedTerms) -> dict[str, Floats]:
    """Return the terms' columns without the constant ones, which the intercept already spans."""
    # The first two rows clear most columns without a pass over all of them.
    constant_terms = [
        term for term, values in coded.columns.items() if _is_constant(values[:2]) and _is_constant(values)
    ]
    factors_with_one_level = [name for name, terms in coded.sources.items() if not terms]
    dropped = constant_terms + factors_with_one_level
    if dropped:
        warn("constant_column", f"Dropped the constant column {listed(dropped)}: the model already has an intercept.")
    return {term: values for term, values in coded.columns.items() if term not in constant_terms}


def _is_constant(values: Floats) -> bool:
    return bool(values.max() - values.min() <= CONSTANT_TOLERANCE * abs(values[0]))


def _with_incomplete_rows(design: Design, incomplete: Flags, row_counts: Floats | None) -> Design:
    """Extend a design whose columns have only the complete rows to all rows."""
    columns = [fill_with_mean(values, incomplete, row_counts) for values in design.columns]
    offset = design.offset
    if offset is not None:
        offset = fill_with_mean(offset[~incomplete], incomplete, row_counts)
    return replace(design, columns=columns, offset=offset, incomplete=incomplete)
