"""Exact evidence for row-and-column arrays whose tests ask only whether any member is positive.

A sweep over the columns carries a weight for each of the 2^R sets of rows that could hold a positive so far.
The rows are split in two halves, so that the weights are a matrix and a column is two matrix products.
Every term is positive: inclusion-exclusion would be cheaper, but it cancels badly at low prevalence.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, PoolFactors, Taken
from gtorch.likelihood.blocks.enumeration import state_weights, states
from gtorch.likelihood.blocks.pools import Grid
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_add, log_complement, log_of_small
from gtorch.likelihood.test_model import TestModel

MAX_ROWS = 12


def footprint(rows: Any, columns: Any) -> Any:
    """Numbers held per block."""
    return 8 * columns * 4 ** ((rows + 1) // 2)


def _unions(rows: int) -> Floats:
    """`(pattern, after × before)`: 1 where a non-empty pattern of positives takes one set of rows to another."""
    pattern, after, before = np.ogrid[1 : 2**rows, : 2**rows, : 2**rows]
    return ((before | pattern) == after).reshape(2**rows - 1, -1).astype(np.float64)


class Arrays(BlockAlgorithm):
    name = "array"
    needs_trial = False

    def __init__(self, model: TestModel, part: BlockSubset, grid: Grid) -> None:
        super().__init__(model)
        structure, n_blocks = part.structure, len(part.blocks)
        rows, columns = max(2, int(grid.rows[part.blocks].max())), int(grid.columns[part.blocks].max())
        self.shape = (columns, n_blocks, rows)
        self.footprint = n_blocks * footprint(rows, columns)
        self.halves = [rows // 2, rows - rows // 2]
        self.unions = [self.put(_unions(half)) for half in self.halves]
        self.states = [states(half, model.device) for half in self.halves]

        n_cells = part.n_slots * n_blocks
        wells = np.full(self.shape, n_cells)  # one past the units: an empty well
        block = part.place[structure.unit_block[part.units]]
        wells[grid.unit_column[part.units], block, grid.unit_row[part.units]] = part.cell(part.units)
        self.wells = self.put(wells.ravel())

        self.sizes = [n_cells, n_blocks * rows, columns * n_blocks, n_blocks]
        pool = structure.pool[part.tests]
        block, line, starts = part.place[structure.pool_block[pool]], grid.line[pool], np.cumsum(self.sizes)
        node = np.select(
            [structure.span[pool] == 1, grid.is_row[pool], line >= 0],
            [
                part.cell(structure.some_unit[pool]),
                starts[0] + block * rows + line,
                starts[1] + line * n_blocks + block,
            ],
            starts[2] + block,
        )
        self.factors = PoolFactors(model, part.tests, node, sum(self.sizes))

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        if (left & survey.any_positive).any():
            grid = survey.structure.grid(left & survey.any_positive)
            most = BATCH_NUMBERS // footprint(grid.rows.clip(1, MAX_ROWS), grid.columns.clip(min=1))
            for part in survey.parts(grid.holds & (grid.rows <= MAX_ROWS), [grid.rows], most):
                yield cls(survey.model, part, grid), part

    def tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        columns, n_blocks, rows = self.shape
        unit, row, column, master = self.factors.values().split(self.sizes, -1)
        negative, positive = (side.view(n_blocks, rows).split(self.halves, -1) for side in row)
        top, bottom = (
            pos @ bits.T + neg @ (1 - bits).T for neg, pos, bits in zip(negative, positive, self.states, strict=True)
        )
        some = (self.states[0].sum(-1)[:, None] + self.states[1].sum(-1)) > 0
        ending = (
            top[:, :, None] + bottom[:, None, :] + torch.where(some, master[1, :, None, None], master[0, :, None, None])
        )
        column = column.view(2, columns, n_blocks)
        ending_scale, column_scale = ending.detach().amax((-2, -1)), column.detach().amax(0)
        scaled = ((column - column_scale).exp(), (ending - ending_scale[:, None, None]).exp())
        return unit, *scaled, ending_scale + column_scale.sum(0)

    def evidence(self, log_negative: Tensor, tables: tuple[Tensor, Tensor, Tensor, Tensor]) -> Tensor:
        unit, column, ending, total = tables
        flat = log_negative.flatten(-2)
        negative, positive = flat + unit[0], log_complement(flat) + unit[1]
        scale = log_add(negative, positive).detach()
        total = total + scale.view(log_negative.shape).sum(-2)
        negative, positive = (
            torch.nn.functional.pad((side - scale).clamp(min=LOG_ZERO / 1e3), (0, 1), value=empty)
            .index_select(-1, self.wells)
            .unflatten(-1, self.shape)
            .split(self.halves, -1)
            for side, empty in ((negative, 0.0), (positive, LOG_ZERO))
        )
        # For each half of each column: the weight of no positive, and the moves made by every other pattern.
        patterns = [state_weights(*half) for half in zip(positive, negative, self.states, strict=True)]
        top_none, bottom_none = (weights[..., :1, None] for weights in patterns)
        top, bottom = (
            (weights[..., 1:] @ unions).unflatten(-1, (weights.shape[-1], -1))
            for weights, unions in zip(patterns, self.unions, strict=True)
        )
        if_negative, if_positive = column[..., None, None]
        same = torch.eye(bottom.shape[-1], dtype=flat.dtype, device=flat.device)
        bottom_any = (bottom + bottom_none * same).mT
        top_clear = (top_none * (if_positive * bottom + if_negative * bottom_none * same)).mT

        weights = ((self.states[0].sum(-1)[:, None] + self.states[1].sum(-1)) == 0).double()
        for moves, after_move, after_none in zip(
            *(step.unbind(-4) for step in (if_positive * top, bottom_any, top_clear)), strict=True
        ):
            weights = moves @ weights @ after_move + weights @ after_none
            scale = weights.detach().sum((-2, -1), keepdim=True).clamp(min=1e-300)
            weights, total = weights / scale, total + scale.log()[..., 0, 0]
        return total + log_of_small((weights * ending).sum((-2, -1)))
