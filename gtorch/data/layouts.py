"""From the layouts that people keep to records of tests."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data import cells
from gtorch.data.records import Records, join, rank_within
from gtorch.errors import GtorchError, listed, warn
from gtorch.reading.table import Table

MAX_PEOPLE = 100_000_000


@dataclass(frozen=True)
class Coding:
    """How results are written."""

    positive: Any = None
    readings: bool = False

    def read(self, table: Table, column: Hashable) -> Floats:
        return cells.readings(table, column) if self.readings else cells.results(table, column, self.positive)


@dataclass(frozen=True)
class Groups:
    """Each row's group, and each group's name in a message."""

    codes: Integers
    describe: Callable[[int], str]

    @classmethod
    def by(cls, table: Table, column: Hashable, kind: str) -> "Groups":
        codes, names = cells.ids(table, column)
        return cls(codes, lambda group: f"{kind} {str(names[group])!r}")

    @classmethod
    def rows(cls, table: Table, kind: str = "test") -> "Groups":
        return cls(np.arange(len(table)), lambda group: f"the {kind} in {table.row(group)}")

    def within(self, outer: "Groups") -> "Groups":
        """These groups, told apart between the outer ones: row 1 of plate A is not row 1 of plate B."""
        keys = outer.codes * (self.codes.max() + 1) + self.codes
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return Groups(
            codes,
            lambda group: f"{self.describe(self.codes[first[group]])} of {outer.describe(outer.codes[first[group]])}",
        )


def shared_value(table: Table, column: Hashable, values: Floats, groups: Groups) -> Floats:
    """The one value that each group's rows hold. It may be written on any of them; NaN if on none."""
    written = np.flatnonzero(~np.isnan(values))
    first = np.full(groups.codes.max() + 1, len(values))
    np.minimum.at(first, groups.codes[written], written)
    shared = np.append(values, np.nan)[first]
    clash = written[values[written] != shared[groups.codes[written]]]
    if len(clash):
        row, group = int(clash[0]), int(groups.codes[clash[0]])
        here, there = (str(table[column].iloc[position]) for position in (row, first[group]))
        raise table.error(
            row,
            column,
            f"the rows of {groups.describe(group)} disagree: {here!r} here, {there!r} in {table.row(first[group])}.",
        )
    return shared


def _require_results(table: Table, column: Hashable, missing: Flags, groups: Groups) -> None:
    if missing.any():
        group = int(np.argmax(missing))
        raise table.error(
            int(np.argmax(groups.codes == group)),
            column,
            f"{groups.describe(group)} has no result ({missing.sum():,} such in all). Fill it in or remove its rows.",
        )


def column_tests(
    table: Table, column: Hashable, groups: Groups, assay: str, coding: Coding, *, optional: bool = False
) -> Records:
    """One test for each group of a table with a row per person. If `optional`, a blank means not tested."""
    result = shared_value(table, column, coding.read(table, column), groups)
    if not optional:
        _require_results(table, column, np.isnan(result), groups)
    records = Records.of_assay(groups.codes, np.arange(len(table)), result, assay, groups.describe)
    return records.keep(~np.isnan(result)) if optional else records


def warn_of_pools(table: Table, results: Floats) -> None:
    """Pools' results taken for people's own would give wrong intervals that look sound."""
    for name in table.frame.columns:
        if re.search("pool|group|batch|^g(rp|num)", name, re.IGNORECASE):
            groups = pd.Series(results).groupby(table[name].to_numpy()).agg(["size", "nunique"])
            if (groups["nunique"] == 1).all() and groups["size"].median() > 1 and np.ptp(results) > 0:
                warn(
                    f"Everyone with the same {name!r} has the same result, but the results are being taken as "
                    f"each person's own. If they are the pools', give pool={name!r} (--pool)."
                )


def with_retests(table: Table, parts: list[Records], retest: Hashable | None, coding: Coding) -> Records:
    if retest is not None:
        parts = [*parts, column_tests(table, retest, Groups.rows(table, "retest"), "retest", coding, optional=True)]
        if not len(parts[-1]):
            warn(f"Column {table.name(retest)!r} of {table.title} is blank, so nobody counts as retested.")
    return join(parts)


def halves(pools: Groups) -> Groups:
    """Each pool's first rows and its last. An odd pool's first half is the larger, as in binGroup2."""
    second = rank_within(pools.codes) >= (np.bincount(pools.codes)[pools.codes] + 1) // 2
    return Groups(second.astype(np.int64), lambda half: ("the first half", "the second half")[half]).within(pools)


def person_ids(table: Table, column: Hashable) -> pd.Index:
    codes, names = cells.ids(table, column, ignore_case=False)
    if len(names) < len(table):
        row = int(np.argmax(pd.Series(codes).duplicated()))
        earlier = table.row(int(np.argmax(codes == codes[row])))
        raise table.error(row, column, f"person {str(names[codes[row]])!r} is repeated; see also {earlier}.")
    return names


def long_tests(tests: Table, people: pd.Index, columns: tuple[Hashable, Hashable, Hashable], coding: Coding) -> Records:
    """A table with a row for each member of each test. `columns` are its test, person and result."""
    test, person, result = columns
    groups = Groups.by(tests, test, "test")
    codes, names = cells.ids(tests, person, ignore_case=False)
    member = cells.look_up(names, people)[codes]
    if (member < 0).any():
        row = int(np.argmax(member < 0))
        raise tests.error(row, person, f"person {str(names[codes[row]])!r} is not in the table of people.")
    twice = pd.Series(groups.codes * len(people) + member).duplicated().to_numpy()
    if twice.any():
        row = int(np.argmax(twice))
        problem = f"person {str(names[codes[row]])!r} is repeated in {groups.describe(groups.codes[row])}."
        raise tests.error(row, person, problem)

    read = shared_value(tests, result, coding.read(tests, result), groups)
    records = Records.of_assay(groups.codes, member, read, "pool", groups.describe)
    if tests.find("assay"):
        levels, assays = cells.labels(cells.column_of(tests, "assay"))
        assay = shared_value(tests, "assay", np.where(levels < 0, np.nan, levels), groups)
        unnamed = np.isnan(assay) & ~np.isnan(read)
        if unnamed.any():
            raise tests.error(int(np.argmax(unnamed[groups.codes])), "assay", "the assay is missing.")
        records = replace(records, assay=np.nan_to_num(assay).astype(np.int64), assay_names=tuple(assays))
    else:
        records = assays_by_size(records)
    se, sp = (
        shared_value(tests, name, cells.numbers(tests, name), groups) if tests.find(name) else records.sensitivity
        for name in ("se", "sp")
    )
    records = replace(records, sensitivity=se, specificity=sp)

    skipped = np.isnan(read) & _is_retest(records)
    _require_results(tests, result, np.isnan(read) & ~skipped, groups)
    if skipped.any():
        warn(f"{skipped.sum():,} retests in {tests.title} have no result, and count as not tested.")
        return records.keep(~skipped)
    return records


def _is_retest(records: Records) -> Flags:
    """Tests of one person who was also in a pool."""
    size = records.size
    pooled = np.bincount(records.link_person, size[records.link_test] > 1) > 0
    return (size == 1) & (np.bincount(records.link_test, pooled[records.link_person], len(records)) > 0)


def assays_by_size(records: Records) -> Records:
    """Name the assays as a table of people would: "retest" for one member of a pool alone, else "pool"."""
    return replace(records, assay=_is_retest(records).astype(np.int64), assay_names=("pool", "retest"))


def pool_sizes(table: Table, column: Hashable) -> Integers:
    size = cells.numbers(table, column)
    bad = ~((size >= 1) & (size == np.round(size)) & np.isfinite(size))
    if bad.any():
        row = int(np.argmax(bad))
        problem = f"{str(table[column].iloc[row])!r} is not a pool size: a whole number from 1 up."
        raise table.error(row, column, problem)
    if size.sum() > MAX_PEOPLE:
        raise GtorchError(f"The pools of {table.title} hold {size.sum():,.0f} people. The limit is {MAX_PEOPLE:,}.")
    return size.astype(np.int64)


def _matrix_table(matrix: Any, title: str) -> Table:
    if not isinstance(matrix, pd.DataFrame):
        array = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        if array.ndim != 2:
            raise GtorchError(f"Expected two dimensions in {title}, not {array.ndim}.")
        matrix = pd.DataFrame(array, range(1, len(array) + 1), range(1, array.shape[1] + 1))
    return Table.of(matrix, title)


def matrix_tests(matrix: Any, results: Any, n_people: int, coding: Coding) -> Records:
    """A pooling matrix: a row per test, a column per person, and 1 where that person is in that test."""
    table = _matrix_table(matrix, "the pooling matrix")
    if table.frame.shape != (len(results), n_people):
        raise GtorchError(
            f"The pooling matrix is {len(table)} by {table.frame.shape[1]}. It needs a row for each of the "
            f"{len(results)} results and a column for each of the {n_people} people."
        )
    entries = np.column_stack([cells.numbers(table, name) for name in table.frame.columns])
    bad = np.argwhere((entries != 0) & (entries != 1))
    if len(bad):
        raise table.error(bad[0, 0], table.frame.columns[bad[0, 1]], "entries must be 0 or 1.")
    if not entries.any(axis=1).all():
        raise GtorchError(f"In {table.title}, {table.row(int(np.argmin(entries.any(axis=1))))}: the test is empty.")
    outcomes = Table(pd.DataFrame({"result": np.asarray(results)}, table.frame.index), table.title)
    records = column_tests(outcomes, "result", Groups.rows(outcomes), "pool", coding)
    link_test, link_person = np.nonzero(entries)
    return assays_by_size(replace(records, link_test=link_test, link_person=link_person))


def member_list_tests(matrix: Any, n_people: int, title: str, leading: tuple[str, ...]) -> Records:
    """The R packages' matrices: the `leading` columns, then members counted from 1, padded with blanks or ≤ 0."""
    table = _matrix_table(matrix, title)
    names = list(table.frame.columns)
    if len(names) <= len(leading):
        raise GtorchError(f"Expected in {table.title} the columns {listed(leading)}, then the members.")
    column = dict(zip(leading, names, strict=False))
    members = np.column_stack([cells.numbers(table, name) for name in names[len(leading) :]])
    present = members > 0
    bad = np.argwhere(present & ((members > n_people) | (members != np.round(members))))
    if len(bad):
        row, place = bad[0]
        problem = f"there is no person {members[row, place]:g}; people are numbered 1 to {n_people}."
        raise table.error(row, names[len(leading) + place], problem)
    ordered = np.sort(np.where(present, members, np.nan), axis=1)
    for wrong, problem in (
        (present.sum(axis=1) != pool_sizes(table, column["size"]), "the size is not the number of members listed."),
        ((ordered[:, 1:] == ordered[:, :-1]).any(axis=1), "a person is repeated in this test."),
    ):
        if wrong.any():
            raise table.error(int(np.argmax(wrong)), column["size"], problem)

    records = column_tests(table, column["result"], Groups.rows(table), "pool", Coding())
    assay, assays = cells.ids(table, column["assay"])
    se, sp = (cells.numbers(table, column[name]) if name in column else records.sensitivity for name in ("se", "sp"))
    return replace(
        records,
        link_test=np.nonzero(present)[0],
        link_person=members[present].astype(np.int64) - 1,
        assay=assay,
        assay_names=tuple(map(str, assays)),
        sensitivity=se,
        specificity=sp,
    )
