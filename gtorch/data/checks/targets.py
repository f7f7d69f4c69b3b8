"""Recognising a column of pathogens by what it holds.

Where each pool has a row for each pathogen, the pathogens repeat in step: whatever describes a pool comes equally
often with each of them. So do the sites of a survey that visits each site every week. The difference is that a pool
has accidents, such as its size, its id or its donor's age, which no design would repeat.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data.checks import hints
from gtorch.data.parsing import cells, results
from gtorch.io.table import Table

# Only so many rows and columns are looked at. In a longer table, each level's rows must come in the same order.
MAX_ROWS = 30_000
MAX_COLUMNS = 40
PROBE_ROWS = 2_000  # these show whether a column has a few levels that are about equally common
MAX_TARGETS = 60
MIN_RAREST_TO_COMMONEST = 0.5

# Pearson's statistic over its degrees of freedom is 0 for levels in step, and about 1 for unrelated ones. This limit
# allows for about one row in ten to be missing.
MAX_IMBALANCE = 0.15
# With fewer distinct pools, or fewer changes from one pool to the next, a match may be chance or design.
MIN_POOLS = 10
MIN_POOLS_WITHOUT_SIZES = 20
MIN_IRREGULAR_SIZES = 8
READING_MIN_HEAP_SHARE = 0.5  # most tests detect nothing, so a column of readings is mostly one value

DATE = r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}.*|\d{4}-?W?\d\d"


@dataclass(frozen=True)
class _Column:
    """A column that varies, with each row's code. A blank has a code like any other value."""

    name: str
    cells: pd.Series
    codes: Integers
    n_levels: int


def target_column(table: Table, exclude: Iterable[Hashable | None] = ()) -> str | None:
    """Return a column of labels that repeat in step, as pathogens do where each pool has a row for each.

    `exclude` names the columns of results. Columns of sizes and ids should stay in, since they are the evidence.
    """
    excluded = {table.find(name) for name in exclude if name is not None}
    names = [name for name in table.dtypes if name not in excluded][:MAX_COLUMNS]
    labels = [name for name in names if table.dtypes[name].kind == "O" or hints.is_named(name, hints.TARGET)]
    for name in sorted(labels, key=lambda label: not hints.is_named(label, hints.TARGET)):
        if _could_be_targets(table, name) and _repeats_in_step(_first_rows_by_level(table.frame[names], name), name):
            return name
    return None


def _could_be_targets(table: Table, name: str) -> bool:
    """Return whether a column has a few labels, about equally common, that are neither results, times nor places."""
    if hints.is_named(name, f"{hints.TIME}|{hints.LABEL}") and not hints.is_named(name, f"{hints.TARGET}|.*species"):
        return False
    counts = table[name].iloc[hints.spread_rows(len(table), PROBE_ROWS)].value_counts()
    counts = counts[counts > 0]
    if not 2 <= len(counts) <= MAX_TARGETS or counts.min() < max(MIN_POOLS, MIN_RAREST_TO_COMMONEST * counts.max()):
        return False
    levels = pd.Series(counts.index.astype("str"))
    return not cells.matching(levels, DATE).all() and bool((results.guess(levels) == results.NOT_A_RESULT).any())


def _first_rows_by_level(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the rows that have a level, or in a long table the first ones of each level."""
    if len(frame) <= MAX_ROWS:
        return frame[frame[name].notna()]
    codes, levels = pd.factorize(frame[name])
    if len(levels) > MAX_TARGETS:
        return frame.iloc[:0]
    first_rows = [np.flatnonzero(codes == code)[: MAX_ROWS // len(levels)] for code in range(len(levels))]
    return frame.iloc[np.sort(np.concatenate(first_rows))]


def _repeats_in_step(frame: pd.DataFrame, name: str) -> bool:
    """Return whether the rows come in sets that have each level of a column once, and that seem to be one pool."""
    columns = {column_name: _coded(frame, column_name) for column_name in frame.columns}
    target = columns.pop(name)
    if target.n_levels < 2:
        return False
    varying = [column for column in columns.values() if column.n_levels > 1]

    pool = np.zeros(len(frame), np.int64)  # rows with the same code agree in all of the shared columns
    shared = []
    unshared = []
    for column in sorted(varying, key=lambda column: -column.n_levels):
        finer_pool, _ = pd.factorize(pool * column.n_levels + column.codes)
        if _imbalance(finer_pool, target) <= MAX_IMBALANCE:
            pool = finer_pool
            shared.append(column)
        else:
            unshared.append(column)
    if not shared:
        return False

    n_pools = int(pool.max()) + 1
    sets_by_pool = np.rint(np.bincount(pool) / target.n_levels)
    is_full_design = np.ptp(sets_by_pool) == 0 and n_pools == np.prod([float(column.n_levels) for column in shared])
    differs_otherwise = not all(_may_differ_within_pool(column, target) for column in unshared)
    identifying = [column for column in shared if column.n_levels == n_pools]
    sizes = [column for column in shared if hints.is_named(column.name, hints.SIZE)]
    has_named_size = any(hints.is_named(column_name, hints.SIZE) for column_name in columns)
    if not has_named_size and not any(map(_holds_weeks, identifying)):  # a week's temperature is no size
        sizes = [column for column in shared if _could_be_sizes(column)]
    if sizes:
        are_irregular = not is_full_design or sizes[0].n_levels >= MIN_IRREGULAR_SIZES
        is_planned = differs_otherwise and not any(hints.is_named(column.name, hints.SIZE) for column in sizes)
        if (n_pools >= MIN_POOLS and are_irregular and not is_planned) or _has_same_irregular_order(pool, target):
            return True

    if differs_otherwise or n_pools < MIN_POOLS_WITHOUT_SIZES:
        return False
    if any(hints.is_named(column.name, hints.POOL_ID) for column in identifying):
        return True
    if any(map(_could_be_design_factor, identifying)):
        return False
    return not is_full_design or (bool(identifying) and sets_by_pool[0] == 1)


def _coded(frame: pd.DataFrame, name: str) -> _Column:
    try:
        codes, levels = pd.factorize(frame[name], use_na_sentinel=False)
    except TypeError:  # cells that cannot be hashed, such as lists
        codes, levels = pd.factorize(frame[name].map(str))
    return _Column(name, frame[name], codes, len(levels))


def _imbalance(pool: Integers, target: _Column) -> float:
    """Return Pearson's statistic for "each pool has each target equally often", over its degrees of freedom."""
    n_pools = int(pool.max()) + 1
    counts = np.bincount(pool * target.n_levels + target.codes, minlength=n_pools * target.n_levels)
    counts = counts.reshape(n_pools, target.n_levels)
    return float(np.mean(counts.var(axis=1, ddof=1) / counts.mean(axis=1)))


def _may_differ_within_pool(column: _Column, target: _Column) -> bool:
    """Return whether a column belongs to a test rather than to a pool: its id, its assay, or its reading."""
    is_row_id = column.n_levels == len(column.codes) and column.cells.dtype.kind != "f"
    follows_target = len(np.unique(target.codes * column.n_levels + column.codes)) == target.n_levels
    is_heaped = np.bincount(column.codes).max() >= READING_MIN_HEAP_SHARE * len(column.codes)
    is_reading = is_heaped and (column.n_levels > 2 or (results.guess(column.cells) != results.NOT_A_RESULT).all())
    return bool(is_row_id or follows_target or is_reading)


def _could_be_sizes(column: _Column) -> bool:
    """Return whether a column holds whole numbers that do not just number the weeks or the sites."""
    if column.cells.dtype.kind not in "iuf" or hints.is_named(column.name, f"{hints.TIME}|{hints.LABEL}"):
        return False
    values = column.cells.dropna().to_numpy(np.float64)
    are_counts = ((values >= 1) & (values == np.round(values))).all()
    are_equally_common = np.ptp(np.bincount(column.codes)) == 0
    return bool(are_counts and not are_equally_common and not (np.diff(values) >= 0).all())


def _holds_weeks(column: _Column) -> bool:
    """Return whether a column numbers the weeks of a season, which unlike ids seldom start at 1."""
    if column.cells.dtype.kind not in "iuf":
        return False
    is_season = column.cells.min() > 1 and column.cells.max() <= hints.LAST_WEEK
    are_consecutive = column.cells.max() - column.cells.min() == column.n_levels - 1
    is_balanced = np.ptp(np.bincount(column.codes)) == 0
    return hints.is_named(column.name, hints.TIME) or bool(is_season and are_consecutive and is_balanced)


def _has_same_irregular_order(pool: Integers, target: _Column) -> bool:
    """Return whether each target goes through the pools in one order, which is neither sorted nor a cycle."""
    order = pool[target.codes == 0]
    if not all(np.array_equal(pool[target.codes == code], order) for code in range(1, target.n_levels)):
        return False
    runs = order[np.diff(order, prepend=-1) != 0]
    run_lengths = np.diff(np.flatnonzero(np.diff(order, prepend=-1)))
    n_pools = int(pool.max()) + 1
    is_cycle = np.array_equal(runs[n_pools:], runs[:-n_pools]) and len(np.unique(run_lengths)) <= n_pools
    return len(runs) >= max(MIN_POOLS, 2 * n_pools) and not is_cycle


def _could_be_design_factor(column: _Column) -> bool:
    """Return whether a column could hold the weeks, dates or sites of a survey, rather than the ids of pools."""
    if column.cells.dtype.kind == "M" or hints.is_named(column.name, f"{hints.TIME}|{hints.LABEL}"):
        return True
    return column.n_levels <= hints.LAST_WEEK or bool(cells.matching(column.cells.iloc[:1].astype("str"), DATE).all())
