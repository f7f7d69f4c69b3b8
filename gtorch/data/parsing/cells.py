"""What the cells of a column mean: ids, labels and numbers.

Each distinct value is read once, so a million rows cost little more than their few spellings. Where there are no more
than `FEW` distinct values, plain Python is used, since pandas' string methods take longer than that to start.
"""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_float_dtype, is_numeric_dtype

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag, listed
from gtorch.io import thousands
from gtorch.io.table import SOURCE, TWO_WAY_CELLS, Table
from gtorch.io.text import ABRIDGED_NUMBER, ERROR, FEW, NUMBER, UNCALCULATED, clean_cell, clean_cells

MAX_EXACT_INTEGER = 2**53  # beyond it, a float64 no longer holds every whole number


def distinct(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Return each row's code, and the tidied distinct values as text. The last value stands for a missing cell."""
    codes, values = pd.factorize(column)
    if len(values) <= FEW:
        texts = pd.Series([*map(clean_cell, values.astype("str").tolist()), None], dtype="str")
    else:
        texts = pd.concat([clean_cells(pd.Series(values)), pd.Series([None], dtype="str")], ignore_index=True)
    return np.where(codes < 0, len(values), codes), texts


def matching(values: Any, pattern: str) -> Flags:
    """Flag those of some distinct values that are text which matches the whole pattern."""
    if len(values) <= FEW:
        matches = [isinstance(value, str) and bool(re.fullmatch(pattern, value)) for value in values.tolist()]
        return np.array(matches, bool)
    return pd.Series(values).astype("str").str.fullmatch(pattern).to_numpy(bool, na_value=False)


def column_of(table: Table, name: Hashable) -> pd.Series:
    """Return a column that is about to be used, and so may hold no spreadsheet's error, such as #REF!."""
    column = table[name]
    if is_numeric_dtype(column):
        return column
    values = column.unique()
    is_error = matching(values, rf"\s*(?:{ERROR})\s*")
    if is_error.any():
        errors = pd.Series(values[is_error])
        has_error = column.isin(errors).to_numpy()
        if errors.iloc[0] == UNCALCULATED:
            raise table.error(
                int(np.argmax(has_error)),
                name,
                f"{UNCALCULATED!r} stands for a formula that was saved without its value ({has_error.sum():,} such "
                "cells). Open the file in a spreadsheet, recalculate it and save it, or write values in place of "
                "the formulas.",
            )
        raise table.error(
            int(np.argmax(has_error)),
            name,
            f"{errors.iloc[0]!r} is a spreadsheet's error, not a value ({has_error.sum():,} such cells). Mend or "
            "recalculate the formula, or clear the cell.",
        )
    return column


def id_column(table: Table, name: Hashable) -> pd.Series:
    """Return a column whose values are about to be told apart, and so may hold no number that has lost digits."""
    column = column_of(table, name)
    if is_float_dtype(column):
        n_bits = np.finfo(getattr(column.dtype, "numpy_dtype", None) or column.to_numpy().dtype).nmant + 1
        sizes = np.abs(column.to_numpy(np.float64, na_value=np.nan))
        is_rounded = np.isfinite(sizes) & (sizes >= 2.0**n_bits)
    elif column.dtype.kind == "O":
        values = column.dropna().unique()
        is_rounded = column.isin(values[matching(pd.Series(values).astype("str"), ABRIDGED_NUMBER)]).to_numpy()
    else:
        return column
    if is_rounded.any():
        row = int(np.argmax(is_rounded))
        raise table.error(
            row,
            name,
            f"{column.iloc[row]} is too long a number to have been stored exactly, so different ids may have become "
            "one. Export them again from their source as text (in pandas, read them with dtype='str' or 'Int64').",
        )
    return column


def labels(column: pd.Series) -> tuple[Integers, list[str]]:
    """Return each row's code (-1 where blank) and the sorted levels.

    Letter case does not count. A level has its commonest spelling, or the first in sorted order if there is a tie.
    """
    codes, texts = distinct(column)
    n_uses = np.bincount(codes, minlength=len(texts))
    merge_spellings = _merge_few_spellings if len(texts) <= FEW else _merge_many_spellings
    level_of_text, levels = merge_spellings(texts, n_uses)
    return level_of_text[codes], levels


def _merge_few_spellings(texts: pd.Series, counts: Integers) -> tuple[Integers, list[str]]:
    spellings = texts.tolist()
    uses = Counter[str]()
    for spelling, count in zip(spellings, counts.tolist(), strict=True):
        if isinstance(spelling, str):
            uses[spelling] += count
    commonest: dict[str, str] = {}
    for spelling in sorted(uses, key=lambda text: (-uses[text], text)):
        commonest.setdefault(spelling.casefold(), spelling)
    code_of = {folded: code for code, folded in enumerate(sorted(commonest))}
    level_of_text = [code_of[spelling.casefold()] if isinstance(spelling, str) else -1 for spelling in spellings]
    return np.array(level_of_text), [commonest[folded] for folded in code_of]


def _merge_many_spellings(texts: pd.Series, counts: Integers) -> tuple[Integers, list[str]]:
    level_of_text, _ = pd.factorize(texts.str.casefold(), sort=True)
    spellings = pd.DataFrame({"level": level_of_text, "text": texts, "count": counts})
    uses = spellings[level_of_text >= 0].groupby(["level", "text"], as_index=False)["count"].sum()
    commonest = uses.sort_values(["level", "count"], ascending=[True, False], kind="stable").drop_duplicates("level")
    return level_of_text, commonest["text"].tolist()


def ids(table: Table, name: Hashable, *, ignore_case: bool = True, blanks: bool = False) -> tuple[Integers, pd.Index]:
    """Return each row's code, and the distinct ids in order of first appearance. With `blanks`, a blank gets -1."""
    column = id_column(table, name)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        codes, distinct_ids = pd.factorize(column)
        if distinct_ids.dtype != np.int64:
            is_exact = np.abs(distinct_ids.to_numpy()).max(initial=0) < MAX_EXACT_INTEGER
            if is_exact and (distinct_ids == np.round(distinct_ids)).all():
                distinct_ids = distinct_ids.astype("int64")
    else:
        codes, distinct_ids = _text_ids(column, name, ignore_case)
    if not blanks and (codes < 0).any():
        raise table.error(int(np.argmax(codes < 0)), name, "the id is missing.")
    return codes.astype(np.int64), distinct_ids


def _text_ids(column: pd.Series, name: Hashable, ignore_case: bool) -> tuple[Integers, pd.Index]:
    text_codes, texts = distinct(column)
    keys = texts.str.lower() if ignore_case else texts
    id_of_text, _ = pd.factorize(keys)
    is_repeat = keys.duplicated()
    distinct_ids = pd.Index(texts[keys.notna() & ~is_repeat])
    if len(distinct_ids) < texts.nunique():
        merged = texts[is_repeat & ~texts.duplicated()].dropna()
        warn(
            "ids_merged_by_case",
            f"Ids in column {name!r} that differ only in letter case were read as one: {listed(merged, 3)}.",
        )
    return id_of_text[text_codes], distinct_ids


def look_up(wanted: pd.Index, known: pd.Index) -> Integers:
    """Return each id's index among the known, or -1. `007` finds 7, and `a1` finds `A1`, if nothing else could."""
    if is_numeric_dtype(wanted) and is_numeric_dtype(known):
        return known.get_indexer(wanted)
    wanted_texts = clean_cells(pd.Series(wanted))
    known_texts = clean_cells(pd.Series(known))
    exact_match = pd.Index(known_texts).get_indexer(pd.Index(wanted_texts))
    if (exact_match >= 0).all():
        return exact_match
    known_keys = _loose_keys(known_texts)
    unambiguous = known_keys[~known_keys.duplicated(keep=False)]
    position = pd.Index(unambiguous).get_indexer(pd.Index(_loose_keys(wanted_texts)))
    loose_match = np.append(unambiguous.index, -1)[position]
    return np.where(exact_match < 0, loose_match, exact_match)


def _loose_keys(texts: pd.Series) -> pd.Series:
    """Return ids in lower case, and numbers without their leading zeros."""
    return texts.str.lower().str.replace(r"^0+([0-9]+)$", r"\1", regex=True)


def as_numbers(column: pd.Series) -> tuple[Floats, Flags]:
    """Return the cells as numbers (NaN where they are none), and which cells hold words instead."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":  # which needs no search for missing cells
        return column.to_numpy(dtype=np.float64), np.zeros(len(column), dtype=bool)
    if is_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(column), dtype=bool)
    codes, texts = distinct(column)
    is_number = texts.str.fullmatch(f"{NUMBER}|[+-]?(?i:inf|infinity)").to_numpy(dtype=bool, na_value=False)
    values = texts.where(is_number).astype("float64").to_numpy()
    is_word = texts.notna().to_numpy() & ~is_number
    return values[codes], is_word[codes]


def numbers(table: Table, name: Hashable) -> Floats:
    """Return a column that must hold numbers or blanks."""
    note = _file_note(table, name)
    if note and note["settled_by"] == "cells" and is_numeric_dtype(table[name]):
        _warn_of_possible_thousands(table, name, note["spellings"].split()[0])
    plain = table.plain_numbers(name)
    if plain is not None:
        return plain
    values, is_word = as_numbers(column_of(table, name))
    if is_word.any():
        row = int(np.argmax(is_word))
        raise table.error(row, name, f"{str(table[name].iloc[row])!r} is not a number.")
    return values


def counts(table: Table, name: Hashable) -> Floats:
    """Return a column of counts or sizes as numbers, in which 1,922 and 1.922 are 1922 if the file settles that.

    If it does not, they are refused. A cell such as 2.000 that could be a count either way gets a warning.
    """
    column = column_of(table, name)
    values, is_word, two_way_cell = _read_counts(table, name)
    is_two_way = two_way_cell != ""
    if is_two_way.any():
        is_no_count = is_two_way & (values != np.round(values))
        if is_no_count.any():
            row = int(np.argmax(is_no_count))
            raise _unsettled_thousands(table, name, row, str(two_way_cell[row]))
        _warn_of_possible_thousands(table, name, str(two_way_cell[np.argmax(is_two_way)]))
    if is_word.any():
        row = int(np.argmax(is_word))
        raise table.error(row, name, f"{str(column.iloc[row])!r} is not a number.")
    return values


def as_counts(table: Table, name: Hashable) -> tuple[Floats, Flags]:
    """Return the cells as `counts` reads them, and which hold words instead, with no error or warning."""
    values, is_word, _ = _read_counts(table, name)
    return values, is_word


def _file_note(table: Table, name: Hashable) -> thousands.TwoWayCells | None:
    return table.frame.attrs.get(TWO_WAY_CELLS, {}).get(table.name(name))


def _read_counts(table: Table, name: Hashable) -> tuple[Floats, Flags, np.ndarray]:
    """Return, by row: the number, whether it is a word, and its spelling if it may yet be thousands (or else "")."""
    column = table[name]
    values, is_word = as_numbers(column)
    note = _file_note(table, name)
    is_text = not is_numeric_dtype(column)
    if not is_text and note is None:
        return values, is_word, np.zeros(len(column), "U1")

    codes, distinct_values = pd.factorize(column)
    if is_text:
        spellings = [cell.strip() if isinstance(cell, str) else _whole_or_blank(cell) for cell in distinct_values]
        note = note or thousands.two_way_cells(spellings)
    else:
        assert note
        spelling_of = {thousands.as_decimal(cell): cell for cell in note["spellings"].split()}
        spellings = [spelling_of.get(number, "") for number in distinct_values.tolist()]
    is_settled = bool(note and note["settled_by"])
    if note and is_settled and thousands.are_whole_as_decimals(note) and not is_word.any():
        is_settled = False  # they are sound counts as they stand, and only a warning may question those
    if note and not is_text and note["has_lookalikes"]:
        is_settled = False

    # The last entry of each stands for a missing cell.
    as_thousands = np.full(len(spellings) + 1, np.nan)
    unsettled = np.zeros(len(spellings) + 1, "U7")
    for code, cell in enumerate(spellings):
        is_two_way = bool(thousands.TWO_WAY_NUMBER.fullmatch(cell))
        if thousands.SURE_THOUSANDS.fullmatch(cell) or (is_two_way and is_settled):
            as_thousands[code] = thousands.as_thousands(cell)
        elif is_two_way:
            unsettled[code] = cell
    is_thousands = ~np.isnan(as_thousands[codes])
    return np.where(is_thousands, as_thousands[codes], values), is_word & ~is_thousands, unsettled[codes]


def _whole_or_blank(cell: object) -> str:
    """Spell a number among text, if it is whole. A float such as 1.922 was never written with a separator."""
    return str(cell) if isinstance(cell, int | np.integer) else ""


def _advice_for_thousands(table: Table, cell: str) -> str:
    mark = thousands.mark_of(cell)
    lead = f"If it means {thousands.as_thousands(cell):.0f}"
    if SOURCE not in table.frame.attrs:
        return f"{lead}, take the {mark!r} out of the column, or give pandas.read_csv thousands={mark!r}."
    decimal = "." if mark == "," else ","
    return f"{lead}, give read_table decimal={decimal!r} ({as_flag('--decimal', decimal)})."


def _unsettled_thousands(table: Table, name: Hashable, row: int, cell: str) -> GtorchError:
    problem = f"{cell!r} is no count if its {thousands.mark_of(cell)!r} is a decimal mark, and the table does not show"
    return table.error(row, name, f"{problem} that it separates thousands. {_advice_for_thousands(table, cell)}")


def _warn_of_possible_thousands(table: Table, name: Hashable, cell: str) -> None:
    warn(
        "ambiguous_thousands",
        f"In {table.title}, column {table.name(name)!r}, {cell!r} was read as {thousands.as_decimal(cell):g}, but its "
        f"{thousands.mark_of(cell)!r} may separate thousands.",
        _advice_for_thousands(table, cell),
    )


def is_binary_or_blank(values: Floats) -> Flags:
    return (values == 0) | (values == 1) | np.isnan(values)


def text_columns(table: Table) -> list[str]:
    """Return the names of the columns that hold text, categories or other Python objects."""
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]
