"""Which columns hold the results: calls, readings such as Ct, or lists of what was found."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.cli.guessing.interpretation import Interpretation
from gtorch.data.checks import hints
from gtorch.data.checks.calls import column_of_calls
from gtorch.data.parsing import cells, results
from gtorch.io.table import Table

RESULT_NAME = r".*(result(s|ado|at)?|outcome|positive|detected|res)(name)?"
# Words that a result is written in, and a yes/no covariate is not.
LABORATORY_WORD = r"pos.*|n[eé]g.*|.*detected|.*reactive|[+-](ve)?"
LIST_SEPARATOR = r"\s*[,;/+&|]\s*"

# A column of results may hold a few cells such as "invalid". A higher limit lets more covariates pass for results.
MAX_UNREADABLE_SHARE = 0.2
# Nearly all cycle thresholds lie in this range. A wider one lets more measurements of other kinds pass for them.
CT_RANGE = (8, 46)
MIN_SHARE_IN_CT_RANGE = 0.95
# With fewer blanks than this, they are taken for missing values, and not for tests that detected nothing.
MIN_UNDETECTED_SHARE = 0.2
# A list of findings is filled in on the positive rows. This is the least overlap of the two, allowing for slips.
MIN_OVERLAP_WITH_POSITIVES = 0.9
# A column with more distinct findings than this is taken for free text.
MAX_FINDINGS = 30


@dataclass(frozen=True)
class Outcome:
    """One way to get results from `columns`. `calls` is 1, 0 or NaN on each row: 1 if anything was detected."""

    interpretation: Interpretation
    columns: list[str]
    calls: Floats


def binary_columns(table: Table) -> dict[str, Floats]:
    """Return each column of positives and negatives, as 1, 0 and NaN."""
    columns = {}
    for name in table.dtypes:
        calls = results.guess(table[name])
        is_unreadable = calls == results.NOT_A_RESULT
        if not (calls >= 0).any() or is_unreadable.mean() >= MAX_UNREADABLE_SHARE:
            continue
        numbers, _ = cells.as_numbers(table[name])
        holds_counts = len(np.unique(numbers[numbers > 1])) > 1 or (numbers == 2).any()
        if not holds_counts:
            columns[name] = np.where(is_unreadable, np.nan, calls)
    return columns


def signs_of_results(table: Table, name: str) -> int:
    """Count the signs that a binary column holds results and not a covariate: its name, and its words."""
    _, levels = cells.labels(table[name])
    has_laboratory_words = any(re.fullmatch(LABORATORY_WORD, results.word_of(level)) for level in levels)
    return hints.is_named(name, RESULT_NAME) + has_laboratory_words


def result_candidates(table: Table, binary: dict[str, Floats]) -> list[str]:
    """Return the binary columns with the most signs of being results. Of two that agree throughout, one is kept."""
    signs = {name: signs_of_results(table, name) for name in binary}
    varying = [name for name, calls in binary.items() if (calls == 1).any() and (calls == 0).any()]
    plausible = [name for name in binary if name in varying or signs[name]]
    plausible = plausible or [name for name, calls in binary.items() if (calls == 0).all()]
    most_signs = max((signs[name] for name in plausible), default=0)
    candidates: list[str] = []
    for name in plausible:
        is_copy = name in varying and any(np.array_equal(binary[name], binary[kept], True) for kept in candidates)
        if signs[name] == most_signs and not is_copy:
            candidates.append(name)
    return candidates


def of_calls(name: str, calls: Floats) -> Outcome:
    """Return the outcome that a column of positives and negatives gives."""
    return Outcome(Interpretation({"result": name}, f"{name!r} is the result"), [name], calls)


def of_multiplex(names: list[str], binary: dict[str, Floats]) -> Outcome:
    """Return the outcome in which each of these columns is one pathogen's result."""
    interpretation = Interpretation({"result": as_list(names)}, "each of those columns is a pathogen's result")
    is_any_positive = np.any([binary[name] == 1 for name in names], axis=0)
    # A pool is seldom free of every pathogen, so the column nearest to half positive says more about its size.
    most_balanced = min(names, key=lambda name: abs(np.nanmean(binary[name]) - 0.5))
    calls = is_any_positive.astype(float) if is_any_positive.mean() < 0.5 else binary[most_balanced]
    return Outcome(interpretation, names, calls)


def as_list(names: list[str]) -> str:
    """Return names between commas, as a flag takes them. One that holds a comma goes in double quotes."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue()


def of_readings(table: Table, name: str) -> Outcome | None:
    """Return the outcome that a column gives if it holds cycle thresholds, with some code for "not detected"."""
    values, is_word = cells.as_numbers(table[name])
    is_number = np.isfinite(values)
    if not is_number.any():
        return None
    codes = []
    is_undetected = is_word.copy()
    if is_word.any():
        _, words = cells.labels(table[name][is_word])
        if not all(_means_nothing(word) for word in words):
            return None
        codes += words
    heap = hints.heaped_value(values[is_number])
    if heap is not None and heap in (values[is_number].min(), values[is_number].max()):
        codes.append(f"{heap:g}")
        is_undetected |= values == heap
    if not codes and (~is_number).mean() >= MIN_UNDETECTED_SHARE:
        codes.append(results.BLANK)
        is_undetected = ~is_number

    is_detected = is_number & ~is_undetected
    if not codes or not is_detected.any():
        return None
    lowest, highest = CT_RANGE
    is_in_range = (values[is_detected] >= lowest) & (values[is_detected] <= highest)
    if is_in_range.mean() < MIN_SHARE_IN_CT_RANGE and not (is_word.any() or hints.is_named(name, "c[tq](value)?")):
        return None
    # Sizes heap at their largest, as readings do at the last cycle, but they are whole and reach down to a few.
    is_whole = (values[is_number] == np.round(values[is_number])).all()
    if is_whole and heap and not is_word.any() and not hints.is_named(name, hints.READING):
        return None
    options = {"result": name, "not_detected": as_list(codes)}
    calls = np.where(is_detected, 1.0, np.where(is_undetected, 0.0, np.nan))
    return Outcome(Interpretation(options, f"every reading in {name!r} is a positive"), [name], calls)


def calls_beside(table: Table, readings: Outcome, binary: dict[str, Floats]) -> Outcome | None:
    """Return the outcome that the laboratory's own calls on these readings give, if a column holds them."""
    name = column_of_calls(table, readings.columns[0])
    if name is None or name not in binary:
        return None
    interpretation = Interpretation({"result": name}, f"{name!r} is the laboratory's call")
    return Outcome(interpretation, [name, *readings.columns], binary[name])


def of_findings(table: Table, name: str, is_positive: Flags | None) -> Outcome | None:
    """Return the outcome that a column gives if its cells list what was found.

    Its cells must be filled where `is_positive`, or without that, some must list what others hold alone.
    """
    if table.dtypes[name].kind != "O" or table[name].nunique() > MAX_FINDINGS:
        return None
    codes, levels = cells.labels(table[name])
    finding_codes = [code for code, level in enumerate(levels) if not _means_nothing(level)]
    findings = [levels[code] for code in finding_codes]
    has_finding = np.isin(codes, finding_codes)
    if len(findings) < 2 or has_finding.all() or not all(re.search(r"[^\W\d]", finding) for finding in findings):
        return None
    if any(results.POSITIVE.fullmatch(results.word_of(finding)) for finding in findings):
        return None
    if is_positive is None:
        lists = [re.split(LIST_SEPARATOR, finding) for finding in findings]
        has_list = any(len(parts) > 1 and set(parts) & set(findings) for parts in lists)
        is_plausible = has_list or (~has_finding).mean() > 0.5
    else:
        overlap = (has_finding & is_positive).sum() / (has_finding | is_positive).sum()
        is_plausible = overlap >= MIN_OVERLAP_WITH_POSITIVES
    if not is_plausible:
        return None
    interpretation = Interpretation({"found": name}, f"you want each pathogen that {name!r} lists")
    return Outcome(interpretation, [name], has_finding.astype(float))


def _means_nothing(text: str) -> bool:
    word = results.word_of(text)
    return bool(results.NOT_DETECTED.fullmatch(word) or results.NEGATIVE.fullmatch(word))
