"""Who was in which test and what its result was, as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.descriptions import Concatenated, Describe, ForInfection, Renumbered

# Keys that combine several columns stay below this, so that they cannot overflow a 64-bit integer.
MAX_COMBINED_KEY = 2**62


@dataclass(frozen=True)
class MultiplexStructure:
    """The structure of multiplex tests, each of which gives a record for every infection that it reports.

    Attributes
    ----------
    names
        The infections.
    infection
        `(record,)`: the infection that each record is for, as an index into `names`.
    run
        `(record,)`: the physical test that each record came from.
    """

    names: tuple[str, ...]
    infection: Integers
    run: Integers

    def keep(self, records: Flags) -> "MultiplexStructure":
        return MultiplexStructure(self.names, self.infection[records], self.run[records])


@dataclass(frozen=True)
class Records:
    """Tests, and the links that tie them to individuals. A link is a test and one of its members.

    Attributes
    ----------
    membership_test, membership_individual
        `(link,)`: the test and the individual of each *link*, which is one individual's being in one test.
    result
        `(test,)`: 1 or 0, a reading, or an index into `categories`.
    assay, assay_names
        `(test,)`: each test's assay, as an index into the names.
    sensitivity, specificity
        `(test,)`: NaN where the table gave none.
    describe
        Names a test in a message. Any callable will do, but the records pickle only if it does: see `descriptions`.
    membership_count
        `(link,)`, for a table of pools. Test i then has one link, to row i, which stands for this many specimens
        with the same covariates. A count need not be whole: it may be an average.
    multiplex
        The multiplex structure, if the tests report several infections.
    categories
        The names of the results, from negative to positive, if they are in categories.
    """

    membership_test: Integers
    membership_individual: Integers
    result: Floats
    assay: Integers
    assay_names: tuple[str, ...]
    sensitivity: Floats
    specificity: Floats
    describe: Describe
    membership_count: Floats | None = None
    multiplex: MultiplexStructure | None = None
    categories: tuple[str, ...] = ()

    @classmethod
    def of_assay(
        cls, membership_test: Integers, membership_individual: Integers, result: Floats, assay: str, describe: Describe
    ) -> "Records":
        """Return tests that all used one assay, whose accuracy is not given."""
        not_given = np.full(len(result), np.nan)
        return cls(
            membership_test=membership_test,
            membership_individual=membership_individual,
            result=result,
            assay=np.zeros(len(result), np.int64),
            assay_names=(assay,),
            sensitivity=not_given,
            specificity=not_given,
            describe=describe,
        )

    def __len__(self) -> int:
        return len(self.result)

    @property
    def size(self) -> Integers:
        """`(test,)`: the number of specimens in each test."""
        if self.membership_count is not None:
            return np.rint(self.membership_count).astype(np.int64)
        return np.bincount(self.membership_test, minlength=len(self))

    @property
    def is_binary(self) -> bool:
        """Whether 1 means positive and 0 negative, and no other result is possible."""
        return len(self.categories) <= 2 and bool(((self.result == 0) | (self.result == 1)).all())

    def not_negative(self, is_positive: Flags) -> Flags:
        """Return `(test,)`: the positive tests, and those in a category such as "equivocal", which may hold one."""
        return is_positive | (self.result > 0) if self.categories else is_positive

    def is_retest(self) -> Flags:
        """Return `(test,)`: whether a test is of one individual who was also in a pool."""
        size = self.size
        was_pooled = np.bincount(self.membership_individual, size[self.membership_test] > 1) > 0
        has_pooled_member = np.bincount(self.membership_test, was_pooled[self.membership_individual], len(self)) > 0
        return (size == 1) & has_pooled_member

    def keep(self, tests: Flags, person_codes: Integers | None = None) -> "Records":
        """Return only the flagged tests. `person_codes` gives each individual a new number."""
        kept_links = tests[self.membership_test]
        new_test_number = np.cumsum(tests) - 1
        membership_individual = self.membership_individual[kept_links]
        return Records(
            membership_test=new_test_number[self.membership_test[kept_links]],
            membership_individual=membership_individual
            if person_codes is None
            else person_codes[membership_individual],
            result=self.result[tests],
            assay=self.assay[tests],
            assay_names=self.assay_names,
            sensitivity=self.sensitivity[tests],
            specificity=self.specificity[tests],
            describe=Renumbered(self.describe, np.flatnonzero(tests)),
            membership_count=None if self.membership_count is None else self.membership_count[kept_links],
            multiplex=None if self.multiplex is None else self.multiplex.keep(tests),
            categories=self.categories,
        )

    def of_infection(self, name: str) -> "Records":
        """Return the results for one infection of a multiplex assay."""
        assert self.multiplex
        is_for_infection = self.multiplex.infection == self.multiplex.names.index(name)
        return replace(self.keep(is_for_infection), multiplex=None)

    def with_used_assays(self) -> "Records":
        """Return the records without the names of assays that no test used."""
        is_used = np.bincount(self.assay) > 0
        names = tuple(self.assay_names[code] for code in np.flatnonzero(is_used))
        new_code = np.cumsum(is_used) - 1
        return replace(self, assay=new_code[self.assay], assay_names=names)

    def with_results(self) -> "Records":
        """Return the records without the tests whose result is NaN."""
        has_result = ~np.isnan(self.result)
        return self if has_result.all() else self.keep(has_result)

    def blocks(self, n_people: int) -> Integers:
        """Return each individual's block: a connected component of the bipartite graph of individuals and tests."""
        if len(self.membership_test) == n_people == len(self):  # every row has a test to itself
            return np.arange(n_people)
        nested = self._blocks_if_nested(n_people)
        return self._connected_components(n_people) if nested is None else nested

    def _blocks_if_nested(self, n_people: int) -> Integers | None:
        """Return the blocks if each has an individual who shares a test with all of the others, and is the first.

        That is so wherever the tests nest within master pools, and needs no search of the graph.
        """
        first_member = np.full(len(self), n_people)
        np.minimum.at(first_member, self.membership_test, self.membership_individual)
        first_of_link = first_member[self.membership_test]
        first_companion = np.arange(n_people)
        np.minimum.at(first_companion, self.membership_individual, first_of_link)
        if (first_companion[self.membership_individual] != first_companion[first_of_link]).any():
            return None
        starts_block = first_companion == np.arange(n_people)
        return (np.cumsum(starts_block) - 1)[first_companion]

    def _connected_components(self, n_people: int) -> Integers:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        n_nodes = n_people + len(self)
        edges = (self.membership_individual, n_people + self.membership_test)
        graph = coo_array((np.ones(len(self.membership_test), np.int8), edges), shape=(n_nodes, n_nodes))
        _, component = connected_components(graph, directed=False)
        return component[:n_people].astype(np.int64)


def join(parts: Sequence[Records]) -> Records:
    """Return several sets of tests on the same individuals as one set."""
    starts = np.cumsum([0, *map(len, parts)])[:-1]
    assay_names = tuple(dict.fromkeys(name for part in parts for name in part.assay_names))
    assays = []
    for part in parts:
        new_code = np.array([assay_names.index(name) for name in part.assay_names])
        assays.append(new_code[part.assay])
    return Records(
        membership_test=np.concatenate(
            [part.membership_test + start for part, start in zip(parts, starts, strict=True)]
        ),
        membership_individual=np.concatenate([part.membership_individual for part in parts]),
        result=np.concatenate([part.result for part in parts]),
        assay=np.concatenate(assays),
        assay_names=assay_names,
        sensitivity=np.concatenate([part.sensitivity for part in parts]),
        specificity=np.concatenate([part.specificity for part in parts]),
        describe=Concatenated([part.describe for part in parts], starts),
        categories=parts[0].categories,
    )


def side_by_side(parts: Mapping[str, Records], runs: Sequence[Integers]) -> Records:
    """Return each infection's records as one multiplex set. `runs` has the physical test of each part's records."""
    named_parts = [replace(part, describe=ForInfection(part.describe, name)) for name, part in parts.items()]
    infection = np.repeat(np.arange(len(parts)), [len(part) for part in named_parts])
    return replace(join(named_parts), multiplex=MultiplexStructure(tuple(parts), infection, np.concatenate(runs)))


def rank_within(group: Integers) -> Integers:
    """Number the elements of each group 0, 1, 2, ... in the order in which they come."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    starts = np.cumsum(counts) - counts
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(starts, counts)
    return rank


def distinct_rows(columns: Sequence[NDArray[Any]]) -> tuple[Integers, Integers]:
    """Return the first row of each distinct combination of values, in sorted order, and each row's combination."""
    # The columns are digits of one integer key, which sorts far faster than whole rows do.
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if (column == column[:1]).all():
            continue
        values = np.unique(column)
        if len(values) > 1:
            if key.max() >= MAX_COMBINED_KEY // len(values):
                _, key = np.unique(key, return_inverse=True)
            key = key * len(values) + np.searchsorted(values, column)
    _, first_row, combination = np.unique(key, return_index=True, return_inverse=True)
    return first_row, combination
