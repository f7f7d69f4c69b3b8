"""What a row stands for: a member of a pool, a whole pool, or a specimen that was tested alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats, Integers
from gtorch.cli.guessing.counts import count_columns
from gtorch.cli.guessing.interpretation import Guess, Interpretation
from gtorch.cli.guessing.outcomes import Outcome, as_list
from gtorch.data.checks import hints
from gtorch.data.checks.own_results import own_result_column
from gtorch.data.checks.sizes import SizeCandidate, size_candidates
from gtorch.data.parsing import cells
from gtorch.errors import listed
from gtorch.io.table import Table

POOL_NAME = r".*(pool|group|gnum|vial)(id|no|nr|n|num|number|code|name|label)?"
# Rows that share a value are taken for a pool if their results would all agree by chance less often than this.
MAX_CHANCE_OF_AGREEMENT = 1e-3
# Unless its name says otherwise, an id that fewer rows than this share with another was entered twice by mistake.
MIN_SHARE_IN_POOLS = 0.2
# Retests are nearly all in positive pools. A lower limit lets a covariate with many blanks pass for them.
MIN_RETESTS_IN_POSITIVE_POOLS = 0.9
# Each further size is one more command to read. The rest are named in the question.
MAX_SIZES_OFFERED = 2
# A column that fits badly as a size still gets a command if positives rise with it by so many standard errors.
MIN_TREND = 2
# Columns of members' ids have hardly a value twice among them. Fewer cells than this could be so by chance.
MIN_DISTINCT_SHARE_OF_MEMBERS = 0.95
MIN_MEMBER_CELLS = 40

SINGLE_SPECIMENS = Interpretation({}, "each row is one specimen, tested alone")
ASK_FOR_SIZE = "If every pool holds the same number, give that number, as in --size 10."


def pool_column(table: Table, outcome: Outcome) -> str | None:
    """Return the column of pools' ids, if the rows are pools' members: rows that share an id share their result."""
    share_positive = np.nanmean(outcome.calls)
    is_known = ~np.isnan(outcome.calls)
    ranks = {}
    for name in table.without(*outcome.columns).dtypes:
        codes, _ = cells.labels(table[name])
        has_id = codes >= 0
        n_rows = np.bincount(codes[has_id])
        if len(n_rows) <= 2 or n_rows[n_rows > 1].sum() < MIN_SHARE_IN_POOLS * len(table):
            continue
        n_known = np.bincount(codes[has_id], is_known[has_id])
        n_positive = np.bincount(codes[has_id], outcome.calls[has_id] == 1)
        if ((n_positive > 0) & (n_positive < n_known)).any():
            continue
        n_compared = n_known[n_known > 1]
        chance = np.prod(share_positive**n_compared + (1 - share_positive) ** n_compared)
        # Readings and lists of findings also settle the result, but there the negatives all share one value.
        has_several_negative_pools = ((n_positive == 0) & (n_rows > 1)).sum() > 1
        is_named = hints.is_named(name, POOL_NAME)
        if is_named or (chance < MAX_CHANCE_OF_AGREEMENT and has_several_negative_pools):
            ranks[name] = (is_named, len(n_rows))
    return max(ranks, key=ranks.__getitem__, default=None)


def retest_column(table: Table, binary: dict[str, Floats], outcome: Outcome, pool_codes: Integers) -> str | None:
    """Return a binary column that is blank for some members, and filled in for those of the positive pools."""
    is_in_positive_pool = np.isin(pool_codes, pool_codes[outcome.calls == 1])
    for name, calls in binary.items():
        is_filled = ~np.isnan(calls)
        if name in outcome.columns or is_filled.all():
            continue
        if hints.is_named(name, hints.RETEST) or is_in_positive_pool[is_filled].mean() >= MIN_RETESTS_IN_POSITIVE_POOLS:
            return name
    return None


def as_members(table: Table, binary: dict[str, Floats], outcome: Outcome, pool: str, is_regression: bool) -> Guess:
    """Return the ways to read rows that share the pools' ids in the column `pool`."""
    pool_codes, _ = cells.labels(table[pool])
    members = Interpretation({"pool": pool}, f"each row is one member of the pool in {pool!r}")
    interpretations = [members]
    retest = retest_column(table, binary, outcome, pool_codes)
    if retest:
        interpretations = [members.joined(Interpretation({"retest": retest}, f"{retest!r} holds retests"))]
    elif (pool_codes >= 0).all():
        other_columns = table.without(pool, *outcome.columns)
        retest = own_result_column(other_columns, pool_codes, outcome.calls == 1)
        if retest:
            interpretations = [members.joined(way) for way in _with_own_results(other_columns, retest, is_regression)]

    n_rows_in_pool = np.bincount(pool_codes + 1)[pool_codes + 1]
    has_repeated_ids = (n_rows_in_pool[pool_codes >= 0] > 1).mean() >= MIN_SHARE_IN_POOLS
    sizes = []
    for size in _sizes(table, outcome, [pool]):
        values, _ = cells.as_numbers(table[size.column])
        is_one_per_pool = table[size.column].groupby(pool_codes).nunique().max() <= 1
        counts_the_rows = np.mean(values == n_rows_in_pool) > 0.5
        if is_one_per_pool and not counts_the_rows and (size.is_named or size.is_likely or not has_repeated_ids):
            sizes.append(size.column)
    if sizes:
        question = f"Is a row a member of a pool, or a whole pool whose size is in {listed(sizes)}?"
        return Guess([*interpretations, *map(_of_size, sizes[:MAX_SIZES_OFFERED])], [question])
    if not has_repeated_ids:
        return Guess(interpretations, [f"Few rows share a {pool!r}, so is each row a whole pool? {ASK_FOR_SIZE}"])
    if len(interpretations) > 1:
        return Guess(interpretations, [f"{retest!r} looks like each member's own result. Should it be used?"])
    return Guess(interpretations)


def _with_own_results(other_columns: Table, name: str, is_regression: bool) -> list[Interpretation]:
    """Return the ways to use the members' own results, and to do without them. They must not become a covariate."""
    as_retests = Interpretation({"retest": name}, f"{name!r} counts as a retest")
    if not is_regression:
        return [as_retests, Interpretation({}, f"{name!r} is left out")]
    covariates = []
    for covariate, column in other_columns.without(name).frame.items():
        is_id = column.is_unique and column.dtype.kind != "f"
        if not is_id:
            covariates.append(str(covariate))
    if not covariates:
        return [as_retests]
    return [as_retests, Interpretation({"covariates": as_list(covariates)}, f"{name!r} is left out")]


def as_pools(table: Table, outcome: Outcome, exclude: Sequence[str]) -> Guess:
    """Return the ways to read rows that were each tested once. Only a size with a name to match goes unquestioned."""
    sizes = _sizes(table, outcome, exclude)
    names = [size.column for size in sizes]
    named = [size for size in sizes if size.is_named]
    if len(named) == 1 and (named[0].is_likely or not any(size.is_likely for size in sizes)):
        return Guess([_of_size(named[0].column)])
    # Clustering can hide a true size from the test that rules columns out, so the rest are not passed over.
    other_counts = count_columns(table.without(*names, *{*outcome.columns, *exclude}))
    trends = {name: _trend(values, outcome.calls) for name, values in other_counts.items() if np.nanmax(values) > 1}
    others = sorted(trends, key=trends.__getitem__, reverse=True)
    offered = [*names, *(name for name in others if trends[name] > MIN_TREND)][:MAX_SIZES_OFFERED]
    if names or others:
        question = f"How many specimens does a row stand for? Are pools' sizes in {listed([*names, *others])}?"
    else:
        question = "No column holds pools' sizes, so is each row one specimen?"
    return Guess([*map(_of_size, offered), SINGLE_SPECIMENS], [f"{question} {ASK_FOR_SIZE}"])


def _trend(values: Floats, calls: Floats) -> float:
    """Return the z statistic, √n times the rank correlation, for positives being commoner at higher values."""
    is_known = ~np.isnan(values) & ~np.isnan(calls)
    if len(np.unique(values[is_known])) < 2 or len(np.unique(calls[is_known])) < 2:
        return 0.0
    ranks = pd.Series(values[is_known]).rank()
    return float(np.sqrt(is_known.sum()) * np.corrcoef(ranks, calls[is_known])[0, 1])


def _sizes(table: Table, outcome: Outcome, exclude: Sequence[str]) -> list[SizeCandidate]:
    return size_candidates(table, outcome.calls, [*outcome.columns, *exclude])


def _of_size(name: str) -> Interpretation:
    return Interpretation({"size": name}, f"each row is a pool whose size is in {name!r}")


def member_columns(table: Table) -> list[str]:
    """Return the columns that list a pool's members: no id is in two of them, and their ranges overlap."""
    ids = {}
    for name in table.dtypes:
        values = table[name].dropna()
        is_id = values.dtype.kind == "O" or hints.whole_numbers(table, name) is not None
        if is_id and len(values) > 1 and values.is_unique:
            ids[name] = {str(value).removesuffix(".0") for value in values}
    # A column that numbers the tests shares values with all the others.
    names = [name for name in ids if any(_are_interleaved(ids[name], ids[other]) for other in ids if other != name)]
    n_cells = sum(len(ids[name]) for name in names)
    n_distinct = len(set().union(*(ids[name] for name in names)))
    return names if n_cells >= MIN_MEMBER_CELLS and n_distinct >= MIN_DISTINCT_SHARE_OF_MEMBERS * n_cells else []


def _are_interleaved(first: set[str], second: set[str]) -> bool:
    return first.isdisjoint(second) and min(first) < max(second) and min(second) < max(first)
