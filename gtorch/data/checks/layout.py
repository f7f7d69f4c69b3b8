"""Signs that a table is not laid out as the user said. Each would give a wrong number that looks sound."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.checks.sizes import MAX_COLUMNS
from gtorch.data.checks.targets import target_column
from gtorch.data.checks.unused_sizes import MIN_SIZE_TO_ROWS
from gtorch.data.checks.wells import CONTROL as CONTROL
from gtorch.data.checks.wells import warn_of_controls as warn_of_controls  # the layouts call it from here
from gtorch.data.parsing import cells, results
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag, listed
from gtorch.io.table import Table

POOL_NAME = re.compile("pool|group|batch|^g(rp|num)", re.IGNORECASE)

# In fewer rows than this, a pattern may well be chance.
MIN_ROWS_FOR_PATTERN = 5
# Repeats of an id are one pool's rows if more than this share of them keep its size.
SAME_SIZE_SHARE = 0.9
# A target that was tested in fewer pools may have been tested only in positive ones by chance.
MIN_CONFIRMATIONS = 3
# A column tells apart the rows of a count's sample if it leaves no more than this share of their repeats.
MAX_UNEXPLAINED_REPEATS = 0.2

# The name under which the sizes are put back among the covariates, to look for pathogens.
SIZE_COLUMN = "size (of the row)"


@dataclass(frozen=True)
class _PoolIds:
    """A column of pool ids, and each row's code, which is -1 for a blank."""

    column: pd.Series
    codes: Integers


def in_positive_test(records: Records, n_rows: int) -> Flags:
    """Flag the rows that were in a positive test. Any detection counts, and any category but the negative one."""
    is_positive = records.result > 0 if records.categories or records.is_binary else np.isfinite(records.result)
    return np.bincount(records.membership_individual, is_positive[records.membership_test], n_rows) > 0


def warn_of_unused_pools(table: Table, result: Floats) -> None:
    """Warn if results that are taken as individual ones are constant within a column named like a pool's id."""
    row_results = pd.Series(result)
    for name in filter(POOL_NAME.search, table.frame.columns):
        by_pool = row_results.groupby(table[name].to_numpy()).agg(["size", "nunique"])
        if (by_pool["nunique"] <= 1).all() and by_pool["size"].median() > 1 and row_results.nunique() > 1:
            warn(
                "unused_pools",
                f"Everyone with the same {name!r} has the same result, but the results are being taken as "
                "each person's own.",
                f"If they are the pools', give pool={name!r} ({as_flag('--pool', name)}).",
            )


def check_for_counts(table: Table, result: Hashable, *used: Hashable | None) -> None:
    """Refuse a table whose results are surely counts of positive pools, and warn of one where they may be."""
    pools = hints.pools_column(table, result, *used)
    if not pools:
        return
    message = f"In {table.title}, {pools!r} and {table.name(result)!r} look like counts of pools and of positives."
    advice = hints.advice_for_counts(table, result, pools)
    if hints.is_named(pools, hints.POOLS) and (
        hints.is_named(result, hints.POSITIVES) or np.nanmax(cells.numbers(table, result)) > 2
    ):
        raise GtorchError(f"{message} {advice} If a row is one pool, rename one of them.")
    warn("possible_counts", f"{message} Each row is being taken as one test.", advice)


def warn_of_empty_positives(table: Table, result: Hashable, size: Hashable | None, sizes: Floats) -> None:
    """Warn of positive pools that hold no specimens: leaving them out lowers the prevalence."""
    empty_rows = np.flatnonzero(~(sizes > 0))
    if not len(empty_rows):
        return
    positive_rows = empty_rows[results.guess(table[result].iloc[empty_rows]) == 1]
    if len(positive_rows):
        first_row = table.row(int(positive_rows[0]))
        warn(
            "empty_positive_pools",
            f"{len(positive_rows):,} positive results have a {size!r} of 0 or none (first in {first_row}).",
            "Check their sizes.",
        )


def _is_repeat(codes: Integers, group: Integers | int = 0) -> Flags:
    """Flag the rows whose id has come before in their group. A blank id never has."""
    return pd.Series(group * (codes.max() + 2) + codes).duplicated().to_numpy() & (codes >= 0)


def _likely_pool_ids(table: Table, sizes: Floats | None) -> _PoolIds | None:
    """Return a column named like a pool's id, with repeats that keep their size as one pool's rows would."""
    for name in hints.named(table, hints.POOL_ID):
        codes, levels = cells.labels(table[name])
        is_repeat = _is_repeat(codes)
        if is_repeat.any() and len(levels) >= MIN_ROWS_FOR_PATTERN:
            row_sizes = np.zeros(len(codes)) if sizes is None else np.nan_to_num(sizes)
            keeps_size = pd.Series(row_sizes).groupby(codes).transform("first") == row_sizes
            if keeps_size[is_repeat].mean() > SAME_SIZE_SHARE:
                return _PoolIds(table[name], codes)
    return None


def _distinguishing_column(table: Table, pool_codes: Integers, group: Integers | int = 0) -> str | None:
    """Return a column of a few labels, such as pathogens, that differ among each pool's rows in a group."""
    for name in [*hints.named(table, hints.TARGET), *cells.text_columns(table)]:
        codes, levels = cells.labels(table[name])
        has_few_levels = 1 < len(levels) <= max(2, pool_codes.max() // 2)
        if has_few_levels and not _is_repeat(pool_codes, group * (len(levels) + 1) + codes + 1).any():
            return name
    return None


def warn_of_confirmations(
    table: Table, is_wanted: Flags, *, result: Hashable, size: Hashable | None, pool: Hashable | None
) -> None:
    """Warn of a target that was looked for only in pools positive for another. `table` is not yet filtered."""
    other_columns = table.without(result, size)
    if pool is not None:
        pool_codes, _ = cells.labels(table[pool])
    else:
        sizes = None if size is None else cells.as_numbers(table[size])[0]
        ids = _likely_pool_ids(other_columns, sizes)
        if ids is None:
            return
        pool_codes = ids.codes
    target_name = _distinguishing_column(other_columns, pool_codes) if _is_repeat(pool_codes).any() else None
    if not target_name:
        return

    target, target_names = cells.labels(table[target_name])
    meaning = results.guess(table[result])
    is_complete = (target >= 0) & (pool_codes >= 0) & (meaning >= 0)
    tested = np.zeros((len(target_names), pool_codes.max() + 1))  # (target, pool)
    tested[target[is_complete], pool_codes[is_complete]] = 1
    positive = np.zeros_like(tested)
    positive[target[is_complete], pool_codes[is_complete]] = meaning[is_complete]
    n_tested = tested.sum(axis=1)
    # These are by (confirming target, screening target).
    only_if_positive = tested @ (1 - positive).T == 0
    is_confirmation = only_if_positive & (n_tested[:, None] >= MIN_CONFIRMATIONS) & (n_tested > positive.sum(axis=1))
    for confirming, screening in np.argwhere(is_confirmation):
        if (is_wanted & (target == confirming)).any():
            name = target_names[confirming]
            warn(
                "confirmatory_tests",
                f"{name!r} was tested only in pools that were positive for {target_names[screening]!r}. Those tests "
                f"are confirmations, so a figure for {name!r} from them is no prevalence, and is far too high.",
            )


def check_for_repeated_pools(sample: Sample, group: Integers | None = None) -> None:
    """Check that no pool counts twice in one `group`, or in one fit if there are no groups.

    A repeat is an error if the user named the pools' ids, and a warning if they were guessed.
    """
    table = sample.individuals
    is_fit = group is None
    if group is None:
        group = np.zeros(len(table), np.int64)
    if sample.count is None:
        named_targets = [] if is_fit else hints.named(table, hints.TARGET)  # in a fit, one may well be a covariate
        _warn_of_mixed_targets(table, group, is_fit, [*named_targets, target_column(table)])
        return
    if _was_expanded_from_counts(sample):
        _check_rows_of_counts(table, sample.count, group, is_fit)
        return

    if sample.pools is not None:
        ids: _PoolIds | None = _PoolIds(sample.pools, cells.labels(sample.pools)[0])
    else:
        ids = _likely_pool_ids(table, sample.count)
    is_repeat = np.zeros(len(table), bool) if ids is None else _is_repeat(ids.codes, group)
    if ids is None or not is_repeat.any():
        in_step = target_column(_with_sizes(table, sample.count)) if ids is None else None
        _warn_of_mixed_targets(table, group, is_fit, [*hints.named(table, hints.TARGET), in_step])
        return

    row = int(np.argmax(is_repeat))
    message = (
        f"In {table.title}, {table.row(row)}: {ids.column.name} {str(ids.column.iloc[row])!r} comes twice in one "
        f"{'fit' if is_fit else 'group'}, and would count as two pools ({is_repeat.sum():,} such rows)."
    )
    name = _distinguishing_column(table, ids.codes, group)
    if name:
        remedy = f"Its rows differ in {name!r}: {_ways_to_separate(table, name, is_fit)}."
    elif _are_members(ids.codes, sample.count):
        remedy = "If the rows are a pool's members, leave out size= (--size). Otherwise keep one row for each pool."
    elif sample.pools is not None:
        remedy = "Keep one row for each pool. If they are different pools with one id, leave out pool= (--pool)."
    else:
        remedy = "Keep one row for each pool."
    if sample.pools is not None:
        raise GtorchError(f"{message} {remedy}")
    warn("repeated_pools", message, remedy)


def _with_sizes(table: Table, sizes: Floats) -> Table:
    frame = table.frame.copy(deep=False)
    frame.insert(0, SIZE_COLUMN, sizes, allow_duplicates=True)
    return Table(frame, table.title)


def _are_members(pool_codes: Integers, sizes: Floats) -> bool:
    """Return whether most rows' sizes just count the rows that have their id."""
    has_id = pool_codes >= 0
    rows_in_pool = np.bincount(pool_codes[has_id])[pool_codes[has_id]]
    return bool(((rows_in_pool > 1) & (sizes[has_id] <= MIN_SIZE_TO_ROWS * rows_in_pool)).mean() > 0.5)


def _was_expanded_from_counts(sample: Sample) -> bool:
    """Return whether some row of the user's table counted several pools, and so is several rows of the sample."""
    return sample.catches is not None and bool((np.diff(sample.catches.source_row) == 0).any())


def _check_rows_of_counts(table: Table, sizes: Floats, group: Integers, is_fit: bool) -> None:
    """Warn if one group holds counts for different pathogens. An id is a sample's here, and may well be repeated."""
    row_labels = table.frame.index.to_numpy()
    first_pools = np.flatnonzero(np.r_[True, row_labels[1:] != row_labels[:-1]])
    rows = table.take(first_pools)
    n_specimens = np.rint(np.add.reduceat(sizes, first_pools))
    row_group = group[first_pools]
    in_step = _target_within_samples(rows, n_specimens) or target_column(_with_sizes(rows, n_specimens))
    _warn_of_mixed_targets(rows, row_group, is_fit, [*hints.named(rows, hints.TARGET), in_step])


def _target_within_samples(rows: Table, n_specimens: Floats) -> str | None:
    """Return a column of labels that tells apart those rows of counts that share an id and a number of specimens."""
    for id_name in hints.named(rows, hints.POOL_ID):
        id_codes, _ = pd.factorize(rows[id_name])
        size_codes, distinct_sizes = pd.factorize(n_specimens)
        n_repeats = _is_repeat(id_codes, size_codes).sum()
        keeps_size = n_repeats > SAME_SIZE_SHARE * _is_repeat(id_codes).sum()
        if n_repeats < MIN_ROWS_FOR_PATTERN or len(distinct_sizes) < MIN_ROWS_FOR_PATTERN or not keeps_size:
            continue
        for name in cells.text_columns(rows)[:MAX_COLUMNS]:
            codes, levels = pd.factorize(rows[name])
            n_left = _is_repeat(id_codes, size_codes * (len(levels) + 1) + codes + 1).sum()
            if len(levels) <= id_codes.max() // 2 and n_left <= MAX_UNEXPLAINED_REPEATS * n_repeats:
                return name
    return None


def _ways_to_separate(table: Table, name: str, is_fit: bool) -> str:
    """Return the flags that part the levels of a column. The one that keeps a level names the first as an example."""
    _, levels = cells.labels(table[name])
    subject = f"`{name}`" if re.search("[=<>!]", name) else name
    level = '"{}"'.format(levels[0].replace('"', '""')) if re.search('[,"]', levels[0]) else levels[0]
    keep_one = f"keep one kind with where= (such as {as_flag('--where', f'{subject}={level}')})"
    return keep_one if is_fit else f"group by it with by= ({as_flag('--by', name)}), or {keep_one}"


def _warn_of_mixed_targets(table: Table, group: Integers, is_fit: bool, names: Sequence[str | None]) -> None:
    """Warn if one group holds several levels of any of these columns, which seem to name pathogens."""
    for name in dict.fromkeys(names):
        if name is None or table.dtypes[name].kind != "O":
            continue
        target, levels = cells.labels(table[name])
        has_target = target >= 0
        n_groups = len(np.unique(group[has_target]))
        n_pairs = len(np.unique((group * len(levels) + target)[has_target]))
        if n_pairs == n_groups:
            continue
        if (results.guess(pd.Series(levels)) == results.NOT_A_RESULT).all():  # "disease" may hold yes and no
            warn(
                "mixed_targets",
                f"One figure covers the tests for several of {name!r}: {listed(levels, 4)}.",
                f"To part them, {_ways_to_separate(table, name, is_fit)}.",
            )
