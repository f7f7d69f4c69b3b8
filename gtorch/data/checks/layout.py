"""Signs that a table is not laid out as the user said. Each would give a wrong number that looks sound."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.parsing import cells, results
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed, warn
from gtorch.io.table import Table

MAX_SEARCHED = 20_000  # rows
CONTROL = r"(?i)\s*(?:(?:pos|neg|extraction|ext|no template)\w*\W*)?(?:control|ctrl)s?\W*\d*\s*|\s*(?:ntc|ptc)\W*\d*\s*"
ENOUGH = 5  # rows, below which a pattern may well be chance


def of_pools_as_people(table: Table, result: Floats) -> None:
    """`result` is by row, and is being taken as each person's own."""
    for name in table.frame.columns:
        if re.search("pool|group|batch|^g(rp|num)", name, re.IGNORECASE):
            groups = pd.Series(result).groupby(table[name].to_numpy()).agg(["size", "nunique"])
            if (groups["nunique"] <= 1).all() and groups["size"].median() > 1 and pd.Series(result).nunique() > 1:
                warn(
                    f"Everyone with the same {name!r} has the same result, but the results are being taken as "
                    f"each person's own. If they are the pools', give pool={name!r} (--pool)."
                )


def of_unused_sizes(table: Table) -> None:
    """For a table in which each row has a test to itself."""
    for name in hints.named(table, hints.SIZE):
        if (sizes := hints.whole_numbers(table, name)) is not None and (sizes > 1).any():
            warn(
                f"Each row is being taken as one specimen, but {name!r} looks like a pool's size. If a row is a pool, "
                f"use from_pools with size={name!r} (--size {name})."
            )


def of_counts(table: Table, result: Hashable, *used: Hashable | None) -> None:
    if pools := hints.pools_column(table, result, *used):
        advice = hints.counts_advice(table, result, pools)
        message = f"In {table.title}, {pools!r} and {table.name(result)!r} look like counts of pools and of positives."
        sure = hints.is_named(result, hints.POSITIVES) and hints.is_named(pools, hints.POOLS)
        if sure or (hints.is_named(pools, hints.POOLS) and np.nanmax(cells.numbers(table, result)) > 2):
            raise GtorchError(f"{message} {advice} If a row is one pool, rename one of them.")
        warn(f"{message} Each row is being taken as one test. {advice}")


def of_results_without_specimens(table: Table, result: Hashable, size: Hashable | None, sizes: Floats) -> None:
    if (empty := ~(sizes > 0)).any() and (positive := results.guess(table[result][empty]) == 1).any():
        row = table.row(int(np.flatnonzero(empty)[np.argmax(positive)]))
        warn(f"{positive.sum():,} positive results have a {size!r} of 0 or none (first in {row}). Check their sizes.")


def of_controls(table: Table) -> None:
    """Control wells are tests of nobody, and positive controls would raise the prevalence."""
    for name in (name for name, dtype in table.dtypes.items() if dtype.kind == "O"):
        values = pd.Series(table.frame[name].iloc[:MAX_SEARCHED].unique()).dropna().astype("str")
        found = values[values.str.fullmatch(CONTROL)]
        # A bare "control" may as well be an arm of a trial, unless it is rare.
        if len(found) and table.frame[name].isin(found).mean() < 0.15:
            warn(
                f"Column {name!r} has {listed(found, 3)}. If those rows are control wells, leave them out with where= "
                f"(--where '{name}!={','.join(found[:4])}')."
            )
            return


def of_filled_retests(table: Table, retest: Hashable, negative: Flags, cleared: Flags) -> None:
    """`cleared` people were in no positive pool, so a schedule would not have retested them."""
    if cleared.sum() >= ENOUGH and negative[cleared].all():
        code = cells.distinct(table[retest][cleared])[1].iloc[0]
        warn(
            f"Everyone in the negative pools has a {table.name(retest)!r} of {code}, which counts as {cleared.sum():,} "
            f"tests. If they were not retested, give not_retested={code!r} (--not-retested {code})."
        )


def unused_retests(people: Table, records: Records) -> list[str]:
    """Columns of results that are filled in for the positive pools and not for the others, or named as retests."""
    if records.link_count is not None or len(records.link_person) != len(people) or len(records) == len(people):
        return []
    positive, found = in_positive_test(records, len(people)), []
    if positive.all() or not positive.any():
        return []
    probes = np.flatnonzero(~positive)[:ENOUGH]
    for name in people.dtypes:
        named, plain = hints.is_named(name, hints.RETEST), people.plain_numbers(name)
        if named or pd.isna(people.frame[name].array[probes] if plain is None else plain[probes]).any():
            meaning = results.guess(people.frame[name])
            written = meaning >= 0
            only_there = written[~positive].mean() < 0.1 and written[positive].mean() > 0.5
            if only_there or (named and (meaning[positive] == 1).any() and (meaning[~positive] == 1).mean() < 0.02):
                found.append(name)
    return found


def of_unused_retests(people: Table, records: Records) -> None:
    for name in unused_retests(people, records):
        warn(
            f"{name!r} looks like retests, and is not being used as such. If it is, give retest={name!r} "
            f"(--retest {name})."
        )


def in_positive_test(records: Records, n_rows: int) -> Flags:
    binary = ((records.result == 0) | (records.result == 1)).all()
    positive = records.result == 1 if binary else np.isfinite(records.result)
    return np.bincount(records.link_person, positive[records.link_test], n_rows) > 0


def _repeats(codes: Integers, group: Integers | int = 0) -> Flags:
    """The rows whose id has come before in their group. A blank id never has."""
    return pd.Series(group * (codes.max() + 2) + codes).duplicated().to_numpy() & (codes >= 0)


def _likely_ids(table: Table, sizes: Floats | None) -> tuple[str, Integers] | None:
    """A column named as a pool's id, with repeats that keep their size as one pool's rows would."""
    for name in hints.named(table, hints.POOL_ID):
        codes = cells.labels(table[name])[0]
        if (again := _repeats(codes)).any() and codes.max() + 1 >= ENOUGH:
            own = np.zeros(len(codes)) if sizes is None else np.nan_to_num(sizes)
            if (pd.Series(own).groupby(codes).transform("first") == own)[again].mean() > 0.9:
                return name, codes
    return None


def _telling_apart(table: Table, codes: Integers, group: Integers | int = 0) -> str | None:
    """A column of a few labels that differ among each pool's rows."""
    targets = hints.named(table, hints.TARGET)
    for name in [*targets, *(name for name, dtype in table.dtypes.items() if dtype.kind == "O")]:
        labels, levels = cells.labels(table[name])
        few = 1 < len(levels) <= max(2, codes.max() // 2)
        if few and not _repeats(codes, group * (len(levels) + 1) + labels + 1).any():
            return name
    return None


def of_follow_ups(table: Table, wanted: Flags, result: Hashable, size: Hashable | None, pool: Hashable | None) -> None:
    """A target that was looked for only in the pools that were positive for another. `table` is not yet filtered."""
    rest = table.without(result, size)
    if pool is not None:
        codes = cells.labels(table[pool])[0]
    elif found := _likely_ids(rest, None if size is None else cells.as_numbers(table[size])[0]):
        codes = found[1]
    else:
        return
    if not _repeats(codes).any() or not (name := _telling_apart(rest, codes)):
        return
    (target, levels), meaning = cells.labels(table[name]), results.guess(table[result])
    known = (target >= 0) & (codes >= 0) & (meaning >= 0)
    tested, positive = np.zeros((2, len(levels), codes.max() + 1))
    tested[target[known], codes[known]], positive[target[known], codes[known]] = 1, meaning[known]
    only_after = (tested @ (1 - positive).T == 0) & (tested.sum(1)[:, None] >= 3) & (tested.sum(1) > positive.sum(1))
    for later, first in np.argwhere(only_after):
        if (wanted & (target == later)).any():
            warn(
                f"{levels[later]!r} was tested only in pools that were positive for {levels[first]!r}. Those tests are "
                f"confirmations, so a figure for {levels[later]!r} from them is no prevalence, and is far too high."
            )


def of_repeated_pools(sample: Sample, group: Integers | None = None) -> None:
    """A pool that counts twice in one group, or in one fit if there are no groups."""
    if sample.count is None and group is None:
        return
    table, within = sample.people, 0 if group is None else group
    where, flag = ("fit", "") if group is None else ("group", "group by it with by= (--by {}), or ")
    found = None if sample.count is None or sample.pools is not None else _likely_ids(table, sample.count)
    if sample.pools is not None:
        found = str(sample.pools.name), cells.labels(sample.pools)[0]
    if found and (again := _repeats(found[1], within)).any():
        ids, row = table[found[0]] if sample.pools is None else sample.pools, int(np.argmax(again))
        advice = "Keep one row for each pool. If the rows are a pool's members, leave out size= (--size)."
        if name := _telling_apart(table, found[1], within):
            advice = f"Its rows differ in {name!r}: {flag.format(name)}keep one kind with where= (--where {name}=...)."
        message = (
            f"In {table.title}, {table.row(row)}: {found[0]} {str(ids.iloc[row])!r} comes twice in one {where}, and "
            f"would count as two pools ({again.sum():,} such rows). {advice}"
        )
        if sample.pools is not None:
            raise GtorchError(message)
        warn(message)
    else:
        _of_mixed_targets(table, np.zeros(len(table), np.int64) + within, flag)


def _of_mixed_targets(table: Table, group: Integers, flag: str) -> None:
    for name in hints.named(table, hints.TARGET):
        labels, levels = cells.labels(table[name])
        mixed = len(np.unique((group * len(levels) + labels)[labels >= 0])) > len(np.unique(group[labels >= 0]))
        if mixed and (results.guess(pd.Series(levels)) < 0).all() and table.dtypes[name].kind == "O":
            warn(
                f"One figure covers the tests for several of {name!r}: {listed(levels, 4)}. To part them, "
                f"{flag.format(name)}keep one kind with where= (--where {name}=...)."
            )
