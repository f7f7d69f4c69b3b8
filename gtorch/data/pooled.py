"""`PooledData`: people, their covariates, and the tests that they were in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data import multiplex as infections
from gtorch.data.checks import layout as suspicions
from gtorch.data.conditions import Where
from gtorch.data.intake import Intake
from gtorch.data.layouts import individuals as layouts
from gtorch.data.layouts import matrices
from gtorch.data.layouts import pools as pool_rows
from gtorch.data.layouts.shared_values import Groups
from gtorch.data.parsing.results import Coding
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.io.table import SOURCE_PATH, Table


class PooledData:
    """People and their test results. Make one with a `from_` method.

    These options mean the same in each method that has them.

    - `positive`: the value that means positive. It is not needed for 0/1, pos/neg, yes/no and the like.
    - `readings`: the results are continuous, such as Ct values, and are kept so for a protocol that models them.
    - `not_detected`: what stands for "nothing detected": a value such as 0, a bound such as ">=38", "blank", or a
      list of these. Without `readings`, every other reading is positive.
    - `undecided`: what to do with "invalid" or "equivocal": "error", "drop", "positive" or "negative".
    - `where`: conditions that a row must meet, such as `["species=pipiens,restuans", "year(date)>=2020"]`.

    For **several infections**, `result` (and `retest`) may be a list of columns, or a mapping from infection to column.
    Or else `infection` names the column that says which infection each row's result is for.

    Blank, pending and untested results are left out, and so are empty catches, totals and a row of units. A
    warning counts them.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    @classmethod
    def from_people(
        cls,
        frame: pd.DataFrame,
        result: Any = "result",
        pool: Hashable | None = None,
        retest: Any = None,
        *,
        person: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        where: Where = None,
        blank_pool: str | None = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """A row per person. Without `pool`, people were tested one by one.

        `result` is the pool's result, on all of its rows or on one. `retest` is the person's own, blank if
        not retested. `person` names a column of ids. The assays are named "pool" and "retest".

        A person with a result and a blank pool was tested alone. Where that is in doubt, `blank_pool` says whether
        such people are "alone" or in the pool "above". `not_retested` is what was typed for no retest, such as 0.
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided), where)
        table, several = intake.table(frame), infections.columns_named(result)
        named = [*(several or {"": result}).values(), *(infections.columns_named(retest) or {"": retest}).values()]
        table = table if pool is None else layouts.with_pools_filled(table, pool, named[0], blank_pool)
        table = intake.filtered(table, pool)
        groups = Groups.rows(table) if pool is None else layouts.pools_or_alone(table, pool)
        if len(table) == groups.codes.max() + 1:
            if not intake.coding.numeric:
                suspicions.of_counts(table, named[0], pool, person)
            suspicions.of_unused_sizes(table)

        def read(result: Hashable, retest: Hashable | None) -> Records:
            tests = intake.every_test(table, result, groups, "pool")
            if pool is None:
                suspicions.of_pools_as_people(table.without(result), tests.result)
            return layouts.with_retests(table, [tests.with_results()], retest, intake, not_retested)

        records = infections.of_columns(several, retest, read) if several else read(result, retest)
        return cls._by_person(table, records, intake, person, *named, pool)

    @classmethod
    def from_halving(
        cls,
        frame: pd.DataFrame,
        result: Hashable = "gres",
        pool: Hashable = "groupn",
        half_result: Hashable = "subgroup",
        retest: Hashable | None = None,
        *,
        half: Hashable | None = None,
        person: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        where: Where = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """A row per person, from halving. The default names are binGroup2's, and a column "retest" is used if present.

        `half_result` is the result of the person's half, blank if it was not tested. `half` names a column
        that says which half that is. Without it, **row order matters**: a pool's first rows are one half,
        the larger if the pool is odd. Pools and halves are assay "pool"; retests are "retest".
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided), where)
        table = intake.filtered(intake.table(frame), pool)
        pools, retest = Groups.by(table, pool, "pool"), retest or table.find("retest")
        halves = layouts.halves(pools) if half is None else Groups.by(table, half, "half").within(pools)
        parts = [intake.tests(table, result, pools, "pool"), intake.tests(table, half_result, halves, "pool", True)]
        records = layouts.with_retests(table, parts, retest, intake, not_retested)
        return cls._by_person(table, records, intake, person, retest, result, pool, half_result, half)

    @classmethod
    def from_arrays(
        cls,
        frame: pd.DataFrame,
        array: Hashable = "arrayn",
        row: Hashable = "rown",
        column: Hashable = "coln",
        row_result: Hashable = "row.resp",
        column_result: Hashable = "col.resp",
        retest: Hashable | None = None,
        *,
        master_result: Hashable | None = None,
        person: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        where: Where = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """A row per person, from arrays. The default names are binGroup2's, and a column "retest" is used if present.

        With `master_result`, a blank row or column result means not tested. Rows, columns and master pools
        are assay "pool"; retests are "retest".
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided), where)
        table = intake.filtered(intake.table(frame), array)
        arrays, retest = Groups.by(table, array, "array"), retest or table.find("retest")
        staged = master_result is not None
        parts = [
            intake.tests(table, outcome, Groups.by(table, line, kind).within(arrays), "pool", optional=staged)
            for line, outcome, kind in ((row, row_result, "row"), (column, column_result, "column"))
        ]
        if staged:
            parts.append(intake.tests(table, master_result, arrays, "pool"))
        used = (array, row, column, row_result, column_result, master_result)
        records = layouts.with_retests(table, parts, retest, intake, not_retested)
        return cls._by_person(table, records, intake, person, retest, *used)

    @classmethod
    def _by_person(
        cls, table: Table, records: Records, intake: Intake, person: Hashable | None, *used: Hashable | None
    ) -> "PooledData":
        named = pd.Index([table.name(name) for name in used if name is not None])
        if named.has_duplicates:
            raise GtorchError(f"Column {listed(named[named.duplicated()])} is named for two different roles.")
        ids = None if person is None else layouts.person_ids(table, person)
        sample = Sample.of(table.without(person, *used), records, ids)
        suspicions.of_unused_retests(sample.people, sample.records)
        return cls._of(sample, intake)

    @classmethod
    def _of(cls, sample: Sample, intake: Intake) -> "PooledData":
        intake.announce()
        detections = intake.coding.readings and bool(intake.coding.codes)
        return cls(replace(sample, left_out=intake.account(), detections=detections))

    @classmethod
    def from_tests(
        cls,
        people: pd.DataFrame,
        tests: pd.DataFrame,
        *,
        person: Hashable = "person",
        test: Hashable = "test",
        result: Any = "result",
        infection: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        where: Where = None,
    ) -> "PooledData":
        """Any design. `people` has an id and covariates; `tests` has a row for each member of each test.

        `tests` may also have the columns `assay`, `se` and `sp`. Without `assay`, a test of one member of a
        pool is "retest" and every other is "pool".
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided), where)
        table, links = intake.table(people, "the table of people"), intake.table(tests, "the table of tests")
        table, links = layouts.both_filtered(table, links, person, test, intake)
        ids = layouts.person_ids(table, person)
        records = infections.of_long_tests(links, ids, (test, person, result), infection, intake)
        return cls._of(Sample.of(table.without(person), records, ids, _source(tests)), intake)

    @classmethod
    def from_pools(
        cls,
        frame: pd.DataFrame,
        result: Any = "result",
        size: Hashable = "size",
        *,
        pool: Hashable | None = None,
        infection: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        where: Where = None,
    ) -> "PooledData":
        """A row per pool, whose members share its covariates. `size` is a column, or the one size of all pools.

        `pool` names a column of ids. A pool may have a row for each pathogen, but two of its rows in one group of a
        prevalence, or in one fit, are an error. The assay is named "pool".
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided), where)
        table = intake.table(frame)
        if several := infections.columns_named(result):
            table, result, infection = infections.stacked(table, several), "result", infections.LABEL
        sample = pool_rows.of_pools(table, result, size, pool, intake)
        return cls._of(sample if infection is None else infections.of_pool_rows(sample, infection), intake)

    @classmethod
    def from_counts(
        cls,
        frame: pd.DataFrame,
        size: Hashable | None = None,
        pools: Hashable = "pools",
        positives: Hashable = "positives",
        *,
        total: Hashable | None = None,
        where: Where = None,
    ) -> "PooledData":
        """A row for several `pools` of one `size`, of which so many are `positives`. `size` defaults to "size".

        `total`, in place of `size`, is the number of specimens in all of a row's pools. Each is then taken to be of
        the average size.
        """
        if size is not None and total is not None:
            raise GtorchError("Give size= (--size) or total= (--total), not both.")
        intake = Intake(Coding(), where)
        table, size = intake.filtered(intake.table(frame)), "size" if size is None else size
        return cls._of(pool_rows.of_counts(table, size, total, pools, positives, intake), intake)

    @classmethod
    def from_matrix(
        cls,
        people: pd.DataFrame,
        matrix: Any,
        results: Any,
        *,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
    ) -> "PooledData":
        """A 0/1 pooling matrix with a row per result and a column per row of `people`."""
        table, intake = (
            Table.of(people, "the table of people"),
            Intake(Coding(positive, readings, not_detected, undecided)),
        )
        records = matrices.matrix_tests(matrix, results, len(table), intake)
        return cls._of(Sample.of(table, records, None, _source(matrix)), intake)

    @classmethod
    def from_gtdata(cls, people: pd.DataFrame, matrix: Any) -> "PooledData":
        """groupTesting's `gtData`: result, size, Se, Sp, assay, then members as row numbers of `people`, from 1."""
        if infections.is_wide_matrix(matrices.matrix_table(matrix, "gtData")):
            return cls.from_multiplex(matrix, people)
        return cls._by_members(people, matrix, "gtData", ("result", "size", "se", "sp", "assay"))

    @classmethod
    def from_multiplex(cls, matrix: pd.DataFrame, people: pd.DataFrame | None = None) -> "PooledData":
        """A row per test of several infections: Z1, Z2, psz (its size), Se1, Se2, Sp1, Sp2, Indv1, Indv2 and so on.

        The members are row numbers of `people`, from 1. Without covariates, `people` can be left out.
        """
        intake, table = Intake(Coding()), None if people is None else Table.of(people, "the table of people")
        records, n = infections.of_wide_matrix(
            intake.table(matrix, "the matrix"), None if table is None else len(table), intake
        )
        table = table or Table(pd.DataFrame(index=range(1, n + 1)), "the matrix")
        return cls._of(Sample.of(table, records, None, _source(matrix)), intake)

    @classmethod
    def from_aenetgt(cls, people: pd.DataFrame, matrix: Any) -> "PooledData":
        """aenetgt's `Z`: result, size, assay, then members as row numbers of `people`, from 1."""
        return cls._by_members(people, matrix, "the Z matrix", ("result", "size", "assay"))

    @classmethod
    def _by_members(cls, people: pd.DataFrame, matrix: Any, title: str, leading: tuple[str, ...]) -> "PooledData":
        table, intake = Table.of(people, "the table of people"), Intake(Coding())
        records = matrices.member_list_tests(matrix, len(table), title, leading, intake)
        return cls._of(Sample.of(table, records, None, _source(matrix)), intake)

    @property
    def n_people(self) -> int:
        """How many people were tested."""
        sample, panel = self._sample, self._sample.records.panel
        if panel and sample.count is not None:
            return round(sample.count[np.unique(panel.run, return_index=True)[1]].sum())
        return sample.n_people

    @property
    def infections(self) -> tuple[str, ...]:
        """Their names, if the tests report several."""
        return self._sample.infections

    def only(self, infection: str) -> "PooledData":
        """The same data, for one of several infections."""
        return PooledData(infections.only(self._sample, infection))

    @property
    def n_tests(self) -> int:
        """How many tests were run."""
        return self._sample.n_tests

    @property
    def n_blocks(self) -> int:
        """How many independent groups of people the tests form."""
        return self._sample.n_blocks

    @property
    def assays(self) -> tuple[str, ...]:
        """The names by which `se` and `sp` can differ."""
        return self._sample.records.assay_names

    @property
    def blocks(self) -> Integers:
        """Each person's block, numbered from 0."""
        return self._sample.block[self._sample.row_of_person()]

    def to_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables of people and of tests that `from_tests` takes."""
        if self.infections and self._sample.count is not None:
            raise GtorchError("A table of pools gives these tables for one infection at a time. Pick one with `only`.")
        sample = self._sample.by_person()
        records = sample.records
        ids = (sample.ids if sample.ids.is_unique else pd.RangeIndex(self.n_people)).to_numpy()
        if "person" in sample.people.frame.columns:
            raise GtorchError("A covariate is named 'person'. Pass person='person' to use that column as the id.")
        people = pd.concat([pd.DataFrame({"person": ids}), sample.people.frame.reset_index(drop=True)], axis=1)
        order = np.lexsort((records.link_person, records.link_test))
        test = records.link_test[order]
        binary = np.isin(records.result, (0, 1)).all()
        tests = pd.DataFrame(
            {
                "test": (records.panel.run[test] if records.panel else test) + 1,
                "person": ids[records.link_person[order]],
                "result": records.result[test].astype(np.int64 if binary else np.float64),
                "assay": np.array(records.assay_names)[records.assay[test]],
                "se": records.sensitivity[test],
                "sp": records.specificity[test],
                "infection": np.array(records.panel.names)[records.panel.infection[test]] if records.panel else None,
            }
        )
        return people, tests.dropna(axis="columns", how="all")

    def __repr__(self) -> str:
        return (
            f"<PooledData: {self.n_people:,} people, {self.n_tests:,} tests, {self.n_blocks:,} blocks; "
            f"{f'infections {listed(self.infections)}; ' * bool(self.infections)}assays {listed(self.assays)}; "
            f"columns {listed(self._sample.people.frame.columns) or 'none'}>"
        )


def sample_of(data: Any) -> Sample:
    if not isinstance(data, PooledData):
        raise GtorchError(
            f"Expected PooledData, not {type(data).__name__}. Make it with gtorch.PooledData.from_people."
        )
    return data._sample


def sample_for(data: Any, protocol: object, several: bool = False) -> Sample:
    """The sample as the protocol named should see it. The default one takes only positive and negative."""
    sample = sample_of(data)
    if sample.infections and not several:
        name = sample.infections[0]
        raise GtorchError(f"This takes one infection at a time. Pick one, as in data.only({name!r}) (--only {name}).")
    return sample.as_detections() if sample.detections and protocol is None else sample


def _source(frame: Any) -> tuple[Any, ...]:
    return (getattr(frame, "attrs", {}).get(SOURCE_PATH),)
