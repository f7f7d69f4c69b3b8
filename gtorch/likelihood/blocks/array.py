"""The exact marginal likelihood of a row-and-column array, whose tests ask only whether any member is positive.

Each well holds a **unit**: an individual, or several merged because they were in the same tests. A sweep over the C
columns carries a weight W(S) for each set S of the R rows, namely those that hold a positive so far. It starts from
W₀(∅) = 1, and

    W_c(S) = Σ over S′ ∪ T = S of  W_{c−1}(S′) · q_c(T) · g_c(T ≠ ∅),        L_b = Σ_S W_C(S) · h(S).

Here q_c(T) is the probability that the positive wells of column c are those in the rows T, times the likelihood of
those wells' individual tests. g_c is the likelihood of the column's tests, and h that of the rows' and the master
pool's.

The rows are split into a top half and a bottom half. W is then a matrix, and a column costs three matrix products,
for O(C · 2^(3R/2)) in all. Every term is positive: inclusion-exclusion would be cheaper, but it cancels badly at low
prevalence. `array_derivatives.py` differentiates the sweep without autograd.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims, ClosedFormDerivatives, PoolFactors
from gtorch.likelihood.blocks.array_derivatives import SMALLEST_SCALE, ArrayDerivatives, ArrayLayout
from gtorch.likelihood.blocks.enumeration import Halves
from gtorch.likelihood.blocks.pools import NONE, Grid
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_add, log_complement, log_of_small

# The longest that an array's shorter side may be. Two more rows cost eight times as much.
MAX_ROWS = 12
# A floor for a well's log-weight. It stands for log 0, but lies above the LOG_ZERO of an empty well.
LOWEST_LOG_WEIGHT = LOG_ZERO / 1e3


class ArrayTables(NamedTuple):
    """The tests' likelihoods. `column` and `final` are scaled to at most 1, against underflow."""

    log_unit: Tensor  # (2, cell): the individual tests, if the unit is negative and if positive
    column: Tensor  # g, (2, column, block)
    final: Tensor  # h, (block, set of top rows, set of bottom rows)
    log_scale: Tensor  # (block): the log of all that was divided out


class ArraySweep(BlockAlgorithm):
    """The sweep over the columns. Smaller arrays in a batch are padded with empty wells, which are never positive."""

    name = "array"
    needs_trial_run = False
    has_closed_form = True

    def __init__(self, model: AssayModel, subset: BlockSubset, grid: Grid) -> None:
        super().__init__(model)
        self.n_blocks = subset.n_blocks
        self.n_rows = max(2, int(grid.n_rows[subset.blocks].max()))  # each half needs a row
        self.n_columns = int(grid.n_columns[subset.blocks].max())
        self.footprint = self.n_blocks * _numbers_per_block(self.n_rows, self.n_columns)

        self.halves = Halves(self.n_rows, model.device)
        self.unions = [self.to_device(_union_indicators(size)) for size in self.halves.sizes]
        top_sets, bottom_sets = self.halves.states
        self.is_empty_set = top_sets.sum(-1)[:, None] + bottom_sets.sum(-1) == 0

        # Each well's cell in the flattened `(slot, block)`, where a slot is a unit's position in its block.
        units = subset.units
        well_cell = np.full((self.n_columns, self.n_blocks, self.n_rows), subset.n_cells)  # past the end: empty
        well_cell[grid.unit_column[units], subset.block_of_unit(units), grid.unit_row[units]] = subset.cell(units)
        self.well_cell = self.to_device(well_cell.ravel())
        cell_well = np.full(subset.n_cells + 1, well_cell.size)
        cell_well[well_cell.ravel()] = np.arange(well_cell.size)
        shape = (self.n_columns, self.n_blocks, self.n_rows)
        self.layout = ArrayLayout(self.halves, self.unions, shape, self.well_cell, self.to_device(cell_well[:-1]))
        self._shape_key = (shape, well_cell.tobytes())

        # The nodes are the units, the rows, the columns and the master pools.
        self.node_counts = [subset.n_cells, self.n_blocks * self.n_rows, self.n_columns * self.n_blocks, self.n_blocks]
        self.factors = PoolFactors(model, subset.tests, self._test_nodes(subset, grid), sum(self.node_counts))

    def _test_nodes(self, subset: BlockSubset, grid: Grid) -> Integers:
        pool = subset.pools.pool[subset.tests]
        block = subset.block_of_pool(pool)
        line = grid.line[pool]
        first_row, first_column, first_master, _ = np.cumsum(self.node_counts)
        as_unit = subset.cell(subset.pools.some_unit[pool])
        as_row = first_row + block * self.n_rows + line
        as_column = first_column + line * self.n_blocks + block
        return np.select(
            [subset.pools.pool_size[pool] == 1, grid.is_row[pool], line != NONE],
            [as_unit, as_row, as_column],
            default=first_master + block,
        )

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        candidates = unclaimed & structure.any_positive
        if not candidates.any():
            return
        grid = structure.pools.grid(candidates)
        chosen = grid.holds & (grid.n_rows <= MAX_ROWS)
        numbers_per_block = _numbers_per_block(grid.n_rows.clip(1, MAX_ROWS), grid.n_columns.clip(min=1))
        for subset in structure.batches(chosen, [grid.n_rows], BATCH_NUMBERS // numbers_per_block):
            yield cls(structure.model, subset, grid), subset

    def tables(self) -> ArrayTables:
        log_unit, log_row, log_column, log_master = self.factors.values().split(self.node_counts, -1)
        row_if_negative, row_if_positive = log_row.view(2, self.n_blocks, self.n_rows)
        log_top, log_bottom = self.halves.log_weights(row_if_positive, row_if_negative)
        master_if_negative, master_if_positive = log_master[..., None, None]
        log_master = torch.where(self.is_empty_set, master_if_negative, master_if_positive)
        log_final = log_top[:, :, None] + log_bottom[:, None, :] + log_master
        log_column = log_column.view(2, self.n_columns, self.n_blocks)

        final_scale = log_final.detach().amax((-2, -1))
        column_scale = log_column.detach().amax(0)
        return ArrayTables(
            log_unit=log_unit,
            column=(log_column - column_scale).exp(),
            final=(log_final - final_scale[:, None, None]).exp(),
            log_scale=final_scale + column_scale.sum(0),
        )

    def log_marginal(self, log_negative: Tensor, tables: ArrayTables) -> Tensor:
        positive, negative, log_scale = _unit_weights(log_negative, tables)
        negative = self._by_well(negative, if_empty=0.0)
        positive = self._by_well(positive, if_empty=LOG_ZERO)

        # q_c is a product over the two halves.
        top_weights, bottom_weights = self.halves.weights(positive, negative)
        top_none, top_some = _transitions(top_weights, self.unions[0])
        bottom_none, bottom_some = _transitions(bottom_weights, self.unions[1])

        # A column takes W to  top · W · bottomᵀ + W · aloneᵀ. The first term has a positive in the top half, so that
        # the column is positive whatever the bottom half holds. The second has none, and the bottom half decides.
        if_negative, if_positive = tables.column[..., None, None]
        identity = torch.eye(bottom_some.shape[-1], dtype=log_scale.dtype, device=log_scale.device)
        top_steps = if_positive * top_some
        bottom_steps = (bottom_some + bottom_none * identity).mT
        alone_steps = (top_none * (if_positive * bottom_some + if_negative * bottom_none * identity)).mT

        weights = self.is_empty_set.double()
        columns = zip(top_steps.unbind(-4), bottom_steps.unbind(-4), alone_steps.unbind(-4), strict=True)
        for top, bottom, alone in columns:
            weights = top @ weights @ bottom + weights @ alone
            scale = weights.detach().sum((-2, -1), keepdim=True).clamp(min=SMALLEST_SCALE)
            weights = weights / scale
            log_scale = log_scale + scale.log()[..., 0, 0]
        return log_scale + log_of_small((weights * tables.final).sum((-2, -1)))

    def _by_well(self, log_weights: Tensor, if_empty: float) -> Tensor:
        """Rearrange `(..., cell)` as `(..., column, block, row)`."""
        padded = pad(log_weights, (0, 1), value=if_empty)
        return padded.index_select(-1, self.well_cell).unflatten(-1, (self.n_columns, self.n_blocks, self.n_rows))

    @cached_property
    def results(self) -> Tensor:
        """The tables, flattened and joined."""
        return torch.cat([table.detach().flatten() for table in self.tables()])

    @property
    def shape_key(self) -> Hashable:
        return self._shape_key

    def _tables_by_point(self, results: Tensor, n_points: int) -> ArrayTables:
        """Undo `results`. The tables get a dimension for the point, after any for the status."""
        n_top_sets, n_bottom_sets = self.is_empty_set.shape
        n_cells = self.node_counts[0]
        sizes = [2 * n_cells, 2 * self.n_columns * self.n_blocks, self.n_blocks * n_top_sets * n_bottom_sets]
        log_unit, column, final, log_scale = results.expand(n_points, -1).split([*sizes, self.n_blocks], -1)
        return ArrayTables(
            log_unit=log_unit.unflatten(-1, (2, n_cells)).transpose(0, 1),
            column=column.unflatten(-1, (2, self.n_columns, self.n_blocks)).movedim(0, 2).flatten(-2),
            final=final.reshape(-1, n_top_sets, n_bottom_sets),
            log_scale=log_scale,
        )

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> ClosedFormDerivatives:
        tables = self._tables_by_point(self.results if results is None else results, len(log_negative))
        positive, negative, log_scale = _unit_weights(log_negative, tables)
        return ArrayDerivatives(
            self.layout,
            log_negative,
            well_weights=(self.layout.by_well(positive, if_empty=LOG_ZERO), self.layout.by_well(negative)),
            column=tables.column,
            final=tables.final,
            log_scale=log_scale,
            weight=weight,
        )


def _unit_weights(log_negative: Tensor, tables: ArrayTables) -> tuple[Tensor, Tensor, Tensor]:
    """Take in each unit's individual tests, and scale its two weights to sum to 1.

    Returns their logs if it is positive and if negative, `(..., cell)`, and the log of all that has been divided out of
    each block, `(..., block)`.
    """
    by_cell = log_negative.flatten(-2)
    negative = by_cell + tables.log_unit[0]
    positive = log_complement(by_cell) + tables.log_unit[1]
    unit_scale = log_add(negative, positive).detach()
    log_scale = tables.log_scale + unit_scale.view(log_negative.shape).sum(-2)
    positive = (positive - unit_scale).clamp(min=LOWEST_LOG_WEIGHT)
    negative = (negative - unit_scale).clamp(min=LOWEST_LOG_WEIGHT)
    return positive, negative, log_scale


def _transitions(set_weights: Tensor, unions: Tensor) -> tuple[Tensor, Tensor]:
    """Split half a column's weights `(..., set T)` by whether it holds a positive.

    Returns the weight of the empty set, `(..., 1, 1)`, and the transition matrix `(..., S, S′)` of all other sets.
    """
    n_sets = set_weights.shape[-1]
    return set_weights[..., :1, None], (set_weights[..., 1:] @ unions[1:]).unflatten(-1, (n_sets, -1))


def _union_indicators(n_rows: int) -> Floats:
    """Return `(T, S × S′)`, which is 1 where S′ ∪ T = S. A set of rows is numbered by its bits."""
    n_sets = 2**n_rows
    added, after, before = np.ogrid[:n_sets, :n_sets, :n_sets]
    return ((before | added) == after).reshape(n_sets, -1).astype(np.float64)


def _numbers_per_block(n_rows: Any, n_columns: Any) -> Any:
    """Return roughly how many numbers the sweep holds for a block: eight matrices for each column."""
    return 8 * n_columns * 4 ** ((n_rows + 1) // 2)
