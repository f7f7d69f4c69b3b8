"""Counts of positive pools, recovered from the percentages that a table shows in their place."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.parsing import cells
from gtorch.diagnostics import collect_diagnostics, warn
from gtorch.errors import GtorchError, as_flag
from gtorch.io.table import Table

PERCENTAGE = re.compile(r"(?P<before>%)? ?(?P<number>(?:\d+[.,]?\d*|[.,]\d+)(?:[eE]-?\d+)?) ?(?P<after>[%％])?")
PERCENT_NAME = re.compile(r"(?i)%|per ?cent|pct")
# In percentage points. It allows for a 32-bit float, and is far less than one pool in ten thousand.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class _Counts:
    """By row: the nearest count, whether it rounds to the figure shown, and whether another count does too."""

    nearest: Floats
    fits: Flags
    is_ambiguous: Flags


def positives_from_percentages(table: Table, column: Hashable, n_pools: Floats) -> Floats:
    """Return each row's number of positive pools: the whole number whose share of `n_pools` rounds to its cell."""
    n_positive = np.full(len(table), np.nan)
    has_pools = n_pools > 0  # a percentage of none may be anything, such as #DIV/0!
    table = table.take(has_pools)
    n_pools = n_pools[has_pools]
    values, decimals, has_sign = _read_cells(table, column)
    counts = _counts(values, decimals, n_pools)
    is_bare = ~has_sign & (values > 0)
    if is_bare.any() and values[is_bare].max() <= 1:
        scaled = _counts(np.where(is_bare, 100 * values, values), np.where(is_bare, decimals - 2, decimals), n_pools)
        counts = _choose_scale(table, column, is_bare, as_percentages=counts, as_proportions=scaled)

    if not counts.fits.all():
        row = int(np.argmin(counts.fits))
        raise table.error(
            row,
            column,
            f"no whole number of positives among {n_pools[row]:,.0f} gives {str(table[column].iloc[row])!r} "
            f"({(~counts.fits).sum():,} such in all). The nearest is {counts.nearest[row]:,.0f}, which is "
            f"{100 * counts.nearest[row] / n_pools[row]:.4g}%. It must be the percentage of the pools that were "
            "positive, not an estimate of the prevalence.",
        )
    if counts.is_ambiguous.any():
        warn(
            "rounded_percentages",
            f"Column {table.name(column)!r} has too few digits to settle the number of positives in "
            f"{counts.is_ambiguous.sum():,} of the rows (first in {table.row(int(np.argmax(counts.is_ambiguous)))}). "
            "The nearest whole number was taken.",
        )
    n_positive[has_pools] = counts.nearest
    return n_positive


def _read_cells(table: Table, column: Hashable) -> tuple[Floats, Floats, Flags]:
    """Return each row's number, the decimal places that it was rounded to, and whether it has a per cent sign."""
    codes, texts = cells.distinct(cells.column_of(table, column))
    values = np.full(len(texts), np.nan)
    decimals = np.zeros(len(texts))
    has_sign = np.zeros(len(texts), bool)
    for code, text in texts.dropna().items():
        parts = PERCENTAGE.fullmatch(text)
        if parts:
            number = parts["number"].replace(",", ".")
            values[code] = float(number)
            digits = np.format_float_positional(values[code]) if "e" in number.lower() else number
            decimals[code] = len(digits.partition(".")[2])
            has_sign[code] = bool(parts["before"] or parts["after"])
        if not values[code] <= 100:
            raise table.error(int(np.argmax(codes == code)), column, f"{text!r} is not a percentage from 0 to 100.")

    # A number has lost its trailing zeros. Among 24.8 and 18.5, 20 was 20.0; among 5.3 and 18, it may be just 20.
    has_decimals = decimals > 0
    largest_with_decimals = values[has_decimals].max(initial=0)
    was_padded = ~has_decimals & (has_decimals.any() & ((values < 10) | (largest_with_decimals >= 10)))
    decimals[was_padded & ~has_sign] = 1
    if pd.Series(values[~has_sign]).max() <= 1:
        decimals[~has_sign] = np.maximum(decimals[~has_sign], min(2, decimals[~has_sign].max()))
    return values[codes], decimals[codes], has_sign[codes]


def _counts(percentages: Floats, decimals: Floats, n_pools: Floats) -> _Counts:
    """Return the counts that some percentages stand for. A blank fits, and stays blank."""
    nearest = np.round(percentages * n_pools / 100)
    margin = 0.5 * 10.0 ** -np.maximum(decimals, 0) + TOLERANCE
    error = np.abs(100 * nearest / n_pools - percentages)
    next_error = 100 / n_pools - error
    return _Counts(nearest, fits=~(error > margin), is_ambiguous=(next_error < margin) & (percentages % 100 > 0))


def _choose_scale(
    table: Table, column: Hashable, is_bare: Flags, *, as_percentages: _Counts, as_proportions: _Counts
) -> _Counts:
    """Settle whether numbers up to 1 are percentages, or proportions as a spreadsheet's percent cells are."""
    if as_percentages.fits.all() and as_proportions.fits.all():
        row = int(np.argmax(is_bare))
        raise table.error(
            row,
            column,
            f"{table[column].iloc[row]} may be a percentage ({as_percentages.nearest[row]:,.0f} positive) or a "
            f"proportion ({as_proportions.nearest[row]:,.0f} positive), and no other row settles it. Write the cells "
            "as percentages with a % sign, or give the counts with positives= (--positives).",
        )
    if as_percentages.fits[is_bare].mean() <= 0.5:
        return as_proportions
    if as_percentages.fits.all():
        warn(
            "small_percentages",
            f"No number in column {table.name(column)!r} is above 1. They were read as percentages, since as "
            f"proportions they give no whole number of positives in {table.row(int(np.argmin(as_proportions.fits)))}.",
            "To make that certain, write them with a % sign.",
        )
    return as_percentages


def advice_for_percentages(table: Table, column: Hashable, n_pools: Floats) -> str:
    """Return what to do if a column that was named as counts can be read as percentages, and else nothing."""
    try:
        with collect_diagnostics():
            positives_from_percentages(table, column, n_pools)
    except GtorchError:
        if not PERCENT_NAME.search(f"{table.name(column)} {table[column].iloc[0]}"):
            return ""
    name = table.name(column)
    return (
        f"If {name!r} holds percentages, give percent_positive={name!r} ({as_flag('--percent-positive', name)}) "
        "in place of positives= (--positives)."
    )
