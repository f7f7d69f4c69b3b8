"""Columns that should not be covariates: which to leave out when none are named, and which to warn of."""

import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_timedelta64_dtype

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.checks import layout as suspicions
from gtorch.data.parsing import cells, dates
from gtorch.data.parsing.covariates import Column
from gtorch.data.sample import Sample
from gtorch.errors import warn
from gtorch.io.text import tidy

MAX_UNNAMED_LEVELS = 30
DATE_OR_TIME = r"(?:\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3,9})[-/.]\d{1,4}|\d{1,2}:\d\d|\d{1,2} ?[A-Za-z]{3,9} ?\d{4}).*"
ID_WORDS = frozenset(["id", "ids", "identifier", "barcode", "accession", "mrn", "uuid", "seqn", "unnamed"])
ID_NAMES = re.compile(
    r"(pool|group|person|patient|subject|sample|specimen|record|row|index|test|lab)(n|no|nr|num|number|id)?"
)
DATE_WORDS = frozenset(["date", "dob", "datetime", "timestamp", "birthdate"])

ENOUGH = 8  # blocks of each kind, below which a column may part them by chance
PROBES = 50  # rows of each kind, which nearly always show that a column does not


def _is_dated(column: pd.Series) -> bool:
    if dates.holds_dates(column) or is_timedelta64_dtype(column):
        return True
    sample = tidy(column.dropna().iloc[:200]).dropna()
    return len(sample) > 0 and sample.str.fullmatch(DATE_OR_TIME).mean() > 0.5


def _not_a_covariate(name: str, column: pd.Series, people_per_row: float) -> str | None:
    """What the column seems to be, if using it unasked would be a mistake."""
    words = re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())
    if pd.isna(column.array).all():
        return "empty"
    if DATE_WORDS.intersection(words) or (not is_numeric_dtype(column) and _is_dated(column)):
        return "dates"
    values, is_word = cells.as_numbers(column)
    values = values[~np.isnan(values)]
    if len(values) > is_word.sum() and (values[:100] != np.round(values[:100])).any():
        return None
    distinct = column.nunique()
    if distinct > 2 and (ID_WORDS.intersection(words) or ID_NAMES.fullmatch("".join(words))):
        return "ids"
    if len(values) > is_word.sum():
        dense = np.ptp(values) < 2 * len(values)
        if distinct == len(column) >= 20 and (dense or not is_numeric_dtype(column) or (np.diff(values) > 0).all()):
            return "ids"
        return "dates" if values.min() >= 19000101 and values.max() <= 21001231 else None
    codes, levels = cells.labels(column)
    if len(levels) > min(MAX_UNNAMED_LEVELS, max(5, people_per_row * (codes >= 0).sum() / 3)):
        return "ids or free text"
    return "free text" if {"note", "notes", "comment", "comments", "remarks"}.intersection(words) else None


class Outcome:
    """Which rows were in a positive test, for telling whether a column says the same."""

    def __init__(self, sample: Sample) -> None:
        self.positive = suspicions.in_positive_test(sample.records, len(sample.people))
        sides = (self.positive, ~self.positive)
        self.telling = all(np.count_nonzero(np.bincount(sample.block[side])) >= ENOUGH for side in sides)
        self.probes = np.concatenate([np.flatnonzero(side)[:PROBES] for side in sides])

    def _holds(self, test: Callable[[np.ndarray, np.ndarray], bool], values: np.ndarray) -> bool:
        def on(own: np.ndarray, positive: Flags) -> bool:
            return test(own[positive], own[~positive])

        return self.telling and on(values[self.probes], self.positive[self.probes]) and on(values, self.positive)

    def is_coded_in(self, column: pd.Series) -> bool:
        """The negatives share one value, or a blank, that the positives lack: a Ct, a load, or the result again.

        A column of many values need only nearly do so, since a laboratory calls some late readings negative.
        """
        values = column.to_numpy()
        if not self.telling or len(pd.unique(values[self.probes[-PROBES:]])) > PROBES / 2:
            return False
        codes, kinds = pd.factorize(column, use_na_sentinel=False)
        usual = codes == np.bincount(codes[~self.positive]).argmax()
        least, most = (0.75, 0.05) if len(kinds) > 10 else (1, 0)
        return bool(usual[~self.positive].mean() >= least and usual[self.positive].mean() <= most)

    def is_parted_by(self, column: Column) -> bool:
        if isinstance(column, pd.Categorical):
            return len(column.categories) <= 4 and self._holds(lambda a, b: not np.isin(a, b).any(), column.codes)
        if self.telling:  # two people of each kind nearly always settle it, or else the probes do
            (a, b), (c, d) = column[self.probes[:2]].tolist(), column[self.probes[-2:]].tolist()
            if not (min(a, b) > max(c, d) or max(a, b) < min(c, d)):
                return False
        return self._holds(lambda a, b: bool(a.min() > b.max() or a.max() < b.min()), column)


def _is_measurement(name: str, some: Floats) -> bool:
    """Fractions that differ among the negatives settle it, and spare most columns every other test."""
    fractions = {value for value in some[:ENOUGH].tolist() if value % 1 > 0}
    return len(fractions) == ENOUGH and not any(word in name.lower() for word in DATE_WORDS | {"time"})


def usable(sample: Sample, offset: str | None) -> list[str]:
    """The columns to use when none are named. The others are left out with a notice."""
    table, outcome = sample.people.without(offset), Outcome(sample)
    retests, per_row = suspicions.unused_retests(table, sample.records), sample.n_people / len(table)
    verdicts: dict[str, str | None] = dict.fromkeys(table.dtypes)
    for name in verdicts:
        values = table.plain_numbers(name)
        if name in retests:
            verdicts[name] = "retests"
        elif values is None or not _is_measurement(name, values[outcome.probes[::-1]]):
            column = table.frame[name]
            restates = outcome.is_coded_in(column)
            verdicts[name] = "it restates the result" if restates else _not_a_covariate(name, column, per_row)
    left = [f"{name!r} ({verdict})" for name, verdict in verdicts.items() if verdict]
    if left:
        warn(f"Not used as covariates: {', '.join(left)}. Name the covariates to choose for yourself.")
    return [name for name, verdict in verdicts.items() if not verdict]


def warn_of(sample: Sample, read: dict[str, Column], automatic: bool) -> None:
    """Covariates that restate the result or are labels; and, if gtorch picked them, factors that overlap."""
    outcome, factors = Outcome(sample), dict[str, Integers]()
    for name, column in read.items():
        if outcome.is_parted_by(column):
            warn(
                f"{name!r} alone tells the positive tests from the negative ones. If it restates the result, as a Ct "
                "does, leave it out of the covariates (--covariates)."
            )
        if isinstance(column, pd.Categorical):
            factors[name] = column.codes.astype(np.int64)
        elif hints.is_named(name, hints.LABEL) and (column == np.round(column)).all():
            codes, levels = pd.factorize(column)
            if 2 < len(levels) <= len(column) / 2:
                factors[name] = codes
                warn(
                    f"{name!r} is being used as a number, but looks like a label. For an effect of each of its values, "
                    f"write C({name}) in a formula (--formula)."
                )
    if automatic and (overlaps := _overlaps(factors)):
        warn(
            f"Among the covariates, {'; '.join(overlaps)}. Their effects cannot be told apart: keep one of each "
            "(--covariates)."
        )


def _overlaps(factors: dict[str, Integers]) -> list[str]:
    def within(inner: Integers, outer: Integers) -> bool:
        some = np.zeros(inner.max() + 2, np.int64)
        some[inner] = outer
        return bool(outer.max() > 0 and (some[inner] == outer).all())

    probes, found = {name: codes[:: 1 + len(codes) // 1000] for name, codes in factors.items()}, []
    for one, other in itertools.combinations(list(factors)[:MAX_UNNAMED_LEVELS], 2):
        down, up = (
            within(probes[a], probes[b]) and within(factors[a], factors[b]) for a, b in ((one, other), (other, one))
        )
        if down and up:
            found.append(f"{one!r} and {other!r} are the same factor")
        elif down or up:
            found.append("{!r} lies within {!r}".format(*((one, other) if down else (other, one))))
    return found
