"""`PooledData`: people, their covariates, and the tests that they were in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data import layouts
from gtorch.data.layouts import Coding, Groups, column_tests
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed
from gtorch.reading.table import SOURCE_PATH, Table


class PooledData:
    """People and their test results. Make one with a `from_` method.

    Results may be spelled 0/1, pos/neg, yes/no and so on. For any other coding, `positive` gives the value
    that means positive. `readings=True` takes the results as continuous readings instead.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    @classmethod
    def from_people(
        cls,
        frame: pd.DataFrame,
        result: Hashable = "result",
        pool: Hashable | None = None,
        retest: Hashable | None = None,
        *,
        person: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
    ) -> "PooledData":
        """A row per person. Without `pool`, people were tested one by one.

        `result` is the pool's result, on all of its rows or on one. `retest` is the person's own, blank if
        not retested. `person` names a column of ids. The assays are named "pool" and "retest".
        """
        table, coding = Table.of(frame), Coding(positive, readings)
        groups = Groups.rows(table) if pool is None else Groups.by(table, pool, "pool")
        parts = [column_tests(table, result, groups, "pool", coding)]
        if pool is None:
            layouts.warn_of_pools(table.without(result), parts[0].result)
        return cls._by_person(table, parts, coding, person, retest, result, pool)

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
    ) -> "PooledData":
        """A row per person, from halving. The default names are binGroup2's, and a column "retest" is used if present.

        `half_result` is the result of the person's half, blank if it was not tested. `half` names a column
        that says which half that is. Without it, **row order matters**: a pool's first rows are one half,
        the larger if the pool is odd. Pools and halves are assay "pool"; retests are "retest".
        """
        table, coding = Table.of(frame), Coding(positive, readings)
        pools, retest = Groups.by(table, pool, "pool"), retest or table.find("retest")
        halves = layouts.halves(pools) if half is None else Groups.by(table, half, "half").within(pools)
        parts = [
            column_tests(table, result, pools, "pool", coding),
            column_tests(table, half_result, halves, "pool", coding, optional=True),
        ]
        return cls._by_person(table, parts, coding, person, retest, result, pool, half_result, half)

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
    ) -> "PooledData":
        """A row per person, from arrays. The default names are binGroup2's, and a column "retest" is used if present.

        With `master_result`, a blank row or column result means not tested. Rows, columns and master pools
        are assay "pool"; retests are "retest".
        """
        table, coding = Table.of(frame), Coding(positive, readings)
        arrays, retest = Groups.by(table, array, "array"), retest or table.find("retest")
        staged = master_result is not None
        parts = [
            column_tests(table, outcome, Groups.by(table, line, kind).within(arrays), "pool", coding, optional=staged)
            for line, outcome, kind in ((row, row_result, "row"), (column, column_result, "column"))
        ]
        if staged:
            parts.append(column_tests(table, master_result, arrays, "pool", coding))
        used = (array, row, column, row_result, column_result, master_result)
        return cls._by_person(table, parts, coding, person, retest, *used)

    @classmethod
    def _by_person(
        cls,
        table: Table,
        parts: list[Records],
        coding: Coding,
        person: Hashable | None,
        retest: Hashable | None,
        *used: Hashable | None,
    ) -> "PooledData":
        named = pd.Index([table.name(name) for name in (retest, *used) if name is not None])
        if named.has_duplicates:
            raise GtorchError(f"Column {listed(named[named.duplicated()])} is named for two different roles.")
        ids = None if person is None else layouts.person_ids(table, person)
        return cls(
            Sample.of(table.without(person, retest, *used), layouts.with_retests(table, parts, retest, coding), ids)
        )

    @classmethod
    def from_tests(
        cls,
        people: pd.DataFrame,
        tests: pd.DataFrame,
        *,
        person: Hashable = "person",
        test: Hashable = "test",
        result: Hashable = "result",
        positive: Any = None,
        readings: bool = False,
    ) -> "PooledData":
        """Any design. `people` has an id and covariates; `tests` has a row for each member of each test.

        `tests` may also have the columns `assay`, `se` and `sp`. Without `assay`, a test of one member of a
        pool is "retest" and every other is "pool".
        """
        table, links = Table.of(people, "the table of people"), Table.of(tests, "the table of tests")
        ids = layouts.person_ids(table, person)
        records = layouts.long_tests(links, ids, (test, person, result), Coding(positive, readings))
        return cls(Sample.of(table.without(person), records, ids, _source(tests)))

    @classmethod
    def from_pools(
        cls,
        frame: pd.DataFrame,
        result: Hashable = "result",
        size: Hashable = "size",
        *,
        positive: Any = None,
        readings: bool = False,
    ) -> "PooledData":
        """A row per pool, whose `size` members share its covariates. The assay is named "pool"."""
        table = Table.of(frame)
        records = column_tests(table, result, Groups.rows(table, "pool"), "pool", Coding(positive, readings))
        pool = np.repeat(np.arange(len(table)), layouts.pool_sizes(table, size))
        records = replace(records, link_test=pool, link_person=np.arange(len(pool)))
        return cls(Sample.of(table.without(result, size).take(pool), records, pd.RangeIndex(len(pool))))

    @classmethod
    def from_matrix(
        cls, people: pd.DataFrame, matrix: Any, results: Any, *, positive: Any = None, readings: bool = False
    ) -> "PooledData":
        """A 0/1 pooling matrix with a row per result and a column per row of `people`."""
        table = Table.of(people, "the table of people")
        records = layouts.matrix_tests(matrix, results, len(table), Coding(positive, readings))
        return cls(Sample.of(table, records, None, _source(matrix)))

    @classmethod
    def from_gtdata(cls, people: pd.DataFrame, matrix: Any) -> "PooledData":
        """groupTesting's `gtData`: result, size, Se, Sp, assay, then members as row numbers of `people`, from 1."""
        return cls._by_members(people, matrix, "gtData", ("result", "size", "se", "sp", "assay"))

    @classmethod
    def from_aenetgt(cls, people: pd.DataFrame, matrix: Any) -> "PooledData":
        """aenetgt's `Z`: result, size, assay, then members as row numbers of `people`, from 1."""
        return cls._by_members(people, matrix, "the Z matrix", ("result", "size", "assay"))

    @classmethod
    def _by_members(cls, people: pd.DataFrame, matrix: Any, title: str, leading: tuple[str, ...]) -> "PooledData":
        table = Table.of(people, "the table of people")
        return cls(
            Sample.of(table, layouts.member_list_tests(matrix, len(table), title, leading), None, _source(matrix))
        )

    @property
    def n_people(self) -> int:
        """How many people were tested."""
        return self._sample.n_people

    @property
    def n_tests(self) -> int:
        """How many tests were run."""
        return len(self._sample.records)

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
        return self._sample.block.copy()

    def to_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables of people and of tests that `from_tests` takes."""
        records = self._sample.records
        ids = (self._sample.ids if self._sample.ids.is_unique else pd.RangeIndex(self.n_people)).to_numpy()
        if "person" in self._sample.people.frame.columns:
            raise GtorchError("A covariate is named 'person'. Pass person='person' to use that column as the id.")
        people = pd.concat([pd.DataFrame({"person": ids}), self._sample.people.frame.reset_index(drop=True)], axis=1)
        order = np.lexsort((records.link_person, records.link_test))
        test = records.link_test[order]
        binary = np.isin(records.result, (0, 1)).all()
        tests = pd.DataFrame(
            {
                "test": test + 1,
                "person": ids[records.link_person[order]],
                "result": records.result[test].astype(np.int64 if binary else np.float64),
                "assay": np.array(records.assay_names)[records.assay[test]],
                "se": records.sensitivity[test],
                "sp": records.specificity[test],
            }
        )
        return people, tests.dropna(axis="columns", how="all")

    def __repr__(self) -> str:
        return (
            f"<PooledData: {self.n_people:,} people, {self.n_tests:,} tests, {self.n_blocks:,} blocks; "
            f"assays {listed(self.assays)}; columns {listed(self._sample.people.frame.columns) or 'none'}>"
        )


def sample_of(data: Any) -> Sample:
    if not isinstance(data, PooledData):
        raise GtorchError(
            f"Expected PooledData, not {type(data).__name__}. Make it with gtorch.PooledData.from_people."
        )
    return data._sample


def _source(frame: Any) -> tuple[Any, ...]:
    return (getattr(frame, "attrs", {}).get(SOURCE_PATH),)
