"""`PooledData`: individuals, their covariates, and the tests that they were in. `layouts` does the reading."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data import frames, multiplex
from gtorch.data.categories import as_categories
from gtorch.data.conditions import Where
from gtorch.data.intake import Intake
from gtorch.data.layouts import individuals, long, matrices
from gtorch.data.layouts.pool_tables import read_pool_table
from gtorch.data.layouts.pools import read_counts
from gtorch.data.parsing.results import Coding
from gtorch.data.reading import Reading, describe
from gtorch.data.sample import Sample
from gtorch.diagnostics import Diagnostic, collect_diagnostics, issue
from gtorch.errors import GtorchError, as_flag, listed
from gtorch.io.table import Table

Arguments = ParamSpec("Arguments")


def _keeps_diagnostics(constructor: Callable[Arguments, "PooledData"]) -> Callable[Arguments, "PooledData"]:
    """Make a constructor keep the diagnostics that it gives on its data, as well as showing them."""

    @wraps(constructor)
    def construct(*args: Arguments.args, **kwargs: Arguments.kwargs) -> "PooledData":
        try:
            with collect_diagnostics() as diagnostics:
                data = constructor(*args, **kwargs)
        finally:
            issue(diagnostics)  # even before an error, which a row that was left out may explain
        data._sample = replace(data._sample, diagnostics=tuple(diagnostics))
        return data

    return construct


class PooledData:
    """Group testing data: individuals, their covariates, and the results of the tests that they were in.

    Make one with the `from_` method that suits the table's layout. A table is a pandas, Polars or Arrow table, or a
    dict of columns. Every column that is given no other role is a covariate.

    For **several infections**, `result` (and `retest`) may be a list of columns, or a mapping from infection to column.
    Or else `infection` names the column that says which infection each row's result is for.

    Blank, pending and untested results are left out, and so are empty catches, totals and a row of units. A warning
    counts them, and `diagnostics` keeps it.

    Examples
    --------
    >>> gtorch.PooledData.from_pools({"site": ["a", "b"], "size": [10, 25], "result": ["neg", "pos"]})
    <PooledData: 35 people, 2 tests, 2 blocks; assays 'pool'; columns 'site'>
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    @classmethod
    @_keeps_diagnostics
    def from_people(
        cls,
        frame: Any,
        result: Any = "result",
        pool: Hashable | None = None,
        retest: Any = None,
        *,
        person: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        categories: Sequence[Any] | None = None,
        where: Where = None,
        blank_pool: str | None = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """Read a table with a row for each individual: master pools, Dorfman testing, or individual testing.

        The assays are named "pool" and "retest".

        Parameters
        ----------
        frame : DataFrame
            The table.
        result : str, list or dict, default "result"
            The column of the pool's result, written on all of its rows or on one. Several, for several infections.
        pool : str, optional
            The column of pool ids. Without it, individuals were tested one by one.
        retest : str, list or dict, optional
            The column of individual retests, blank for those who were not retested.
        person : str, optional
            The column of individuals' ids.
        positive : optional
            The value that means positive. It is not needed for 0/1, pos/neg, yes/no and the like.
        readings : bool, default False
            Whether the results are continuous, such as Ct values, and are to be kept for a protocol that models them.
        not_detected : optional
            What stands for "nothing detected": a value such as 0, a bound such as ">=38", "blank", or a list of
            these. Without `readings`, every other reading is positive.
        undecided : {"error", "drop", "positive", "negative"}, default "error"
            What to do with a result such as "invalid" or "equivocal".
        categories : list, optional
            Every possible result, from negative to positive, such as ``["negative", "equivocal", "positive"]``. They
            are kept for a protocol that models them, which gets each as its position in the list, from 0.
        where : str or list of str, optional
            Conditions that a row must meet, such as ``["species=pipiens,restuans", "year(date)>=2020"]``.
        blank_pool : {"alone", "above"}, optional
            Whether an individual with a blank pool was tested alone, or is in the pool above, as with merged cells.
            By default one with a result was tested alone, and a doubtful case is an error.
        not_retested : optional
            What was typed for no retest, such as 0.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> people = {"pool": [1, 1, 2, 2], "result": [1, 1, 0, 0], "retest": [1, 0, None, None]}
        >>> data = gtorch.PooledData.from_people(people, pool="pool", retest="retest")
        >>> data.n_people, data.n_tests
        (4, 4)
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)), where)
        sample = individuals.read_people(
            frame,
            intake,
            result=result,
            pool=pool,
            retest=retest,
            person=person,
            blank_pool=blank_pool,
            not_retested=not_retested,
        )
        return cls(intake.finish(sample))

    @classmethod
    @_keeps_diagnostics
    def from_halving(
        cls,
        frame: Any,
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
        categories: Sequence[Any] | None = None,
        where: Where = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """Read a table with a row for each individual, from halving. The default names are binGroup2's.

        Pools and halves have the assay "pool", and retests have "retest".

        Parameters
        ----------
        frame : DataFrame
            The table.
        result, pool : str
            The columns of the pool's result, and of its id.
        half_result : str
            The column of the result of the individual's half, blank if that was not tested.
        retest : str, optional
            The column of individual retests. By default "retest", if there is one.
        half : str, optional
            The column that says which half an individual is in. Without it, **row order matters**: a pool's first
            rows are one half, the larger if the pool is odd.
        person, not_retested : optional
            As in `from_people`.
        positive, readings, not_detected, undecided, categories : optional
            How results are written, as in `from_people`.
        where : str or list of str, optional
            Conditions that a row must meet, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> people = {"groupn": [1, 1, 1, 1], "gres": [1, 1, 1, 1], "subgroup": [1, 1, 0, 0]}
        >>> gtorch.PooledData.from_halving(people).n_tests
        3
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)), where)
        sample = individuals.read_halving(
            frame,
            intake,
            result=result,
            pool=pool,
            half_result=half_result,
            retest=retest,
            half=half,
            person=person,
            not_retested=not_retested,
        )
        return cls(intake.finish(sample))

    @classmethod
    @_keeps_diagnostics
    def from_arrays(
        cls,
        frame: Any,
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
        categories: Sequence[Any] | None = None,
        where: Where = None,
        not_retested: Any = None,
    ) -> "PooledData":
        """Read a table with a row for each individual, from array testing. The default names are binGroup2's.

        Rows, columns and master pools have the assay "pool", and retests have "retest".

        Parameters
        ----------
        frame : DataFrame
            The table.
        array, row, column : str
            The columns that say which array an individual is in, and where in it.
        row_result, column_result : str
            The columns of the results of the individual's row pool and column pool.
        retest : str, optional
            The column of individual retests. By default "retest", if there is one.
        master_result : str, optional
            The column of the whole array's result. With it, a blank row or column result means not tested.
        person, not_retested : optional
            As in `from_people`.
        positive, readings, not_detected, undecided, categories : optional
            How results are written, as in `from_people`.
        where : str or list of str, optional
            Conditions that a row must meet, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> positions = {"arrayn": [1, 1, 1, 1], "rown": [1, 1, 2, 2], "coln": [1, 2, 1, 2]}
        >>> results = {"row.resp": [1, 1, 0, 0], "col.resp": [1, 0, 1, 0]}
        >>> gtorch.PooledData.from_arrays(positions | results).n_tests
        4
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)), where)
        sample = individuals.read_arrays(
            frame,
            intake,
            array=array,
            row=row,
            column=column,
            row_result=row_result,
            column_result=column_result,
            retest=retest,
            master_result=master_result,
            person=person,
            not_retested=not_retested,
        )
        return cls(intake.finish(sample))

    @classmethod
    @_keeps_diagnostics
    def from_tests(
        cls,
        people: Any,
        tests: Any,
        *,
        person: Hashable = "person",
        test: Hashable = "test",
        members: Any = None,
        result: Any = "result",
        infection: Hashable | None = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        categories: Sequence[Any] | None = None,
        where: Where = None,
    ) -> "PooledData":
        """Read any design, from a table of individuals and a table of tests.

        Parameters
        ----------
        people : DataFrame
            A row for each individual, with an id and covariates.
        tests : DataFrame
            A row for each member of each test. It may also have the columns `assay`, `se` and `sp`. Without `assay`,
            a test of one member of a pool is "retest" and every other is "pool".
        person : str, default "person"
            The column of individuals' ids, in both tables.
        test : str, default "test"
            The column of test ids.
        members : str or list of str, optional
            If `tests` has one row for each test: the columns that hold its members' ids, blank where a pool is
            smaller, or the one column whose cells list them. The tests then need no ids.
        result : str, list or dict, default "result"
            The column of results. Several, for several infections.
        infection : str, optional
            The column that says which infection a row's result is for.
        positive, readings, not_detected, undecided, categories : optional
            How results are written, as in `from_people`.
        where : str or list of str, optional
            Conditions that a row must meet, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> people = {"person": ["a", "b"], "age": [31, 45]}
        >>> tests = {"test": [1, 1, 2], "person": ["a", "b", "a"], "result": [1, 1, 0]}
        >>> gtorch.PooledData.from_tests(people, tests).assays
        ('pool', 'retest')
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)), where)
        columns = long.LongColumns(test=test, person=person, result=result, infection=infection, members=members)
        return cls(intake.finish(long.read_long(people, tests, intake, columns)))

    @classmethod
    @_keeps_diagnostics
    def from_pools(
        cls,
        frame: Any,
        result: Any = "result",
        size: Hashable = "size",
        *,
        pool: Hashable | None = None,
        infection: Hashable | None = None,
        found: Hashable | None = None,
        detections: Any = None,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        categories: Sequence[Any] | None = None,
        where: Where = None,
    ) -> "PooledData":
        """Read a table with a row for each pool, whose specimens share its covariates. The assay is named "pool".

        Parameters
        ----------
        frame : DataFrame
            The table.
        result : str, list or dict, default "result"
            The column of results. Several, for several infections.
        size : str or int, default "size"
            The column of pool sizes, or the one size of all pools.
        pool : str, optional
            The column of pool ids. A pool may have a row for each pathogen, but two of its rows in one group of a
            prevalence, or in one fit, are an error.
        infection : str, optional
            The column that says which infection a row's result is for. With `detections`, it is a column of that
            table, and by default the only one beside the ids.
        found : str, optional
            The column that lists what was found in each pool, such as "WNV, EEE". A blank or "neg" is nothing. Every
            pool is taken to have been tested for every infection named, unless a column `result` says that it has no
            result.
        detections : DataFrame or list, optional
            A row for each detection, with its pool's id; or just the positive pools' ids. Any other pool was negative,
            unless a column `result` says that it has no result.
        positive, readings, not_detected, undecided, categories : optional
            How results are written, as in `from_people`.
        where : str or list of str, optional
            Conditions that a row must meet, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> gtorch.PooledData.from_pools({"n": [10, 25], "result": ["neg", "pos"]}, size="n").n_people
        35
        """
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)), where)
        sample = read_pool_table(
            frame,
            intake,
            result=result,
            size=size,
            pool=pool,
            infection=infection,
            findings_column=found,
            detections=detections,
        )
        return cls(intake.finish(sample))

    @classmethod
    @_keeps_diagnostics
    def from_counts(
        cls,
        frame: Any,
        size: Hashable | None = None,
        pools: Hashable = "pools",
        positives: Hashable = "positives",
        *,
        total: Hashable | None = None,
        percent_positive: Hashable | None = None,
        infection: Hashable | None = None,
        where: Where = None,
    ) -> "PooledData":
        """Read a table whose rows each count several pools of one size, and the positive ones among them.

        Parameters
        ----------
        frame : DataFrame
            The table.
        size : str or int, optional
            The column of pool sizes, or the one size of all pools. By default "size".
        pools, positives : str
            The columns of the number of pools, and of the number that were positive.
        total : str, optional
            Instead of `size`, the column of the number of specimens in all of a row's pools. Each pool is then taken
            to be of the average size.
        percent_positive : str, optional
            Instead of `positives`, the column of the percentage of a row's pools that were positive. Some whole number
            of pools must round to it. A spreadsheet's percent cells, which hold proportions, are recognised.
        infection : str, optional
            The column that says which infection a row's counts are for.
        where : str or list of str, optional
            Conditions that a row must meet, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> data = gtorch.PooledData.from_counts({"pools": [40], "positives": [3]}, size=10)
        >>> data.n_people, data.n_tests
        (400, 40)
        """
        if size is not None and total is not None:
            raise GtorchError("Give size= (--size) or total= (--total), not both.")
        if size is None:
            size = "size"
        intake = Intake(Coding(), where)
        sample = read_counts(
            frame,
            intake,
            size=size,
            total=total,
            pools=pools,
            positives=positives,
            percent_positive=percent_positive,
            infection=infection,
        )
        return cls(intake.finish(sample))

    @classmethod
    @_keeps_diagnostics
    def from_matrix(
        cls,
        people: Any,
        matrix: Any,
        results: Any,
        *,
        positive: Any = None,
        readings: bool = False,
        not_detected: Any = None,
        undecided: str = "error",
        categories: Sequence[Any] | None = None,
    ) -> "PooledData":
        """Read a pooling matrix and its tests' results.

        Parameters
        ----------
        people : DataFrame
            A row for each individual.
        matrix : array, sparse array or DataFrame
            A row for each test and a column for each row of `people`: 1 for a member, and else 0.
        results : array-like
            Each test's result.
        positive, readings, not_detected, undecided, categories : optional
            How results are written, as in `from_people`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> gtorch.PooledData.from_matrix({"age": [31, 45, 27]}, [[1, 1, 0], [0, 1, 1]], [1, 0]).n_blocks
        1
        """
        table = Table.of(people, matrices.PEOPLE_TITLE)
        intake = Intake(Coding(positive, readings, not_detected, undecided, as_categories(categories)))
        return cls(intake.finish(matrices.read_pooling_matrix(table, matrix, results, intake)))

    @classmethod
    @_keeps_diagnostics
    def from_gtdata(cls, people: Any, matrix: Any) -> "PooledData":
        """Read the `gtData` matrix of the R package groupTesting.

        Parameters
        ----------
        people : DataFrame
            A row for each individual.
        matrix : array or DataFrame
            A row for each test: its result, size, Se, Sp and assay, and then its members as row numbers of `people`,
            from 1. A table with the columns of `from_multiplex` is read as that.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> matrix = [[1, 2, 0.95, 0.98, 1, 1, 2], [0, 1, 0.99, 0.99, 2, 1, -9]]
        >>> gtorch.PooledData.from_gtdata({"age": [31, 45]}, matrix).assays
        ('1', '2')
        """
        table = matrices.matrix_table(matrix, matrices.GTDATA.title)
        if matrices.is_wide_matrix(table):
            return cls.from_multiplex(table.frame, people)
        intake = Intake(Coding())
        return cls(intake.finish(matrices.read_member_lists(people, table.frame, matrices.GTDATA, intake)))

    @classmethod
    @_keeps_diagnostics
    def from_multiplex(cls, matrix: Any, people: Any = None) -> "PooledData":
        """Read a table with a row for each multiplex test, which reports several infections.

        Parameters
        ----------
        matrix : DataFrame
            The results Z1, Z2, ...; the size, psz; Se1, Se2, ...; Sp1, Sp2, ...; and the members Indv1, Indv2, ... as
            row numbers of `people`, from 1.
        people : DataFrame, optional
            A row for each individual. It is needed only for covariates.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> columns = ["Z1", "Z2", "psz", "Se1", "Se2", "Sp1", "Sp2", "Indv1", "Indv2"]
        >>> matrix = pd.DataFrame([[1, 0, 2, 0.95, 0.9, 0.98, 0.99, 1, 2]], columns=columns)
        >>> gtorch.PooledData.from_multiplex(matrix).infections
        ('Z1', 'Z2')
        """
        intake = Intake(Coding())
        return cls(intake.finish(matrices.read_multiplex_matrix(matrix, people, intake)))

    @classmethod
    @_keeps_diagnostics
    def from_aenetgt(cls, people: Any, matrix: Any) -> "PooledData":
        """Read the `Z` matrix of the R package aenetgt.

        Parameters
        ----------
        people : DataFrame
            A row for each individual.
        matrix : array or DataFrame
            A row for each test: its result, size and assay, and then its members as row numbers of `people`, from 1.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> gtorch.PooledData.from_aenetgt({"age": [31, 45]}, [[1, 2, 1, 1, 2], [0, 1, 2, 1, -99]]).n_tests
        2
        """
        intake = Intake(Coding())
        return cls(intake.finish(matrices.read_member_lists(people, matrix, matrices.AENETGT, intake)))

    @property
    def n_people(self) -> int:
        """The number of individuals, or specimens, that were tested.

        Returns
        -------
        int

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools({"size": [2, 3], "result": [0, 1]})
        >>> data.n_people
        5
        """
        sample = self._sample
        structure = sample.records.multiplex
        if structure and sample.count is not None:  # a pool has a row for each infection, and counts once
            _, first_row = np.unique(structure.run, return_index=True)
            return round(sample.count[first_row].sum())
        return sample.n_people

    @property
    def n_tests(self) -> int:
        """The number of tests that were run. A multiplex test counts once.

        Returns
        -------
        int

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools({"size": [2, 3], "result": [0, 1]})
        >>> data.n_tests
        2
        """
        return self._sample.n_tests

    @property
    def n_blocks(self) -> int:
        """The number of blocks: groups of individuals that tests link together, and that are independent.

        Returns
        -------
        int

        Examples
        --------
        >>> people = {"pool": [1, 1, 2, 2], "result": [1, 1, 0, 0], "retest": [1, 0, None, None]}
        >>> data = gtorch.PooledData.from_people(people, pool="pool", retest="retest")
        >>> data.n_blocks
        2
        """
        return self._sample.n_blocks

    @property
    def blocks(self) -> Integers:
        """Each individual's block, numbered from 0.

        Returns
        -------
        ndarray of int

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools({"size": [2, 3], "result": [0, 1]})
        >>> data.blocks
        array([0, 0, 1, 1, 1])
        """
        return self._sample.block[self._sample.row_of_individual()]

    @property
    def assays(self) -> tuple[str, ...]:
        """The names of the assays, by which `se` and `sp` can differ.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> people = {"pool": [1, 1, 2, 2], "result": [1, 1, 0, 0], "retest": [1, 0, None, None]}
        >>> data = gtorch.PooledData.from_people(people, pool="pool", retest="retest")
        >>> data.assays
        ('pool', 'retest')
        """
        return self._sample.records.assay_names

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the infections if the tests report several, and else nothing.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> pools = {"size": [2, 3], "dengue": [0, 1], "zika": [1, 0]}
        >>> data = gtorch.PooledData.from_pools(pools, ["dengue", "zika"])
        >>> data.infections
        ('dengue', 'zika')
        """
        return self._sample.infections

    @property
    def categories(self) -> tuple[str, ...]:
        """The names of the results, from negative to positive, if they are in categories, and else nothing.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> pools = {"size": [2, 3], "result": ["Equivocal", "negative"]}
        >>> gtorch.PooledData.from_pools(pools, categories=["negative", "equivocal", "positive"]).categories
        ('negative', 'equivocal', 'positive')
        """
        return self._sample.records.categories

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings that were given while the table was read, such as of rows that were left out.

        Returns
        -------
        tuple of Diagnostic

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools({"size": [5, 5, 5], "result": ["pos", "neg", "pending"]})
        >>> data.diagnostics[0].message
        'Left out 1 test pending or untested.'
        """
        return self._sample.diagnostics

    def describe(self) -> Reading:
        """Say how the table was read: what a row is, the pools' sizes, what each result meant, and what was left out.

        Returns
        -------
        Reading
            It prints as plain sentences, and ends with the unused columns that could change the answer.

        Examples
        --------
        >>> data = gtorch.PooledData.from_pools({"size": [10, 25], "result": ["neg", "pos"]})
        >>> data.describe().headline
        'Read 2 pools of 10 to 25 specimens (35 in all); 1 is positive.'
        """
        return describe(self._sample)

    def only(self, infection: str) -> "PooledData":
        """Return the data for one of several infections.

        Parameters
        ----------
        infection : str
            One of `infections`.

        Returns
        -------
        PooledData

        Examples
        --------
        >>> pools = {"size": [2, 3], "dengue": [0, 1], "zika": [1, 0]}
        >>> data = gtorch.PooledData.from_pools(pools, ["dengue", "zika"])
        >>> data.only("zika")
        <PooledData: 5 people, 2 tests, 2 blocks; assays 'pool'; columns none>
        """
        return PooledData(multiplex.only(self._sample, infection))

    def to_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the data as the two tables that `from_tests` takes.

        Returns
        -------
        people : DataFrame
            A row for each individual: the id, `person`, and the covariates.
        tests : DataFrame
            A row for each member of each test: `test`, `person`, `result`, `assay`, and any `se`, `sp` and `infection`.
            Results in categories are given by name.

        Examples
        --------
        >>> people, tests = gtorch.PooledData.from_pools({"size": [2], "result": [1]}).to_frames()
        >>> tests
           test  person  result assay
        0     1       0       1  pool
        1     1       1       1  pool
        """
        return frames.to_frames(self._sample)

    def __repr__(self) -> str:
        parts = [f"{self.n_people:,} people, {self.n_tests:,} tests, {self.n_blocks:,} blocks"]
        if self.infections:
            parts.append(f"infections {listed(self.infections)}")
        if self.categories:
            parts.append(f"results {listed(self.categories)}")
        parts.append(f"assays {listed(self.assays)}")
        parts.append(f"columns {listed(self._sample.individuals.frame.columns) or 'none'}")
        return f"<PooledData: {'; '.join(parts)}>"


def sample_of(data: Any) -> Sample:
    """Return the sample inside a user's `data` argument, which must be `PooledData`."""
    if not isinstance(data, PooledData):
        raise GtorchError(
            f"Expected PooledData, not {type(data).__name__}. Make it with gtorch.PooledData.from_people."
        )
    return data._sample


def sample_for(data: Any, protocol: object, several: bool = False) -> Sample:
    """Return the sample as a protocol should see it. The default one, None, takes only positive and negative.

    `several` says that the caller can handle several infections.
    """
    sample = sample_of(data)
    if sample.infections and not several:
        name = sample.infections[0]
        flag = as_flag("--only", name)
        raise GtorchError(f"This takes one infection at a time. Pick one, as in data.only({name!r}) ({flag}).")
    if len(sample.records.categories) > 2 and protocol is None:
        raise GtorchError(
            f"The results are in the categories {listed(sample.records.categories)}, so name a protocol that models "
            "them with protocol= (--protocol). Or read the data without categories=, and say what to do with the "
            "results in between: undecided='drop', 'positive' or 'negative' (--undecided)."
        )
    if sample.detections and protocol is None:
        return sample.as_detections()
    return sample
