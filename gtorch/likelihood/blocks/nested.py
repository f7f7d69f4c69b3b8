"""Exact evidence for nested pools of any size whose tests ask only whether any member is positive.

One pass goes up the tree. A node hands its parent the log-probability that it holds no positive, given
the results at and below it, and adds to the evidence the log-probability of its own results, given those
below. A single pool is the tree with one node.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import distinct_rows
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Local, PoolFactors, Taken, sum_into
from gtorch.likelihood.blocks.pools import Nesting
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LEAST_RISK, log_add, log_complement
from gtorch.likelihood.test_model import TestModel

COMMON_SHAPE_PEOPLE = 2**12  # a shape this common gets batches to itself
SMALL = 2**13  # units, padding included, below which one batch costs less than several
FLOOR = -600.0  # a log-probability whose exponential is still a number


@dataclass(frozen=True)
class Level:
    """The pools at one depth, and where their children go: the units in `cells`, and the level below."""

    is_whole: bool  # each block has one pool here, and it holds all of the block's units directly
    block: Tensor
    cells: Tensor
    cell_parent: Tensor
    child_parent: Tensor

    def gathered(self, units: Tensor, below: Tensor) -> Tensor:
        """Each pool's sum over its children."""
        if self.is_whole:
            return units.unflatten(-1, (-1, len(self.block))).sum(-2)
        total = sum_into(units.index_select(-1, self.cells), self.cell_parent, len(self.block))
        return total + sum_into(below, self.child_parent, len(self.block)) if len(self.child_parent) else total

    def scattered(self, values: Tensor, by_unit: Tensor | None, n_cells: int) -> Tensor:
        """Give this level's units their pools' values."""
        if self.is_whole:
            return values.repeat(1, n_cells // len(self.block))
        by_unit = values.new_zeros(len(values), n_cells) if by_unit is None else by_unit
        return by_unit.index_copy_(-1, self.cells, values.index_select(-1, self.cell_parent))


class Nested(BlockAlgorithm):
    name = "nested"
    needs_trial = False
    has_closed_form = True

    def __init__(self, model: TestModel, part: BlockSubset, nesting: Nesting) -> None:
        super().__init__(model)
        structure = part.structure
        pools, pool_of_test = np.unique(structure.pool[part.tests], return_inverse=True)
        node = part.cell(structure.some_unit[pools])
        self.sizes, self.n_blocks = [part.n_slots * len(part.blocks)], len(part.blocks)
        self.levels: list[Level] = []
        self._indices: list[Integers] = [np.array([part.n_slots, len(part.blocks)])]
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
            whole = len(indices[1]) == self.sizes[0] and np.array_equal(indices[0], np.arange(len(part.blocks)))
            self.levels.append(Level(whole, *map(self.put, indices)))
            self._indices += indices
            self.sizes.append(len(level))
            below = level
        panel, node = model.records.panel, node[pool_of_test]
        node = node + sum(self.sizes) * panel.infection[part.tests] if panel else node
        self.factors = PoolFactors(model, part.tests, node, sum(self.sizes) * (2 if panel else 1))

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        chosen, n_units = left & survey.nesting.holds & survey.any_positive, survey.structure.n_units
        _, shape = distinct_rows([n_units, survey.n_people, chosen])
        common = np.bincount(shape, survey.n_people)[shape] >= COMMON_SHAPE_PEOPLE
        # Rarer shapes share a batch, padded at most fourfold, since every batch has a fixed cost.
        keys = [np.where(common, shape, -1), np.ceil(np.log2(n_units) / 2).astype(np.int64)]
        if chosen.any() and chosen.sum() * n_units[chosen].max() <= SMALL:
            keys = [0 * n_units]
        return ((cls(survey.model, part, survey.nesting), part) for part in survey.parts(chosen, keys))

    def tables(self) -> tuple[Tensor, ...]:
        return self.factors.values().split(self.sizes, -1)

    @cached_property
    def results(self) -> Tensor:
        """`(3, node)`: each node's likelihood if negative and if positive, over the larger; and the log of that."""
        factors = self.factors.values().detach()
        scale = factors.amax(0, keepdim=True)
        return torch.cat([(factors - scale).exp(), scale])

    @cached_property
    def shape_key(self) -> Hashable:
        return tuple(own.tobytes() for own in self._indices)

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> Local:
        return Pass(self, log_negative, weight, self.results if results is None else results)

    def evidence(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        negative, positive = _weigh(log_negative.flatten(-2), tables[0])
        total = log_add(negative, positive).view(log_negative.shape).sum(-2)
        if not self.levels:
            return total
        units = below = torch.nn.functional.logsigmoid(negative - positive)
        for level, factors in zip(self.levels, tables[1:], strict=True):
            negative, positive = _weigh(level.gathered(units, below), factors)
            total = total + sum_into(log_add(negative, positive), level.block, total.shape[-1])
            below = torch.nn.functional.logsigmoid(negative - positive)
        return total


class Pass(Local):
    """The same pass in plain probabilities, and then one down the tree for the slopes.

    A node that holds no positive with the log-probability u adds e(u) = log(a·e^u + b·(1 − e^u)) to the evidence, and
    hands on u + log a − e(u). So e′ = (a − b)·e^u / e^e, the slope of what it hands on is 1 − e′, and e″ = e′(1 − e′).
    The Hessian is a sum over the nodes, each of e″ times the outer product of ∂u/∂θ.
    """

    def __init__(self, algorithm: Nested, log_negative: Tensor, weight: Tensor | None, results: Tensor) -> None:
        self.algorithm, self.shape, self.is_diagonal = algorithm, log_negative.shape, not algorithm.levels
        tables = results.split(algorithm.sizes, -1) if algorithm.levels else (results,)
        self.rises, self.passes, units = list[Tensor](), list[Tensor](), log_negative.flatten(-2)
        evidence, units = self._node(units, tables[0], bool(algorithm.levels))
        self.evidence, below = evidence.view(self.shape).sum(-2), units
        for level, table in zip(algorithm.levels, tables[1:], strict=True):
            clear = level.gathered(units, below).clamp_(max=-LEAST_RISK)
            evidence, below = self._node(clear, table, level is not algorithm.levels[-1])
            self.evidence.index_add_(-1, level.block, evidence)

        # What one more unit of each node's e is worth: its block's weight, less what the nodes above lose by it.
        self.worth: list[Tensor | None] = []
        above, by_unit = None, None
        for depth in range(len(algorithm.levels), 0, -1):
            level = algorithm.levels[depth - 1]
            above = self._down(depth, above, None if weight is None else weight.index_select(-1, level.block))
            by_unit = level.scattered(above, by_unit, algorithm.sizes[0])
            above = above.index_select(-1, level.child_parent) if len(level.child_parent) else None
        own = None if weight is None else weight.unsqueeze(-2).expand(self.shape).flatten(-2)
        self.slope = self._down(0, by_unit, own).view(self.shape)
        if weight is not None:
            self.evidence = self.evidence * weight

    def _node(self, given: Tensor, table: Tensor, hands_on: bool) -> tuple[Tensor, Tensor]:
        if_none, if_any, scale = table.unbind(-2)
        clear = given.clamp(min=FLOOR)
        none, some = clear.exp(), clear.expm1().mul_(if_any)  # the second is negative
        negative = if_none * none
        total = negative - some
        self.rises.append(rise := none.mul_(if_none - if_any).div_(total))
        self.passes.append(if_any / total)
        evidence = total.log_().add_(scale).addcmul_(given - clear, rise)
        return evidence, some.div_(negative).neg_().log1p_().neg_().clamp_(min=10 * FLOOR) if hands_on else given

    def _down(self, depth: int, above: Tensor | None, weight: Tensor | None) -> Tensor:
        """The slope in this level's u, given that in what it hands on."""
        own = self.rises[depth] if weight is None else self.rises[depth] * weight
        self.worth.insert(0, weight if above is None else (1.0 if weight is None else weight) - above)
        return own if above is None else own.addcmul(above, self.passes[depth])

    def _bend(self, depth: int) -> Tensor:
        bend, worth = self.rises[depth] * self.passes[depth], self.worth[depth]
        return bend if worth is None else bend.mul_(worth)

    def diagonal(self) -> Tensor:
        return self._bend(0).view(self.shape)

    def add_rest(self, total: Tensor, jacobian: Tensor) -> Tensor:
        units = below = jacobian * self.passes[0][:, None] if self.algorithm.levels else jacobian
        for depth, level in enumerate(self.algorithm.levels, 1):
            own = level.gathered(units, below)
            total.baddbmm_(own * self._bend(depth)[:, None], own.mT)
            below = own.mul_(self.passes[depth][:, None])
        return total


def _weigh(log_negative: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    return log_negative + factors[0], log_complement(log_negative) + factors[1]
