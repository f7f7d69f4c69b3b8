"""The long layout: a table of individuals, and a table with a row for each member of each test."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data.intake import Intake, require_unsplit
from gtorch.data.layouts import infections, members
from gtorch.data.layouts.individuals import individual_ids
from gtorch.data.layouts.name_lists import with_lists_joined
from gtorch.data.layouts.retests import assays_by_size
from gtorch.data.layouts.row_groups import RowGroups, shared_value
from gtorch.data.parsing import cells
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag
from gtorch.io.table import SOURCE_PATH, Table

# If more than this share of the rows repeat a member, they may be one row for each infection. Two would give a half.
MULTIPLEX_REPEAT_SHARE = 0.3


@dataclass(frozen=True)
class LongColumns:
    """The columns of the table of tests. `result` may name several, as `PooledData.from_tests` describes."""

    test: Hashable
    person: Hashable
    result: Any
    infection: Hashable | None
    members: Any = None


def read_long(people_frame: Any, tests_frame: Any, intake: Intake, columns: LongColumns) -> Sample:
    """Read the two tables."""
    people = intake.table(people_frame, "the table of people")
    if columns.members is not None:
        names = list(columns.members) if pd.api.types.is_list_like(columns.members) else [columns.members]
        columns = replace(columns, members=names)
        tests_frame = with_lists_joined(tests_frame, names, "the table of tests")
    tests = intake.table(tests_frame, "the table of tests")
    if columns.members is not None:
        tests = _with_row_per_member(people, tests, columns)
    elif people.find(columns.person) and not tests.find(columns.person):
        _refuse_listed_members(people, tests, columns)
    people, tests = _filter_both(people, tests, columns, intake)
    ids = individual_ids(people, columns.person)
    records = _read_infections(tests, ids, columns, intake)
    return Sample.of(people.without(columns.person), records, ids, sources=(tests.frame.attrs.get(SOURCE_PATH),))


def _with_row_per_member(people: Table, tests: Table, columns: LongColumns) -> Table:
    """From a row for each test, which lists its members and need have no id, to a row for each member."""
    if columns.test == "test" and not tests.find("test"):
        tests = Table(tests.frame.assign(test=np.arange(1, len(tests) + 1)), tests.title)
    codes, test_ids = cells.ids(tests, columns.test)
    infection = 0 if columns.infection is None else cells.labels(tests[columns.infection])[0]
    is_repeat = pd.DataFrame({"test": codes, "infection": infection}).duplicated().to_numpy()
    if is_repeat.any():
        row = int(np.argmax(is_repeat))
        raise tests.error(
            row,
            columns.test,
            f"test {str(test_ids[codes[row]])!r} has more than one row. Give each test an id of its own, or if each "
            "row is for one infection, name that column with infection= (--infection).",
        )
    ids = individual_ids(people, columns.person)
    by_member = members.with_row_per_member(
        tests, columns.members, ids, tests.find(columns.person) or str(columns.person)
    )
    is_empty = ~tests[columns.test].isin(by_member[columns.test]).to_numpy()
    if is_empty.any():
        first_row = tests.row(int(np.argmax(is_empty)))
        warn("tests_without_members", f"Left out {is_empty.sum():,} tests that list no member (first in {first_row}).")
    return by_member


def _refuse_listed_members(people: Table, tests: Table, columns: LongColumns) -> None:
    """Say how to read a table of tests that has no column of ids because each row lists a test's members."""
    roles = [tests.find(name) for name in (columns.test, str(columns.result), "assay", "se", "sp")]
    names = members.likely_member_columns(tests.without(*roles), individual_ids(people, columns.person))
    if names:
        raise GtorchError(
            f"There is no column {str(columns.person)!r} in {tests.title}, whose rows seem to list each test's "
            f"members. If so, give members={names!r} ({as_flag('--members', ','.join(names))})."
        )


def _filter_both(people: Table, tests: Table, columns: LongColumns, intake: Intake) -> tuple[Table, Table]:
    """Apply each condition to the table of tests if only that has its column, and else to the individuals."""
    on_tests = []
    on_people = []
    for condition in intake.conditions:
        if condition.is_about(tests) and not condition.is_about(people):
            on_tests.append(condition)
        else:
            on_people.append(condition)
    tests = intake.filtered(tests, whole=columns.test, only=on_tests)
    is_wanted = intake.wanted_rows(people, only=on_people)
    if is_wanted.all():
        return people, tests
    codes, member_ids = cells.ids(tests, columns.person, ignore_case=False)
    member = cells.look_up(member_ids, individual_ids(people, columns.person))[codes]
    is_kept_link = np.append(is_wanted, True)[member]  # an unknown member stays, to be reported later
    require_unsplit(tests, columns.test, is_kept_link)
    return people.take(is_wanted), Table.of(tests.take(is_kept_link).frame, tests.title)


def _read_infections(tests: Table, ids: pd.Index, columns: LongColumns, intake: Intake) -> Records:
    """Return the tests that have a result, for one infection or for several."""
    result_by_infection = infections.columns_named(columns.result)
    if result_by_infection and columns.infection is not None:
        raise GtorchError("Give infection= (--infection) or a result column for each infection, not both.")
    if not result_by_infection and columns.infection is None:
        return _every_test(tests, ids, columns, intake).with_results()

    run_of_row = RowGroups.by(tests, columns.test, "test").codes
    if result_by_infection:
        rows_by_infection = dict.fromkeys(result_by_infection, np.ones(len(tests), bool))
    else:
        codes, names = infections.read_labels(tests, columns.infection)
        rows_by_infection = {name: codes == code for code, name in enumerate(names)}
        result_by_infection = dict.fromkeys(names, columns.result)

    parts = {}
    runs = []
    for name, rows in rows_by_infection.items():
        records = _every_test(tests.take(rows), ids, replace(columns, result=result_by_infection[name]), intake)
        run = np.empty(len(records), np.int64)
        run[records.membership_test] = run_of_row[rows]
        parts[name] = records.with_results()
        runs.append(run[~np.isnan(records.result)])
    return infections.combine(parts, runs)


def _every_test(tests: Table, ids: pd.Index, columns: LongColumns, intake: Intake) -> Records:
    """Return one infection's tests, with NaN where there is no result, and any assay, Se and Sp that are given."""
    groups = RowGroups.by(tests, columns.test, "test")
    member = _members(tests, columns.person, ids, groups)
    records = replace(intake.every_test(tests, columns.result, groups, "pool"), membership_individual=member)
    records = _with_named_assays(records, tests, groups) if tests.find("assay") else assays_by_size(records)
    if tests.find("se"):
        records = replace(records, sensitivity=shared_value(tests, "se", cells.numbers(tests, "se"), groups))
    if tests.find("sp"):
        records = replace(records, specificity=shared_value(tests, "sp", cells.numbers(tests, "sp"), groups))
    return records


def _members(tests: Table, person: Hashable, ids: pd.Index, groups: RowGroups) -> Integers:
    """Return each row's member, as an index into `ids`. Each must be known, and in a test only once."""
    codes, member_ids = cells.ids(tests, person, ignore_case=False)
    member = cells.look_up(member_ids, ids)[codes]
    if (member < 0).any():
        row = int(np.argmax(member < 0))
        raise tests.error(row, person, f"person {str(member_ids[codes[row]])!r} is not in the table of people.")
    is_repeat = pd.Series(groups.codes * len(ids) + member).duplicated().to_numpy()
    if is_repeat.any():
        row = int(np.argmax(is_repeat))
        problem = f"person {str(member_ids[codes[row]])!r} is repeated in {groups.describe(groups.codes[row])}."
        if is_repeat.mean() > MULTIPLEX_REPEAT_SHARE:
            problem += " If each row is for one infection, name that column with infection= (--infection)."
        raise tests.error(row, person, problem)
    return member


def _with_named_assays(records: Records, tests: Table, groups: RowGroups) -> Records:
    codes, names = cells.labels(cells.column_of(tests, "assay"))
    assay = shared_value(tests, "assay", np.where(codes < 0, np.nan, codes), groups)
    lacks_assay = np.isnan(assay) & ~np.isnan(records.result)
    if lacks_assay.any():
        raise tests.error(int(np.argmax(lacks_assay[groups.codes])), "assay", "the assay is missing.")
    return replace(records, assay=np.nan_to_num(assay).astype(np.int64), assay_names=tuple(names))
