"""A table with a row for each test, which lists the test's members: across columns, or in one cell."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gtorch.data.parsing import cells
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table

# A text that is no id is split at each of these in turn, since an id may itself hold a space or a slash.
SEPARATORS = (r"[,;|，、；]", r"\s(?:and|[/+&])\s", r"\s", r"[/+&]")
# What fills the places that a smaller pool leaves empty, unless it is somebody's id.
PADDING = re.compile(r"(?i)[-–—.]*|0|-9+|n/?a|none|empty|and")
# Columns of members are recognised from this many rows. More would be surer, and slower.
N_PROBES = 200


def with_row_per_member(tests: Table, members: list[Hashable], ids: pd.Index, person: str) -> Table:
    """Return the table with a row for each member of each test, whose id is in the column `person`."""
    names = [tests.name(column) for column in members]
    if not names or len(set(names)) < len(names):
        raise GtorchError(f"members= (--members) names one or more different columns; got {members!r}.")
    links = pd.concat([_links(tests, name, ids) for name in names]).sort_index(kind="stable")
    if links.empty:
        raise GtorchError(f"No row of {tests.title} has a member in {listed(names)}.")
    unknown = links[links["member"] < 0]
    if len(unknown):
        text = unknown["text"].iloc[0]
        problem = f"person {text!r} is not in the table of people."
        if re.fullmatch(r"\d+\.\d+", text):
            problem += " If that was two ids with a comma between them, give --decimal ."
        raise tests.error(int(unknown.index[0]), unknown["column"].iloc[0], problem)
    rows = tests.without(*names).take(links.index.to_numpy())
    return Table(rows.frame.assign(**{person: ids[links["member"].to_numpy()]}), tests.title)


def _links(tests: Table, name: str, ids: pd.Index) -> pd.DataFrame:
    """Return the members in one column, indexed by row: each one's `text`, and `member`, its index in `ids` or -1."""
    codes, distinct_cells = cells.ids(tests, name, ignore_case=False, blanks=True)
    texts = cells.distinct(pd.Series(distinct_cells))[1].to_numpy()[codes]
    links = _looked_up(pd.Series(texts, dtype="str").dropna(), ids)
    for separator in SEPARATORS:
        is_known = links["member"] >= 0
        pieces = links.loc[~is_known, "text"].str.split(separator, regex=True).explode()
        links = pd.concat([links[is_known], _looked_up(pieces.astype("str").str.strip(" []{}()'\""), ids)])
    if pd.api.types.is_numeric_dtype(tests[name]):
        links = _with_thousands_split(links, ids)
    is_padding = (links["member"] < 0) & links["text"].str.fullmatch(PADDING.pattern)
    return links[~is_padding].assign(column=name)


def _looked_up(texts: pd.Series, ids: pd.Index) -> pd.DataFrame:
    member = cells.look_up(pd.Index(texts), ids) if len(texts) else np.zeros(0, np.int64)
    return pd.DataFrame({"text": texts, "member": member})


def _with_thousands_split(links: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    """Undo the reading of a list such as "101,102,103" as one number, if every unknown number is such a list."""
    is_unknown = (links["member"] < 0) & links["text"].str.fullmatch(r"\d{6,}")
    pieces = links.loc[is_unknown, "text"].map(lambda digits: f"{int(digits):,}".split(",")).explode()
    split = _looked_up(pieces.astype("str"), ids)
    is_list = is_unknown.mean() > 0.5 and (split["member"] >= 0).all()
    return pd.concat([links[~is_unknown], split]) if is_list else links


def likely_member_columns(tests: Table, ids: pd.Index) -> list[str]:
    """Return the columns that seem to list each test's members, or nothing. `tests` has no column with another role."""
    probe = tests.take(slice(N_PROBES))
    names = []
    for name in probe.dtypes:
        try:
            links = _links(probe, name, ids)
        except GtorchError:
            continue
        are_ids = len(links) > 0 and (links["member"] >= 0).mean() > 0.9
        are_varied = links["member"].nunique() > len(links) / 3
        numbers_the_rows = len(links) > 2 and (np.diff(cells.as_numbers(probe[name])[0]) == 1).all()
        if are_ids and are_varied and not numbers_the_rows:
            if links.index.has_duplicates:
                return [name]
            names.append(name)
    stems = [re.sub(r"\d+", "", name) for name in names]
    numbered = [name for name, stem in zip(names, stems, strict=True) if stems.count(stem) > 1]
    return numbered or (names if len(names) > 1 else [])
