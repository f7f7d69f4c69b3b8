"""People, their tests and their blocks: what is inside `PooledData`, and what the other layers work on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records
from gtorch.errors import GtorchError, listed, warn
from gtorch.io.table import SOURCE_PATH, Table


@dataclass(frozen=True)
class Catches:
    """Every row of a table of pools, tested or not, and how many specimens each stands for."""

    table: Table
    specimens: Floats


@dataclass(frozen=True)
class Sample:
    """`ids` and `block` are by row of `people`. A row is one person or, with a `count`, all of a pool's members.

    `sources` are the files that it was read from, and `left_out` says what in them was not used. `pools` has each
    row's pool id, if a table of pools gave them. With `detections`, readings may be taken as positive or negative.
    """

    people: Table
    records: Records
    ids: pd.Index
    block: Integers
    sources: tuple[str, ...]
    left_out: str = ""
    pools: pd.Series | None = None
    catches: Catches | None = None
    detections: bool = False

    @classmethod
    def of(
        cls, people: Table, records: Records, ids: pd.Index | None = None, sources: tuple[str | None, ...] = ()
    ) -> "Sample":
        ids = people.frame.index if ids is None else ids
        tested = np.bincount(records.link_person, minlength=len(people)) > 0
        if not tested.any():
            raise GtorchError("Nobody has a test result.")
        if not tested.all():
            warn(f"Left out {(~tested).sum():,} people who are in no test: {listed(ids[~tested], 3)}.")
            records = records.keep(np.ones(len(records), bool), np.cumsum(tested) - 1)
            people, ids = people.take(tested), ids[tested]
        files = tuple(source for source in (people.frame.attrs.get(SOURCE_PATH), *sources) if source)
        return cls(people, records.with_used_assays(), ids, records.blocks(len(people)), files)

    @property
    def count(self) -> Floats | None:
        return self.records.link_count

    def people_in(self, rows: Flags | slice = slice(None)) -> int:
        return len(self.block[rows]) if self.count is None else round(self.count[rows].sum())

    @property
    def n_people(self) -> int:
        return self.people_in()

    def row_of_person(self) -> Integers:
        """Counts that are averages are shared out as evenly as whole numbers allow."""
        rows = np.arange(len(self.people))
        if self.count is None:
            return rows
        return np.repeat(rows, np.diff(np.rint(np.cumsum(self.count)), prepend=0).astype(np.int64))

    def person_ids(self) -> pd.Index:
        return self.ids if self.count is None else pd.RangeIndex(self.n_people)

    def by_person(self) -> "Sample":
        """The same sample with a row for each person."""
        if self.count is None:
            return self
        row = self.row_of_person()
        records = replace(self.records, link_test=row, link_person=np.arange(len(row)), link_count=None)
        return replace(
            self, people=self.people.take(row), records=records, ids=self.person_ids(), block=row, pools=None
        )

    def as_detections(self) -> "Sample":
        """Readings as positive where anything was detected, for when no protocol was named to model them."""
        warn("No protocol for readings was named, so each counts as positive if anything was detected.")
        return replace(self, records=replace(self.records, result=np.isfinite(self.records.result).astype(np.float64)))

    @property
    def n_tests(self) -> int:
        return len(np.unique(self.records.panel.run) if self.records.panel else self.records)

    @property
    def infections(self) -> tuple[str, ...]:
        return self.records.panel.names if self.records.panel else ()

    @property
    def n_blocks(self) -> int:
        return int(self.block.max()) + 1

    def keep_blocks(self, blocks: Flags) -> "Sample":
        people = blocks[self.block]
        tests = np.bincount(self.records.link_test, people[self.records.link_person]) > 0
        records = self.records.keep(tests, np.cumsum(people) - 1)
        kept = Sample.of(self.people.take(people), records, self.ids[people])
        return replace(self, people=kept.people, records=kept.records, ids=kept.ids, block=kept.block, pools=None)
