"""The warning for a table of pools that was read as a table of individuals."""

from collections.abc import Sequence

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.checks.sizes import MAX_COLUMNS, SizeCandidate, size_candidates
from gtorch.data.parsing import cells
from gtorch.diagnostics import warn
from gtorch.errors import as_flag
from gtorch.io.table import Table

# With no more rows than this for each id, the ids are those of a table of pools, and a few rows were entered twice.
MAX_ROWS_PER_SINGLE_POOL = 1.25
# A size that is mostly more than this many times a pool's number of rows shows that the rows are not its members.
MIN_SIZE_TO_ROWS = 1.5
# Sizes are looked for in only so many pools and infections, which keeps a large table quick to read.
MAX_POOLS_FOR_SIZES = 10_000
MAX_INFECTIONS_FOR_SIZES = 3
# A column has one value for each pool if more than this share of rows agree with their pool's first.
CONSTANT_SHARE = 0.9


def warn_of_unused_sizes(
    table: Table, pool_codes: Integers, pool_results: Sequence[Floats], pool: str | None = None
) -> None:
    """Warn of a column of pool sizes, in a table whose rows are each taken as one specimen.

    `table` has only the unused columns, and `pool_codes` is `(row,)`. `pool_results` has a `(pool,)` for each
    infection. `pool` names the column of pool ids, if the user gave one.
    """
    n_pools = len(pool_results[0])
    pools = hints.spread_rows(n_pools, MAX_POOLS_FOR_SIZES)
    first_row = np.empty(n_pools, np.int64)
    first_row[pool_codes[::-1]] = np.arange(len(table))[::-1]
    candidates = table
    if len(table) > MAX_ROWS_PER_SINGLE_POOL * n_pools:
        names = _possible_sizes_of_whole_pools(table, pool_codes, first_row)
        if not names:
            return
        candidates = table.with_only(names)
    by_pool = candidates if len(pools) == len(table) else candidates.take(first_row[pools])

    likely: list[SizeCandidate] = []
    for result in pool_results[:MAX_INFECTIONS_FOR_SIZES]:
        likely += [size for size in size_candidates(by_pool, _as_positive(result[pools])) if size.is_likely]
    if not likely:
        return
    name = max(likely, key=lambda size: (size.is_named, size.log_likelihood_ratio)).column
    remedy = f"If a row is a pool, use from_pools with size={name!r} ({as_flag('--size', name)})"
    if pool is not None and n_pools < len(table):
        remedy += f", and leave out pool={pool!r}, since some of its ids are on several rows"
    warn(
        "unused_sizes", f"Each row is being taken as one specimen, but {name!r} looks like a pool's size.", f"{remedy}."
    )


def _as_positive(result: Floats) -> Floats:
    """Return 1, 0 or NaN for each result. A reading is positive if anything was detected."""
    return result if cells.is_binary_or_blank(result).all() else np.where(np.isnan(result), np.nan, np.isfinite(result))


def _possible_sizes_of_whole_pools(table: Table, pool_codes: Integers, first_row: Integers) -> list[str]:
    """Return the columns that have one number for each pool, which does not just count the pool's rows.

    Such a number that is mostly near the count of rows is the size of pools whose members are listed, or most of them.
    """
    rows = hints.spread_rows(len(table), MAX_POOLS_FOR_SIZES)
    rows_in_pool = np.bincount(pool_codes)[pool_codes[rows]]
    whole_number_columns = [name for name, dtype in table.dtypes.items() if dtype.kind in "iu"][:MAX_COLUMNS]
    names = []
    for name in dict.fromkeys([*hints.named(table, hints.SIZE), *whole_number_columns]):
        values = cells.as_numbers(table[name].iloc[rows])[0]
        first_values = cells.as_numbers(table[name].iloc[first_row[pool_codes[rows]]])[0]
        is_constant = (values == first_values).mean() > CONSTANT_SHARE
        if is_constant and (values > MIN_SIZE_TO_ROWS * rows_in_pool).mean() > 0.5:
            names.append(name)
    return names
