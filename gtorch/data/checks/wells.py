"""Recognising controls and standards. They are tests of nobody, and those that amplify would raise the prevalence.

A label such as "NTC" is enough. Otherwise the wells of a rare label must nearly all be positive, and show something
that a site with much infection would not: the even steps of a dilution series, known quantities, nearly equal
readings, as many blanks, or fixed positions.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.parsing import cells, words
from gtorch.diagnostics import warn
from gtorch.errors import as_flag, listed
from gtorch.io.table import Table

CONTROL = r"(?i)\s*(?:(?:pos|neg|extraction|ext|no template)\w*\W*)?(?:control|ctrl)s?\W*\d*\s*|\s*(?:ntc|ptc)\W*\d*\s*"
# These are only hints, and are searched for in a label's stem: the label in lower case, without its numbers.
POSITIVE_HINT = re.compile(r"[ck]ontr[oô]l|ctrl|st[aá]ndar|[ck]alib|[eé]talon|t[eé]moin|\b(std|pc|ptc)\b")
NEGATIVE_HINT = re.compile(r"[ck]ontr[oô]l|ctrl|t[eé]moin|\b(ntc|nc|nec|blan[ck]o?|water|h o)\b")
NUMBERING = r"\d+e[+-]?\d+|[\d\s_.,:^#/-]+"

# Only so much is looked at, which keeps a long table quick to read. Runs of rows keep a plate's standards together.
MAX_ROWS_FOR_LABELS = 20_000
N_RUNS = 4
ROWS_PER_RUN = 1000
MAX_COLUMNS = 20

# A label "control" that is commoner than this may as well be an arm of a trial.
MAX_CONTROL_SHARE = 0.15
# Standards in triplicate take more of a plate than that.
MAX_STANDARD_SHARE = 0.35
MIN_SHARE_AMPLIFIED = 0.75  # the weakest standards may fail
# A column gives the wells' roles if one label has this share of the rows, and each other is all positive or negative.
MIN_SHARE_OF_SPECIMENS = 0.6
# The chance that a label's wells would be positive at the rate of the rest. These trade misses against false alarms.
MAX_CHANCE_WITH_HINT = 0.01
MAX_CHANCE_OF_SERIES = 0.02
MAX_CHANCE_OF_POSITIONS = 1e-4

# A step of a dilution series adds about 1 cycle if it is twofold, and 6.6 if it is a hundredfold.
MIN_STEP = 0.8
MAX_STEP = 7.5
STEP_TOLERANCE = 0.2  # relative to the mean step
REPLICATE_GAP = 0.35  # readings closer than this share of the widest gap are replicates
MIN_DILUTIONS = 5  # one fewer will do with replicates, or in a column of roles
MAX_REPLICATE_SPREAD = 0.7  # the standard deviation of one control's Ct values; specimens' vary far more
MIN_QUANTITIES = 3
MIN_QUANTITY_RATIO = 4  # pool sizes may well double
MAX_CT = 50


@dataclass(frozen=True)
class ControlWells:
    """The `labels` that mark controls or standards in a `column`, and the `condition` that leaves them out."""

    column: str
    labels: tuple[str, ...]
    condition: str

    @classmethod
    def of(cls, column: str, labels: list[str]) -> "ControlWells":
        subject = f"`{column}`" if re.search("[=<>!]", column) else column
        values = ['"' + label.replace('"', '""') + '"' if re.search('[,"]', label) else label for label in labels]
        return cls(column, tuple(labels), f"{subject}!={','.join(values)}")

    @property
    def advice(self) -> str:
        return f"leave them out with where={self.condition!r} ({as_flag('--where', self.condition)})."


def control_wells(table: Table, result: Hashable | None = None) -> ControlWells | None:
    """Return a table's controls and standards. With no `result`, each column that could hold results is tried."""
    subset = table.take(_runs_of_rows(len(table)))
    for name in list(table.dtypes)[:MAX_COLUMNS] if result is None else [result]:
        is_positive = _guess_positives(subset[name], is_result=result is not None)
        standards = None if is_positive is None else _standards(table, name, is_positive)
        if standards:
            return standards
    return _labelled_controls(table)


def warn_of_controls(table: Table) -> None:
    """Warn of wells that are labelled as controls. Standards are left to `warn_of_standards`, which has the results."""
    controls = _labelled_controls(table)
    if controls:
        warn(
            "control_wells",
            f"Column {controls.column!r} has {listed(controls.labels, 3)}.",
            f"If those rows are control wells, {controls.advice}",
        )


def warn_of_standards(table: Table, result: Hashable, is_positive: Flags) -> None:
    """Warn of wells that behave as standards or positive controls do. `is_positive` is by row."""
    if not cells.text_columns(table):
        return
    standards = _standards(table, result, is_positive[_runs_of_rows(len(table))])
    if standards is None:
        return
    labelled = _labelled_controls(table)
    if labelled is None or not set(standards.labels) <= set(labelled.labels):
        warn(
            "control_wells",
            f"The rows with {listed(standards.labels, 3)} in column {standards.column!r} look like standards or "
            "controls, and are being counted as specimens.",
            f"If they are no specimens, {standards.advice}",
        )


def _labelled_controls(table: Table) -> ControlWells | None:
    """Return the rare labels that say "control" outright."""
    for name in cells.text_columns(table):
        column = table.frame[name]
        labels = pd.Series(column.iloc[:MAX_ROWS_FOR_LABELS].unique()).dropna().astype("str")
        controls = labels[labels.str.fullmatch(CONTROL)]
        if len(controls) and column.isin(controls).mean() < MAX_CONTROL_SHARE:
            return ControlWells.of(name, controls.str.strip().unique().tolist())
    return None


def _runs_of_rows(n_rows: int) -> Integers:
    if n_rows <= N_RUNS * ROWS_PER_RUN:
        return np.arange(n_rows)
    starts = np.linspace(0, n_rows - ROWS_PER_RUN, N_RUNS).astype(np.int64)
    return (starts[:, None] + np.arange(ROWS_PER_RUN)).ravel()


def _guess_positives(column: pd.Series, is_result: bool) -> Flags | None:
    """Flag the positive rows of a column of plain results or of Ct values. Return None for any other column."""
    meaning = words.guess(column)
    if (meaning == 1).any() and (meaning == words.NOT_A_RESULT).mean() < MAX_CONTROL_SHARE:
        return meaning == 1
    readings, _ = cells.as_numbers(column)
    is_detected = np.isfinite(readings) & (readings > 0)
    heap = hints.heaped_value(readings[is_detected])
    if heap is not None and heap.is_integer():  # a code such as 40, and not a site's latitude
        is_detected &= readings != heap
    detections = readings[is_detected]
    are_cycles = (detections % 1 > 0).any() and detections.max() <= MAX_CT
    return is_detected if are_cycles or is_result else None


def _stems(labels: pd.Series) -> pd.Series:
    """Return labels in lower case and without their numbers, so that "STD 1" and "Std_2" are of one kind."""
    return labels.astype("str").str.lower().str.replace(NUMBERING, " ", regex=True).str.strip()


@dataclass(frozen=True)
class _Kinds:
    """The kinds of label in a column. `codes` is by row, and the others by kind. The stem of a blank is empty."""

    codes: Integers
    stems: list[str]
    n_wells: Integers
    n_positive: Integers

    @classmethod
    def of(cls, column: pd.Series, is_positive: Flags) -> "_Kinds":
        label_codes, labels = pd.factorize(column, use_na_sentinel=False)
        kind_of_label, stems = pd.factorize(_stems(pd.Series(labels)).fillna(""))
        codes = kind_of_label[label_codes]
        return cls(codes, stems.tolist(), np.bincount(codes), np.bincount(codes[is_positive], minlength=len(stems)))

    @property
    def are_roles(self) -> bool:
        """Whether one kind could be the specimens, of which some are positive, and all the others controls."""
        is_mixed = (self.n_positive > 0) & (self.n_positive < MIN_SHARE_AMPLIFIED * self.n_wells)
        commonest = self.n_wells.argmax()
        has_most_rows = self.n_wells[commonest] >= MIN_SHARE_OF_SPECIMENS * len(self.codes)
        return bool(has_most_rows and is_mixed[commonest] and is_mixed.sum() == 1)


def _standards(table: Table, result: Hashable, is_positive: Flags) -> ControlWells | None:
    """Return the standards or positive controls, with the blanks beside them. `is_positive` is for `_runs_of_rows`."""
    if not 0 < is_positive.mean() < MIN_SHARE_AMPLIFIED:
        return None
    subset = table if len(is_positive) == len(table) else table.take(_runs_of_rows(len(table)))
    for name in [name for name in cells.text_columns(table) if name != table.name(result)][:MAX_COLUMNS]:
        if not _some_label_amplifies(subset.frame[name], is_positive):
            continue
        kinds = _Kinds.of(subset.frame[name], is_positive)
        are_roles = kinds.are_roles and not hints.is_named(name, hints.LABEL)
        is_rare = kinds.n_wells <= MAX_STANDARD_SHARE * len(subset)
        amplifies = is_rare & (kinds.n_positive >= MIN_SHARE_AMPLIFIED * kinds.n_wells)
        stems = [
            kinds.stems[kind]
            for kind in np.flatnonzero(amplifies).tolist()
            if _is_standard(subset, result, kinds, kind, are_roles=are_roles)
        ]
        if not stems:
            continue
        for kind in np.flatnonzero(is_rare & (kinds.n_positive == 0)):
            if NEGATIVE_HINT.search(kinds.stems[kind]):
                stems.append(kinds.stems[kind])
        if are_roles:
            stems = [stem for stem, rare in zip(kinds.stems, is_rare, strict=True) if rare and stem]
        labels = pd.Series(table.frame[name].dropna().unique()).astype("str")
        is_control = _stems(labels).isin(stems) | labels.str.fullmatch(CONTROL)
        return ControlWells.of(name, labels[is_control].str.strip().unique().tolist())
    return None


def _some_label_amplifies(column: pd.Series, is_positive: Flags) -> bool:
    """A quick test: a rare kind of well that is nearly always positive has some label that is both."""
    codes, _ = column.array.factorize(use_na_sentinel=False)
    n_wells = np.bincount(codes)
    is_rare = n_wells <= MAX_STANDARD_SHARE * len(codes)
    return bool((is_rare & (np.bincount(codes, is_positive) >= MIN_SHARE_AMPLIFIED * n_wells)).any())


def _is_standard(table: Table, result: Hashable, kinds: _Kinds, kind: int, *, are_roles: bool) -> bool:
    """Return whether a rare kind of well, which is nearly always positive, is more than a site with much infection."""
    stem = kinds.stems[kind]
    if not stem or words.plain_meaning(words.word_of(stem)) != words.NOT_A_RESULT:
        return False
    n_wells = kinds.n_wells[kind]
    n_positive = kinds.n_positive[kind]
    # The rest's rate has one positive and one negative added, so that it is never 0.
    rate = (kinds.n_positive.sum() - n_positive + 1) / (len(table) - n_wells + 2)
    chance = rate**n_positive
    if POSITIVE_HINT.search(stem) and chance <= MAX_CHANCE_WITH_HINT:
        return True
    if chance > MAX_CHANCE_OF_SERIES or n_positive < MIN_QUANTITIES:
        return False
    is_kind = kinds.codes == kind
    readings, _ = cells.as_numbers(table[result][is_kind])
    n_dilutions = _n_dilutions(readings[(readings > 1) & (readings < MAX_CT)])
    has_support = are_roles or n_positive >= 2 * n_dilutions
    if n_dilutions >= (MIN_DILUTIONS - 1 if has_support else MIN_DILUTIONS):
        return True
    if any(_holds_quantities(table.frame[name], is_kind) for name in list(table.dtypes)[:MAX_COLUMNS]):
        return True
    if not are_roles or n_positive < n_wells or chance > MAX_CHANCE_OF_POSITIONS:
        return False
    are_replicates = (
        (readings >= hints.LOWEST_USUAL_CT).all() and np.ptp(readings) > 0 and readings.std() <= MAX_REPLICATE_SPREAD
    )
    # Among several kinds that are all negative, one may have as many wells by chance.
    has_matching_blanks = kinds.n_wells[kinds.n_positive == 0].tolist() == [n_wells]
    return bool(are_replicates or has_matching_blanks or _recurs(np.flatnonzero(is_kind)))


def _recurs(rows: Integers) -> bool:
    """Return whether rows come at a fixed interval, as a well does on plate after plate, and a site's rows do not."""
    gaps = np.diff(rows)
    intervals = gaps[gaps > 1]
    return len(intervals) > 1 and bool((intervals == intervals[0]).all())


def _n_dilutions(readings: Floats) -> int:
    """Return the number of evenly spaced levels at which Ct values lie, or 0 if they are no such series."""
    if len(readings) < 2:
        return 0
    ordered = np.sort(readings)
    gaps = np.diff(ordered)
    level = np.r_[0, np.cumsum(gaps > REPLICATE_GAP * gaps.max())]
    means = np.bincount(level, ordered) / np.bincount(level)
    steps = np.diff(means)
    if not len(steps) or not MIN_STEP <= steps.mean() <= MAX_STEP:
        return 0
    tolerance = STEP_TOLERANCE * steps.mean()
    is_even = (np.abs(steps - steps.mean()) <= tolerance).all() and (np.abs(ordered - means[level]) <= tolerance).all()
    return len(means) if is_even else 0


def _holds_quantities(column: pd.Series, is_kind: Flags) -> bool:
    """Return whether a column gives some wells, and no others, the amounts of a dilution series: 10, 100, 1000."""
    values, _ = cells.as_numbers(column)
    amounts = np.unique(values[is_kind])
    if len(amounts) < MIN_QUANTITIES or not (np.isfinite(amounts) & (amounts > 0)).all():
        return False
    ratios = amounts[1:] / amounts[:-1]
    is_geometric = ratios[0] >= MIN_QUANTITY_RATIO and np.allclose(ratios, ratios[0], rtol=0.01)
    return bool(is_geometric and not np.isin(values[~is_kind], amounts).any())
