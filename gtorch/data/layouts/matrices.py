"""Tables with a row for each test: pooling matrices, and the R packages' matrices that list each test's members."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.intake import Intake
from gtorch.data.layouts import infections
from gtorch.data.layouts.retests import assays_by_size
from gtorch.data.layouts.row_groups import RowGroups
from gtorch.data.parsing import cells
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.io.table import SOURCE_PATH, Table, is_table

PEOPLE_TITLE = "the table of people"
ADDED_ASSAY_COLUMN = "(assay)"


@dataclass(frozen=True)
class MemberListFormat:
    """A matrix whose `leading` columns are followed by members, numbered from 1 and padded with blanks or ≤ 0."""

    title: str
    leading: tuple[str, ...]


GTDATA = MemberListFormat("gtData", ("result", "size", "se", "sp", "assay"))
AENETGT = MemberListFormat("the Z matrix", ("result", "size", "assay"))


def matrix_table(matrix: Any, title: str) -> Table:
    """Return a data frame, or a dense or sparse array, as a table. An array's rows and columns count from 1."""
    if is_table(matrix):
        return Table.of(matrix, title)
    array = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
    if array.ndim != 2:
        raise GtorchError(f"Expected two dimensions in {title}, not {array.ndim}.")
    n_rows, n_columns = array.shape
    frame = pd.DataFrame(array, index=range(1, n_rows + 1), columns=range(1, n_columns + 1))
    return Table.of(frame, title)


def _sample(people: Table, records: Records, matrix: Table) -> Sample:
    return Sample.of(people, records, sources=(matrix.frame.attrs.get(SOURCE_PATH),))


def read_pooling_matrix(people: Table, matrix: Any, results: Any, intake: Intake) -> Sample:
    """Read a matrix with a row for each test, a column for each individual, and 1 where that one is in that test."""
    table = matrix_table(matrix, "the pooling matrix")
    if table.frame.shape != (len(results), len(people)):
        raise GtorchError(
            f"The pooling matrix is {len(table)} by {table.frame.shape[1]}. It needs a row for each of the "
            f"{len(results)} results and a column for each of the {len(people)} individuals."
        )
    entries = np.column_stack([cells.numbers(table, name) for name in table.frame.columns])
    not_binary = np.argwhere((entries != 0) & (entries != 1))
    if len(not_binary):
        row, column = not_binary[0]
        raise table.error(row, table.frame.columns[column], "entries must be 0 or 1.")
    has_members = entries.any(axis=1)
    if not has_members.all():
        raise GtorchError(f"In {table.title}, {table.row(int(np.argmin(has_members)))}: the test is empty.")

    result_table = Table(pd.DataFrame({"result": np.asarray(results)}, table.frame.index), table.title)
    records = intake.every_test(result_table, "result", RowGroups.rows(result_table), "pool")
    membership_test, membership_individual = np.nonzero(entries)
    records = replace(
        records, membership_test=membership_test, membership_individual=membership_individual
    ).with_results()
    return _sample(people, assays_by_size(records), table)


def read_member_lists(people_frame: Any, matrix: Any, layout: MemberListFormat, intake: Intake) -> Sample:
    """Read one of the R packages' matrices, for one infection."""
    people = Table.of(people_frame, PEOPLE_TITLE)
    table = matrix_table(matrix, layout.title)
    records = _every_listed_test(table, len(people), layout.leading, intake)
    return _sample(people, records.with_results(), table)


def _every_listed_test(table: Table, n_people: int, leading: tuple[str, ...], intake: Intake) -> Records:
    """Return a test for each row, with NaN where it has no result."""
    names = list(table.frame.columns)
    if len(names) <= len(leading):
        raise GtorchError(f"Expected in {table.title} the columns {listed(leading)}, then the members.")
    column_for = dict(zip(leading, names, strict=False))
    members = _checked_members(table, names[len(leading) :], column_for["size"], n_people)
    is_member = members > 0

    records = intake.every_test(table, column_for["result"], RowGroups.rows(table), "pool")
    assay, assay_names = cells.ids(table, column_for["assay"])
    if "se" in column_for:
        sensitivity = cells.numbers(table, column_for["se"])
        records = replace(records, sensitivity=sensitivity, specificity=cells.numbers(table, column_for["sp"]))
    return replace(
        records,
        membership_test=np.nonzero(is_member)[0],
        membership_individual=members[is_member].astype(np.int64) - 1,
        assay=assay,
        assay_names=tuple(map(str, assay_names)),
    )


def _checked_members(table: Table, member_columns: list[str], size_column: str, n_people: int) -> Floats:
    """Return `(test, member)` as written, having checked that each test lists as many known individuals as it says."""
    members = np.column_stack([cells.numbers(table, name) for name in member_columns])
    is_member = members > 0
    unknown = np.argwhere(is_member & ((members > n_people) | (members != np.round(members))))
    if len(unknown):
        row, column = unknown[0]
        problem = f"there is no person {members[row, column]:g}; people are numbered 1 to {n_people}."
        raise table.error(row, member_columns[column], problem)

    def refuse(is_wrong: Flags, problem: str) -> None:
        if is_wrong.any():
            raise table.error(int(np.argmax(is_wrong)), size_column, problem)

    refuse(is_member.sum(axis=1) != cells.numbers(table, size_column), "the size is not the number of members listed.")
    refuse(is_member.sum(axis=1) == 0, "the test is empty.")
    in_order = np.sort(np.where(is_member, members, np.nan), axis=1)
    refuse((in_order[:, 1:] == in_order[:, :-1]).any(axis=1), "a person is repeated in this test.")
    return members


def _numbered_columns(table: Table, stem: str) -> list[str]:
    """Return the columns named by a stem and a number, such as Z1 and Z2."""
    return [name for name in table.dtypes if re.fullmatch(rf"(?i){stem}[ ._]?\d+", name.strip())]


def is_wide_matrix(table: Table) -> bool:
    """Return whether a table has the multiplex columns Z1, Z2, ... and as many of Se1, Se2, ..."""
    n_infections = len(_numbered_columns(table, "z"))
    return n_infections > 1 and len(_numbered_columns(table, "se")) == n_infections


def read_multiplex_matrix(matrix: Any, people_frame: Any, intake: Intake) -> Sample:
    """Read the columns Z1, Z2, ..., the size, Se1, Se2, ..., Sp1, Sp2, ..., any assay, and the members."""
    people = None if people_frame is None else Table.of(people_frame, PEOPLE_TITLE)
    table = intake.table(matrix, "the matrix")
    result_columns = _numbered_columns(table, "z")
    se_columns = _numbered_columns(table, "se")
    sp_columns = _numbered_columns(table, "sp")
    size_column = table.find("psz") or table.find("size")
    member_columns = _numbered_columns(table, "(?:indv|mem|member|person)")
    if not is_wide_matrix(table) or len(sp_columns) != len(se_columns) or not size_column or not member_columns:
        raise GtorchError(
            f"Expected in {table.title} the columns Z1, Z2, psz, Se1, Se2, Sp1, Sp2, Indv1, Indv2 and so on."
        )
    if people is None:
        highest_member = max(np.nan_to_num(cells.numbers(table, name)).max() for name in member_columns)
        n_people = int(min(highest_member, len(table) * len(member_columns)))  # a stray number must not fill memory
        people = Table(pd.DataFrame(index=range(1, n_people + 1)), "the matrix")

    names_assays = bool(table.find("assay"))
    frame = table.frame.assign(**{ADDED_ASSAY_COLUMN: table["assay"] if names_assays else "pool"})
    parts = {}
    runs = []
    for result, se, sp in zip(result_columns, se_columns, sp_columns, strict=True):
        as_gtdata = Table(frame[[result, size_column, se, sp, ADDED_ASSAY_COLUMN, *member_columns]], table.title)
        records = _every_listed_test(as_gtdata, len(people), GTDATA.leading, intake)
        if not names_assays:
            records = assays_by_size(records)
        parts[result] = records.with_results()
        runs.append(np.flatnonzero(~np.isnan(records.result)))
    return _sample(people, infections.combine(parts, runs), table)
