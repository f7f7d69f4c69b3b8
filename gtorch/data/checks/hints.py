"""What a column seems to be, from its name and its values. These are guesses, which only ever choose a message."""

import re
from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.parsing import cells
from gtorch.errors import as_flag
from gtorch.io.table import Table

# Patterns for a column's name, once `is_named` has reduced it to lower-case letters.
HOW_MANY = "(n|no|nr|num|number|count|total)(of)?"
POOLS = (
    rf"({HOW_MANY})?(tested)?pools(tested|total|count)?|{HOW_MANY}pool(tested)?|poolcount|({HOW_MANY})?(tested|tests)"
)
POSITIVES = rf".*positives|.*pools|{HOW_MANY}.*pos.*|.*pos.*(count|number)"
SPECIMENS = "(mosquito(e?s)?|ticks?|specimens?|individuals?|females?|flies|animals?|seeds?|nymphs?|inpool|perpool)"
SIZE = (
    "(pool|group|batch)?size|psz|mosquitoe?s|ticks|specimens|numcount|"
    rf"({HOW_MANY})?{SPECIMENS}(inpool|perpool|count)|{HOW_MANY}{SPECIMENS}"
)
POOL_ID = r"id|.*(pool|vial|tube|sample|specimen|accession|barcode|lab)(id|no|nr|num|number|code|name|label)?"
TARGET = r".*(pathogen|target|virus|analyte|infection|disease|organism|agent)(name|acronym|tested|code)?"
READING = r"c[tqp].*|.*(ct|cq)(value)?|.*(cycle|reading|copies|load|density).*"
RETEST = r".*(retest|individual|confirm|repeat|deconvol|followup).*"
TIME = r".*(year|month|week|date|day|season|visit|round|time).*"
AGE = r"age(in)?(years?|yrs?|months?)?"
LABEL = (
    r".*(code|zip|fips)|(.*(site|trap|clinic|village|region|district|county|farm|herd|hospital|school|cent(re|er)"
    r"|station|plot|lab|plate|batch|cluster|zone|species)(id|no|nr|num|number))|site|trap|clinic|village|region"
    r"|district|county|farm|herd|hospital|school|cent(re|er)|station|plot|cluster|zone|species"
)

LAST_WEEK = 53

# What makes the commonest reading a heap. Looser limits would take ties among rounded readings for a code.
HEAP_MIN_COUNT = 5
HEAP_MIN_SHARE = 0.1
HEAP_MIN_RATIO = 4  # to the count of the next commonest
LOWEST_USUAL_CT = 10  # readings from here up look like cycle thresholds

# A column is binary but for typing errors if it has so many numbers, and more than this share of them are 0 or 1.
TYPO_MIN_NUMBERS = 20
TYPO_BINARY_SHARE = 0.95


@lru_cache(maxsize=2**16)
def is_named(name: Hashable, pattern: str) -> bool:
    """Return whether a column's name matches a pattern. Only letters outside brackets count, and # reads as n."""
    without_brackets = re.sub(r"\(.*\)", "", str(name))
    letters = re.sub("[^a-z]", "", without_brackets.lower().replace("#", "n"))
    return bool(re.fullmatch(pattern, letters))


def named(table: Table, pattern: str) -> list[str]:
    """Return the columns whose names match a pattern."""
    return [name for name in table.dtypes if is_named(name, pattern)]


def spread_rows(n_rows: int, limit: int) -> Integers:
    """Return all rows' positions, or about `limit` of them from all over the table, in order.

    Steps of the golden ratio cover the table evenly, and unlike a fixed stride they fall in step with no cycle of rows.
    """
    if n_rows <= limit:
        return np.arange(n_rows)
    golden_ratio = (1 + 5**0.5) / 2
    return np.unique((np.arange(limit) * golden_ratio % 1 * n_rows).astype(np.int64))


def whole_numbers(table: Table, name: Hashable) -> Floats | None:
    """Return the column, if it holds nothing but blanks and whole numbers from 0 up."""
    values, is_word = cells.as_numbers(table[name])
    numbers = values[~np.isnan(values)]
    if is_word.any() or not len(numbers):
        return None
    return values if ((numbers >= 0) & (numbers == np.round(numbers))).all() else None


def pools_column(table: Table, result: Hashable, *others: Hashable | None) -> str | None:
    """Return a column that could hold numbers of pools, of which `result` counts the positive ones."""
    unused = table.without(result, *others)
    candidates = named(unused, POOLS)
    if not candidates and is_named(result, POSITIVES):
        candidates = list(unused.frame.columns)
    n_positive = whole_numbers(table, result) if candidates else None
    if n_positive is None:
        return None
    for name in candidates:
        if is_named(name, f"{SIZE}|{LABEL}|year|week|month|{POOL_ID}"):
            continue
        n_pools = whole_numbers(table, name)
        if n_pools is not None and (n_pools > 1).any() and not (n_pools < n_positive).any():
            return name
    return None


def advice_for_counts(table: Table, result: Hashable, pools: str | None) -> str:
    """Return how to read a table whose `result` counts positive pools. `pools` is None if that column is unknown."""
    positives_flag = as_flag("--positives", table.name(result))
    if pools is None:
        flags = f"{positives_flag}, with --pools for the number tested, and --size or --total"
    else:
        flags = f"{as_flag('--pools', pools)} {positives_flag}, with --size or --total"
    return f"If a row stands for several pools, use from_counts ({flags})."


def heaped_value(readings: Floats) -> float | None:
    """Return a value that far more readings have than chance would give: a code, and no measurement."""
    values, counts = np.unique(readings, return_counts=True)
    if not len(values):
        return None
    commonest = values[counts.argmax()]
    next_count, top_count = np.sort(np.r_[0, counts])[-2:]
    is_heaped = top_count >= max(HEAP_MIN_COUNT, HEAP_MIN_RATIO * next_count, HEAP_MIN_SHARE * len(readings))
    may_be_binary = len(values) <= 2 and commonest in (0, 1)
    if is_heaped and not may_be_binary:
        return float(commonest)
    # No amplification comes at cycle 0, so among Ct values even one 0 is a code.
    if values[0] == 0 and len(values) > 1 and values[1] >= LOWEST_USUAL_CT:
        return 0.0
    return None


def advice_for_odd_results(table: Table, name: Hashable) -> str:
    """Return what to do about results that are not binary. It names only a flag that fits what the column holds."""
    values, is_word = cells.as_numbers(table[name])
    numbers = values[~np.isnan(values)]
    name_the_positive = "Use 0/1, pos/neg, yes/no and the like, or say which value is positive (positive=, --positive)."
    if not len(numbers):
        _, levels = cells.labels(table[name])
        if len(levels) <= 2:
            return name_the_positive
        return "Use 0/1, pos/neg, yes/no and the like, or leave rows out (where=, --where)."
    pools = pools_column(table, name)
    if pools or is_named(name, POSITIVES):
        return advice_for_counts(table, name, pools)
    if set(numbers) in ({1, 2}, {-1, 1}) and not is_word.any():
        return name_the_positive
    is_nearly_binary = len(numbers) >= TYPO_MIN_NUMBERS and np.isin(numbers, (0, 1)).mean() > TYPO_BINARY_SHARE
    if is_nearly_binary and (numbers == 1).any():
        return "Correct it, or leave such rows out (where=, --where)."
    may_be_counts = (numbers == np.round(numbers)).all() and not is_named(name, READING)
    if may_be_counts:
        return f"{advice_for_counts(table, name, None)} {_advice_for_readings(numbers)}"
    return _advice_for_readings(numbers)


def _advice_for_readings(readings: Floats) -> str:
    heap = heaped_value(readings)
    if heap is not None:
        high_ct = 99  # gives a median even where the heap is all that there is
        if np.median(np.append(readings[readings != heap], high_ct)) >= LOWEST_USUAL_CT:
            return (
                f"If these are readings, and {heap:g} stands for 'not detected', give not_detected={heap:g} "
                f"(--not-detected {heap:g}). All others then count as positive, unless you add a cut-off, such as "
                "'>=38'."
            )
    return "For continuous readings use readings=True (--readings), with a protocol for them."
