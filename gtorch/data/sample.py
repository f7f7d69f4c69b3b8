"""Individuals, their tests and their blocks: what is inside `PooledData`, and what the other layers work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.conditions import Condition
from gtorch.data.headline import headline_of
from gtorch.data.provenance import Provenance
from gtorch.data.records import Records
from gtorch.diagnostics import Diagnostic, warn
from gtorch.errors import GtorchError, listed
from gtorch.io.table import SOURCE_PATH, Table


@dataclass(frozen=True)
class Catches:
    """Every row of a table of pools, tested or not, and whether or not it meets the user's conditions.

    Attributes
    ----------
    specimens
        `(row,)`: how many specimens each row stands for.
    conditions, is_selected
        The conditions, and `(row,)`: whether a row meets them all.
    source_row
        For each row of the sample, the row of `table` that it came from.
    result_columns, size_columns, pool, infection
        The names of the columns that have these roles.
    """

    table: Table
    specimens: Floats
    conditions: tuple[Condition, ...]
    is_selected: Flags
    source_row: Integers
    result_columns: tuple[str, ...]
    size_columns: tuple[str, ...]
    pool: str | None = None
    infection: str | None = None


@dataclass(frozen=True)
class Sample:
    """The individuals and tests of one data set.

    Attributes
    ----------
    individuals
        The covariates. A row is one individual or, where there is a `count`, all of a pool's members.
    records
        The tests, and their members.
    ids, block
        `(row,)`: each row's id, and its block. The results of different blocks are independent.
    sources
        The files that the data were read from.
    left_out
        What in those files was not used, in words.
    pools
        `(row,)`: each row's pool id, if a table of pools gave them.
    catches
        For a table of pools, all of its rows, including those without a result.
    detections
        Whether the results are readings that may also be taken as positive or negative.
    diagnostics
        Those that were given while the table was read.
    provenance
        The tables and options that it came from, unless it came from none.
    headline_as_read
        The headline from before any blocks were dropped, if some were.
    """

    individuals: Table
    records: Records
    ids: pd.Index
    block: Integers
    sources: tuple[str, ...]
    left_out: str = ""
    pools: pd.Series | None = None
    catches: Catches | None = None
    detections: bool = False
    diagnostics: tuple[Diagnostic, ...] = ()
    provenance: Provenance | None = None
    headline_as_read: str = ""

    @classmethod
    def of(
        cls, people: Table, records: Records, ids: pd.Index | None = None, sources: tuple[str | None, ...] = ()
    ) -> "Sample":
        """Return the sample of those who are in a test, with their blocks. The ids default to the rows' labels."""
        if ids is None:
            ids = people.frame.index
        is_tested = np.bincount(records.membership_individual, minlength=len(people)) > 0
        if not is_tested.any():
            raise GtorchError("Nobody has a test result.")
        if not is_tested.all():
            warn(
                "untested_individuals",
                f"Left out {(~is_tested).sum():,} people who are in no test: {listed(ids[~is_tested], 3)}.",
            )
            records = records.keep(np.ones(len(records), bool), person_codes=np.cumsum(is_tested) - 1)
            people = people.take(is_tested)
            ids = ids[is_tested]
        paths = (people.frame.attrs.get(SOURCE_PATH), *sources)
        return cls(
            individuals=people,
            records=records.with_used_assays(),
            ids=ids,
            block=records.blocks(len(people)),
            sources=tuple(path for path in paths if path),
        )

    @cached_property
    def headline(self) -> str:
        """A line or two on the pools that were read, their sizes, and how many are positive."""
        return self.headline_as_read or headline_of(self.records)

    @property
    def count(self) -> Floats | None:
        """`(row,)`: how many specimens each row stands for, or None if each is one individual."""
        return self.records.membership_count

    def people_in(self, rows: Flags | slice = slice(None)) -> int:
        """Return the number of individuals that some rows stand for."""
        if self.count is None:
            return len(self.block[rows])
        return round(self.count[rows].sum())

    @property
    def n_people(self) -> int:
        return self.people_in()

    @property
    def n_tests(self) -> int:
        """The number of physical tests: a multiplex test counts once."""
        if self.records.multiplex:
            return len(np.unique(self.records.multiplex.run))
        return len(self.records)

    @property
    def n_blocks(self) -> int:
        return int(self.block.max()) + 1

    @property
    def infections(self) -> tuple[str, ...]:
        return self.records.multiplex.names if self.records.multiplex else ()

    def row_of_individual(self) -> Integers:
        """Return each individual's row. Counts that are averages are shared out as evenly as whole numbers allow."""
        rows = np.arange(len(self.individuals))
        if self.count is None:
            return rows
        whole_counts = np.diff(np.rint(np.cumsum(self.count)), prepend=0).astype(np.int64)
        return np.repeat(rows, whole_counts)

    def individual_ids(self) -> pd.Index:
        """Return each individual's id. The specimens of a table of pools are numbered from 0."""
        return self.ids if self.count is None else pd.RangeIndex(self.n_people)

    def by_individual(self) -> "Sample":
        """Return the same sample with a row for each individual."""
        if self.count is None:
            return self
        row = self.row_of_individual()
        records = replace(
            self.records, membership_test=row, membership_individual=np.arange(len(row)), membership_count=None
        )
        return replace(
            self,
            individuals=self.individuals.take(row),
            records=records,
            ids=self.individual_ids(),
            block=row,
            pools=None,
        )

    def as_detections(self) -> "Sample":
        """Return the readings as positive where anything was detected, for when no protocol models them."""
        warn(
            "readings_as_detections",
            "No protocol for readings was named, so each counts as positive if anything was detected.",
        )
        detected = np.isfinite(self.records.result).astype(np.float64)
        return replace(self, records=replace(self.records, result=detected))

    def keep_blocks(self, blocks: Flags) -> "Sample":
        """Return only the flagged blocks."""
        kept_rows = blocks[self.block]
        kept_tests = np.bincount(self.records.membership_test, kept_rows[self.records.membership_individual]) > 0
        records = self.records.keep(kept_tests, person_codes=np.cumsum(kept_rows) - 1)
        subset = Sample.of(self.individuals.take(kept_rows), records, self.ids[kept_rows])
        return replace(self.with_rows_of(subset), pools=None, headline_as_read=self.headline)

    def with_rows_of(self, subset: "Sample") -> "Sample":
        """Return another sample's individuals and tests, with this one's account of how they were read."""
        return replace(self, individuals=subset.individuals, records=subset.records, ids=subset.ids, block=subset.block)
