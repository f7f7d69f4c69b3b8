"""A sample whose specimens are divided into groups, and how its tests and blocks fall among them."""

from functools import cached_property

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.sample import Sample


class GroupedSample:
    """A sample, and the group of each of its rows. A row is one specimen, or all the specimens of one pool.

    Attributes
    ----------
    group_of_row : Integers
        Numbered from 0, with no gaps.
    group_of_test : Integers
        For a test that mixes groups, any one of them.
    mixes_groups : bool
        Whether some test holds specimens of more than one group.
    """

    def __init__(self, sample: Sample, group_of_row: Integers) -> None:
        self.sample = sample
        self.group_of_row = group_of_row
        self.n_groups = int(group_of_row.max()) + 1

        records = sample.records
        group_of_link = group_of_row[records.membership_individual]
        self.group_of_test = np.empty(len(records), np.int64)
        self.group_of_test[records.membership_test] = group_of_link
        self.mixes_groups = bool((self.group_of_test[records.membership_test] != group_of_link).any())

        # Each pair of a test and a group that has a specimen in it.
        if self.mixes_groups:
            pairs = np.unique(records.membership_test * self.n_groups + group_of_link)
            self._pair_test, self._pair_group = np.divmod(pairs, self.n_groups)
        else:
            self._pair_test = np.arange(len(records))
            self._pair_group = self.group_of_test

    def count_tests(self, chosen: Flags) -> Integers:
        """Return how many of the chosen tests each group has. A test that mixes groups counts in each."""
        return np.bincount(self._pair_group[chosen[self._pair_test]], minlength=self.n_groups)

    @property
    def specimens_by_row(self) -> Floats:
        return np.ones(len(self.group_of_row)) if self.sample.count is None else self.sample.count

    @cached_property
    def n_specimens(self) -> Floats:
        """By group. It need not be whole, since a pool's size may be an average."""
        return np.bincount(self.group_of_row, self.sample.count).astype(np.float64)

    @cached_property
    def has_binary_results(self) -> bool:
        return self.sample.records.is_binary

    @property
    def is_single_stage(self) -> bool:
        """Whether each pool lies in one group and had one test, read as positive or negative."""
        tested_once = len(self.sample.records.membership_individual) == len(self.group_of_row)
        return tested_once and not self.mixes_groups and self.has_binary_results

    def group_of_block(self) -> Integers:
        """Return each block's group; for a block that mixes groups, any one of them."""
        group = np.empty(self.sample.n_blocks, np.int64)
        group[self.sample.block] = self.group_of_row
        return group

    def subset(self, chosen: Flags) -> "GroupedSample":
        """Return the chosen groups alone, numbered afresh. They must share no block with the others."""
        rows = chosen[self.group_of_row]
        blocks = np.bincount(self.sample.block, rows) > 0
        new_number = np.cumsum(chosen) - 1
        return GroupedSample(self.sample.keep_blocks(blocks), new_number[self.group_of_row[rows]])
