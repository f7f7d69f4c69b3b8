"""What a cell of results means: positive, negative, a reading, a category, or a reason why there is none."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.categories import EXAMPLE, Categories, first_positive
from gtorch.data.checks import calls, hints, wells
from gtorch.data.parsing import cells
from gtorch.data.parsing.words import (
    NEGATIVE,
    NOT_A_RESULT,
    NOT_DETECTED,
    POSITIVE,
    UNDECIDED,
    UNTESTED,
    guess,
    plain_meaning,
    word_of,
)
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag, listed, require_one_of
from gtorch.io.table import Table
from gtorch.io.text import NUMBER, clean_cells
from gtorch.names import normalise_name

__all__ = [
    "BLANK",
    "GAP_REASONS",
    "NEGATIVE",
    "NOT_A_RESULT",
    "NOT_DETECTED",
    "POSITIVE",
    "UNDECIDED",
    "UNTESTED",
    "Coding",
    "Gap",
    "guess",
    "word_of",
]

BLANK = "blank"  # as a value of `not_detected`

# A reading equals a "not detected" code to this relative precision, which is about that of a 32-bit float.
CODE_TOLERANCE = 1e-7


class Gap(IntEnum):
    """Why a cell gives no result. Where a test's rows differ, the highest counts."""

    BLANK = 0
    UNTESTED = 1
    UNDECIDED = 2


GAP_REASONS = {
    Gap.BLANK: "with a blank result",
    Gap.UNTESTED: "pending or untested",
    Gap.UNDECIDED: "invalid or equivocal",
}


class _UnreadableCell(Exception):
    """Says what is wrong with a cell's text. The caller knows its row."""


@dataclass(frozen=True)
class Coding:
    """How results are written. `PooledData.from_people` describes the options."""

    positive: Any = None
    readings: bool = False
    not_detected: Any = None
    undecided: str = "error"
    categories: Categories = ()

    def __post_init__(self) -> None:
        require_one_of("way to treat an undecided result", self.undecided, ("error", "drop", "positive", "negative"))
        if self.readings and self.undecided == "positive":
            raise GtorchError("An undecided result has no reading, so it cannot count as positive among readings.")
        if self.categories:
            self._refuse_other_codings()

    def _refuse_other_codings(self) -> None:
        """Refuse the options that would give a cell a second meaning, beside its category."""
        other_codings = {
            "positive= (--positive)": self.positive is not None,
            "readings=True (--readings)": self.readings,
            "not_detected= (--not-detected), unless that is 'blank'": self.numeric,
        }
        for option, is_given in other_codings.items():
            if is_given:
                raise GtorchError(f"categories= (--categories) names every result, so it does not go with {option}.")

    @cached_property
    def codes(self) -> list[str]:
        """The values that mean "not detected", as text."""
        if self.not_detected is None:
            return []
        are_several = isinstance(self.not_detected, Iterable) and not isinstance(self.not_detected, str)
        codes = self.not_detected if are_several else [self.not_detected]
        return [BLANK if pd.isna(code) or not str(code).strip() else normalise_name(code) for code in codes]

    @property
    def negative(self) -> float:
        """How a negative result is held: 0, or among readings infinity, as a Ct that was never reached."""
        return np.inf if self.readings else 0.0

    @property
    def numeric(self) -> bool:
        """Whether the cells are readings, be they kept as such or taken as positive and negative."""
        return self.readings or bool(set(self.codes) - {BLANK})

    def read(self, table: Table, name: Hashable) -> tuple[Floats, Integers]:
        """Return each row's result (1, 0, a reading or a category's code), and where that is NaN the `Gap`."""
        if self.categories:
            cells.column_of(table, name)  # refuses a spreadsheet's errors
            values, gaps = self._read_words(table, name, among_readings=False)
            is_positive = values >= first_positive(self.categories)
        else:
            values, gaps = self._read_cells(table, name)
            is_positive = np.isfinite(values) if self.readings else values == 1
        wells.warn_of_standards(table, name, is_positive)
        return values, gaps

    def _read_cells(self, table: Table, name: Hashable) -> tuple[Floats, Integers]:
        values, is_word = cells.as_numbers(cells.column_of(table, name))
        gaps = np.zeros(len(values), np.int64)
        is_binary = not is_word.any() and cells.is_binary_or_blank(values).all()
        if is_binary and self.positive is None and not self.numeric:
            return values, gaps
        # A column in which only detections are written holds readings, if it has numbers above 1.
        holds_readings = self.numeric or bool(self.codes and self.positive is None and (values > 1).any())
        if holds_readings:
            values = self._read_numbers(table, name, values)
        read_as_text = is_word if holds_readings else np.ones(len(values), bool)
        if read_as_text.any():
            values = values.copy()
            values[read_as_text], gaps[read_as_text] = self._read_words(table.take(read_as_text), name, holds_readings)
        if holds_readings and not self.readings:
            is_negative_blank = np.isnan(values) & (gaps == Gap.BLANK) & (BLANK in self.codes)
            calls.warn_of_differences(table, name, np.where(is_negative_blank, 0.0, values))
        return values, gaps

    def _is_undetected(self, values: Floats) -> Flags:
        """Flag the readings that are infinite, or that meet a code such as "0" or ">=38"."""
        is_undetected = np.isinf(values)
        for code in self.codes:
            rule = re.fullmatch(rf"(>=|<=|>|<|) ?({NUMBER})", code)
            if not rule:
                continue
            sign = rule[1]
            limit = float(rule[2])
            if sign not in ("<", ">"):
                is_undetected |= np.isclose(values, limit, rtol=CODE_TOLERANCE, atol=0)
            if ">" in sign:
                is_undetected |= values > limit
            if "<" in sign:
                is_undetected |= values < limit
        return is_undetected

    def _read_numbers(self, table: Table, name: Hashable, values: Floats) -> Floats:
        """Return the results that readings give. A blank stays NaN."""
        is_undetected = self._is_undetected(values)
        is_blank = np.isnan(values)
        heap = hints.heaped_value(values[~is_undetected & ~is_blank])
        if heap is not None:
            message = f"{(values == heap).sum():,} of the readings in column {table.name(name)!r} are exactly {heap:g}."
            remedy = f"If that stands for 'not detected', give not_detected={heap:g} (--not-detected {heap:g})."
            if not self.readings:
                raise GtorchError(f"{message} {remedy}")
            warn("heaped_readings", message, remedy)
        if self.readings:
            return np.where(is_undetected, self.negative, values)
        return np.where(is_blank, np.nan, ~is_undetected)

    def _read_words(self, table: Table, name: Hashable, among_readings: bool) -> tuple[Floats, Integers]:
        """As `read`, for cells that are read as text."""
        codes, texts = cells.distinct(table[name])
        reader = _WordReader(self, table, name, among_readings)
        values = np.full(len(texts), np.nan)
        gaps = np.zeros(len(texts), np.int64)
        for code, text in texts.dropna().items():
            try:
                values[code], gaps[code] = reader.read(text)
            except _UnreadableCell as problem:
                raise table.error(int(np.argmax(codes == code)), name, f"{text!r} {problem}") from None
        return values[codes], gaps[codes]


class _WordReader:
    """Reads a column's distinct texts in turn. Given a positive value, the first other one is taken as negative."""

    def __init__(self, coding: Coding, table: Table, name: Hashable, among_readings: bool) -> None:
        self.coding = coding
        self.table = table
        self.name = name
        self.among_readings = among_readings
        self.negative_word: str | None = None
        self.positive_word: str | None = None
        if coding.positive is not None:
            self.positive_word = word_of(str(clean_cells(pd.Series([coding.positive])).iloc[0]))

    def read(self, text: str) -> tuple[float, Gap]:
        """Return a text's result, and the reason if that is NaN."""
        coding = self.coding
        word = word_of(text)
        if coding.categories:
            return self._read_category(word)
        if normalise_name(text) in coding.codes or (self.among_readings and _says_not_detected(word)):
            return coding.negative, Gap.BLANK
        if word == self.positive_word and not coding.readings:
            return 1.0, Gap.BLANK
        if UNTESTED.fullmatch(word):
            return np.nan, Gap.UNTESTED
        if UNDECIDED.search(word):
            if coding.undecided == "error":
                raise _UnreadableCell(
                    "is neither positive nor negative. Replace it with the repeat test's result, or say what to do "
                    "with such results: undecided='drop', 'positive' or 'negative' (--undecided). To keep them for a "
                    f"protocol that models them, list every result with categories= (--categories), as in {EXAMPLE}."
                )
            return {"positive": 1.0, "negative": coding.negative, "drop": np.nan}[coding.undecided], Gap.UNDECIDED
        if coding.readings or (self.among_readings and not POSITIVE.fullmatch(word)):
            raise _UnreadableCell(
                f"is not a reading. If it stands for 'not detected', give not_detected={text!r} "
                f"({as_flag('--not-detected', text)})."
            )
        return self._read_binary(word), Gap.BLANK

    def _read_category(self, word: str) -> tuple[float, Gap]:
        """Return a category's code. A listed word outranks any other meaning, even "pending" or "invalid"."""
        categories = self.coding.categories
        words = [word_of(category) for category in categories]
        if word in words:
            return words.index(word), Gap.BLANK
        if UNTESTED.fullmatch(word):
            return np.nan, Gap.UNTESTED
        problem = f"is not one of the categories {listed(categories)}. Correct it, or list it in categories="
        if not UNDECIDED.search(word):
            raise _UnreadableCell(f"{problem} (--categories).")
        if self.coding.undecided == "error":
            raise _UnreadableCell(f"{problem}, or leave such results out with undecided='drop' (--undecided drop).")
        codes = {"positive": first_positive(categories), "negative": 0, "drop": np.nan}
        return codes[self.coding.undecided], Gap.UNDECIDED

    def _read_binary(self, word: str) -> float:
        if self.positive_word is None:
            meaning = plain_meaning(word)
            if meaning == NOT_A_RESULT:
                raise _UnreadableCell(f"is not a binary result. {_advice(self.table, self.name)}")
            return meaning
        positive = str(self.coding.positive)
        # One letter or digit may mean anything in the user's coding: with positive=2, a 1 is negative.
        if POSITIVE.fullmatch(word) and (len(word) > 1 or word == "+"):
            raise _UnreadableCell(f"reads as positive, but the positive value was given as {positive!r}.")
        if self.negative_word not in (None, word):
            raise _UnreadableCell(
                f"is a third kind of result, beside the positive {positive!r} and {self.negative_word!r}."
            )
        self.negative_word = word
        return 0.0


def _says_not_detected(word: str) -> bool:
    return bool(NOT_DETECTED.fullmatch(word) or (len(word) > 1 and NEGATIVE.fullmatch(word)))


def _advice(table: Table, name: Hashable) -> str:
    """Return what to do about a column of results that is not binary."""
    lab_calls = calls.calls_beside(table, name)
    if lab_calls:
        return f"These look like readings, and {lab_calls.column!r} like the calls. Give {lab_calls.options}."
    return hints.advice_for_odd_results(table, name)
