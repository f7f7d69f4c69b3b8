"""Columns that should not be covariates: which to leave out when none are named, and which to warn of."""

import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_timedelta64_dtype

from gtorch.arraytypes import Floats, Integers
from gtorch.data.checks import hints, own_results
from gtorch.data.checks.layout import in_positive_test
from gtorch.data.checks.retests import unused_retests
from gtorch.data.parsing import cells, dates
from gtorch.data.parsing.covariates import Column
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.io.text import clean_cells

DATE_OR_TIME = r"(?:\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3,9})[-/.]\d{1,4}|\d{1,2}:\d\d|\d{1,2} ?[A-Za-z]{3,9} ?\d{4}).*"
ID_WORDS = frozenset(["id", "ids", "identifier", "barcode", "accession", "mrn", "uuid", "seqn", "unnamed"])
ID_NAMES = re.compile(
    r"(pool|group|person|patient|subject|sample|specimen|record|row|index|test|lab)(n|no|nr|num|number|id)?"
)
DATE_WORDS = frozenset(["date", "dob", "datetime", "timestamp", "birthdate"])
FREE_TEXT_WORDS = frozenset(["note", "notes", "comment", "comments", "remarks"])
OWN_RESULTS = "members' own results"  # a reason to leave a column out, which has a warning to itself
FIRST_COMPACT_DATE = 19000101
LAST_COMPACT_DATE = 21001231

# These trade a real covariate left out, which the user can name, against an id or free text that floods the model.
MAX_LEVELS = 30
LEVELS_ALWAYS_ALLOWED = 5
MIN_INDIVIDUALS_PER_LEVEL = 3
MIN_ROWS_FOR_SERIAL_NUMBERS = 20

# With fewer positive or negative blocks than this, a column may separate them by chance.
MIN_BLOCKS = 8
# So may a factor with more levels than this.
MAX_SEPARATING_LEVELS = 4

# A column with many values is a reading if nearly all negatives, and hardly any positives, have one value. It need not
# be all and none, since a laboratory calls some late readings negative.
MANY_VALUES = 10
MIN_SHARE_OF_NEGATIVES = 0.75
MAX_SHARE_OF_POSITIVES = 0.05

# Quick tests look at this much, so that a wide or long table stays fast.
N_PROBES = 50  # positive rows, and as many negative ones
N_FRACTION_PROBES = 100
N_DISTINCT_FRACTIONS = 8
N_NESTING_PROBES = 1000
MAX_COMPARED_FACTORS = 30


def _words_in(name: str) -> list[str]:
    """Split a name such as "sampleID" or "sample_id" into lower-case words."""
    return re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())


def _holds_dates_or_times(column: pd.Series) -> bool:
    if dates.holds_dates(column) or is_timedelta64_dtype(column):
        return True
    texts = clean_cells(column.dropna().iloc[: dates.PROBE_CELLS]).dropna()
    return len(texts) > 0 and texts.str.fullmatch(DATE_OR_TIME).mean() > 0.5


def _reason_to_leave_out(name: str, column: pd.Series, individuals_per_row: float) -> str | None:
    """Return what the column seems to be, if using it unasked would be a mistake."""
    words = _words_in(name)
    if pd.isna(column.array).all():
        return "empty"
    if DATE_WORDS.intersection(words) or (not is_numeric_dtype(column) and _holds_dates_or_times(column)):
        return "dates"
    values, is_word = cells.as_numbers(column)
    numbers = values[~np.isnan(values)]
    is_mostly_numbers = len(numbers) > is_word.sum()
    probes = numbers[:N_FRACTION_PROBES]
    if is_mostly_numbers and (probes != np.round(probes)).any():
        return None
    n_distinct = column.nunique()
    if n_distinct > 2 and (ID_WORDS.intersection(words) or ID_NAMES.fullmatch("".join(words))):
        return "ids"
    if is_mostly_numbers:
        if n_distinct == len(column) >= MIN_ROWS_FOR_SERIAL_NUMBERS:
            has_few_gaps = np.ptp(numbers) < 2 * len(numbers)
            if has_few_gaps or not is_numeric_dtype(column) or (np.diff(numbers) > 0).all():
                return "ids"
        return "dates" if numbers.min() >= FIRST_COMPACT_DATE and numbers.max() <= LAST_COMPACT_DATE else None
    codes, levels = cells.labels(column)
    levels_supported = individuals_per_row * (codes >= 0).sum() / MIN_INDIVIDUALS_PER_LEVEL
    if len(levels) > min(MAX_LEVELS, max(LEVELS_ALWAYS_ALLOWED, levels_supported)):
        return "ids or free text"
    return "free text" if FREE_TEXT_WORDS.intersection(words) else None


def _share_no_level(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.isin(first, second).any()


def _ranges_are_apart(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(first.min() > second.max() or first.max() < second.min())


class Outcome:
    """Which rows were in a positive test, for telling whether a column says the same.

    `probes` are a few positive rows and then a few negative ones, which nearly always show that a column does not.
    """

    def __init__(self, sample: Sample) -> None:
        self.is_positive = in_positive_test(sample.records, len(sample.individuals))
        sides = (self.is_positive, ~self.is_positive)
        self.has_enough_blocks = all(np.count_nonzero(np.bincount(sample.block[side])) >= MIN_BLOCKS for side in sides)
        self.probes = np.concatenate([np.flatnonzero(side)[:N_PROBES] for side in sides])

    def is_restated_by(self, column: pd.Series) -> bool:
        """Return whether the negatives share one value, or a blank, that the positives lack, as with a Ct or a load."""
        if not self.has_enough_blocks or len(pd.unique(column.to_numpy()[self.probes[-N_PROBES:]])) > N_PROBES / 2:
            return False
        codes, values = pd.factorize(column, use_na_sentinel=False)
        has_usual_value = codes == np.bincount(codes[~self.is_positive]).argmax()
        share_of_negatives = has_usual_value[~self.is_positive].mean()
        share_of_positives = has_usual_value[self.is_positive].mean()
        if len(values) > MANY_VALUES:
            return bool(share_of_negatives >= MIN_SHARE_OF_NEGATIVES and share_of_positives <= MAX_SHARE_OF_POSITIVES)
        return bool(share_of_negatives == 1 and share_of_positives == 0)

    def is_separated_by(self, column: Column) -> bool:
        """Return whether the column alone tells the positive rows from the negative ones."""
        if not self.has_enough_blocks:
            return False
        if isinstance(column, pd.Categorical):
            return len(column.categories) <= MAX_SEPARATING_LEVELS and self._sides(_share_no_level, column.codes)
        # Two rows of each kind settle most columns, and as Python floats they cost far less than NumPy's reductions.
        positives = column[self.probes[:2]].tolist()
        negatives = column[self.probes[-2:]].tolist()
        if not (min(positives) > max(negatives) or max(positives) < min(negatives)):
            return False
        return self._sides(_ranges_are_apart, column)

    def _sides(self, differ: Callable[[np.ndarray, np.ndarray], bool], values: np.ndarray) -> bool:
        """Return whether the positive and negative rows' values `differ`: first among the probes, and then in all."""
        probed = values[self.probes]
        is_positive_probe = self.is_positive[self.probes]
        if not differ(probed[is_positive_probe], probed[~is_positive_probe]):
            return False
        return differ(values[self.is_positive], values[~self.is_positive])


def _is_plainly_a_measurement(name: str, negatives: Floats) -> bool:
    """Fractions that differ among the negatives settle it, and spare most columns every other test."""
    fractions = {value for value in negatives[:N_DISTINCT_FRACTIONS].tolist() if value % 1 > 0}
    return len(fractions) == N_DISTINCT_FRACTIONS and not any(word in name.lower() for word in DATE_WORDS | {"time"})


def usable(sample: Sample, offset: str | None) -> list[str]:
    """Return the columns to use as covariates when none are named. The others are left out with a warning."""
    table = sample.individuals.without(offset)
    outcome = Outcome(sample)
    retests = unused_retests(table, sample.records)
    pools = own_results.Pools.of(sample.records, outcome.is_positive)
    individuals_per_row = sample.n_people / len(table)

    def reason_against(name: str) -> str | None:
        if name in retests:
            return "retests"
        numbers = table.plain_numbers(name)
        if numbers is not None and _is_plainly_a_measurement(name, numbers[outcome.probes[::-1]]):
            return None
        column = table.frame[name]
        if outcome.is_restated_by(column):
            return "it restates the result"
        if pools and pools.follow(column):
            return OWN_RESULTS
        return _reason_to_leave_out(name, column, individuals_per_row)

    reasons = {name: reason_against(name) for name in table.dtypes}
    left_out = [f"{name!r} ({reason})" for name, reason in reasons.items() if reason not in (None, OWN_RESULTS)]
    for name, reason in reasons.items():
        if reason == OWN_RESULTS:
            own_results.warn_of_left_out(name)
    if left_out:
        warn(
            "unused_columns",
            f"Not used as covariates: {', '.join(left_out)}.",
            "Name the covariates to choose for yourself.",
        )
    return [name for name, reason in reasons.items() if not reason]


def warn_of(sample: Sample, read: dict[str, Column], automatic: bool) -> None:
    """Warn of covariates that restate the result or are labels; and, if they were `automatic`, of nested factors."""
    outcome = Outcome(sample)
    pools = None if automatic else own_results.Pools.of(sample.records, outcome.is_positive)
    factors: dict[str, Integers] = {}
    for name, column in read.items():
        if outcome.is_separated_by(column):
            warn(
                "covariate_restates_result",
                f"{name!r} alone tells the positive tests from the negative ones.",
                "If it restates the result, as a Ct does, leave it out of the covariates (--covariates).",
            )
        elif pools and pools.follow(column):
            own_results.warn_of_covariate(name)
        if isinstance(column, pd.Categorical):
            factors[name] = column.codes.astype(np.int64)
        elif hints.is_named(name, hints.LABEL) and (column == np.round(column)).all():
            codes, levels = pd.factorize(column)
            if 2 < len(levels) <= len(column) / 2:
                factors[name] = codes
                term = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
                warn(
                    "label_as_number",
                    f"{name!r} is being used as a number, but looks like a label.",
                    f"For an effect of each of its values, write {term} in a formula (--formula).",
                )
    nestings = _describe_nestings(factors) if automatic else []
    if nestings:
        warn(
            "nested_factors",
            f"Among the covariates, {'; '.join(nestings)}.",
            "Their effects cannot be told apart: keep one of each (--covariates).",
        )


def _lies_within(inner: Integers, outer: Integers) -> bool:
    """Return whether each level of one factor goes with a single level of another, which has several."""
    probe_step = 1 + len(inner) // N_NESTING_PROBES
    for step in (probe_step, 1):
        parent = np.zeros(inner[::step].max() + 2, np.int64)  # the last entry is for a blank, whose code is -1
        parent[inner[::step]] = outer[::step]
        if outer[::step].max() <= 0 or (parent[inner[::step]] != outer[::step]).any():
            return False
    return True


def _describe_nestings(factors: dict[str, Integers]) -> list[str]:
    descriptions = []
    for first, second in itertools.combinations(list(factors)[:MAX_COMPARED_FACTORS], 2):
        first_is_inner = _lies_within(factors[first], factors[second])
        second_is_inner = _lies_within(factors[second], factors[first])
        if first_is_inner and second_is_inner:
            descriptions.append(f"{first!r} and {second!r} are the same factor")
        elif first_is_inner:
            descriptions.append(f"{first!r} lies within {second!r}")
        elif second_is_inner:
            descriptions.append(f"{second!r} lies within {first!r}")
    return descriptions
