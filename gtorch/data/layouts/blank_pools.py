"""What a blank pool id means: an individual tested alone, or a merged cell, which exports as a value and blanks."""

from collections.abc import Hashable

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.data.descriptions import ById, ByRow, Concatenated, Renumbered
from gtorch.data.layouts.row_groups import RowGroups
from gtorch.data.parsing import cells, results
from gtorch.diagnostics import warn
from gtorch.errors import require_one_of
from gtorch.io.table import Table

# A pool that is one member short is suspicious only if more than this share of the pools have the usual size.
REGULAR_SHARE = 0.9


def with_pools_filled(table: Table, pool: Hashable, result: Hashable, blank_pool: str | None) -> Table:
    """Return the table with each blank pool settled as `blank_pool` says. Without it, a doubtful blank is an error."""
    if blank_pool is not None:
        require_one_of("meaning of a blank pool", blank_pool, ("alone", "above"))
    codes, _ = cells.ids(table, pool, blanks=True)
    is_blank = codes < 0
    if not is_blank.any() or blank_pool == "alone":
        return table
    lacks_result_too = is_blank & np.isnan(results.guess(table[result]))
    if blank_pool == "above":
        # If the results were merged too, a blank pool with a result is an individual who was tested alone.
        joins_above = lacks_result_too if lacks_result_too.any() else is_blank
        return _filled_down(table, pool, joins_above, is_blank)

    is_doubtful = lacks_result_too if lacks_result_too.any() else _seem_to_be_in_pools(codes)
    if is_doubtful.any():
        raise table.error(
            int(np.argmax(is_doubtful)),
            pool,
            "the id is missing. If such rows belong to the pool above them, as merged cells do once exported, give "
            "blank_pool='above' (--blank-pool above). If they are in no pool, give blank_pool='alone'.",
        )
    warn("blank_pools", f"{is_blank.sum():,} people have a blank {table.name(pool)!r}, and count as tested alone.")
    return table


def _filled_down(table: Table, pool: Hashable, joins_above: Flags, is_blank: Flags) -> Table:
    source_row = np.maximum.accumulate(np.where(joins_above, 0, np.arange(len(table))))
    has_no_pool_above = joins_above & is_blank[source_row]
    if has_no_pool_above.any():
        row = int(np.argmax(has_no_pool_above))
        raise table.error(row, pool, "the id is missing, and the row above is in no pool.")
    filled = table[pool].iloc[source_row].array
    return Table(table.frame.assign(**{table.name(pool): filled}), table.title)


def _seem_to_be_in_pools(codes: Integers) -> Flags:
    """Flag the blanks that look like merged cells, or like a member's id that was left out by mistake.

    Merged cells leave each id on one row. In a table sorted by pool, a slip leaves a lone blank inside a pool, or
    beside a pool that lacks just one of the usual number of members.
    """
    is_blank = codes < 0
    pool_codes = codes[~is_blank]
    sizes = np.bincount(pool_codes)
    if sizes.max(initial=0) == 1:
        return is_blank
    if not len(pool_codes) or (np.diff(pool_codes) < 0).any():
        return np.zeros(len(codes), bool)
    usual_size = np.bincount(sizes).argmax()
    sizes_are_regular = np.mean(sizes == usual_size) > REGULAR_SHARE
    is_short = (sizes == usual_size - 1) & sizes_are_regular
    above = np.r_[-1, codes[:-1]]
    below = np.r_[codes[1:], -1]
    is_lone_blank = is_blank & (above >= 0) & (below >= 0)
    return is_lone_blank & ((above == below) | is_short[above] | is_short[below])


def pools_or_alone(table: Table, pool: Hashable) -> RowGroups:
    """Return the pools, and then a group for each individual who is in none."""
    codes, ids = cells.ids(table, pool, blanks=True)
    lone_rows = np.flatnonzero(codes < 0)
    codes[lone_rows] = len(ids) + np.arange(len(lone_rows))
    describe_lone = Renumbered(ByRow("the test", table), lone_rows)
    return RowGroups(codes, Concatenated([ById("pool", ids), describe_lone], starts=np.array([0, len(ids)])))
