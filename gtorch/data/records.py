"""Who was in which test and what it read, as plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers


@dataclass(frozen=True)
class Panel:
    """Where a test reports several infections, each result is a record. `run` numbers the tests that they share."""

    names: tuple[str, ...]
    infection: Integers
    run: Integers


@dataclass(frozen=True)
class Records:
    """Tests, and the links (a test and one of its members) that tie them to people.

    `result`, `assay`, `sensitivity` and `specificity` are by test; the last two are NaN where not given.
    `describe` names a test as its user would. With `link_count`, test i has one link, to person i, who stands for
    that many people alike. A count need not be whole: it may be an average.
    """

    link_test: Integers
    link_person: Integers
    result: Floats
    assay: Integers
    assay_names: tuple[str, ...]
    sensitivity: Floats
    specificity: Floats
    describe: Callable[[int], str]
    link_count: Floats | None = None
    panel: Panel | None = None

    @classmethod
    def of_assay(
        cls, link_test: Integers, link_person: Integers, result: Floats, assay: str, describe: Callable[[int], str]
    ) -> "Records":
        blank = np.full(len(result), np.nan)
        return cls(link_test, link_person, result, np.zeros(len(result), np.int64), (assay,), blank, blank, describe)

    def __len__(self) -> int:
        return len(self.result)

    @property
    def size(self) -> Integers:
        if self.link_count is not None:
            return np.rint(self.link_count).astype(np.int64)
        return np.bincount(self.link_test, minlength=len(self))

    def is_retest(self) -> Flags:
        """Tests of one person who was also in a pool."""
        size = self.size
        pooled = np.bincount(self.link_person, size[self.link_test] > 1) > 0
        return (size == 1) & (np.bincount(self.link_test, pooled[self.link_person], len(self)) > 0)

    def keep(self, tests: Flags, person_codes: Integers | None = None) -> "Records":
        """Only these tests, with their members renumbered by `person_codes`."""
        links, old = tests[self.link_test], np.flatnonzero(tests)
        person = self.link_person[links]
        return Records(
            (np.cumsum(tests) - 1)[self.link_test[links]],
            person if person_codes is None else person_codes[person],
            self.result[tests],
            self.assay[tests],
            self.assay_names,
            self.sensitivity[tests],
            self.specificity[tests],
            lambda test: self.describe(int(old[test])),
            None if self.link_count is None else self.link_count[links],
            self.panel and Panel(self.panel.names, self.panel.infection[tests], self.panel.run[tests]),
        )

    def of_infection(self, name: str) -> "Records":
        assert self.panel
        return replace(self.keep(self.panel.infection == self.panel.names.index(name)), panel=None)

    def with_used_assays(self) -> "Records":
        used = np.bincount(self.assay) > 0
        names = tuple(self.assay_names[code] for code in np.flatnonzero(used))
        return replace(self, assay=(np.cumsum(used) - 1)[self.assay], assay_names=names)

    def with_results(self) -> "Records":
        """Without the tests whose result is NaN."""
        known = ~np.isnan(self.result)
        return self if known.all() else self.keep(known)

    def blocks(self, n_people: int) -> Integers:
        """Each person's block: the connected parts of the graph of people and tests."""
        if len(self.link_test) == n_people == len(self):  # everyone has a test to themselves
            return np.arange(n_people)
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        nodes = n_people + len(self)
        edges = (np.ones(len(self.link_test), np.int8), (self.link_person, n_people + self.link_test))
        _, component = connected_components(coo_array(edges, shape=(nodes, nodes)), directed=False)
        return component[:n_people].astype(np.int64)


def join(parts: Sequence[Records]) -> Records:
    """Several sets of tests on the same people as one."""
    starts = np.cumsum([0, *map(len, parts)])
    names = tuple(dict.fromkeys(name for part in parts for name in part.assay_names))

    def describe(test: int) -> str:
        part = int(np.searchsorted(starts, test, side="right")) - 1
        return parts[part].describe(test - int(starts[part]))

    return Records(
        np.concatenate([part.link_test + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.link_person for part in parts]),
        np.concatenate([part.result for part in parts]),
        np.concatenate([np.array([names.index(name) for name in part.assay_names])[part.assay] for part in parts]),
        names,
        np.concatenate([part.sensitivity for part in parts]),
        np.concatenate([part.specificity for part in parts]),
        describe,
    )


def side_by_side(parts: Mapping[str, Records], runs: Sequence[Integers]) -> Records:
    """Each infection's results on the same people as one, with the test that each result came from."""
    infection = np.repeat(np.arange(len(parts)), [len(own) for own in parts.values()])
    whole, names = join(list(parts.values())), tuple(parts)
    return replace(
        whole,
        describe=lambda test: f"{whole.describe(test)} for {names[infection[test]]!r}",
        panel=Panel(names, infection, np.concatenate(runs)),
    )


def rank_within(group: Integers) -> Integers:
    """0, 1, 2, ... through each group's items, in their given order."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def distinct_rows(columns: Sequence[NDArray[Any]]) -> tuple[Integers, Integers]:
    """The first row of each distinct kind, and each row's kind."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values = np.unique(column)
        if len(values) > 1:
            if key.max() >= 2**62 // len(values):
                key = np.unique(key, return_inverse=True)[1]
            key = key * len(values) + np.searchsorted(values, column)
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    return first, kind
