"""Exact evidence for nested pools of any size whose tests ask only whether any member is positive.

One pass goes up the tree. A node hands its parent the log-probability that it holds no positive, given
the results at and below it, and adds to the evidence the log-probability of its own results, given those
below. A single pool is the tree with one node.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.data.records import distinct_rows
from gtorch.latent.numerics import log_add, log_complement
from gtorch.latent.route import PoolFactors, Route, Taken, sum_into
from gtorch.latent.structure import Nesting
from gtorch.latent.survey import Part, Survey
from gtorch.latent.testmodel import TestModel

COMMON_SHAPE_PEOPLE = 2**12  # a shape this common gets batches to itself


@dataclass(frozen=True)
class Level:
    """The pools at one depth, and where their children go: the units in `cells`, and the level below."""

    block: Tensor
    cells: Tensor
    cell_parent: Tensor
    child_parent: Tensor


class Nested(Route):
    name = "nested"
    needs_trial = False

    def __init__(self, model: TestModel, part: Part, nesting: Nesting) -> None:
        super().__init__(model)
        structure = part.structure
        pools, pool_of_test = np.unique(structure.pool[part.tests], return_inverse=True)
        node = part.cell(structure.some_unit[pools])
        self.sizes = [part.n_slots * len(part.blocks)]
        self.levels: list[Level] = []
        innermost = nesting.innermost[part.units]
        unit_depth = np.where(innermost >= 0, nesting.depth[innermost], -1)
        below = pools[:0]
        for depth in range(nesting.depth[pools].max(), -1, -1):
            here, attached = nesting.depth[pools] == depth, unit_depth == depth
            level = pools[here]
            node[here] = sum(self.sizes) + np.arange(len(level))
            indices = (
                part.place[structure.pool_block[level]],
                part.cell(part.units[attached]),
                np.searchsorted(level, innermost[attached]),
                np.searchsorted(level, nesting.parent[below]),
            )
            self.levels.append(Level(*map(self.put, indices)))
            self.sizes.append(len(level))
            below = level
        self.factors = PoolFactors(model, part.tests, node[pool_of_test], sum(self.sizes))

    @classmethod
    def take(cls, survey: Survey, left: Flags) -> Taken:
        chosen, n_units = left & survey.nesting.holds & survey.any_positive, survey.structure.n_units
        _, shape = distinct_rows([n_units, survey.n_people, chosen])
        common = np.bincount(shape, survey.n_people)[shape] >= COMMON_SHAPE_PEOPLE
        # Rarer shapes share a batch, padded at most fourfold, since every batch has a fixed cost.
        keys = [np.where(common, shape, -1), np.ceil(np.log2(n_units) / 2).astype(np.int64)]
        return ((cls(survey.model, part, survey.nesting), part) for part in survey.parts(chosen, keys))

    def tables(self) -> tuple[Tensor, ...]:
        return self.factors.values().split(self.sizes, -1)

    def evidence(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        negative, positive = _weigh(log_negative.flatten(-2), tables[0])
        total = log_add(negative, positive).view(log_negative.shape).sum(-2)
        if not self.levels:
            return total
        units = below = torch.nn.functional.logsigmoid(negative - positive)
        for level, factors in zip(self.levels, tables[1:], strict=True):
            clear = sum_into(units.index_select(-1, level.cells), level.cell_parent, len(level.block))
            if len(level.child_parent):
                clear = clear + sum_into(below, level.child_parent, len(level.block))
            negative, positive = _weigh(clear, factors)
            total = total + sum_into(log_add(negative, positive), level.block, total.shape[-1])
            below = torch.nn.functional.logsigmoid(negative - positive)
        return total


def _weigh(log_negative: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    return log_negative + factors[0], log_complement(log_negative) + factors[1]
