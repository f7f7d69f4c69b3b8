"""Blocks that are evaluated together, and the sums between their people and their units."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, sum_into
from gtorch.likelihood.blocks.structure import BlockSubset
from gtorch.likelihood.numerics import to_tensor


@dataclass(frozen=True)
class BatchPlan:
    """Blocks on one route. `cell` is each person's `(slot, block)`; None if people lie as `(member, slot, block)`."""

    algorithm: BlockAlgorithm
    blocks: Integers
    people: Integers
    shape: tuple[int, int]
    cell: Tensor | None

    @classmethod
    def of(cls, algorithm: BlockAlgorithm, part: BlockSubset) -> "BatchPlan":
        cell, shape = part.cell(part.structure.unit[part.people]), (part.n_slots, len(part.blocks))
        people = part.people
        if algorithm.model.records.panel:  # each person has a second row, after everyone's first
            people = np.r_[people, people + len(part.structure.unit)]
            cell, shape = np.r_[cell, cell + shape[0] * shape[1]], (2 * shape[0], shape[1])
        if np.ptp(np.bincount(cell, minlength=shape[0] * shape[1])) == 0:
            return cls(algorithm, part.blocks, people[np.lexsort((cell, rank_within(cell)))], shape, None)
        return cls(algorithm, part.blocks, people, shape, to_tensor(cell, algorithm.model.device))

    @property
    def is_plain(self) -> bool:
        """Whether each unit is one person."""
        return self.cell is None and len(self.people) == self.shape[0] * self.shape[1]

    def block_of_person(self) -> Tensor:
        """Places among the batch's own blocks."""
        cell = torch.arange(len(self.people), device=self.algorithm.model.device) if self.cell is None else self.cell
        return cell % self.shape[1]

    def scaled(self, values: Tensor, by_unit: Tensor) -> Tensor:
        """`values * spread(by_unit)`."""
        if self.cell is not None:
            return values * self.spread(by_unit)
        return (
            values.view(len(values), -1, self.shape[0] * self.shape[1]) * by_unit.reshape(len(by_unit), 1, -1)
        ).flatten(1)

    def total(self, values: Tensor) -> Tensor:
        """Add up by unit: `(..., person)` to `(..., slot, block)`."""
        if self.cell is not None:
            return sum_into(values, self.cell, self.shape[0] * self.shape[1]).unflatten(-1, self.shape)
        members = values.unflatten(-1, (-1, *self.shape))
        return members[..., 0, :, :] if members.shape[-3] == 1 else members.sum(-3)

    def total_of_product(self, first: Tensor, second: Tensor) -> Tensor:
        """`total(first * second)`, without holding the product for every person where that can be avoided."""
        n_members = len(self.people) // (self.shape[0] * self.shape[1])
        if self.cell is not None or n_members > 8:
            return self.total(first * second)
        left, right = (values.unflatten(-1, (-1, *self.shape)).unbind(-3) for values in (first, second))
        total = left[0] * right[0]
        for member in range(1, n_members):
            total.addcmul_(left[member], right[member])
        return total

    def spread(self, values: Tensor) -> Tensor:
        """Give each person their unit's value: `(lam, slot, block)` to `(lam, person)`."""
        flat = values.flatten(-2)
        if self.cell is not None:
            return flat.gather(-1, self.cell.expand(len(flat), -1))
        return flat[:, None].expand(-1, len(self.people) // flat.shape[-1], -1).flatten(-2)
