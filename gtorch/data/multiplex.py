"""Results for several infections: reading them in, and taking them apart or in pairs."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data.intake import Intake
from gtorch.data.layouts import individuals as layouts
from gtorch.data.layouts import matrices
from gtorch.data.layouts.shared_values import Groups
from gtorch.data.parsing import cells
from gtorch.data.records import Panel, Records, distinct_rows, side_by_side
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, held_warnings, listed, unknown, warn
from gtorch.io.table import Table
from gtorch.names import match

MAX_INFECTIONS = 200
LABEL, RUN = "(infection)", "(test)"


def columns_named(given: Any) -> dict[str, Hashable] | None:
    """Each infection's column, if a list or a mapping names several."""
    if not isinstance(given, list | Mapping):
        return None
    named = {str(name): given[name] if isinstance(given, Mapping) else name for name in given}
    if len(set(named.values())) < max(2, len(given)):
        raise GtorchError(f"For several infections, name two or more different columns; got {given!r}.")
    return named


def _labels(table: Table, column: Hashable) -> tuple[Integers, tuple[str, ...]]:
    codes, names = cells.ids(table, column)
    if len(names) > MAX_INFECTIONS:
        raise GtorchError(
            f"Column {table.name(column)!r} names {len(names):,} infections; the limit is {MAX_INFECTIONS}."
        )
    return codes, tuple(map(str, names))


def stacked(table: Table, columns: Mapping[str, Hashable]) -> Table:
    """From a column for each infection to a row for each, with the columns `LABEL`, `RUN` and "result"."""
    rest = table.without(*columns.values()).frame.assign(**{RUN: np.arange(len(table))})
    parts = [rest.assign(**{LABEL: name, "result": table[own].astype(object)}) for name, own in columns.items()]
    return Table(pd.concat(parts), table.title)


def of_long_tests(tests: Table, people: pd.Index, columns: tuple[Any, ...], infection: Any, intake: Intake) -> Records:
    """As `layouts.long_tests`. Either the result is several columns, or the column `infection` says which it is for."""
    named = columns_named(columns[2])
    if named and infection is not None:
        raise GtorchError("Give infection= (--infection) or a result column for each infection, not both.")
    if not named and infection is None:
        return layouts.long_tests(tests, people, columns, intake)
    run = Groups.by(tests, columns[0], "test").codes
    codes, names = (np.zeros(len(tests), np.int64), tuple(named)) if named else _labels(tests, infection)
    parts, runs = {}, []
    for code, name in enumerate(names):
        rows = (codes == code) | bool(named)
        own = layouts.every_long_test(
            tests.take(rows), people, (*columns[:2], named[name] if named else columns[2]), intake
        )
        first = np.empty(len(own), np.int64)
        first[own.link_test] = run[rows]
        parts[name] = own.with_results()
        runs.append(first[~np.isnan(own.result)])
    return _together(parts, runs)


def _together(parts: dict[str, Records], runs: list[Integers]) -> Records:
    if empty := [name for name, own in parts.items() if not len(own)]:
        raise GtorchError(f"There is no result for {listed(empty)}.")
    return side_by_side(parts, runs) if len(parts) > 1 else next(iter(parts.values()))


def of_columns(results: Mapping[str, Hashable], retest: Any, read: Callable[[Any, Any], Records]) -> Records:
    """`read` makes one infection's records from its column of results and its column of retests."""
    retests = dict.fromkeys(results) if retest is None else columns_named(retest)
    if retests is None or len(retests) != len(results):
        raise GtorchError("With a column of results for each infection, give a column of retests for each too.")
    order = results if retests.keys() == results.keys() else retests
    parts = {name: read(results[name], retests[own]) for name, own in zip(results, order, strict=True)}
    keys = [np.c_[np.bincount(own.link_test, own.link_person), own.size, own.is_retest()] for own in parts.values()]
    for key, own in zip(keys, parts.values(), strict=True):
        key[own.link_test, 0] = own.link_person  # a pool is known by one member, and a retest by its only one
    run = distinct_rows(list(np.concatenate(keys).T))[1]
    return _together(parts, np.split(run, np.cumsum([len(key) for key in keys])[:-1]))


def of_pool_rows(sample: Sample, infection: Hashable) -> Sample:
    """A row for each pool and infection. Rows of one pool share its id."""
    table, (codes, names) = sample.people, _labels(sample.people, infection)
    run = pd.factorize(table[RUN] if table.find(RUN) else table.frame.index if sample.pools is None else sample.pools)[
        0
    ]
    records = replace(sample.records, panel=Panel(names, codes, run) if len(names) > 1 else None)
    return replace(sample, people=table.without(infection, table.find(RUN)), records=records)


def _numbered(table: Table, stem: str) -> list[str]:
    return [name for name in table.dtypes if re.fullmatch(rf"(?i){stem}[ ._]?\d+", name.strip())]


def is_wide_matrix(table: Table) -> bool:
    return len(_numbered(table, "z")) > 1 and len(_numbered(table, "se")) == len(_numbered(table, "z"))


def of_wide_matrix(table: Table, n_people: int | None, intake: Intake) -> tuple[Records, int]:
    """Z1, Z2, ..., the size, Se1, Se2, ..., Sp1, Sp2, ..., any assay, and the members. And how many people."""
    results, se, sp = (_numbered(table, stem) for stem in ("z", "se", "sp"))
    size, members = table.find("psz") or table.find("size"), _numbered(table, "(?:indv|mem|member|person)")
    if not is_wide_matrix(table) or len(sp) != len(se) or not size or not members:
        raise GtorchError(
            f"Expected in {table.title} the columns Z1, Z2, psz, Se1, Se2, Sp1, Sp2, Indv1, Indv2 and so on."
        )
    if n_people is None:
        n_people = int(
            min(len(table) * len(members), max(np.nan_to_num(cells.numbers(table, own)).max() for own in members))
        )
    frame, parts, runs = table.frame.assign(**{LABEL: table["assay"] if table.find("assay") else "pool"}), {}, []
    for name, *rates in zip(results, se, sp, strict=True):
        part = Table(frame[[name, size, *rates, LABEL, *members]], table.title)
        own = matrices.every_listed_test(part, n_people, ("result", "size", "se", "sp", "assay"), intake)
        parts[name] = (own if table.find("assay") else layouts.assays_by_size(own)).with_results()
        runs.append(np.flatnonzero(~np.isnan(own.result)))
    return _together(parts, runs), n_people


def only(sample: Sample, infection: str) -> Sample:
    """The people and results of one infection."""
    if len(found := match(str(infection), sample.infections)) != 1:
        raise unknown("infection", infection, sample.infections, " in the data")
    records = sample.records.of_infection(found[0])
    rows = np.bincount(records.link_person, minlength=len(sample.people)) > 0
    with held_warnings() as notes:
        kept = Sample.of(sample.people, records, sample.ids)
    for note in notes if sample.count is None else ():
        warn(note)
    pools = None if sample.pools is None else sample.pools[rows]
    return replace(
        sample, people=kept.people, records=kept.records, ids=kept.ids, block=kept.block, pools=pools, catches=None
    )


def paired(sample: Sample) -> Sample:
    """For a joint fit: two infections, and a row for each person."""
    if len(sample.infections) != 2:
        have = (
            f"{len(sample.infections)}: keep two with where= (--where)"
            if sample.infections
            else "one: see infection= (--infection)"
        )
        raise GtorchError(f"joint=True (--joint) takes two infections, and the data have {have}.")
    records, panel = sample.records, sample.records.panel
    assert panel
    if sample.count is not None:
        _, first, pool = np.unique(panel.run, return_index=True, return_inverse=True)
        size, frame = records.size, sample.people.frame
        if (unlike := size != size[first][pool]).any():
            raise GtorchError(f"The rows of {records.describe(int(np.argmax(unlike)))} give it different sizes.")
        alike = (
            frame.groupby(pool).nunique(dropna=False).max() == 1
        )  # what differs between a pool's rows is no covariate
        test = np.repeat(np.arange(len(size)), size)
        person = (
            (np.cumsum(size[first]) - size[first])[pool][test] + np.arange(len(test)) - (np.cumsum(size) - size)[test]
        )
        people = Table(frame.loc[:, alike].iloc[np.repeat(first, size[first])], sample.people.title)
        made = Sample.of(
            people, replace(records, link_test=test, link_person=person, link_count=None), pd.RangeIndex(len(people))
        )
        sample, records = replace(made, left_out=sample.left_out), made.records
    tested = [np.bincount(records.link_person, panel.infection[records.link_test] == code) > 0 for code in (0, 1)]
    if not (tested[0] & tested[1]).any():
        raise GtorchError(
            "Nobody was tested for both infections. If rows share pools, name their ids with pool= (--pool)."
        )
    return sample


def notice_shared_retests(sample: Sample) -> None:
    """An infection that is analysed alone takes no account of what the others' results say about it."""
    records, found = sample.records, []
    assert records.panel
    size, infection = records.size[records.link_test], records.panel.infection[records.link_test]
    result, n = records.result[records.link_test], len(sample.people)
    for code, name in enumerate(sample.infections if sample.count is None else ()):
        cleared, least = np.zeros(n, np.int64), np.full(n, size.max())
        np.maximum.at(cleared, records.link_person, size * ((infection == code) & ((result == 0) | np.isinf(result))))
        np.minimum.at(least, records.link_person[infection == code], size[infection == code])
        others = np.bincount(records.link_person, (infection != code) & (result != 0) & np.isfinite(result)) > 0
        found += [name] * bool(((cleared > least) & others).any())
    if found:
        warn(
            f"Some retests of {listed(found)} were called for by another infection's result. Taking each "
            "alone is valid "
            "if the infections are independent given the covariates, or if pools miss no positives. Otherwise it has a "
            "small bias, which joint=True (--joint) avoids."
        )
