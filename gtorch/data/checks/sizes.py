"""Recognising a column of pool sizes by what it holds.

A pool of k specimens is positive with probability 1 − q^k, so the complementary log-log of that probability rises
with slope 1 in log k. A risk factor such as age can rise in the same way. So the results are weighed together with
the column's values, its name, and whether the rest of the table describes people.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.data.checks import hints
from gtorch.data.parsing import cells
from gtorch.io.table import Table

# Only so many rows and columns are looked at, which keeps a large table quick to read.
MAX_ROWS = 20_000
MAX_COLUMNS = 40

# The limits on the values of a column that is not named as a size.
MAX_SIZE = 10_000
MAX_DISTINCT_SIZES = 300
MIN_FILLED_SHARE = 0.8
MAX_EMPTY_SHARE_OF_POSITIVES = 0.02  # a pool of no specimens is positive only by a slip
YEARS = (1900, 2100)
MIN_SERIAL_NUMBERS = 8  # so many consecutive numbers, in order or equally common, number something

# Limits on the log likelihood ratio. An irrelevant column exceeds c with a probability of at most about Φ(−√(2c)).
RULED_OUT_BELOW = -3.0
LIKELY_ABOVE = 2.0  # plus the log of the number of whole-number columns, since any of them might pass by chance
LIKELY_ABOVE_WITH_SIGN = 1.5  # the name is a bare "n" or "number", or the values are heaped at their limit
LIKELY_ABOVE_WITH_DOUBT = 8.0  # the column has zeros, or the table gives each row's sex
# For values that are plainly sizes. If the small pools are of a species with more infection, the results go against it.
PLAIN_SIZE_RULED_OUT_BELOW = -10.0

SLOPES = np.arange(-4, 17) / 4  # those at which the likelihood is profiled; they include 0 and 1
# Real pools differ in more than size, and assays dilute, so a large table rejects a slope of exactly 1.
SIZE_SLOPES = (0.5, 1.5)
MAX_SLOPE_SHORTFALL = 2.0  # in log likelihood, of the best of those slopes from the best of all
N_BISECTIONS = 24

# Pools are filled up to a limit, so the commonest size is often the largest, or nearly so.
FULL_POOL_MIN_SIZE = 5
FULL_POOL_MIN_SHARE = 0.3
FULL_POOL_MIN_RATIO = 2  # to the count of the next commonest size
FULL_POOL_MAX_EXCESS = 1.2  # of the largest size over the commonest
ROUND_SIZE_STEP = 5
USUAL_POOL_LIMITS = (25, 30, 40, 50, 100)

ADULT_AGES = (12, 110)
MIN_DISTINCT_AGES = 12
SEXES = ({"f", "m"}, {"female", "male"})
OTHER_NUMBERS = f"{hints.AGE}|{hints.TIME}|{hints.LABEL}|{hints.POOL_ID}"


@dataclass(frozen=True)
class SizeCandidate:
    """A column that could hold each row's pool size.

    Attributes
    ----------
    is_named
        Whether its name says so.
    log_likelihood_ratio
        Of "a row is positive with probability 1 − q^size" against one common probability. Each has one parameter.
    is_likely
        Whether there is enough reason to tell a user who has not named it.
    """

    column: str
    is_named: bool
    log_likelihood_ratio: float
    is_likely: bool


def size_candidates(table: Table, is_positive: Floats, exclude: Iterable[Hashable | None] = ()) -> list[SizeCandidate]:
    """Return the whole-number columns that could be pool sizes, and that the results do not rule out, best first.

    `is_positive` is `(row,)`: 1, 0, or NaN where there is no result. A column named as a size is never ruled out.
    """
    excluded = {table.find(name) for name in exclude if name is not None}
    names = [name for name in table.dtypes if name not in excluded]
    looked_at = [*names[:MAX_COLUMNS], *(name for name in names[MAX_COLUMNS:] if hints.is_named(name, hints.SIZE))]
    rows = hints.spread_rows(len(table), MAX_ROWS)
    subset = table if len(rows) == len(table) else Table(table.frame[looked_at].iloc[rows], table.title)
    counts_by_name = {name: _counts_in(subset, name) for name in looked_at}
    columns = {name: values for name, values in counts_by_name.items() if values is not None}

    candidates = []
    for name in columns:
        candidate = _weigh(name, columns, is_positive[rows], subset)
        if candidate is not None:
            candidates.append(candidate)
    return sorted(candidates, key=lambda size: (size.is_likely, size.is_named, size.log_likelihood_ratio), reverse=True)


def _counts_in(table: Table, name: str) -> Floats | None:
    """Return a column of whole numbers, of which some exceed 1."""
    kind = table.dtypes[name].kind
    if kind not in "iufO":
        return None
    if kind == "O" and not hints.is_named(name, hints.SIZE):
        first_cells = table[name].iloc[:5].tolist()
        if not any(str(cell).strip().isdigit() for cell in first_cells):
            return None
    values = hints.whole_numbers(table, name)
    return values if values is not None and (values > 1).any() and not np.isinf(values).any() else None


def _weigh(name: str, columns: dict[str, Floats], is_positive: Floats, table: Table) -> SizeCandidate | None:
    """Return one of the whole-number `columns` as a candidate, or None if it is ruled out."""
    is_named = hints.is_named(name, hints.SIZE)
    has_result = ~np.isnan(is_positive)
    values = columns[name][has_result]
    outcomes = is_positive[has_result]
    if not is_named and not _could_be_sizes(values, outcomes):
        return None
    sizes = values[values > 0]
    profile = _profile_log_likelihood(sizes, outcomes[values > 0])
    ratio = float(profile[SLOPES == 1][0] - profile[SLOPES == 0][0])
    if is_named or (ratio > PLAIN_SIZE_RULED_OUT_BELOW and _are_plainly_sizes(name, columns, table)):
        return SizeCandidate(name, is_named=is_named, log_likelihood_ratio=ratio, is_likely=True)

    is_size_slope = (SIZE_SLOPES[0] <= SLOPES) & (SIZE_SLOPES[1] >= SLOPES)
    has_size_shape = profile.max() - profile[is_size_slope].max() <= MAX_SLOPE_SHORTFALL
    if ratio < RULED_OUT_BELOW and not has_size_shape:
        return None
    is_likely = has_size_shape and ratio > LIKELY_ABOVE_WITH_SIGN and ratio > _ratio_needed(name, columns, table)
    return SizeCandidate(name, is_named=False, log_likelihood_ratio=ratio, is_likely=bool(is_likely))


def _could_be_sizes(values: Floats, outcomes: Floats) -> bool:
    """Return whether whole numbers are not plainly something else: years, ids, or a restatement of the results."""
    sizes = values[values > 0]
    if not len(sizes) or (~np.isnan(values)).mean() < MIN_FILLED_SHARE:
        return False
    if outcomes[values == 0].sum() > MAX_EMPTY_SHARE_OF_POSITIVES * outcomes.sum():
        return False
    if (values == 0).any() and outcomes[values > 0].all():
        return False
    n_distinct = len(np.unique(sizes))
    are_years = YEARS[0] <= sizes.min() and sizes.max() <= YEARS[1] and sizes.max() % 500 != 0
    are_row_numbers = MIN_SERIAL_NUMBERS <= n_distinct == len(sizes) and np.ptp(sizes) < 2 * n_distinct
    return sizes.max() <= MAX_SIZE and n_distinct <= MAX_DISTINCT_SIZES and not are_years and not are_row_numbers


def _profile_log_likelihood(sizes: Floats, outcomes: Floats) -> Floats:
    """Return `(slope,)`: the greatest log likelihood of P(positive) = 1 − exp(−rate · size^slope) over the rate."""
    distinct_sizes, size_code = np.unique(sizes, return_inverse=True)
    if len(distinct_sizes) < 2 or outcomes.all() or not outcomes.any():
        return np.zeros(len(SLOPES))
    n_positive = np.bincount(size_code, outcomes)
    n_negative = np.bincount(size_code, 1 - outcomes)
    exposure = (distinct_sizes / np.median(sizes)) ** SLOPES[:, None]  # (slope, size)

    # The score falls as the rate rises, so its root is found by bisection in the log of the rate.
    log_rate = np.zeros((len(SLOPES), 1))
    step = 20.0
    for _ in range(N_BISECTIONS):
        hazard = np.exp(log_rate) * exposure
        chance = -np.expm1(-hazard)
        score = (hazard * (1 - chance) / chance) @ n_positive - hazard @ n_negative
        log_rate += step * np.sign(score)[:, None]
        step /= 2
    return np.log(chance) @ n_positive - hazard @ n_negative


def _are_plainly_sizes(name: str, columns: dict[str, Floats], table: Table) -> bool:
    """Return whether a column is a size on two signs, without the support of the results."""
    sizes = columns[name][columns[name] > 0]
    if hints.is_named(name, hints.HOW_MANY):
        return bool(np.ptp(sizes) == 0) or _has_full_pools(sizes)
    if hints.is_named(name, OTHER_NUMBERS) or not _has_full_pools(sizes):
        return False
    has_round_limit = np.median(sizes) % ROUND_SIZE_STEP == 0 and sizes.min() <= np.median(sizes) / 2
    return bool(has_round_limit) and not _gives_ages(table, columns, name) and not _gives_sex(table)


def _ratio_needed(name: str, columns: dict[str, Floats], table: Table) -> float:
    """Return the log likelihood ratio above which a column is likely to be a size, from all but the results."""
    values = columns[name]
    sizes = values[values > 0]
    if hints.is_named(name, OTHER_NUMBERS) or _are_serial(sizes):
        return np.inf
    if hints.is_named(name, hints.HOW_MANY) or _has_full_pools(sizes):
        return LIKELY_ABOVE_WITH_SIGN
    if _gives_ages(table, columns, name):
        return np.inf  # the rows are individuals, and this is a risk factor such as parity
    gives_sex = _gives_sex(table)
    if _could_be_ages(sizes) and (gives_sex or sizes.max() not in USUAL_POOL_LIMITS):
        return np.inf
    if gives_sex or (values == 0).any():
        return LIKELY_ABOVE_WITH_DOUBT
    return LIKELY_ABOVE + float(np.log(len(columns)))


def _are_serial(values: Floats) -> bool:
    """Return whether whole numbers number the weeks, sites or plates: consecutive, and in order or equally common."""
    distinct, counts = np.unique(values, return_counts=True)
    are_consecutive = len(distinct) >= MIN_SERIAL_NUMBERS and np.ptp(distinct) == len(distinct) - 1
    return bool(are_consecutive and (np.ptp(counts) == 0 or (np.diff(values) >= 0).all()))


def _has_full_pools(sizes: Floats) -> bool:
    """Return whether the values are heaped at their upper limit, with a tail of smaller ones."""
    distinct, counts = np.unique(sizes, return_counts=True)
    if len(distinct) < 3:
        return False
    commonest = distinct[counts.argmax()]
    next_count, top_count = np.sort(counts)[-2:]
    is_heaped = top_count >= max(FULL_POOL_MIN_SHARE * len(sizes), FULL_POOL_MIN_RATIO * next_count)
    return bool(is_heaped and commonest >= FULL_POOL_MIN_SIZE and distinct[-1] <= FULL_POOL_MAX_EXCESS * commonest)


def _could_be_ages(values: Floats) -> bool:
    distinct = np.unique(values[~np.isnan(values)])
    return len(distinct) >= MIN_DISTINCT_AGES and ADULT_AGES[0] <= distinct[0] and distinct[-1] <= ADULT_AGES[1]


def _gives_ages(table: Table, columns: dict[str, Floats], candidate: str) -> bool:
    """Return whether a column other than the candidate is named as ages, or holds adults' ages that cannot be weeks."""
    if any(table.dtypes[name].kind in "iuf" for name in hints.named(table, hints.AGE)):
        return True
    others = [values for name, values in columns.items() if name != candidate]
    return any(_could_be_ages(values) and np.nanmax(values) > hints.LAST_WEEK for values in others)


def _gives_sex(table: Table) -> bool:
    for name in cells.text_columns(table)[:MAX_COLUMNS]:
        levels = pd.unique(table[name].dropna())
        if len(levels) == 2 and {str(level).strip().lower() for level in levels} in SEXES:
            return True
    return False
