"""What the cells of a column mean: ids, labels and numbers.

Each distinct value is read once, so a million rows cost little more than their few spellings.
"""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import listed, warn
from gtorch.io.table import Table
from gtorch.io.text import ERROR, FEW, NUMBER, tidy, tidy_cell


def distinct(column: pd.Series) -> tuple[Integers, pd.Series]:
    """Codes into the tidied distinct values. The last value stands for a missing cell."""
    codes, values = pd.factorize(column)
    if len(values) <= FEW:
        text = pd.Series([*map(tidy_cell, values.astype("str").tolist()), None], dtype="str")
    else:
        text = pd.concat([tidy(pd.Series(values)), pd.Series([None], dtype="str")], ignore_index=True)
    return np.where(codes < 0, len(values), codes), text


def matching(values: Any, pattern: str) -> Flags:
    """Which of some distinct values are text that matches the whole pattern."""
    if len(values) <= FEW:
        return np.array([isinstance(own, str) and bool(re.fullmatch(pattern, own)) for own in values.tolist()], bool)
    return pd.Series(values).astype("str").str.fullmatch(pattern).to_numpy(bool, na_value=False)


def column_of(table: Table, name: Hashable) -> pd.Series:
    """A column that is about to be used, and so may hold no spreadsheet's error."""
    column = table[name]
    if not is_numeric_dtype(column):
        values = column.unique()
        if (wrong := matching(values, rf"\s*(?:{ERROR})\s*")).any():
            errors = pd.Series(values[wrong])
            rows = column.isin(errors).to_numpy()
            raise table.error(
                int(np.argmax(rows)),
                name,
                f"{errors.iloc[0]!r} is a spreadsheet's error, not a value ({rows.sum():,} such cells). Mend or "
                "recalculate the formula, or clear the cell.",
            )
    return column


def labels(column: pd.Series) -> tuple[Integers, list[str]]:
    """Codes (-1 where blank) and levels, with each level under its commonest spelling."""
    codes, text = distinct(column)
    if len(text) <= FEW:
        cells, uses = [own if isinstance(own, str) else None for own in text.tolist()], Counter[str]()
        for cell, count in zip(cells, np.bincount(codes, minlength=len(cells)).tolist(), strict=True):
            uses.update({} if cell is None else {cell: count})
        commonest = {cell.casefold(): cell for cell in sorted(uses, key=lambda own: (-uses[own], own), reverse=True)}
        place = {level: index for index, level in enumerate(sorted(commonest))}
        recode = np.array([-1 if cell is None else place[cell.casefold()] for cell in cells])
        return recode[codes], [commonest[level] for level in place]
    folded, _ = pd.factorize(text.str.casefold(), sort=True)
    spellings = pd.DataFrame({"level": folded, "text": text, "count": np.bincount(codes, minlength=len(text))})
    ranked = spellings[folded >= 0].groupby(["level", "text"], as_index=False)["count"].sum()
    best = ranked.sort_values(["level", "count"], ascending=[True, False], kind="stable").drop_duplicates("level")
    return folded[codes], best["text"].tolist()


def ids(table: Table, name: Hashable, *, ignore_case: bool = True, blanks: bool = False) -> tuple[Integers, pd.Index]:
    """Codes and distinct ids, in order of first appearance. With `blanks`, a row without one gets -1."""
    column = column_of(table, name)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        codes, found = pd.factorize(column)
        if np.abs(found.to_numpy()).max(initial=0) < 2**53 and (found == np.round(found)).all():
            found = found.astype("int64")
    else:
        first, text = distinct(column)
        keys = text.str.lower() if ignore_case else text
        second, _ = pd.factorize(keys)
        codes, found = second[first], pd.Index(text[keys.notna() & ~keys.duplicated()])
        if len(found) < text.nunique():
            merged = text[keys.duplicated() & ~text.duplicated()].dropna()
            warn(f"Ids in column {name!r} that differ only in letter case were read as one: {listed(merged, 3)}.")
    if not blanks and (codes < 0).any():
        raise table.error(int(np.argmax(codes < 0)), name, "the id is missing.")
    return codes.astype(np.int64), found


def look_up(wanted: pd.Index, known: pd.Index) -> Integers:
    """Where each id stands among `known`, or -1. `007` finds 7, and `a1` finds `A1`, if nothing else could."""
    if is_numeric_dtype(wanted) and is_numeric_dtype(known):
        return known.get_indexer(wanted)
    asked, held = tidy(pd.Series(wanted)), tidy(pd.Series(known))
    found = pd.Index(held).get_indexer(pd.Index(asked))
    if (found < 0).any():
        asked, held = (side.str.lower().str.replace(r"^0+([0-9]+)$", r"\1", regex=True) for side in (asked, held))
        held = held[~held.duplicated(keep=False)]
        loose = np.append(held.index, -1)[pd.Index(held).get_indexer(pd.Index(asked))]
        found = np.where(found < 0, loose, found)
    return found


def as_numbers(column: pd.Series) -> tuple[Floats, Flags]:
    """The cells as numbers (NaN where blank), and which cells hold something else."""
    if is_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(column), dtype=bool)
    codes, text = distinct(column)
    is_number = text.str.fullmatch(f"{NUMBER}|[+-]?(?i:inf|infinity)").to_numpy(dtype=bool, na_value=False)
    values = text.where(is_number).astype("float64").to_numpy()
    return values[codes], (text.notna().to_numpy() & ~is_number)[codes]


def numbers(table: Table, name: Hashable) -> Floats:
    """A column that must hold numbers or blanks."""
    if (plain := table.plain_numbers(name)) is not None:
        return plain
    values, words = as_numbers(column_of(table, name))
    if words.any():
        row = int(np.argmax(words))
        raise table.error(row, name, f"{str(table[name].iloc[row])!r} is not a number.")
    return values
