"""Tables with a row for each individual: plain pools, halving and arrays. `PooledData` describes the arguments."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gtorch.data.checks import layout as layout_checks
from gtorch.data.checks.retests import warn_of_unused_retests
from gtorch.data.checks.unused_sizes import warn_of_unused_sizes
from gtorch.data.descriptions import by_half
from gtorch.data.intake import Intake
from gtorch.data.layouts import infections
from gtorch.data.layouts.blank_pools import pools_or_alone, with_pools_filled
from gtorch.data.layouts.retests import with_retests
from gtorch.data.layouts.row_groups import RowGroups
from gtorch.data.parsing import cells
from gtorch.data.records import Records, rank_within
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table


def read_people(
    frame: Any,
    intake: Intake,
    *,
    result: Any,
    pool: Hashable | None,
    retest: Any,
    person: Hashable | None,
    blank_pool: str | None,
    not_retested: Any,
) -> Sample:
    """Read individuals who were each in one pool, or tested alone, and perhaps retested."""
    table = intake.table(frame)
    result_by_infection = infections.columns_named(result)
    retest_by_infection = infections.columns_named(retest)
    result_columns = list(result_by_infection.values()) if result_by_infection else [result]
    retest_columns = list(retest_by_infection.values()) if retest_by_infection else [retest]
    if pool is not None:
        table = with_pools_filled(table, pool, result_columns[0], blank_pool)
    table = intake.filtered(table, whole=pool)
    pools = RowGroups.rows(table) if pool is None else pools_or_alone(table, pool)
    if len(pools) == len(table) and not intake.coding.numeric:  # perhaps a row is no individual, but several pools
        layout_checks.check_for_counts(table, result_columns[0], pool, person)
    layout_checks.warn_of_controls(table)
    pool_results = []

    def read_infection(result_column: Hashable, retest_column: Hashable | None) -> Records:
        tests = intake.every_test(table, result_column, pools, "pool")
        pool_results.append(np.sign(tests.result) if tests.categories else tests.result)
        if pool is None:
            layout_checks.warn_of_unused_pools(table.without(result_column), tests.result)
        return with_retests(table, [tests.with_results()], retest_column, intake, not_retested)

    if result_by_infection:
        records = infections.from_columns(result_by_infection, retest, read_infection)
    else:
        records = read_infection(result, retest)
    used_columns = [*result_columns, *retest_columns, pool]
    sample = _sample(table, records, person, used_columns)
    if retest is None or len(pools) == len(table):  # a table of pools has no retests of their members
        pool_name = None if pool is None else table.name(pool)
        warn_of_unused_sizes(table.without(person, *used_columns), pools.codes, pool_results, pool_name)
    return sample


def read_halving(
    frame: Any,
    intake: Intake,
    *,
    result: Hashable,
    pool: Hashable,
    half_result: Hashable,
    retest: Hashable | None,
    half: Hashable | None,
    person: Hashable | None,
    not_retested: Any,
) -> Sample:
    """Read pools, the halves of those that were split, and retests."""
    table = intake.filtered(intake.table(frame), whole=pool)
    pools = RowGroups.by(table, pool, "pool")
    retest = retest or table.find("retest")
    halves = _halves_by_row_order(pools) if half is None else RowGroups.by(table, half, "half")
    pool_tests = [
        intake.tests(table, result, pools, "pool"),
        intake.tests(table, half_result, halves.within(pools), "pool", optional=True),
    ]
    records = with_retests(table, pool_tests, retest, intake, not_retested)
    return _sample(table, records, person, used_columns=[retest, result, pool, half_result, half])


def _halves_by_row_order(pools: RowGroups) -> RowGroups:
    """Return each pool's first rows as half 0 and its last as half 1. The first is the larger, as in binGroup2."""
    pool_size = np.bincount(pools.codes)[pools.codes]
    is_in_second_half = rank_within(pools.codes) >= (pool_size + 1) // 2
    return RowGroups(is_in_second_half.astype(np.int64), by_half)


def read_arrays(
    frame: Any,
    intake: Intake,
    *,
    array: Hashable,
    row: Hashable,
    column: Hashable,
    row_result: Hashable,
    column_result: Hashable,
    retest: Hashable | None,
    master_result: Hashable | None,
    person: Hashable | None,
    not_retested: Any,
) -> Sample:
    """Read the row pools and column pools of arrays, any master pools, and retests."""
    table = intake.filtered(intake.table(frame), whole=array)
    arrays = RowGroups.by(table, array, "array")
    retest = retest or table.find("retest")
    has_master = master_result is not None  # rows and columns are then tested only if it is positive
    row_pools = RowGroups.by(table, row, "row").within(arrays)
    pool_tests = [intake.tests(table, row_result, row_pools, "pool", optional=has_master)]
    column_pools = RowGroups.by(table, column, "column").within(arrays)
    pool_tests.append(intake.tests(table, column_result, column_pools, "pool", optional=has_master))
    if has_master:
        pool_tests.append(intake.tests(table, master_result, arrays, "pool"))
    records = with_retests(table, pool_tests, retest, intake, not_retested)
    used_columns = [retest, array, row, column, row_result, column_result, master_result]
    return _sample(table, records, person, used_columns)


def _sample(table: Table, records: Records, person: Hashable | None, used_columns: Sequence[Hashable | None]) -> Sample:
    """Return the sample whose covariates are the columns that had no other role."""
    names = [table.name(column) for column in used_columns if column is not None]
    repeated = [name for position, name in enumerate(names) if name in names[:position]]
    if repeated:
        raise GtorchError(f"Column {listed(repeated)} is named for two different roles.")
    ids = None if person is None else individual_ids(table, person)
    sample = Sample.of(table.without(person, *used_columns), records, ids)
    warn_of_unused_retests(sample.individuals, sample.records)
    return sample


def individual_ids(table: Table, column: Hashable) -> pd.Index:
    """Return a column of individuals' ids, none of which may be blank or repeated."""
    codes, ids = cells.ids(table, column, ignore_case=False)
    if len(ids) < len(table):
        row = int(np.argmax(pd.Series(codes).duplicated()))
        earlier_row = table.row(int(np.argmax(codes == codes[row])))
        raise table.error(row, column, f"person {str(ids[codes[row]])!r} is repeated; see also {earlier_row}.")
    return ids
