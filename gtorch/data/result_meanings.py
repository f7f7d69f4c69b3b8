"""How each value in a column of results was read, in words. Tests are counted, not the rows that repeat a result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags
from gtorch.data.parsing import cells
from gtorch.data.parsing.results import BLANK, Coding, Gap
from gtorch.data.provenance import ResultColumn

# Spellings of one meaning beyond this many are only counted.
MAX_SPELLINGS = 8

POSITIVE = "positive"
NEGATIVE = "negative"
UNDETECTED = "not detected"
MEASURED = "kept as measured"
NOT_TESTED = "not tested"
LEFT_OUT = "left out"
# In the order in which they are listed.
MEANINGS = (POSITIVE, MEASURED, NEGATIVE, UNDETECTED, NOT_TESTED, LEFT_OUT)


def meanings_of(parts: Sequence[ResultColumn], coding: Coding) -> str:
    """Return such as "'Positivo' (26) is positive; 'Negativo' (174) is negative; blank (3) is left out".

    `parts` are of one column, which may have been read an infection at a time.
    """
    tests = pd.concat([_tests_of(part, coding) for part in parts], ignore_index=True)
    numbers, _ = cells.as_numbers(tests["cell"])
    has_readings = coding.numeric or bool(coding.codes and coding.positive is None and (numbers > 1).any())
    has_readings = has_readings and not coding.categories
    is_reading = ~np.isnan(numbers) & has_readings

    clauses = []
    for meaning in (*_category_meanings(coding), *MEANINGS):
        has_meaning = (tests["meaning"] == meaning).to_numpy()
        subjects = _spellings(tests["cell"][has_meaning & ~is_reading])
        readings = numbers[has_meaning & is_reading]
        if len(readings):
            extent = f"{readings.min():g}"
            if readings.max() > readings.min():
                extent += f" to {readings.max():g}"
            subjects.append(f"{_rule(meaning, coding)} ({len(readings):,}: {extent})")
        if len(subjects) == 1:
            clauses.append(f"{subjects[0]} is {meaning}")
        elif subjects:
            clauses.append(f"{', '.join(subjects[:-1])} and {subjects[-1]} are {meaning}")
    return "; ".join(clauses)


def _category_meanings(coding: Coding) -> list[str]:
    """Return what each category is called in the description. It gives the code that a protocol gets."""
    return [f"category {code}" for code in range(len(coding.categories))]


def _tests_of(column: ResultColumn, coding: Coding) -> pd.DataFrame:
    """Return a row for each test, with the `cell` that decided its result, and that cell's `meaning`."""
    # A result may be written on any of a test's rows. Failing that, a word such as "pending" says more than a blank.
    priority = np.where(np.isnan(column.row_result), column.row_gap, max(Gap) + 1)
    rows_by_priority = np.argsort(-priority, kind="stable")
    tests, first = np.unique(column.test_of_row[rows_by_priority], return_index=True)
    row = rows_by_priority[first]

    result = column.result[tests]
    has_none: Flags = np.isnan(result)
    meaning = np.full(len(row), MEASURED if coding.readings else POSITIVE, object)
    meaning[result == coding.negative] = UNDETECTED if coding.readings else NEGATIVE
    for code, category in enumerate(_category_meanings(coding)):
        meaning[result == code] = category
    meaning[has_none] = LEFT_OUT
    if column.optional:
        meaning[has_none & (column.row_gap[row] == Gap.BLANK)] = NOT_TESTED
    return pd.DataFrame({"cell": column.cells.iloc[row].reset_index(drop=True), "meaning": meaning})


def _spellings(column: pd.Series) -> list[str]:
    """Return the distinct values with their counts, the commonest first."""
    if column.empty:
        return []
    codes, texts = cells.distinct(column)
    names = pd.Series([BLANK if pd.isna(text) else repr(text) for text in texts])
    counts = pd.Series(np.bincount(codes, minlength=len(texts))).groupby(names).sum()
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    spellings = [f"{name} ({count:,})" for name, count in counts.iloc[:MAX_SPELLINGS].items()]
    if len(counts) > MAX_SPELLINGS:
        spellings.append(f"other spellings ({counts.iloc[MAX_SPELLINGS:].sum():,})")
    return spellings


def _rule(meaning: str, coding: Coding) -> str:
    """Return which readings have a meaning."""
    codes = " or ".join(code for code in coding.codes if code != BLANK)
    if meaning in (NEGATIVE, UNDETECTED):
        return f"a reading of {codes}" if codes else "an infinite reading"
    return f"any reading but {codes}" if codes else "any reading"
