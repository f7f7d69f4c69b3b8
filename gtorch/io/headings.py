"""A heading that a table repeats, which matters only if that column is used.

Copies with the same values are one column. Copies that differ are all kept, each under a name that gives its position,
such as "age (copy in column 4)". The bare heading then names no column, and asking for it is an error.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from gtorch.errors import GtorchError
from gtorch.names import normalise_name

COPY_NAME = re.compile(r"(?P<heading>.*) \(copy in column (?P<number>[0-9]+)\)", re.DOTALL)


def copy_name(heading: str, column_number: int) -> str:
    return f"{heading} (copy in column {column_number})"


def with_distinct_names(frame: pd.DataFrame, column_numbers: Sequence[int]) -> pd.DataFrame:
    """Return a frame with no repeated heading. `column_numbers` are the columns' positions as the user counts them."""
    if frame.columns.is_unique:
        return frame
    names = frame.columns.tolist()
    versions: dict[str, list[int]] = defaultdict(list)  # by heading, the position of each different column
    for position, heading in enumerate(names):
        if not any(_have_same_values(frame.iloc[:, position], frame.iloc[:, seen]) for seen in versions[heading]):
            versions[heading].append(position)
    kept = []
    for heading, positions in versions.items():
        kept += positions
        if len(positions) > 1:
            for position in positions:
                names[position] = copy_name(heading, column_numbers[position])
    return frame.set_axis(names, axis="columns").iloc[:, sorted(kept)]


def _have_same_values(first: pd.Series, second: pd.Series) -> bool:
    """Compare two columns, blanks included. The integer 1 is the same as the float 1."""
    if first.dtype == second.dtype:
        return first.equals(second)
    is_blank = first.isna().to_numpy()
    same_blanks = bool((is_blank == second.isna().to_numpy()).all())
    return same_blanks and first[~is_blank].tolist() == second[~is_blank].tolist()


def refuse_repeated(heading: str, names: Iterable[str], title: str) -> None:
    """Refuse to use a heading of which there are differing copies among a table's `names`."""
    copies = [
        copy
        for copy in map(COPY_NAME.fullmatch, names)
        if copy and normalise_name(copy["heading"]) == normalise_name(heading)
    ]
    if copies:
        columns = " and ".join(f"column {copy['number']}" for copy in copies)
        choices = " or ".join(repr(copy.string) for copy in copies)
        raise GtorchError(
            f"More than one column of {title} is named {copies[0]['heading']!r}, and their values differ: see "
            f"{columns}. Rename or delete a copy, or name the one that you mean, as {choices}."
        )


def refuse_any_repeated(names: Sequence[str], title: str) -> None:
    """Refuse to use all of these columns, unasked, if one is a copy of a repeated heading."""
    for copy in map(COPY_NAME.fullmatch, names):
        if copy:
            refuse_repeated(copy["heading"], names, title)
