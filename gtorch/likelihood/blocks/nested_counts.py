"""The exact marginal likelihood of nested pools whose tests depend on how many members are positive, as with dilution.

The pools form a tree with the individuals as its leaves. Each node carries w(k) = P(k of its members are positive, and
the results at and below it). With f(k) the likelihood of the node's tests, and ∗ a convolution,

    w = f · (1 − p, p) for an individual,      w = f · (w₁ ∗ w₂ ∗ ...) for a pool with children 1, 2, ...

and L_b = Σ_k w(k) at the root. The cost is O(m²) for m individuals. All of it is done in logs.

Individuals are not merged under such tests, so each is a unit, and its slot is its position in its block. The units are
put in an order in which every pool is a **run** of neighbours. Blocks with the same runs share a batch and its tree.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Flags, Integers
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims, sum_into
from gtorch.likelihood.blocks.pools import NONE, Nesting, PoolStructure, random_tags
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement

# The largest block. Its m² numbers about fill a batch.
MAX_UNITS = 2000


@dataclass(frozen=True)
class TreeOrder:
    """An order of each block's units in which every pool is a run."""

    unit_position: Integers  # by unit
    pool_start: Integers  # by pool: the position of its first unit


def tree_order(pools: PoolStructure, nesting: Nesting) -> TreeOrder:
    """Sort each block's units by their outermost pool, then by the next one in, and so on."""
    in_tree = (nesting.depth[pools.link_pool] != NONE) & nesting.holds[pools.pool_block[pools.link_pool]]
    pool = pools.link_pool[in_tree]
    depth = nesting.depth[pool]
    n_pools = len(pools.pool_size)
    ancestors = np.full((depth.max(initial=0) + 1, len(pools.slot)), n_pools)  # no pool sorts last
    ancestors[depth, pools.link_unit[in_tree]] = pool
    order = np.lexsort((*ancestors[::-1], pools.unit_block))

    block_start = np.cumsum(pools.n_units) - pools.n_units
    unit_position = np.empty_like(order)
    unit_position[order] = np.arange(len(order)) - block_start[pools.unit_block[order]]
    pool_start = np.full(n_pools, len(order))
    np.minimum.at(pool_start, pools.link_pool, unit_position[pools.link_unit])
    return TreeOrder(unit_position, pool_start)


def tree_keys(pools: PoolStructure, order: TreeOrder) -> Integers:
    """Return a hash for each block, which is equal where the pools of two or more units are the same runs."""
    is_shared = pools.pool_size > 1
    start_and_size = order.pool_start * (pools.pool_size.max() + 1) + pools.pool_size
    _, run = np.unique(start_and_size[is_shared], return_inverse=True)
    keys = np.zeros(pools.n_blocks, np.uint64)
    np.add.at(keys, pools.pool_block[is_shared], random_tags(np.random.default_rng(0), len(run))[run])
    return keys.view(np.int64)


class NestedCounts(BlockAlgorithm):
    """The pass up the tree, for one pool of all blocks at a time."""

    name = "nested counts"

    def __init__(self, model: AssayModel, subset: BlockSubset, order: TreeOrder) -> None:
        super().__init__(model)
        n_units = subset.n_slots
        self.n_blocks = subset.n_blocks
        self.footprint = self.n_blocks * n_units * (n_units + 10)

        cells_in_order = np.empty(subset.n_cells, np.int64)
        ordered_cell = order.unit_position[subset.units] * self.n_blocks + subset.block_of_unit(subset.units)
        cells_in_order[ordered_cell] = subset.cell(subset.units)
        self.cells_in_order = self.to_device(cells_in_order)

        # The runs are sorted by length, so that a pool comes after its children.
        test_pool = subset.pools.pool[subset.tests]
        test_start = order.pool_start[test_pool]
        test_size = subset.pools.pool_size[test_pool]
        is_shared = test_size > 1
        run_codes, run_of_test = np.unique((test_size * n_units + test_start)[is_shared], return_inverse=True)
        lengths, starts = np.divmod(run_codes, n_units)
        self.runs = [range(start, start + length) for start, length in zip(starts, lengths, strict=True)]

        # One table holds every log f(k): two rows for each unit, and then a row for each count of each run.
        self.row_counts = [2 * n_units, *(len(run) + 1 for run in self.runs)]
        first_row = 2 * test_start
        first_row[is_shared] = np.cumsum(self.row_counts)[run_of_test]

        # List every pair of a test and a count, with where its log-likelihood comes from and where it is added.
        n_counts = test_size + 1
        test = np.repeat(np.arange(len(test_pool)), n_counts)
        count = np.arange(len(test)) - np.repeat(np.cumsum(n_counts) - n_counts, n_counts)
        self.table = CountTable(model, subset.tests)
        self.sources = self.to_device(self.table.start[test] + count)
        self.targets = self.to_device((first_row[test] + count) * self.n_blocks + subset.block_of_pool(test_pool[test]))

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        n_units = structure.pools.n_units
        chosen = unclaimed & structure.nesting.holds & (n_units <= MAX_UNITS) & structure.by_counts
        if not chosen.any():
            return
        order = tree_order(structure.pools, structure.nesting)
        keys = [n_units, tree_keys(structure.pools, order)]
        for subset in structure.batches(chosen, keys, BATCH_NUMBERS // n_units**2):
            yield cls(structure.model, subset, order), subset

    def tables(self) -> tuple[Tensor, ...]:
        """Return log f: `(unit × 2, block)` for the units, and then `(count, block)` for each run."""
        flat = sum_into(self.table.values()[self.sources], self.targets, sum(self.row_counts) * self.n_blocks)
        return flat.view(-1, self.n_blocks).split(self.row_counts)

    def log_marginal(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        ordered = log_negative.flatten(-2).index_select(-1, self.cells_in_order).view(log_negative.shape)
        leaves = torch.stack([ordered, log_complement(ordered)], -2) + tables[0].view(-1, 2, self.n_blocks)
        if not self.runs:
            return leaves[..., 0, :, :].logsumexp(-2)

        subtrees: dict[int, _Subtree] = {}
        for run, log_factors in zip(self.runs, tables[1:], strict=True):
            log_weights = _convolve_children(run, leaves, subtrees) + log_factors
            subtrees[run.start] = _Subtree(run.stop, log_weights)
        return subtrees[0].log_weights.logsumexp(-2)


@dataclass(frozen=True)
class _Subtree:
    """A finished pool that waits for its parent."""

    stop: int  # one past the position of its last unit
    log_weights: Tensor  # log w, (..., count, block)


def _convolve_children(run: range, leaves: Tensor, subtrees: dict[int, _Subtree]) -> Tensor:
    """Convolve the children of the pool `run`: the `subtrees` that start within it, and the units between those.

    `subtrees` is keyed by starting position. Those that are used are removed from it.
    """
    children = []
    position = run.start
    while position < run.stop:
        if position in subtrees:
            subtree = subtrees.pop(position)
            children.append(subtree.log_weights)
            position = subtree.stop
        else:
            later_starts = [start for start in subtrees if start > position]
            stop = min([run.stop, *later_starts])
            children.append(_convolve_units(leaves[..., position:stop, :, :]))
            position = stop
    return _convolve_all(children)


def _convolve_units(leaves: Tensor) -> Tensor:
    """Convolve `(..., unit, 2, block)` over its units. Pairing them off takes only log₂(units) vectorised steps."""
    unpaired = []
    while leaves.shape[-3] > 1:
        n_pairs, n_unpaired = divmod(leaves.shape[-3], 2)
        if n_unpaired:
            unpaired.append(leaves[..., -1, :, :])
        leaves = _convolve(leaves[..., :n_pairs, :, :], leaves[..., n_pairs : 2 * n_pairs, :, :])
    return _convolve_all([leaves[..., 0, :, :], *unpaired])


def _convolve_all(log_weights: list[Tensor]) -> Tensor:
    total = log_weights[0]
    for other in log_weights[1:]:
        total = _convolve(total, other)
    return total


def _convolve(first: Tensor, second: Tensor) -> Tensor:
    """Return the log-weights of a sum of two counts.

    It takes `(..., m, block)` and `(..., n, block)` to `(..., m + n − 1, block)`.
    """
    if first.shape[-2] > second.shape[-2]:
        return _convolve(second, first)
    n_rows = first.shape[-2]
    n_sums = n_rows + second.shape[-2] - 1
    pairs = first[..., :, None, :] + second[..., None, :, :]
    padded = pad(pairs, (0, 0, 0, n_rows), value=LOG_ZERO)
    # Reading the padded rows one entry short shifts row i by i, which lines up the pairs that have equal sums.
    skewed = padded.flatten(-3, -2)[..., : n_rows * n_sums, :].unflatten(-2, (n_rows, n_sums))
    return skewed.logsumexp(-3)
