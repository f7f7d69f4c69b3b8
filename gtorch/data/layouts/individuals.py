"""From a row for each person, or for each member of each test, to records of tests."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Integers
from gtorch.data.checks import layout as suspicions
from gtorch.data.descriptions import ById, ByRow, Concatenated, Describe, Renumbered, by_half
from gtorch.data.intake import Intake, require_unsplit
from gtorch.data.layouts.shared_values import Groups, shared_value
from gtorch.data.parsing import cells, results
from gtorch.data.records import Records, join, rank_within
from gtorch.errors import GtorchError, require_one_of, warn
from gtorch.io.table import Table


def with_pools_filled(table: Table, pool: Hashable, result: Hashable, blank_pool: str | None) -> Table:
    """Settle what a blank pool means. A spreadsheet exports a merged cell as its value and then blanks."""
    if blank_pool is not None:
        require_one_of("meaning of a blank pool", blank_pool, ("alone", "above"))
    codes, _ = cells.ids(table, pool, blanks=True)
    blank = codes < 0
    if not blank.any() or blank_pool == "alone":
        return table
    resultless = blank & np.isnan(results.guess(table[result]))
    if blank_pool is None:
        merged = blank & (np.bincount(codes[~blank]).max(initial=0) == 1)
        if (doubtful := resultless if resultless.any() else merged | _strays(codes)).any():
            raise table.error(
                int(np.argmax(doubtful)),
                pool,
                "the id is missing. If such rows belong to the pool above them, as merged cells do once exported, give "
                "blank_pool='above' (--blank-pool above). If they are in no pool, give blank_pool='alone'.",
            )
        warn(f"{blank.sum():,} people have a blank {table.name(pool)!r}, and count as tested alone.")
        return table
    joins = resultless if resultless.any() else blank
    source = np.maximum.accumulate(np.where(joins, 0, np.arange(len(table))))
    if (stray := joins & blank[source]).any():
        raise table.error(int(np.argmax(stray)), pool, "the id is missing, and the row above is in no pool.")
    return Table(table.frame.assign(**{table.name(pool): table[pool].iloc[source].array}), table.title)


def _strays(codes: Integers) -> Flags:
    """In a table sorted by pool: a lone blank inside a pool, or beside one that lacks just one of the usual number."""
    before, after, named = np.r_[-1, codes[:-1]], np.r_[codes[1:], -1], codes[codes >= 0]
    if not len(named) or (np.diff(named) < 0).any():
        return np.zeros(len(codes), bool)
    sizes = np.append(np.bincount(named), 0)
    usual = np.bincount(sizes[:-1]).argmax()
    short = (sizes == usual - 1) & (np.mean(sizes[:-1] == usual) > 0.9)
    return (codes < 0) & (before >= 0) & (after >= 0) & ((before == after) | short[before] | short[after])


def pools_or_alone(table: Table, pool: Hashable) -> Groups:
    """The pools, and then a group for each person who is in none."""
    codes, names = cells.ids(table, pool, blanks=True)
    alone = np.flatnonzero(codes < 0)
    codes[alone] = len(names) + np.arange(len(alone))
    parts: list[Describe] = [ById("pool", names), Renumbered(ByRow("the test", table), alone)]
    return Groups(codes, Concatenated(parts, np.array([0, len(names)])))


def with_retests(
    table: Table, parts: list[Records], retest: Hashable | None, intake: Intake, not_retested: Any = None
) -> Records:
    first = join(parts)
    if retest is None:
        if not_retested is not None:
            raise GtorchError("not_retested= (--not-retested) needs retest= (--retest).")
        return first
    in_tests = np.bincount(first.link_person, minlength=len(table))
    negative = np.bincount(first.link_person, first.result[first.link_test] == intake.coding.negative, len(table))
    cleared = (in_tests > 0) & (negative == in_tests)  # nothing called for their retest
    if not_retested is not None:
        column, (codes, text) = table[retest], cells.distinct(table[retest])
        filler = np.array(
            [pd.notna(cell) and results.word_of(cell) == results.word_of(str(not_retested)) for cell in text]
        )
        is_result = (
            results.guess(pd.Series([not_retested]))[0] == 0
            or results.word_of(str(not_retested)) in intake.coding.codes
        )
        blanked = column.astype(object).mask(filler[codes] & (cleared | (not is_result)))
        table = Table(table.frame.assign(**{table.name(retest): blanked}), table.title)
    retests = intake.every_test(table, retest, Groups.rows(table, "retest"), "retest", optional=True)
    if np.isnan(retests.result).all():
        warn(f"Column {table.name(retest)!r} of {table.title} is blank, so nobody counts as retested.")
    suspicions.of_filled_retests(table, retest, retests.result == intake.coding.negative, cleared)
    return join([first, retests.with_results()])


def halves(pools: Groups) -> Groups:
    """Each pool's first rows and its last. An odd pool's first half is the larger, as in binGroup2."""
    second = rank_within(pools.codes) >= (np.bincount(pools.codes)[pools.codes] + 1) // 2
    return Groups(second.astype(np.int64), by_half).within(pools)


def person_ids(table: Table, column: Hashable) -> pd.Index:
    codes, names = cells.ids(table, column, ignore_case=False)
    if len(names) < len(table):
        row = int(np.argmax(pd.Series(codes).duplicated()))
        earlier = table.row(int(np.argmax(codes == codes[row])))
        raise table.error(row, column, f"person {str(names[codes[row]])!r} is repeated; see also {earlier}.")
    return names


def long_tests(tests: Table, people: pd.Index, columns: tuple[Hashable, Hashable, Hashable], intake: Intake) -> Records:
    """A table with a row for each member of each test. `columns` are its test, person and result."""
    return every_long_test(tests, people, columns, intake).with_results()


def every_long_test(tests: Table, people: pd.Index, columns: tuple[Hashable, ...], intake: Intake) -> Records:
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
        hint = " If each row is for one infection, name that column with infection= (--infection)."
        raise tests.error(row, person, problem + hint * bool(twice.mean() > 0.3))

    records = replace(intake.every_test(tests, result, groups, "pool"), link_person=member)
    if tests.find("assay"):
        levels, assays = cells.labels(cells.column_of(tests, "assay"))
        assay = shared_value(tests, "assay", np.where(levels < 0, np.nan, levels), groups)
        unnamed = np.isnan(assay) & ~np.isnan(records.result)
        if unnamed.any():
            raise tests.error(int(np.argmax(unnamed[groups.codes])), "assay", "the assay is missing.")
        records = replace(records, assay=np.nan_to_num(assay).astype(np.int64), assay_names=tuple(assays))
    else:
        records = assays_by_size(records)
    se, sp = (
        shared_value(tests, name, cells.numbers(tests, name), groups) if tests.find(name) else records.sensitivity
        for name in ("se", "sp")
    )
    return replace(records, sensitivity=se, specificity=sp)


def both_filtered(people: Table, tests: Table, person: Hashable, test: Hashable, intake: Intake) -> tuple[Table, Table]:
    """A condition applies to the table of tests if only that has its column, and else to the people."""
    on_tests = [own for own in intake.conditions if own.is_about(tests) and not own.is_about(people)]
    tests = intake.filtered(tests, test, on_tests)
    kept = intake.wanted(people, [own for own in intake.conditions if own not in on_tests])
    if kept.all():
        return people, tests
    codes, names = cells.ids(tests, person, ignore_case=False)
    links = np.append(kept, True)[cells.look_up(names, person_ids(people, person))[codes]]
    require_unsplit(tests, test, links)
    return people.take(kept), Table.of(tests.take(links).frame, tests.title)


def assays_by_size(records: Records) -> Records:
    """Name the assays as a table of people would: "retest" for one member of a pool alone, else "pool"."""
    return replace(records, assay=records.is_retest().astype(np.int64), assay_names=("pool", "retest"))
