"""Recognising, beside a column of readings, the laboratory's own calls, whatever their heading or language."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.checks.agreement import Agreement
from gtorch.data.parsing import cells, words
from gtorch.diagnostics import warn
from gtorch.errors import as_flag
from gtorch.io.table import Table

# Only so many rows are looked at, which keeps a long table quick to read. The first few settle most columns.
MAX_ROWS = 20_000
N_PROBES = 40
MAX_SPELLINGS = 8

# What it takes for a column to count as the calls. Looser limits would suggest unrelated columns.
MIN_CALLED_POSITIVE = 3
MIN_SHARE_OF_DETECTED = 0.25  # that are called positive
MAX_SHARE_WITHOUT_READING = 0.15  # of the positive calls
MAX_SHARE_OF_UNDETECTED = 0.05  # that are called positive
MIN_DEVIANCE = 15  # p is about 0.0001
MIN_SHARE_OF_PLAIN_WORDS = 0.8  # the rest may be "equivocal" and the like
# Unknown words must also follow the readings: so many pairs of a rejected and an accepted reading are in one order.
MIN_SHARE_IN_ORDER = 0.75


@dataclass(frozen=True)
class Calls:
    """A column of calls. `positive` is its word for a positive, if that is none that gtorch knows."""

    column: str
    positive: str | None = None

    @property
    def options(self) -> str:
        """The arguments, and the flags, that make these the results."""
        arguments = f"result={self.column!r}"
        flags = as_flag("--result", self.column)
        if self.positive is not None:
            arguments += f", positive={self.positive!r}"
            flags += f" {as_flag('--positive', self.positive)}"
        return f"{arguments} ({flags})"

    def is_positive(self, table: Table) -> Flags:
        """Flag the rows that are called positive."""
        if self.positive is None:
            return words.guess(table[self.column]) == 1
        codes, levels = cells.labels(table[self.column])
        return np.array([level.casefold() == self.positive.casefold() for level in levels] + [False])[codes]


def column_of_calls(table: Table, readings_column: Hashable) -> str | None:
    """Return the column that holds the calls made from some readings, whether or not the two ever differ."""
    calls = calls_beside(table, readings_column)
    return calls.column if calls else None


def calls_beside(table: Table, readings_column: Hashable) -> Calls | None:
    """Return the calls made from some readings. A blank, a word or a heaped value is taken as "not detected"."""
    subset = table.take(_spread_rows(table))
    readings, _ = cells.as_numbers(subset[readings_column])
    is_detected = np.isfinite(readings)
    heap = hints.heaped_value(readings[is_detected])
    if heap is not None:
        is_detected &= readings != heap
    are_counts = (readings[is_detected] % 1 == 0).all() and (readings[is_detected] < hints.LOWEST_USUAL_CT).any()
    if are_counts and heap is None:
        return None
    return _best_calls(subset, readings_column, is_detected)


def warn_of_differences(table: Table, readings_column: Hashable, result: Floats) -> None:
    """Warn if the laboratory's calls differ from `result`: 1, 0 or NaN for each row, as taken from the readings."""
    rows = _spread_rows(table)
    rows = rows[~np.isnan(result[rows])]
    calls = _best_calls(table.take(rows), readings_column, result[rows] == 1)
    if calls is None:
        return
    n_different = ((calls.is_positive(table) != (result == 1)) & ~np.isnan(result)).sum()
    if n_different:
        warn(
            "calls_differ_from_readings",
            f"{calls.column!r} looks like the laboratory's own calls, and differs from "
            f"{table.name(readings_column)!r} on {n_different:,} rows. It may have a cut-off.",
            f"To use its calls, give {calls.options}, without the readings' not_detected= (--not-detected).",
        )


def _spread_rows(table: Table) -> Integers:
    return np.linspace(0, len(table) - 1, min(len(table), MAX_ROWS)).round().astype(np.int64)


def _best_calls(table: Table, readings_column: Hashable, is_detected: Flags) -> Calls | None:
    """Of the columns whose positives are nearly all among the detections, return the one that differs least."""
    if is_detected.sum() < MIN_CALLED_POSITIVE or is_detected.all():
        return None
    n_different = {}
    for name, column in table.without(readings_column).frame.items():
        if column.iloc[:N_PROBES].nunique() > MAX_SPELLINGS:
            continue
        calls = _as_calls(str(name), column, is_detected)
        if calls is None:
            continue
        is_called = calls.is_positive(table)
        agreement = Agreement.of(is_called, is_detected)
        if not _agrees_as_calls(agreement):
            continue
        if calls.positive is not None and agreement.only_second:
            readings, _ = cells.as_numbers(table[readings_column])
            if not _are_apart(readings[is_detected & is_called], readings[is_detected & ~is_called]):
                continue
        n_different[calls] = agreement.n_different
    return min(n_different, key=lambda calls: n_different[calls], default=None)


def _as_calls(name: str, column: pd.Series, is_detected: Flags) -> Calls | None:
    """Return how a column would be read as calls: it has plain results, or two values of which one means negative."""
    if column.nunique() > MAX_SPELLINGS:
        return None
    meaning = words.guess(column)
    is_plain = (meaning == 1).any() and (meaning != words.NOT_A_RESULT).mean() >= MIN_SHARE_OF_PLAIN_WORDS
    if is_plain and (meaning[~is_detected] == 1).mean() <= MAX_SHARE_OF_UNDETECTED:
        return Calls(name)
    codes, levels = cells.labels(column)
    undetected_codes = codes[~is_detected & (codes >= 0)]
    if len(levels) != 2 or not len(undetected_codes):
        return None
    positive = levels[np.bincount(undetected_codes, minlength=2).argmin()]
    return None if words.plain_meaning(words.word_of(positive)) == 0 else Calls(name, positive)


def _agrees_as_calls(agreement: Agreement) -> bool:
    """`agreement` is of the calls, first, with the detections."""
    n_called = agreement.both + agreement.only_first
    n_detected = agreement.both + agreement.only_second
    n_undetected = agreement.only_first + agreement.neither
    return (
        agreement.both >= max(MIN_CALLED_POSITIVE, MIN_SHARE_OF_DETECTED * n_detected)
        and agreement.only_first <= min(MAX_SHARE_WITHOUT_READING * n_called, MAX_SHARE_OF_UNDETECTED * n_undetected)
        and agreement.deviance >= MIN_DEVIANCE
    )


def _are_apart(accepted: Floats, rejected: Floats) -> bool:
    """Return whether the rejected readings lie mostly to one side of the accepted ones, as beyond a cut-off."""
    share_above = np.searchsorted(np.sort(accepted), rejected).mean() / len(accepted)
    return bool(max(share_above, 1 - share_above) >= MIN_SHARE_IN_ORDER)
