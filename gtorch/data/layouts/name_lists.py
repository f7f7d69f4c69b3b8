"""Cells that list the infections that were found in a pool, such as "WNV, EEE"."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Integers
from gtorch.data.layouts.infections import MAX_INFECTIONS
from gtorch.data.parsing import cells, results
from gtorch.data.parsing.results import Coding, Gap
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag
from gtorch.io.table import Table
from gtorch.io.text import clean_cell
from gtorch.names import normalise_name

SEPARATOR = re.compile(r"[,;|\r\n\t，、；](?![^()]*\))")  # but not inside brackets
# These may also be part of a name, as in "A/H1N1".
WEAK_SEPARATOR = re.compile(r"(?i)(?:[/+&]|\band\b)(?![^()]*\))")
WORD_BREAK = re.compile(r"[\s/+&-]+")
# These are matched against a name's `word_of`.
NOTHING = re.compile(r"[-—]*|none(found)?|nil|nothing.*|no(virus|pathogen|target|growth|finding|detection).*")
# A result that is written beside a name.
CALL = re.compile(r"(?i)\b(?:neg|pos|n[eé]gati\w+|positi\w+|detected|not|absent)\b|\w ?\(?[-−]\)?$")
# A column of findings is recognised from about this many rows, evenly spread. More would be surer, and slower.
N_PROBES = 20_000


@dataclass(frozen=True)
class Findings:
    """What was found in each row of a table.

    Attributes
    ----------
    names, is_detected
        The infections, and `(row, infection)`: whether a row lists each.
    says_negative
        `(row,)`: whether a row says in words that nothing was found.
    gap
        `(row,)`: the `Gap` that says why a row has no result. It is `Gap.BLANK` if the row gives no such reason.
    """

    names: tuple[str, ...]
    is_detected: Flags
    says_negative: Flags
    gap: Integers


@dataclass
class _Cell:
    """One distinct cell: the names in it, and what else it says."""

    names: list[str] = field(default_factory=list)
    says_negative: bool = False
    gap: Gap = Gap.BLANK
    problem: str = ""


def joined(column: pd.Series) -> pd.Series:
    """Return a column in which any Python list, as Polars and Arrow give them, has become text."""
    if column.dtype != object:
        return column
    return column.map(lambda cell: "; ".join(map(str, cell)) if pd.api.types.is_list_like(cell) else cell)


def with_lists_joined(frame: Any, columns: list[Hashable], title: str = "the table") -> pd.DataFrame:
    """Return a user's table with the Python lists in some of its columns as text."""
    table = Table.of(frame, title)
    return table.frame.assign(**{table.name(column): joined(table[column]) for column in columns})


def says_nothing(text: str) -> bool:
    """Tell whether a text is a usual way to say that nothing was found."""
    word = results.word_of(text)
    is_negative = results.NEGATIVE.fullmatch(word) and word != "f"  # F may be a type, as A and B are
    return bool(is_negative or results.NOT_DETECTED.fullmatch(word) or NOTHING.fullmatch(word))


def read_findings(table: Table, column: Hashable, coding: Coding, is_wanted: Flags) -> Findings:
    """Read a column of lists. Only a cell in a wanted row can be an error."""
    _refuse_fractions(table, column)
    codes, values = pd.factorize(cells.column_of(table, column))
    texts = [*map(str, values), ""]
    codes = np.where(codes < 0, len(values), codes)
    has_plain_separator = any(SEPARATOR.search(text) for text in texts)
    parsed = [_read_cell(text, coding, split_weakly=not has_plain_separator) for text in texts]
    has_problem = np.array([bool(cell.problem) for cell in parsed])[codes] & is_wanted
    if has_problem.any():
        row = int(np.argmax(has_problem))
        raise table.error(row, column, f"{texts[codes[row]]!r} {parsed[codes[row]].problem}")

    _split_known_names(parsed)
    spelling_of = _commonest_spellings(parsed, np.bincount(codes, minlength=len(parsed)))
    if len(spelling_of) > MAX_INFECTIONS:
        raise GtorchError(
            f"Column {table.name(column)!r} names {len(spelling_of):,} infections; the limit is {MAX_INFECTIONS}."
        )
    names = tuple(spelling_of.values())
    _warn_of_nested_names(names, table.name(column))
    _warn_of_split_names(names, texts, table.name(column))
    position_of = {key: position for position, key in enumerate(spelling_of)}
    is_listed = np.zeros((len(parsed), len(names)), bool)
    for code, cell in enumerate(parsed):
        is_listed[code, [position_of[_key(name)] for name in cell.names]] = True
    return Findings(
        names=names,
        is_detected=is_listed[codes],
        says_negative=np.array([cell.says_negative for cell in parsed])[codes],
        gap=np.array([cell.gap for cell in parsed], np.int64)[codes],
    )


def _refuse_fractions(table: Table, column: Hashable) -> None:
    """Types may be numbers, but a fraction is a reading, or two types whose comma was taken as a decimal mark."""
    values = table.plain_numbers(column)
    if values is not None and (values % 1 > 0).any():
        row = int(np.argmax(values % 1 > 0))
        raise table.error(
            row, column, f"{values[row]:g} is not an infection's name. If it was a list with a comma, give --decimal ."
        )


def _key(name: str) -> str:
    """Return a name without its letter case, spaces and hyphens."""
    return re.sub(r"[\s_-]", "", normalise_name(name))


def _read_cell(text: str, coding: Coding, split_weakly: bool) -> _Cell:
    if normalise_name(text) in coding.codes and normalise_name(text):
        return _Cell(says_negative=True)
    if results.word_of(text) in ("n/a", "na"):
        return _Cell()
    pieces = SEPARATOR.split(text)
    if split_weakly and text.strip() != "+":
        pieces = WEAK_SEPARATOR.split(text)
    cell = _Cell()
    for piece in pieces:
        name = clean_cell(re.sub(r"(?i)^\s*(?:and|&) |(?<=\w)[+.]\s*$", "", piece).strip(" []{}'\""))
        if name:
            _add_to_cell(cell, name, coding)
    if cell.names and (cell.says_negative or cell.gap == Gap.UNTESTED):
        cell.problem = "lists an infection, and also says that the pool is negative or untested."
    return cell


def _add_to_cell(cell: _Cell, name: str, coding: Coding) -> None:
    """Note one item of a cell's list, which may be a name or a word for a result."""
    word = results.word_of(name)
    if says_nothing(name):
        cell.says_negative = True
    elif results.UNTESTED.fullmatch(word):
        cell.gap = Gap.UNTESTED
    elif results.UNDECIDED.search(word):
        if coding.undecided == "drop":
            cell.gap = Gap.UNDECIDED
        elif coding.undecided != "negative":
            cell.problem = (
                "is not a definite finding. Replace it with the repeat test's, or give undecided='drop' "
                "(--undecided drop) or undecided='negative' (--undecided negative)."
            )
    elif results.POSITIVE.fullmatch(word) and (len(word) > 1 or word == "+"):
        cell.problem = "does not say what was found."
    elif CALL.search(name):
        cell.problem = (
            "holds a result, where only the names of what was found are expected. If it means that nothing was, give "
            f"not_detected={name!r} ({as_flag('--not-detected', name)})."
        )
    else:
        cell.names.append(name)


def _split_known_names(parsed: list[_Cell]) -> None:
    """Split a name such as "WNV EEE" if it is made only of names that occur elsewhere."""
    known = {_key(name) for cell in parsed for name in cell.names}
    for cell in parsed:
        cell.names = [part for name in cell.names for part in _known_parts(name, known)]


def _known_parts(name: str, known: set[str]) -> list[str]:
    """Return the known names that a name is a run of, or else the name itself."""
    for word_break in WORD_BREAK.finditer(name):
        first = name[: word_break.start()]
        if _key(first) in known:
            others = _known_parts(name[word_break.end() :].removeprefix("and "), known)
            if all(_key(other) in known for other in others):
                return [first, *others]
    return [name]


def _commonest_spellings(parsed: list[_Cell], n_rows: Integers) -> dict[str, str]:
    """Return each infection's commonest spelling by its key, in the keys' order. `n_rows` is by cell."""
    uses = Counter[str]()
    for cell, count in zip(parsed, n_rows.tolist(), strict=True):
        for name in cell.names:
            uses[name] += count
    spelling_of: dict[str, str] = {}
    for name in sorted(uses, key=lambda name: (-uses[name], name)):
        spelling_of.setdefault(_key(name), name)
    return dict(sorted(spelling_of.items()))


def _warn_of_nested_names(names: tuple[str, ...], column: str) -> None:
    """Warn of a pair such as "WNV" and "WNV (weak)", which may be one infection whose positives have been parted."""
    for name in names:
        as_word = re.compile(rf"(?i)(?<!\w){re.escape(name)}(?!\w)")
        longer = [other for other in names if other != name and as_word.search(other)]
        if longer:
            warn(
                "similar_infections",
                f"In column {column!r}, {name!r} and {longer[0]!r} are being taken as different infections.",
                "If they are one, spell it one way. If a cell lists several, put commas between them.",
            )
            return


def _warn_of_split_names(names: tuple[str, ...], texts: list[str], column: str) -> None:
    """Warn of a cell such as "Flu A/B" or "HPV 16/18", of which a lone letter or number has become an infection."""
    fragments = [name for name in names if len(name) == 1 or name.isdigit()]
    if fragments and len(fragments) < len(names):
        alone = {_key(text) for text in texts}
        for fragment in fragments:
            if _key(fragment) not in alone:
                warn(
                    "split_infection_name",
                    f"In column {column!r}, {fragment!r} is only ever part of a list, and is being taken as an "
                    "infection by itself.",
                    "If it is part of a name, write each name in full, with commas between them.",
                )
                return


def lists_findings(table: Table, column: Hashable, result: Hashable) -> bool:
    """Tell whether a column names something in the positive pools, and nothing in the negative ones."""
    probe = table.take(slice(None, None, len(table) // N_PROBES + 1))
    meaning = results.guess(probe[result])
    codes, texts = cells.distinct(probe[column])
    names_something = np.array([isinstance(text, str) and not says_nothing(text) for text in texts])[codes]
    is_name = names_something & (results.guess(probe[column]) == results.NOT_A_RESULT)
    is_name &= cells.as_numbers(probe[column])[1]  # readings, too, are written only for positives
    if not (meaning == 1).any() or not (meaning == 0).any():
        return False
    return bool(is_name[meaning == 1].mean() > 0.5 and not names_something[meaning == 0].any())


def warn_of_findings_as_groups(sample: Sample, group: Integers) -> None:
    """Warn if pools are grouped by a column of findings, which makes each group wholly positive or wholly negative."""
    catches = sample.catches
    if catches is None or sample.provenance is None or not sample.provenance.results or group.max() == 0:
        return
    outcomes = pd.Series(sample.records.result).groupby(group[sample.records.membership_individual])
    if (outcomes.min() != outcomes.max()).any():
        return
    for name in cells.text_columns(sample.individuals):
        makes_groups = pd.Series(cells.labels(sample.individuals[name])[0]).groupby(group).nunique().max() == 1
        if makes_groups and lists_findings(catches.table, name, catches.result_columns[0]):
            warn("column_of_findings", advice_for_findings(name, "grouping by it"))


def advice_for_findings(column: str, misuse: str) -> str:
    """Return what to say of a column of findings that was used as if it said what each pool was tested for."""
    return (
        f"Column {column!r} names something only in positive pools, so it lists what was found, not what was tested "
        f"for. For each infection's prevalence, give found={column!r} ({as_flag('--found', column)}) in place of "
        f"{misuse}."
    )
