"""People, their tests and their blocks: what is inside `PooledData`, and what the other layers work on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records
from gtorch.errors import GtorchError, listed, warn
from gtorch.reading.table import SOURCE_PATH, Table


@dataclass(frozen=True)
class Sample:
    """`ids` and `block` are by person. `sources` are the files that it was read from."""

    people: Table
    records: Records
    ids: pd.Index
    block: Integers
    sources: tuple[str, ...]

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
        used, assay = np.unique(records.assay, return_inverse=True)
        records = replace(records, assay=assay, assay_names=tuple(records.assay_names[code] for code in used))
        files = tuple(source for source in (people.frame.attrs.get(SOURCE_PATH), *sources) if source)
        return cls(people, records, ids, records.blocks(len(people)), files)

    @property
    def n_people(self) -> int:
        return len(self.people)

    @property
    def n_tests(self) -> int:
        return len(self.records)

    @property
    def n_blocks(self) -> int:
        return int(self.block.max()) + 1

    def keep_blocks(self, blocks: Flags) -> "Sample":
        people = blocks[self.block]
        tests = np.bincount(self.records.link_test, people[self.records.link_person]) > 0
        records = self.records.keep(tests, np.cumsum(people) - 1)
        return Sample.of(self.people.take(people), records, self.ids[people], self.sources)
