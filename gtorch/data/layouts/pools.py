"""From a row for each pool, or for several, to a sample in which a pool costs one row."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.data.checks import layout as suspicions
from gtorch.data.descriptions import ByRow, Renumbered
from gtorch.data.intake import Intake
from gtorch.data.layouts.shared_values import Groups
from gtorch.data.parsing import cells
from gtorch.data.records import Records
from gtorch.data.sample import Catches, Sample
from gtorch.errors import GtorchError, warn
from gtorch.io.table import Table
from gtorch.io.text import NUMBER

MAX_PEOPLE = 100_000_000


def _whole(table: Table, column: Hashable, what: str) -> Floats:
    values = cells.numbers(table, column)
    bad = ~((values >= 0) & (values == np.round(values)) & np.isfinite(values)) & ~np.isnan(values)
    if bad.any():
        row = int(np.argmax(bad))
        raise table.error(row, column, f"{str(table[column].iloc[row])!r} is not {what}: a whole number from 0 up.")
    return values


def _sizes(table: Table, size: Hashable) -> tuple[Floats, Hashable | None]:
    """Each row's size, and the column that held it. `size` may instead be the one size of all pools."""
    if table.find(size) or not re.fullmatch(NUMBER, str(size).strip()):
        return _whole(table, size, "a pool size"), size
    if not (float(str(size)).is_integer() and float(str(size)) >= 1):
        raise GtorchError(f"A pool size is a column, or a whole number from 1 up; got {size!r}.")
    return np.full(len(table), float(str(size))), None


def _require_few(people: Floats, table: Table) -> None:
    if np.nansum(people) > MAX_PEOPLE:
        raise GtorchError(
            f"The pools of {table.title} hold {np.nansum(people):,.0f} people. The limit is {MAX_PEOPLE:,}."
        )


def of_pools(whole: Table, result: Hashable, size: Hashable, pool: Hashable | None, intake: Intake) -> Sample:
    wanted = intake.wanted(whole)
    table = whole if wanted.all() else whole.take(wanted)
    table.name(result)
    sizes, size_column = _sizes(table, size)
    _require_few(sizes, table)
    if not intake.coding.numeric:
        suspicions.of_counts(table, result, size_column, pool)
    suspicions.of_controls(table)
    suspicions.of_follow_ups(whole, wanted, result, size_column, pool)
    suspicions.of_results_without_specimens(table, result, size_column, sizes)
    intake.leave_out((sizes == 0).sum(), "row", "with no specimens")
    intake.leave_out(np.isnan(sizes).sum(), "row", "with a blank size")
    if not (used := sizes > 0).any():
        raise GtorchError(f"No pool in {table.title} holds a specimen.")
    caught = table if used.all() else table.take(used)
    records = intake.every_test(caught, result, Groups.rows(caught, "pool"), "pool")
    records = replace(records, link_count=sizes[used])
    used[used] = known = ~np.isnan(records.result)
    people = table.without(result, size_column, pool)
    sample = Sample.of(people.take(used), records.keep(known, np.cumsum(known) - 1))
    ids = None if pool is None else table[pool][used]
    return replace(sample, pools=ids, catches=Catches(people, np.nan_to_num(sizes)))


def of_counts(
    table: Table, size: Hashable | None, total: Hashable | None, pools: Hashable, positives: Hashable, intake: Intake
) -> Sample:
    if table.name(pools) == table.name(positives):
        raise GtorchError(f"Column {table.name(pools)!r} is named for two different roles.")
    n, x = _whole(table, pools, "a number of pools"), _whole(table, positives, "a number of positive pools")
    if total is None:
        sizes, column = _sizes(table, size)
        specimens = sizes * n
    else:
        column, specimens = total, _whole(table, total, "a number of specimens")
        sizes = specimens / np.where(n > 0, n, np.nan)
    for wrong, name, problem in (
        (x > n, positives, "there are more positive pools than pools."),
        ((specimens > 0) & (sizes < 1), column, "there are fewer specimens than pools."),
    ):
        if wrong.any():
            raise table.error(int(np.argmax(wrong)), name, problem)
    _require_few(specimens, table)
    empty = (n == 0) | (specimens == 0)
    used = ~empty & ~np.isnan(sizes * n * x)
    intake.leave_out(empty.sum(), "row", "with no pools or no specimens")
    intake.leave_out((~used & ~empty).sum(), "row", "with a blank count")
    if not used.any():
        raise GtorchError(f"No row of {table.title} has a pool with a result.")
    if total is not None and (n[used] > 1).any():
        warn(
            "A total does not say how large each pool was, so a row's pools are taken to be equally large. If they "
            "differ much and many are positive, that understates the prevalence: give a row for each size."
        )
    row = np.repeat(np.flatnonzero(used), n[used].astype(np.int64))
    place = np.arange(len(row))
    result = (place - np.searchsorted(row, row) < x[row]).astype(np.float64)
    records = Records.of_assay(place, place, result, "pool", Renumbered(ByRow("a pool", table), row))
    people = table.without(column, pools, positives)
    sample = Sample.of(people.take(row), replace(records, link_count=sizes[row]), pd.RangeIndex(len(row)))
    return replace(sample, catches=Catches(people, np.nan_to_num(specimens)))
