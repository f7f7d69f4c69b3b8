"""Tables in which a row stands for several pools: how many, and how many or what percentage were positive."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.cli.guessing.interpretation import Guess, Interpretation
from gtorch.data.checks import hints
from gtorch.data.parsing import cells
from gtorch.errors import listed
from gtorch.io.table import Table

POSITIVES_NAME = r".*((?<!ex)pos(?!ition)|infected|detect).*"
POOLS_NAME = rf"{hints.POOLS}|.*pools.*"
TOTAL_NAME = r".*total.*"
PERCENT_NAME = r".*(%|percent|pct|rate|prevalence).*"
CALENDAR_NAME = r".*(year|week|month)|wk|yr|day"
YEARS = (1950, 2100)
# A column of at least this many consecutive numbers is a week or a row's number. Fewer may be so by chance.
MIN_CONSECUTIVE = 6
# Each further interpretation is one more command to read. The question names every column.
MAX_OFFERED = 4
MAX_PERCENT_DECIMALS = 6


def count_columns(table: Table) -> dict[str, Floats]:
    """Return the columns of whole numbers that may be counts, from the smallest on average to the largest."""
    columns = {}
    for name in table.dtypes:
        values = hints.whole_numbers(table, name) if table.dtypes[name].kind != "M" else None
        if values is None or hints.is_named(name, CALENDAR_NAME):
            continue
        numbers = values[~np.isnan(values)]
        is_serial = len(numbers) >= MIN_CONSECUTIVE and (np.diff(np.sort(numbers)) == 1).all()
        is_year = YEARS[0] <= numbers.min() and numbers.max() <= YEARS[1]
        if not is_serial and not is_year:
            columns[name] = values
    return dict(sorted(columns.items(), key=lambda column: np.nanmean(column[1])))


def as_counts(table: Table, *, named_only: bool) -> Guess | None:
    """Return the ways to read counts of pools and of positives. With `named_only`, the names must say so too."""
    counts = count_columns(table)
    named_positives = [name for name in counts if hints.is_named(name, POSITIVES_NAME) and not _is_percent(name)]
    if not named_positives and not named_only:
        percentages = _as_percentages(table, counts)
        if percentages:
            return percentages
    smallest = [name for name in counts if np.nanmax(counts[name]) > 1][:1]
    all_positives = named_positives or ([] if named_only else smallest)

    interpretations = []
    are_counts_named = len(named_positives) == 1
    is_size_named = True
    for positives in all_positives:
        others = {name: values for name, values in counts.items() if name not in all_positives}
        large_enough = [name for name, values in others.items() if not (values < counts[positives]).any()]
        named_pools = [name for name in large_enough if hints.is_named(name, POOLS_NAME)]
        named_pools = [name for name in named_pools if np.nanmax(counts[name]) > 1]
        are_counts_named &= len(named_pools) == 1
        for pools in named_pools or ([] if named_only else large_enough):
            assumption = f"{positives!r} counts the positives among {pools!r}"
            counted = Interpretation({"pools": pools, "positives": positives}, assumption)
            sizes = _sizes(others, pools)
            is_size_named &= sizes.is_certain
            interpretations += [counted.joined(size) for size in sizes.interpretations]
    if not interpretations:
        return None
    questions = [] if are_counts_named else [f"Which of {listed(counts)} count the pools, and which the positives?"]
    if not is_size_named:
        questions.append(_ask_for_size(interpretations[0].options["pools"]))
    return Guess(interpretations[:MAX_OFFERED], questions)


def _ask_for_size(pools: str) -> str:
    return f"How many specimens are in each of {pools!r}? If no column says, give that number, as in --size 10."


def _sizes(counts: dict[str, Floats], pools: str) -> Guess:
    """Return the ways to get the pools' sizes: a column of sizes, one of specimens in all, or single specimens."""
    named = []
    unnamed = []
    for name, values in counts.items():
        if name == pools or ((values == 0) & (counts[pools] > 0)).any():
            continue
        size = Interpretation({"size": name}, f"each pool holds {name!r}")
        total = Interpretation({"total": name}, f"a row's pools hold {name!r} in all")
        may_be_total = not (values < counts[pools]).any()
        if may_be_total and hints.is_named(name, TOTAL_NAME):
            named.append(total)
        elif hints.is_named(name, ".*size|.*perpool"):
            named.append(size)
        else:
            unnamed += [total, size] if may_be_total else [size]
    if named:
        return Guess(named)
    singly = Interpretation({"size": "1"}, "specimens were tested singly")
    return Guess([*unnamed, singly], ["How many specimens does a pool hold?"])


def _is_percent(name: str) -> bool:
    return "%" in name or hints.is_named(name, PERCENT_NAME)


def _as_percentages(table: Table, counts: dict[str, Floats]) -> Guess | None:
    """Return the ways to read a column whose every value is, as rounded, a whole count's percentage of another."""
    interpretations = []
    for name in table.dtypes:
        percent, is_word = cells.as_numbers(table[name].astype("str").str.rstrip("% "))
        is_in_range = np.isfinite(percent).any() and not ((percent < 0) | (percent > 100)).any()
        if is_word.any() or not is_in_range or (name in counts and not _is_percent(name)):
            continue
        if np.nanmax(percent) <= 1 or (hints.whole_numbers(table, name) is not None and not _is_percent(name)):
            continue
        others = {other: values for other, values in counts.items() if other != name}
        for pools, n_pools in others.items():
            if _are_percentages_of(percent, n_pools):
                assumption = f"{name!r} is the percentage of {pools!r} that were positive"
                counted = Interpretation({"pools": pools, "percent_positive": name}, assumption)
                interpretations += [counted.joined(size) for size in _sizes(others, pools).interpretations]
    if not interpretations:
        return None
    options = interpretations[0].options
    questions = [f"Does {options['percent_positive']!r} hold percentages?", _ask_for_size(options["pools"])]
    return Guess(interpretations[:MAX_OFFERED], questions)


def _are_percentages_of(percent: Floats, n_pools: Floats) -> bool:
    is_known = np.isfinite(percent) & (n_pools > 0)
    percent = percent[is_known]
    n_pools = n_pools[is_known]
    n_decimals = 0
    while n_decimals < MAX_PERCENT_DECIMALS and not np.allclose(percent, percent.round(n_decimals), rtol=0):
        n_decimals += 1
    nearest_possible = 100 * np.round(percent * n_pools / 100) / n_pools
    rounding_error = 0.5 * 10.0**-n_decimals
    return bool(is_known.any()) and np.allclose(percent, nearest_possible, atol=rounding_error)
