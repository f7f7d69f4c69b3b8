"""From pooling matrices, and the R packages' lists of members, to records of tests."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.data.intake import Intake
from gtorch.data.layouts.individuals import assays_by_size
from gtorch.data.layouts.shared_values import Groups
from gtorch.data.parsing import cells
from gtorch.data.records import Records
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table


def matrix_table(matrix: Any, title: str) -> Table:
    if not isinstance(matrix, pd.DataFrame):
        array = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        if array.ndim != 2:
            raise GtorchError(f"Expected two dimensions in {title}, not {array.ndim}.")
        matrix = pd.DataFrame(array, range(1, len(array) + 1), range(1, array.shape[1] + 1))
    return Table.of(matrix, title)


def matrix_tests(matrix: Any, results: Any, n_people: int, intake: Intake) -> Records:
    """A pooling matrix: a row per test, a column per person, and 1 where that person is in that test."""
    table = matrix_table(matrix, "the pooling matrix")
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
    records = intake.every_test(outcomes, "result", Groups.rows(outcomes), "pool")
    link_test, link_person = np.nonzero(entries)
    return assays_by_size(replace(records, link_test=link_test, link_person=link_person).with_results())


def member_list_tests(matrix: Any, n_people: int, title: str, leading: tuple[str, ...], intake: Intake) -> Records:
    """The R packages' matrices: the `leading` columns, then members counted from 1, padded with blanks or ≤ 0."""
    return every_listed_test(matrix_table(matrix, title), n_people, leading, intake).with_results()


def every_listed_test(table: Table, n_people: int, leading: tuple[str, ...], intake: Intake) -> Records:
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
        (present.sum(axis=1) != cells.numbers(table, column["size"]), "the size is not the number of members listed."),
        (~present.any(axis=1), "the test is empty."),
        ((ordered[:, 1:] == ordered[:, :-1]).any(axis=1), "a person is repeated in this test."),
    ):
        if wrong.any():
            raise table.error(int(np.argmax(wrong)), column["size"], problem)

    records = intake.every_test(table, column["result"], Groups.rows(table), "pool")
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
