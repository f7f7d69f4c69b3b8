"""What a cell of results means: positive, negative, a reading, or a reason that there is none."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import hints
from gtorch.data.parsing import cells
from gtorch.errors import GtorchError, require_one_of, warn
from gtorch.io.table import Table
from gtorch.io.text import NUMBER, tidy
from gtorch.names import fold

POSITIVE = re.compile(
    r"1|\+|\+ve|p|y|t|pos|positi(ve|v|f|vo|va|ef)|yes|true|reactive|detected|confirmed(positive)?|present|infected"
)
NEGATIVE = re.compile(
    r"0|-|-ve|n|f|neg|n[eé]gati(ve|v|f|vo|va|ef)|no|false|(non|not)reactive|(not|un|non|none)detected"
    r"|confirmednegative|absent|(un|not)infected"
)
NOT_DETECTED = re.compile(r"undet(ermined)?|nd|noc[tq]|noamp(lification)?|belowlod|<lod")
UNTESTED = re.compile(r"(results?)?pending(results?)?|(un|not|notyet)tested|nt|not(done|run)|awaiting.*|inprogress|tbd")
UNDECIDED = re.compile(
    "inconclusive|invalid|indeterminate|equivocal|insufficient|pending|error|fail|unknown|borderline|inhibit"
    "|presumptive|suspect|doubtful|noresult"
)
BLANK = "blank"


class Gap(IntEnum):
    """Why a cell gives no result."""

    BLANK = 0
    UNTESTED = 1
    UNDECIDED = 2


GAPS = ("with a blank result", "pending or untested", "invalid or equivocal")


def word_of(text: str) -> str:
    """A result without its letter case, spaces, brackets and full stop."""
    word = fold(text).replace("−", "-").replace("–", "-")
    if re.search("[a-z]", word) and word != "-ve":
        return re.sub(r"[ _.()-]", "", word)
    return word.strip("()")


@dataclass(frozen=True)
class Coding:
    """How results are written. `PooledData` describes the options."""

    positive: Any = None
    readings: bool = False
    not_detected: Any = None
    undecided: str = "error"

    def __post_init__(self) -> None:
        require_one_of("way to treat an undecided result", self.undecided, ("error", "drop", "positive", "negative"))
        if self.readings and self.undecided == "positive":
            raise GtorchError("An undecided result has no reading, so it cannot count as positive among readings.")

    @cached_property
    def codes(self) -> list[str]:
        """The values that mean "not detected", as text."""
        given = self.not_detected
        several = isinstance(given, Iterable) and not isinstance(given, str)
        items = list(given) if several else [] if given is None else [given]
        return [BLANK if pd.isna(item) or not str(item).strip() else fold(item) for item in items]

    @property
    def negative(self) -> float:
        return np.inf if self.readings else 0.0

    @property
    def numeric(self) -> bool:
        """Whether the cells are readings, be they kept as such or taken as positive and negative."""
        return self.readings or bool(set(self.codes) - {BLANK})

    def read(self, table: Table, name: Hashable) -> tuple[Floats, Integers]:
        """Each row's 1 or 0, or reading (infinity if nothing was detected). Where it is NaN, its `Gap` says why."""
        column = cells.column_of(table, name)
        values, words = cells.as_numbers(column)
        binary = not words.any() and ((values == 0) | (values == 1) | np.isnan(values)).all()
        if binary and self.positive is None and not self.numeric:
            return values, np.zeros(len(values), np.int64)
        # A column in which only detections are written has readings in it, if it has numbers other than 1.
        by_number = self.numeric or (self.codes and self.positive is None and (values > 1).any())
        gaps, rest = np.zeros(len(values), np.int64), words if by_number else np.ones(len(values), bool)
        if by_number:
            values = self._numbers(table, name, values)
        if rest.any():
            values = values.copy()
            values[rest], gaps[rest] = self._words(table.take(rest), name, bool(by_number))
        return values, gaps

    def _undetected(self, values: Floats) -> Flags:
        found = np.isinf(values)
        for code in self.codes:
            if rule := re.fullmatch(rf"(>=|<=|>|<|) ?({NUMBER})", code):
                limit = float(rule[2])
                found |= np.isclose(values, limit, 1e-7, 0) & (rule[1] not in ("<", ">"))
                found |= (values > limit) & (">" in rule[1]) | (values < limit) & ("<" in rule[1])
        return found

    def _numbers(self, table: Table, name: Hashable, values: Floats) -> Floats:
        undetected = self._undetected(values)
        if (pile := hints.pile_in(values[~undetected & ~np.isnan(values)])) is not None:
            message = (
                f"{(values == pile).sum():,} of the readings in column {table.name(name)!r} are exactly {pile:g}. If "
                f"that stands for 'not detected', give not_detected={pile:g} (--not-detected {pile:g})."
            )
            if not self.readings:
                raise GtorchError(message)
            warn(message)
        calls = calls_beside(table, name, values, undetected)
        if (
            calls
            and (others := ((guess(table[calls]) == 1) == undetected)[~np.isnan(values)].sum())
            and not self.readings
        ):
            warn(
                f"{calls!r} looks like the laboratory's own calls, and differs from {table.name(name)!r} on {others:,} "
                f"rows. It may have a cut-off. To use its calls, give result={calls!r} (--result {calls})."
            )
        return np.where(undetected, self.negative, values if self.readings else 1.0 + 0 * values.clip(-1, 1))

    def _words(self, table: Table, name: Hashable, by_number: bool) -> tuple[Floats, Integers]:
        """With `positive`, the column may hold that value and one other, which is taken as negative."""
        codes, text = cells.distinct(table[name])
        chosen = None if self.positive is None else word_of(str(tidy(pd.Series([self.positive])).iloc[0]))
        values, gaps, other = np.full(len(text), np.nan), np.zeros(len(text), np.int64), None
        for code, cell in text.dropna().items():
            word, problem = word_of(cell), None
            if fold(cell) in self.codes or (by_number and (NOT_DETECTED.fullmatch(word) or _is_negative_word(word))):
                values[code] = self.negative
            elif word == chosen and not self.readings:
                values[code] = 1.0
            elif UNTESTED.fullmatch(word):
                gaps[code] = Gap.UNTESTED
            elif UNDECIDED.search(word):
                values[code] = {"positive": 1.0, "negative": self.negative}.get(self.undecided, np.nan)
                gaps[code] = Gap.UNDECIDED
                if self.undecided == "error":
                    problem = (
                        "is neither positive nor negative. Replace it with the repeat test's result, or say what to do "
                        "with such results: undecided='drop', 'positive' or 'negative' (--undecided)."
                    )
            elif self.readings or (by_number and not POSITIVE.fullmatch(word)):
                problem = (
                    f"is not a reading. If it stands for 'not detected', give not_detected={cell!r} (--not-detected)."
                )
            elif chosen is None:
                values[code] = bool(POSITIVE.fullmatch(word))
                if not POSITIVE.fullmatch(word) and not NEGATIVE.fullmatch(word):
                    problem = f"is not a binary result. {_advice(table, name)}"
            elif POSITIVE.fullmatch(word) and (len(word) > 1 or word == "+"):
                problem = f"reads as positive, but the positive value was given as {str(self.positive)!r}."
            elif other in (None, word):
                other, values[code] = word, 0.0
            else:
                problem = f"is a third kind of result, beside the positive {str(self.positive)!r} and {other!r}."
            if problem:
                raise table.error(int(np.argmax(codes == code)), name, f"{cell!r} {problem}")
        return values[codes], gaps[codes]


def _is_negative_word(word: str) -> bool:
    return len(word) > 1 and bool(NEGATIVE.fullmatch(word))


def calls_beside(table: Table, name: Hashable, readings: Floats, undetected: Flags) -> str | None:
    """A column of positives and negatives whose positives are, nearly all, among the readings that are detections."""
    detected, rest = ~undetected & ~np.isnan(readings), table.without(name).frame
    for other in rest.columns if detected.any() and undetected.sum() >= 5 else ():
        if (guess(rest[other].iloc[:20]) != -1).all():
            positive = guess(rest[other]) == 1
            if positive[detected].sum() >= max(5, detected.sum() / 4) and positive[undetected].mean() < 0.01:
                return other
    return None


def _advice(table: Table, name: Hashable) -> str:
    values = cells.as_numbers(table[name])[0]
    pile = hints.pile_in(values[~np.isnan(values)])
    if pile is not None and (calls := calls_beside(table, name, values, values == pile)):
        return f"These look like readings, and {calls!r} like the calls. Give result={calls!r} (--result {calls})."
    return hints.for_odd_results(table, name)


def guess(column: pd.Series) -> Floats:
    """1 or 0 where a cell is plainly one of them, NaN where it is blank, and -1 elsewhere. It never fails."""
    if is_numeric_dtype(column):
        values, _ = cells.as_numbers(column)
        return np.where((values == 0) | (values == 1) | np.isnan(values), values, -1)
    codes, text = cells.distinct(column)
    words = [None if pd.isna(cell) else word_of(cell) for cell in text]
    meanings = [np.nan if not w else 1 if POSITIVE.fullmatch(w) else 0 if NEGATIVE.fullmatch(w) else -1 for w in words]
    return np.array(meanings, float)[codes]
