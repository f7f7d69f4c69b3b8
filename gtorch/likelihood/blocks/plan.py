"""A batch of blocks with its algorithm, and the sums that lead from individuals to units and back.

A **unit** is an individual, or several merged because they were in the same tests, and its **slot** is its position in
its block. A **cell** is a position in the flattened `(slot, block)`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, sum_into
from gtorch.likelihood.blocks.structure import BlockSubset
from gtorch.likelihood.numerics import to_array, to_tensor

# The largest unit whose products are summed member by member: less memory traffic against more calls.
MAX_MEMBERS_LOOPED = 8


@dataclass(frozen=True)
class BatchPlan:
    """Blocks that one algorithm evaluates together.

    If every cell holds the same number of individuals, they are ordered as `(member, slot, block)`. A sum by unit is
    then a sum over a dimension, which is faster than a scatter, and `cell` is None.
    """

    algorithm: BlockAlgorithm
    blocks: Integers  # indices into the data set
    rows: Integers  # the same, for the individuals, in the order that every `(..., individual)` tensor has
    shape: tuple[int, int]  # the numbers of slots and of blocks
    cell: Tensor | None  # by individual

    @classmethod
    def of(cls, algorithm: BlockAlgorithm, subset: BlockSubset) -> "BatchPlan":
        """Lay out the individuals of the blocks that `algorithm` claimed."""
        individuals = subset.individuals
        cell = subset.cell(subset.pools.unit[individuals])
        n_slots = subset.n_slots
        if algorithm.model.records.multiplex:
            # The second infection's rows follow all of the first's, and so do its slots.
            individuals = np.concatenate([individuals, individuals + len(subset.pools.unit)])
            cell = np.concatenate([cell, cell + subset.n_cells])
            n_slots *= 2

        shape = (n_slots, subset.n_blocks)
        individuals_per_cell = np.bincount(cell, minlength=n_slots * subset.n_blocks)
        if individuals_per_cell.min() == individuals_per_cell.max():
            by_member_then_cell = np.lexsort((cell, rank_within(cell)))
            return cls(algorithm, subset.blocks, individuals[by_member_then_cell], shape, cell=None)
        return cls(algorithm, subset.blocks, individuals, shape, cell=to_tensor(cell, algorithm.model.device))

    @property
    def n_cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_plain(self) -> bool:
        """Whether every cell holds exactly one individual."""
        return self.cell is None and len(self.rows) == self.n_cells

    @cached_property
    def shared_cells(self) -> Tensor:
        """The cells that hold several individuals, where the cells differ in size."""
        assert self.cell is not None
        (cells,) = (np.bincount(to_array(self.cell)) > 1).nonzero()
        return to_tensor(cells, self.cell.device)

    def block_of_individual(self) -> Tensor:
        """Return the position in the batch of each individual's block."""
        if self.cell is None:
            return torch.arange(len(self.rows), device=self.algorithm.model.device) % self.shape[1]
        return self.cell % self.shape[1]

    def total(self, values: Tensor) -> Tensor:
        """Sum by unit: `(..., individual)` to `(..., slot, block)`."""
        if self.cell is not None:
            return sum_into(values, self.cell, self.n_cells).unflatten(-1, self.shape)
        by_member = self._by_member(values)
        if by_member.shape[-3] == 1:
            return by_member[..., 0, :, :]
        return by_member.sum(-3)

    def total_of_product(self, first: Tensor, second: Tensor) -> Tensor:
        """Return `total(first * second)`, without holding every individual's product where that can be avoided."""
        n_members = len(self.rows) // self.n_cells
        if self.cell is not None or n_members > MAX_MEMBERS_LOOPED:
            return self.total(first * second)
        first_by_member = self._by_member(first).unbind(-3)
        second_by_member = self._by_member(second).unbind(-3)
        total = first_by_member[0] * second_by_member[0]
        for member in range(1, n_members):
            total.addcmul_(first_by_member[member], second_by_member[member])
        return total

    def _by_member(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, *self.shape))

    def to_individuals(self, by_unit: Tensor) -> Tensor:
        """Give each individual its unit's value: `(point, slot, block)` to `(point, individual)`."""
        by_cell = by_unit.flatten(-2)
        if self.cell is not None:
            return by_cell.gather(-1, self.cell.expand(len(by_cell), -1))
        n_members = len(self.rows) // by_cell.shape[-1]
        return by_cell[:, None].expand(-1, n_members, -1).flatten(-2)

    def scaled(self, values: Tensor, by_unit: Tensor) -> Tensor:
        """Multiply each individual's value `(point, individual)` by its unit's `(point, slot, block)`."""
        if self.cell is not None:
            return values * self.to_individuals(by_unit)
        by_member = values.view(len(values), -1, self.n_cells)
        return (by_member * by_unit.reshape(len(by_unit), 1, -1)).flatten(1)
