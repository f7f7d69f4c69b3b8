"""Tables with a row for each pool, or for several. In the sample, a pool costs one row however large it is."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data import conditions
from gtorch.data.checks import layout as layout_checks
from gtorch.data.descriptions import ByRow, Renumbered
from gtorch.data.intake import Intake
from gtorch.data.layouts import infections, name_lists, percentages
from gtorch.data.layouts.row_groups import RowGroups
from gtorch.data.parsing import cells
from gtorch.data.records import MultiplexStructure, Records
from gtorch.data.sample import Catches, Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.io.text import NUMBER

# Some analyses make an array by specimen, which a mistyped size could make too large for the memory.
MAX_SPECIMENS = 100_000_000

# The columns that are added when a column for each infection becomes a row for each.
INFECTION_COLUMN = "(infection)"
RUN_COLUMN = "(test)"


def read_pools(
    frame: Any, intake: Intake, *, result: Any, size: Hashable, pool: Hashable | None, infection: Hashable | None
) -> Sample:
    """Read a table with a row for each pool, or for each pool and infection."""
    table = intake.table(frame)
    result_by_infection = infections.columns_named(result)
    if result_by_infection:
        if infection is not None:
            warn(
                "option_ignored",
                "infection= (--infection) is ignored, since result= (--result) names a column for each infection.",
                "Give one or the other.",
            )
        table = _with_row_per_infection(table, result_by_infection)
        result = "result"
        infection = INFECTION_COLUMN
    sample = read_pool_rows(table, intake, result=result, size=size, pool=pool)
    if not result_by_infection:
        _check_for_findings(sample, table, intake, result=result, infection=infection)
    return sample if infection is None else as_multiplex(sample, infection)


def _check_for_findings(
    sample: Sample, table: Table, intake: Intake, *, result: Hashable, infection: Hashable | None
) -> None:
    """Stop or warn if the column of infections, or one in a condition, lists what was found in the positive pools."""
    if infection is not None and name_lists.lists_findings(table, infection, result):
        advice = name_lists.advice_for_findings(table.name(infection), "infection= (--infection)")
        if (cells.labels(sample.individuals[infection])[0] < 0).any():
            raise GtorchError(advice)
        warn("column_of_findings", advice)
    for name in cells.text_columns(table) if intake.conditions else []:
        column = Table(table.frame[[name]], table.title)
        is_in_condition = any(condition.is_about(column) for condition in intake.conditions)
        if is_in_condition and name != table.name(result) and name_lists.lists_findings(table, name, result):
            warn("column_of_findings", name_lists.advice_for_findings(name, "a condition on it"))


def read_pool_rows(
    unfiltered: Table,
    intake: Intake,
    *,
    result: Hashable,
    size: Hashable,
    pool: Hashable | None,
    is_counted: Flags | None = None,
) -> Sample:
    """Read a table in which each row is one test of one pool.

    If the rows are copies of the user's, one for each infection, `is_counted` flags one copy of each. Only those count
    as left out for their size, and the caller counts the rows that fail a condition.
    """
    if is_counted is None:
        is_wanted = intake.wanted_rows(unfiltered)
        is_counted = is_wanted
    else:
        is_wanted = conditions.rows_where(unfiltered, intake.conditions)
    table = unfiltered if is_wanted.all() else unfiltered.take(is_wanted)
    table.name(result)  # a missing column of results is the first thing to report
    sizes, size_column = _pool_sizes(table, size)
    _require_few_specimens(sizes, table)
    if not intake.coding.numeric:
        layout_checks.check_for_counts(table, result, size_column, pool)
    layout_checks.warn_of_controls(table)
    layout_checks.warn_of_confirmations(unfiltered, is_wanted, result=result, size=size_column, pool=pool)
    layout_checks.warn_of_empty_positives(table, result, size_column, sizes)

    intake.leave_out((sizes == 0)[is_counted[is_wanted]].sum(), "row", "with no specimens")
    intake.leave_out(np.isnan(sizes)[is_counted[is_wanted]].sum(), "row", "with a blank size")
    has_specimens = sizes > 0
    if not has_specimens.any():
        raise GtorchError(f"No pool in {table.title} holds a specimen.")
    pools = table if has_specimens.all() else table.take(has_specimens)
    records = intake.every_test(pools, result, RowGroups.rows(pools, "pool"), "pool")
    records = replace(records, membership_count=sizes[has_specimens])
    has_result = ~np.isnan(records.result)
    is_used = has_specimens.copy()
    is_used[has_specimens] = has_result

    covariates = table.without(result, size_column, pool)
    sample = Sample.of(covariates.take(is_used), records.keep(has_result, person_codes=np.cumsum(has_result) - 1))
    pool_ids = None if pool is None else table[pool][is_used]
    catches = Catches(
        table=unfiltered,
        specimens=_with_unwanted_rows(sizes, is_wanted, _sizes_unchecked(unfiltered, size, size_column)),
        conditions=tuple(intake.conditions),
        is_selected=is_wanted,
        source_row=np.flatnonzero(is_wanted)[is_used],
        result_columns=(table.name(result),),
        size_columns=() if size_column is None else (table.name(size_column),),
        pool=None if pool is None else table.name(pool),
    )
    return replace(sample, pools=pool_ids, catches=catches)


def _sizes_unchecked(table: Table, size: Hashable, size_column: Hashable | None) -> Floats:
    """Return each row's size, or NaN if it is no number: a row that the conditions leave out may hold anything."""
    if size_column is None:
        return np.full(len(table), float(str(size)))
    return cells.as_counts(table, size_column)[0]


def _with_unwanted_rows(wanted_specimens: Floats, is_wanted: Flags, unchecked_specimens: Floats) -> Floats:
    """Return every row's number of specimens, with 0 for a blank."""
    specimens = unchecked_specimens.copy()
    specimens[is_wanted] = wanted_specimens
    return np.where(specimens > 0, specimens, 0.0)


def _with_row_per_infection(table: Table, result_by_infection: Mapping[str, Hashable]) -> Table:
    """From a column of results for each infection to a row for each, with its result in the column "result"."""
    shared = table.without(*result_by_infection.values()).frame.assign(**{RUN_COLUMN: np.arange(len(table))})
    parts = [
        shared.assign(**{INFECTION_COLUMN: name, "result": table[column].astype(object)})
        for name, column in result_by_infection.items()
    ]
    return Table(pd.concat(parts), table.title)


def as_multiplex(sample: Sample, infection: Hashable) -> Sample:
    """Mark each row's infection. Rows that came from one row, or that share a pool id, are one physical test."""
    table = sample.individuals
    codes, names = infections.read_labels(table, infection)
    run_column = table.find(RUN_COLUMN)
    if run_column:
        run, _ = pd.factorize(table[run_column])
    elif sample.pools is not None:
        run, _ = pd.factorize(sample.pools)
        run = np.where(run < 0, run.max() + np.cumsum(run < 0), run)  # a row without an id is a test by itself
    else:
        run, _ = pd.factorize(table.frame.index)
    records = replace(sample.records, multiplex=MultiplexStructure(names, codes, run) if len(names) > 1 else None)
    assert sample.catches
    catches = replace(sample.catches, infection=table.name(infection), pool=run_column or sample.catches.pool)
    return replace(sample, individuals=table.without(infection, run_column), records=records, catches=catches)


def read_counts(
    frame: Any,
    intake: Intake,
    *,
    size: Hashable,
    total: Hashable | None,
    pools: Hashable,
    positives: Hashable,
    percent_positive: Hashable | None = None,
    infection: Hashable | None = None,
) -> Sample:
    """Read a table whose rows each count some pools, and the positive ones among them."""
    unfiltered = intake.table(frame)
    is_wanted = intake.wanted_rows(unfiltered)
    table = unfiltered if is_wanted.all() else unfiltered.take(is_wanted)
    if percent_positive is not None:
        if positives != "positives":
            raise GtorchError("Give positives= (--positives) or percent_positive= (--percent-positive), not both.")
        positives = percent_positive
    if table.name(pools) == table.name(positives):
        raise GtorchError(f"Column {table.name(pools)!r} is named for two different roles.")
    n_pools = _whole_numbers(table, pools, "a number of pools")
    if percent_positive is None:
        n_positive = _positive_counts(table, positives, n_pools)
    else:
        n_positive = percentages.positives_from_percentages(table, percent_positive, n_pools)
    if total is None:
        sizes, size_column = _pool_sizes(table, size)
        n_specimens = sizes * n_pools
    else:
        size_column = total
        n_specimens = _whole_numbers(table, total, "a number of specimens")
        sizes = n_specimens / np.where(n_pools > 0, n_pools, np.nan)
    _refuse_rows(table, (n_specimens > 0) & (sizes < 1), size_column, "there are fewer specimens than pools.")
    _require_few_specimens(n_specimens, table)

    is_empty = (n_pools == 0) | (n_specimens == 0)
    is_used = ~is_empty & ~np.isnan(sizes * n_pools * n_positive)
    intake.leave_out(is_empty.sum(), "row", "with no pools or no specimens")
    intake.leave_out((~is_used & ~is_empty).sum(), "row", "with a blank count")
    if not is_used.any():
        raise GtorchError(f"No row of {table.title} has a pool with a result.")
    if total is not None and (n_pools[is_used] > 1).any():
        warn(
            "average_pool_size",
            "A total does not say how large each pool was, so a row's pools are taken to be equally large.",
            "If they differ much and many are positive, that understates the prevalence: give a row for each size.",
        )

    # Each row becomes its pools, of which the first are the positive ones.
    row_of_pool = np.repeat(np.flatnonzero(is_used), n_pools[is_used].astype(np.int64))
    pool = np.arange(len(row_of_pool))
    rank_in_row = pool - np.searchsorted(row_of_pool, row_of_pool)
    records = Records.of_assay(
        membership_test=pool,
        membership_individual=pool,
        result=(rank_in_row < n_positive[row_of_pool]).astype(np.float64),
        assay="pool",
        describe=Renumbered(ByRow("a pool", table), row_of_pool),
    )
    records = replace(records, membership_count=sizes[row_of_pool])
    covariates = table.without(size_column, pools, positives)
    sample = Sample.of(covariates.take(row_of_pool), records, pd.RangeIndex(len(pool)))
    unchecked_specimens = _sizes_unchecked(unfiltered, size, size_column)
    if total is None:
        unchecked_specimens = unchecked_specimens * cells.as_counts(unfiltered, pools)[0]
    catches = Catches(
        table=unfiltered,
        specimens=_with_unwanted_rows(n_specimens, is_wanted, unchecked_specimens),
        conditions=tuple(intake.conditions),
        is_selected=is_wanted,
        source_row=np.flatnonzero(is_wanted)[row_of_pool],
        result_columns=(table.name(positives),),
        size_columns=tuple(table.name(column) for column in (pools, size_column) if column is not None),
    )
    sample = replace(sample, catches=catches)
    if infection is None:
        return sample
    # Counts do not say which pools were positive for two infections, so each pool's test stands by itself.
    codes, names = infections.read_labels(sample.individuals, infection)
    multiplex = MultiplexStructure(names, codes, pool) if len(names) > 1 else None
    return replace(
        sample,
        individuals=sample.individuals.without(infection),
        records=replace(sample.records, multiplex=multiplex),
        catches=replace(catches, infection=table.name(infection)),
    )


def _positive_counts(table: Table, column: Hashable, n_pools: Floats) -> Floats:
    """Return each row's number of positive pools, and point out a column that seems to hold percentages instead."""
    try:
        n_positive = _whole_numbers(table, column, "a number of positive pools")
        _refuse_rows(table, n_positive > n_pools, column, "there are more positive pools than pools.")
    except GtorchError as error:
        advice = percentages.advice_for_percentages(table, column, n_pools)
        raise GtorchError(f"{error} {advice}".strip()) from None
    if percentages.PERCENT_NAME.search(table.name(column)):
        warn(
            "possible_percentages",
            f"Column {table.name(column)!r} is being read as counts of positive pools.",
            percentages.advice_for_percentages(table, column, n_pools),
        )
    return n_positive


def _refuse_rows(table: Table, is_wrong: Flags, column: Hashable, problem: str) -> None:
    if is_wrong.any():
        raise table.error(int(np.argmax(is_wrong)), column, problem)


def _whole_numbers(table: Table, column: Hashable, meaning: str) -> Floats:
    """Return a column that must hold counts or blanks. `meaning` says what a cell is, for the error."""
    values = cells.counts(table, column)
    is_count = (values >= 0) & (values == np.round(values)) & np.isfinite(values)
    is_wrong = ~is_count & ~np.isnan(values)
    if is_wrong.any():
        row = int(np.argmax(is_wrong))
        raise table.error(row, column, f"{str(table[column].iloc[row])!r} is not {meaning}: a whole number from 0 up.")
    return values


def _pool_sizes(table: Table, size: Hashable) -> tuple[Floats, Hashable | None]:
    """Return each row's pool size, and the column that held it. `size` may instead be the one size of all pools."""
    if table.find(size) or not re.fullmatch(NUMBER, str(size).strip()):
        return _whole_numbers(table, size, "a pool size"), size
    common_size = float(str(size))
    if not (common_size.is_integer() and common_size >= 1):
        raise GtorchError(f"A pool size is a column, or a whole number from 1 up; got {size!r}.")
    return np.full(len(table), common_size), None


def _require_few_specimens(n_specimens: Floats, table: Table) -> None:
    total = np.nansum(n_specimens)
    if total > MAX_SPECIMENS:
        raise GtorchError(f"The pools of {table.title} hold {total:,.0f} specimens. The limit is {MAX_SPECIMENS:,}.")
