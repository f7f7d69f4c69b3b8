"""What every way of computing the evidence has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gtorch.data.cells import Integers
from gtorch.data.records import rank_within
from gtorch.latent.numerics import to_tensor
from gtorch.latent.structure import Structure
from gtorch.latent.testmodel import CountTable, TestModel


@dataclass(frozen=True)
class Part:
    """Some blocks that are evaluated together, and what lies in them. All indices are the data set's own."""

    structure: Structure
    blocks: Integers
    people: Integers
    units: Integers
    tests: Integers
    test_links: Integers  # into structure.test_links
    place: Integers  # by block of the data set: its place in its part

    @property
    def n_slots(self) -> int:
        return int(self.structure.n_units[self.blocks].max())

    def cell(self, units: Integers) -> Integers:
        """Where these units lie in the flattened `(slot, block)`."""
        return self.structure.slot[units] * len(self.blocks) + self.place[self.structure.unit_block[units]]

    def test_places(self) -> tuple[Integers, Integers]:
        """For each test, its block's place in the part and its own place in that block."""
        block = self.place[self.structure.pool_block[self.structure.pool[self.tests]]]
        return block, rank_within(block)

    def links(self) -> tuple[Integers, Integers]:
        """For each link of a test and a unit, the test's place in `tests` and the unit's slot."""
        test, unit = (column[self.test_links] for column in self.structure.test_links)
        return np.searchsorted(self.tests, test), self.structure.slot[unit]

    def layout(self) -> tuple[Integers, Any]:
        """For blocks with equally many tests: the tests `(block, test)` and membership `(block, test, slot)`."""
        block, rank = self.test_places()
        tests = np.empty((len(self.blocks), rank.max() + 1), np.int64)
        tests[block, rank] = self.tests
        membership = np.zeros((*tests.shape, self.n_slots), bool)
        test, slot = self.links()
        membership[block[test], rank[test], slot] = True
        return tests, membership


class Route(ABC):
    """Computes some blocks' log evidence from their units' risks, in operations that autograd can follow."""

    name: str
    # Roughly how many numbers one evaluation at one θ holds at a time, where that outgrows the people.
    footprint: int = 0

    def __init__(self, model: TestModel) -> None:
        self.model = model
        self._tables: Any = None

    def put(self, values: Any) -> Tensor:
        return to_tensor(values, self.model.device)

    @abstractmethod
    def tables(self) -> Any:
        """All that depends on the tests but not on the risks."""

    @abstractmethod
    def evidence(self, log_negative: Tensor, tables: Any) -> Tensor:
        """`(..., slot, block)` to `(..., block)`."""

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """The log evidence `(lam, block)`, at the protocol's `parameters` `(lam, parameter)`."""
        if parameters.shape[-1]:
            return self.model.at(parameters, lambda row: self.evidence(row, self.tables()), log_negative)
        if self._tables is None:
            self._tables = self.tables()
        return self.evidence(log_negative, self._tables)


class PoolFactors:
    """For tests of "any positive": the log-likelihood of each node's tests, if it is negative and if positive."""

    def __init__(self, model: TestModel, tests: Integers, node: Integers, n_nodes: int) -> None:
        self.table = CountTable(model, tests, most=1)
        self.entries = to_tensor(self.table.start + np.arange(2)[:, None], model.device)
        self.node, self.n_nodes = to_tensor(node, model.device), n_nodes

    def values(self) -> Tensor:
        """`(2, node)`. A node that was not tested has zeros."""
        return sum_into(self.table.values()[self.entries], self.node, self.n_nodes)


def sum_into(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Add up the last dimension's entries by `index`."""
    zeros = torch.zeros((*values.shape[:-1], size), dtype=values.dtype, device=values.device)
    return zeros.scatter_add(-1, index.expand_as(values), values)
