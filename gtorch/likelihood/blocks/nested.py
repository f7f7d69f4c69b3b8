"""The exact marginal likelihood of nested pools of any size, whose tests ask only whether any member is positive.

This covers master pools, Dorfman's retesting and every hierarchical scheme. The pools form a tree, whose leaves are the
**units**: individuals, merged where they were in the same tests. A **node** is a unit or a pool. Let a and b be the
likelihoods of a node's tests if it is truly negative and if it is positive, and u the log-probability that it is
negative given the results below it. One pass goes up the tree:

    u = log P(negative) for a unit, and the sum of its children's messages v for a pool,
    ℓ = log[a eᵘ + b (1 − eᵘ)],      the log-probability of the node's results, given those below it,
    v = u + log a − ℓ,               its **message**: the log-probability that it is negative, given its results too,

and log L_b = Σ ℓ over the nodes. The cost is O(nodes), for the value and for its gradient.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import distinct_rows
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims, ClosedFormDerivatives, PoolFactors, sum_into
from gtorch.likelihood.blocks.estimated_accuracy import (
    MAX_ACCURACIES,
    SlopeChanges,
    TreeDerivatives,
    WithEstimatedAccuracy,
)
from gtorch.likelihood.blocks.pools import NONE, Nesting
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LEAST_RISK, log_add, log_complement

# Blocks of one shape get batches to themselves if they hold this many individuals: less padding against more batches.
COMMON_SHAPE_INDIVIDUALS = 2**12
# Up to this many units, padding included, one batch costs less than several.
SINGLE_BATCH_UNITS = 2**13
# A log-probability whose exponential does not yet underflow.
LOWEST_EXPONENT = -600.0
# A floor for v, which keeps it finite when a node's tests prove it positive.
LOWEST_MESSAGE = 10 * LOWEST_EXPONENT


@dataclass(frozen=True)
class Level:
    """The pools at one depth of the tree. A pool's children are units, and pools of the level below.

    A unit is known by its **cell** in the flattened `(slot, block)`, where its **slot** is its position in its block.
    """

    is_master_pool: bool  # whether each block has one pool here, and every cell is a child of it
    block: Tensor  # by pool
    cells: Tensor  # the units whose parent is at this level
    cell_parent: Tensor  # their parents
    pool_parent: Tensor  # the parents of the pools of the level below

    def sum_children(self, by_cell: Tensor, by_pool_below: Tensor) -> Tensor:
        """Return each pool's sum over its children, `(..., pool)`."""
        n_pools = len(self.block)
        if self.is_master_pool:
            return by_cell.unflatten(-1, (-1, n_pools)).sum(-2)
        total = sum_into(by_cell.index_select(-1, self.cells), self.cell_parent, n_pools)
        if len(self.pool_parent):
            return total + sum_into(by_pool_below, self.pool_parent, n_pools)
        return total

    def copy_to_units(self, by_pool: Tensor, by_cell: Tensor | None, n_cells: int) -> Tensor:
        """Return `by_cell` `(point, cell)`, or zeros, with this level's units overwritten by their parents' values."""
        if self.is_master_pool:
            return by_pool.repeat(1, n_cells // len(self.block))
        if by_cell is None:
            by_cell = by_pool.new_zeros(len(by_pool), n_cells)
        return by_cell.index_copy_(-1, self.cells, by_pool.index_select(-1, self.cell_parent))


class NestedPools(BlockAlgorithm):
    """The pass up the tree, for a level of all blocks at a time."""

    name = "nested"
    needs_trial_run = False
    has_closed_form = True

    def __init__(self, model: AssayModel, subset: BlockSubset, nesting: Nesting) -> None:
        super().__init__(model)
        self.n_blocks = subset.n_blocks
        self.n_cells = subset.n_cells
        self.levels: list[Level] = []  # from the deepest pools to the outermost
        self.node_counts = [self.n_cells]  # the nodes are numbered from the cells on, and then level by level
        self._tree_indices: list[Integers] = [np.array([subset.n_slots, self.n_blocks])]

        pools, pool_of_test = np.unique(subset.pools.pool[subset.tests], return_inverse=True)
        pool_node = subset.cell(subset.pools.some_unit[pools])  # a pool of one unit is that unit's node
        unit_parent = nesting.innermost[subset.units]
        parent_depth = np.where(unit_parent != NONE, nesting.depth[unit_parent], NONE)
        pools_below = pools[:0]
        for depth in range(nesting.depth[pools].max(), -1, -1):
            at_depth = nesting.depth[pools] == depth
            is_child = parent_depth == depth
            level_pools = pools[at_depth]
            pool_node[at_depth] = sum(self.node_counts) + np.arange(len(level_pools))
            self._add_level(
                block=subset.block_of_pool(level_pools),
                cells=subset.cell(subset.units[is_child]),
                cell_parent=np.searchsorted(level_pools, unit_parent[is_child]),
                pool_parent=np.searchsorted(level_pools, nesting.parent[pools_below]),
            )
            pools_below = level_pools

        test_node = pool_node[pool_of_test]
        n_nodes = sum(self.node_counts)
        if model.records.multiplex:  # the second infection has a second copy of the tree
            test_node = test_node + n_nodes * model.records.multiplex.infection[subset.tests]
            n_nodes *= 2
        self.factors = PoolFactors(model, subset.tests, test_node, n_nodes)
        if 0 < len(model.estimated) <= MAX_ACCURACIES:
            self.n_closed_form_parameters += len(model.estimated)

    def _add_level(self, block: Integers, cells: Integers, cell_parent: Integers, pool_parent: Integers) -> None:
        is_master_pool = len(cells) == self.n_cells and np.array_equal(block, np.arange(self.n_blocks))
        level = Level(
            is_master_pool,
            self.to_device(block),
            self.to_device(cells),
            self.to_device(cell_parent),
            self.to_device(pool_parent),
        )
        self.levels.append(level)
        self.node_counts.append(len(block))
        self._tree_indices += [block, cells, cell_parent, pool_parent]

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        chosen = unclaimed & structure.nesting.holds & structure.any_positive
        if not chosen.any():
            return
        n_units = structure.pools.n_units
        if chosen.sum() * n_units[chosen].max() <= SINGLE_BATCH_UNITS:
            keys = [np.zeros_like(n_units)]
        else:
            _, shape = distinct_rows([n_units, structure.n_individuals, chosen])
            is_common = np.bincount(shape, structure.n_individuals)[shape] >= COMMON_SHAPE_INDIVIDUALS
            # Rarer shapes share a batch, padded at most fourfold, since every batch has a fixed cost.
            size_class = np.ceil(np.log2(n_units) / 2).astype(np.int64)
            keys = [np.where(is_common, shape, NONE), size_class]
        for subset in structure.batches(chosen, keys):
            yield cls(structure.model, subset, structure.nesting), subset

    def tables(self) -> tuple[Tensor, ...]:
        """Return log a and log b as `(2, node)`, for the units and then for each level."""
        return self.factors.values().split(self.node_counts, -1)

    def log_marginal(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        negative, positive = _joint_with_results(log_negative.flatten(-2), tables[0])
        log_marginal = log_add(negative, positive).view(log_negative.shape).sum(-2)
        if not self.levels:
            return log_marginal
        unit_messages = logsigmoid(negative - positive)
        messages = unit_messages
        for level, log_factors in zip(self.levels, tables[1:], strict=True):
            negative, positive = _joint_with_results(level.sum_children(unit_messages, messages), log_factors)
            log_marginal = log_marginal + sum_into(log_add(negative, positive), level.block, self.n_blocks)
            messages = logsigmoid(negative - positive)
        return log_marginal

    @cached_property
    def results(self) -> Tensor:
        """`(3, node)`: a and b, each divided by the larger of the two, and the log of that divisor."""
        return _scaled(self.factors.values().detach())

    @cached_property
    def node_block(self) -> Tensor:
        """Each node's block."""
        cell_block = torch.arange(self.n_cells, device=self.model.device) % self.n_blocks
        return torch.cat([cell_block, *(level.block for level in self.levels)])

    @cached_property
    def shape_key(self) -> Hashable:
        return tuple(indices.tobytes() for indices in self._tree_indices)

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> ClosedFormDerivatives:
        if not self.model.estimated:
            return NestedDerivatives(self, log_negative, weight, self.results if results is None else results)

        def at_factors(log_factors: Tensor) -> TreeDerivatives:
            return NestedTreeDerivatives(self, log_negative, weight, _scaled(log_factors))

        return WithEstimatedAccuracy(self.factors, self.node_block, parameters, weight, at_factors)


def _scaled(log_factors: Tensor) -> Tensor:
    """From log a and log b `(..., 2, node)` to `NestedPools.results`."""
    log_scale = log_factors.amax(-2, keepdim=True)
    return torch.cat([(log_factors - log_scale).exp(), log_scale], -2)


def _joint_with_results(log_negative: Tensor, log_factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return log(a eᵘ) and log(b (1 − eᵘ)), from u and from log a and log b."""
    return log_negative + log_factors[0], log_complement(log_negative) + log_factors[1]


class NestedDerivatives(ClosedFormDerivatives):
    """The same pass up the tree in plain probabilities, and then one down it for the derivatives.

    A node's derivatives in its u are

        ℓ′ = (a − b) eᵘ / exp(ℓ),    v′ = 1 − ℓ′ = b / exp(ℓ),    ℓ″ = −v″ = ℓ′ v′.

    Let w be the block's weight, and g the slope of w log L_b in the node's v, which is the slope in its parent's u.
    The slope in the node's u is then w ℓ′ + g v′, and the Hessian in θ is Σ (w − g) ℓ″ (∂u/∂θ)(∂u/∂θ)ᵀ over the nodes.
    The units' terms are the diagonal, and the pools' are the remainder.

    This is the innermost loop of most fits, so intermediate tensors are overwritten wherever they can be.
    """

    def __init__(self, algorithm: NestedPools, log_negative: Tensor, weight: Tensor | None, results: Tensor) -> None:
        self.levels = algorithm.levels
        self.shape = log_negative.shape
        self.is_diagonal = not self.levels
        # Each list has a `(point, node)` for the units, at height 0, and then one for each level.
        self.term_slopes: list[Tensor] = []  # ℓ′
        self.message_slopes: list[Tensor] = []  # v′
        self.net_weights: list[Tensor | None] = []  # w − g, or None for 1

        tables = results.split(algorithm.node_counts, -1) if self.levels else (results,)
        log_marginal = self._pass_up(log_negative.flatten(-2), tables)
        self.log_marginal = log_marginal if weight is None else log_marginal * weight
        self.slope = self._pass_down(weight, algorithm.n_cells).view(self.shape)

    def _pass_up(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        """Return the unweighted log L_b, `(point, block)`."""
        terms, unit_messages = self._step_up(log_negative, tables[0], has_parent=bool(self.levels))
        log_marginal = terms.view(self.shape).sum(-2)
        messages = unit_messages
        for level, table in zip(self.levels, tables[1:], strict=True):
            pool_log_negative = level.sum_children(unit_messages, messages).clamp_(max=-LEAST_RISK)
            terms, messages = self._step_up(pool_log_negative, table, has_parent=level is not self.levels[-1])
            log_marginal.index_add_(-1, level.block, terms)
        return log_marginal

    def _step_up(self, log_negative: Tensor, table: Tensor, has_parent: bool) -> tuple[Tensor, Tensor]:
        """Return ℓ and v for the nodes at one height, and keep ℓ′ and v′. With no parent, v is not worked out."""
        if_negative, if_positive, log_scale = table.unbind(-2)
        floored = log_negative.clamp(min=LOWEST_EXPONENT)
        p_negative = floored.exp()
        joint_negative = if_negative * p_negative
        minus_joint_positive = floored.expm1().mul_(if_positive)
        likelihood = joint_negative - minus_joint_positive

        term_slope = p_negative.mul_(if_negative - if_positive).div_(likelihood)
        self.term_slopes.append(term_slope)
        self.message_slopes.append(if_positive / likelihood)
        # Below the floor, ℓ goes on along its tangent.
        terms = likelihood.log_().add_(log_scale).addcmul_(log_negative - floored, term_slope)
        if not has_parent:
            return terms, log_negative
        posterior_odds = minus_joint_positive.div_(joint_negative).neg_()
        return terms, posterior_odds.log1p_().neg_().clamp_(min=LOWEST_MESSAGE)

    def _pass_down(self, weight: Tensor | None, n_cells: int) -> Tensor:
        """Return the slope in each unit's u, `(point, cell)`."""
        from_parent = None
        from_parent_by_cell = None
        for height in range(len(self.levels), 0, -1):
            level = self.levels[height - 1]
            pool_weight = None if weight is None else weight.index_select(-1, level.block)
            pool_slope = self._step_down(height, from_parent, pool_weight)
            from_parent_by_cell = level.copy_to_units(pool_slope, from_parent_by_cell, n_cells)
            from_parent = pool_slope.index_select(-1, level.pool_parent) if len(level.pool_parent) else None
        cell_weight = None if weight is None else weight.unsqueeze(-2).expand(self.shape).flatten(-2)
        return self._step_down(0, from_parent_by_cell, cell_weight)

    def _step_down(self, height: int, from_parent: Tensor | None, weight: Tensor | None) -> Tensor:
        """Return w ℓ′ + g v′ for the nodes at one height, and keep w − g. None is 0 for g, and 1 for w."""
        slope = self.term_slopes[height] if weight is None else self.term_slopes[height] * weight
        if from_parent is None:
            self.net_weights.insert(0, weight)
            return slope
        self.net_weights.insert(0, (1.0 if weight is None else weight) - from_parent)
        return slope.addcmul(from_parent, self.message_slopes[height])

    def _curvature(self, height: int) -> Tensor:
        """Return (w − g) ℓ″ for the nodes at one height."""
        curvature = self.term_slopes[height] * self.message_slopes[height]
        net_weight = self.net_weights[height]
        return curvature if net_weight is None else curvature.mul_(net_weight)

    def diagonal(self) -> Tensor:
        return self._curvature(0).view(self.shape)

    def add_remainder(self, total: Tensor, jacobian: Tensor) -> Tensor:
        if not self.levels:
            return total
        unit_message_jacobian = jacobian * self.message_slopes[0][:, None]  # ∂v/∂θ
        message_jacobian = unit_message_jacobian
        for height, level in enumerate(self.levels, 1):
            pool_jacobian = level.sum_children(unit_message_jacobian, message_jacobian)  # ∂u/∂θ
            total.baddbmm_(pool_jacobian * self._curvature(height)[:, None], pool_jacobian.mT)
            message_jacobian = pool_jacobian.mul_(self.message_slopes[height][:, None])
        return total


class NestedTreeDerivatives(NestedDerivatives, TreeDerivatives):
    """The derivatives in each node's r = log(b / a) too, which estimated accuracies need.

    Let q = 1 − eᵛ, the probability that the node is positive given its results and those below. The slope in r is
    (w − g) q, and that in u is w − (w − g) v′. A change in r and u gives

        dv = v′ du − q dr,    dq = −(1 − q) dv,    dv′ = v′ [(1 − q) dr − ℓ′ du].
    """

    def __init__(self, algorithm: NestedPools, log_negative: Tensor, weight: Tensor | None, results: Tensor) -> None:
        self.node_counts = algorithm.node_counts
        self.chances_positive: list[Tensor] = []  # q
        self.chances_negative: list[Tensor] = []  # 1 − q, worked out without cancellation
        super().__init__(algorithm, log_negative, weight, results)

    def _step_up(self, log_negative: Tensor, table: Tensor, has_parent: bool) -> tuple[Tensor, Tensor]:
        terms, messages = super()._step_up(log_negative, table, has_parent=True)
        self.chances_positive.append(-messages.expm1())
        self.chances_negative.append(messages.exp())
        return terms, messages

    def _times_net_weight(self, height: int, values: Tensor) -> Tensor:
        net_weight = self.net_weights[height]
        return values if net_weight is None else values * net_weight

    def node_posterior(self) -> Tensor:
        return torch.cat([self._times_net_weight(*pair) for pair in enumerate(self.chances_positive)], -1)

    def slope_changes(self, log_ratio_change: Tensor) -> SlopeChanges:
        # Up the tree, for dv and d log v′. No unit's u changes.
        by_height = log_ratio_change.split(self.node_counts, -1)
        messages = [-chance * change for chance, change in zip(self.chances_positive, by_height, strict=True)]
        log_slopes = [chance * change for chance, change in zip(self.chances_negative, by_height, strict=True)]
        for height, level in enumerate(self.levels, 1):
            input_change = level.sum_children(messages[0], messages[height - 1])
            messages[height].addcmul_(self.message_slopes[height], input_change)
            log_slopes[height].addcmul_(self.term_slopes[height], input_change, value=-1)

        posterior_changes: list[Tensor] = []

        def step_down(height: int, from_parent: Tensor) -> Tensor:
            """From dg to the change of the slope in u. Keep the change of the slope in r."""
            from_below = self._times_net_weight(height, self.chances_negative[height]) * messages[height]
            posterior_changes.insert(0, from_below.addcmul_(self.chances_positive[height], from_parent).neg_())
            return (from_parent - self._times_net_weight(height, log_slopes[height])).mul_(self.message_slopes[height])

        from_parent = log_ratio_change.new_zeros(())
        by_cell = torch.zeros_like(messages[0])
        for height in range(len(self.levels), 0, -1):
            level = self.levels[height - 1]
            pool_change = step_down(height, from_parent)
            flat = level.copy_to_units(pool_change.flatten(0, 1), by_cell.flatten(0, 1), self.node_counts[0])
            by_cell = flat.view_as(by_cell)
            from_parent = pool_change.index_select(-1, level.pool_parent)
        unit_change = step_down(0, by_cell)
        return SlopeChanges(torch.cat(posterior_changes, -1), unit_change, unit_change[..., :0])
