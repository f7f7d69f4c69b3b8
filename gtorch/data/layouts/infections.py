"""What the layouts share in reading the results of several infections."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.data.parsing import cells
from gtorch.data.records import Records, distinct_rows, side_by_side
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table

# Each infection is analysed by itself. A column with more labels than this was probably named by mistake.
MAX_INFECTIONS = 200


def columns_named(argument: Any) -> dict[str, Hashable] | None:
    """Return each infection's column if the argument is a list or a mapping, and None if it is one column."""
    if isinstance(argument, Mapping):
        columns = {str(infection): column for infection, column in argument.items()}
    elif isinstance(argument, list):
        columns = {str(column): column for column in argument}
    else:
        return None
    if len(set(columns.values())) < max(2, len(argument)):
        raise GtorchError(f"For several infections, name two or more different columns; got {argument!r}.")
    return columns


def read_labels(table: Table, column: Hashable) -> tuple[Integers, tuple[str, ...]]:
    """Return each row's infection as a code, and the infections' names."""
    codes, names = cells.ids(table, column)
    if len(names) > MAX_INFECTIONS:
        raise GtorchError(
            f"Column {table.name(column)!r} names {len(names):,} infections; the limit is {MAX_INFECTIONS}."
        )
    return codes, tuple(map(str, names))


def combine(parts: dict[str, Records], runs: list[Integers]) -> Records:
    """Return each infection's records as one set. `runs` has the physical test of each part's records."""
    without_results = [name for name, records in parts.items() if not len(records)]
    if without_results:
        raise GtorchError(f"There is no result for {listed(without_results)}.")
    if len(parts) == 1:
        return next(iter(parts.values()))
    return side_by_side(parts, runs)


def from_columns(results: Mapping[str, Hashable], retest: Any, read: Callable[[Any, Any], Records]) -> Records:
    """Return the records of a table of individuals that has a column of results for each infection.

    `read` makes one infection's records from its column of results and its column of retests. Retests are matched to
    results by the infections' names if they have the same ones, and else by their order.
    """
    retests = dict.fromkeys(results) if retest is None else columns_named(retest)
    if retests is None or len(retests) != len(results):
        raise GtorchError("With a column of results for each infection, give a column of retests for each too.")
    if retests.keys() != results.keys():
        retests = dict(zip(results, retests.values(), strict=True))
    parts = {name: read(column, retests[name]) for name, column in results.items()}
    return combine(parts, _shared_runs(list(parts.values())))


def _shared_runs(parts: list[Records]) -> list[Integers]:
    """Number the physical tests. Records are from the same one if they agree in last member, size and stage."""
    last_members = []
    for records in parts:
        last_member = np.zeros(len(records), np.int64)
        last_member[records.membership_test] = records.membership_individual
        last_members.append(last_member)
    sizes = np.concatenate([records.size for records in parts])
    is_retest = np.concatenate([records.is_retest() for records in parts])
    _, run = distinct_rows([np.concatenate(last_members), sizes, is_retest])
    ends = np.cumsum([len(records) for records in parts])
    return np.split(run, ends[:-1])
