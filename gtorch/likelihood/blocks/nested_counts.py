"""Exact evidence for nested pools whose tests depend on how many members are positive, as with dilution.

Each node carries log P(k positives, and the results at and below it) for every k. A pool convolves its
children's and adds its own tests' log-likelihood. The blocks of a part share one tree, in which a pool that
some block did not test simply adds nothing.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Taken, sum_into
from gtorch.likelihood.blocks.pools import Nesting, PoolStructure
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement
from gtorch.likelihood.test_model import CountTable, TestModel

MAX_UNITS = 2000


def line_up(structure: PoolStructure, nesting: Nesting) -> tuple[Integers, Integers]:
    """Put each block's units in a line on which every pool is a run: each unit's place, and each pool's first."""
    pool, unit = structure.link_pool, structure.link_unit
    deep = (nesting.depth[pool] >= 0) & nesting.holds[structure.pool_block[pool]]
    ancestors = np.full((nesting.depth[pool[deep]].max(initial=0) + 1, len(structure.slot)), len(structure.span))
    ancestors[nesting.depth[pool[deep]], unit[deep]] = pool[deep]
    order = np.lexsort((*ancestors[::-1], structure.unit_block))
    place = np.empty_like(order)
    place[order] = (
        np.arange(len(order)) - (np.cumsum(structure.n_units) - structure.n_units)[structure.unit_block[order]]
    )
    first = np.full(len(structure.span), len(order))
    np.minimum.at(first, pool, place[unit])
    return place, first


def tree_keys(structure: PoolStructure, first: Integers) -> Integers:
    """By block: equal where the pools of two or more units are the same runs."""
    shared = structure.span > 1
    runs = np.unique((first * (structure.span.max() + 1) + structure.span)[shared], return_inverse=True)[1]
    keys = np.zeros(structure.n_blocks, np.uint64)
    tags = np.random.default_rng(0).integers(0, 2**64, len(runs), dtype=np.uint64)
    np.add.at(keys, structure.pool_block[shared], tags[runs])
    return keys.view(np.int64)


def _convolve(first: Tensor, second: Tensor) -> Tensor:
    """The log-weights of a sum of two counts: `(..., a, block)` and `(..., b, block)` to `(..., a + b − 1, block)`."""
    if first.shape[-2] > second.shape[-2]:
        first, second = second, first
    a, b = first.shape[-2], second.shape[-2]
    pairs = torch.nn.functional.pad(first[..., :, None, :] + second[..., None, :, :], (0, 0, 0, a), value=LOG_ZERO)
    # Reading the padded rows one entry short shifts row i by i, which lines up equal sums.
    skewed = pairs.flatten(-3, -2)[..., : a * (a + b - 1), :].unflatten(-2, (a, a + b - 1))
    return skewed.logsumexp(-3)


class Counts(BlockAlgorithm):
    name = "nested counts"

    def __init__(self, model: TestModel, part: BlockSubset, place: Integers, first: Integers) -> None:
        super().__init__(model)
        structure, n_blocks, n = part.structure, len(part.blocks), part.n_slots
        order = np.empty(n * n_blocks, np.int64)
        order[place[part.units] * n_blocks + part.place[structure.unit_block[part.units]]] = part.cell(part.units)
        self.order = self.put(order)
        self.footprint = n_blocks * n * (n + 10)

        # One table holds two rows for each unit, then span + 1 rows for each larger pool.
        pool = structure.pool[part.tests]
        start, span = first[pool], structure.span[pool]
        runs, run_of_test = np.unique((span * n + start)[span > 1], return_inverse=True)
        self.runs = [(int(run % n), int(run // n)) for run in runs]
        self.sizes = [2 * n, *(length + 1 for _, length in self.runs)]
        row = 2 * start
        row[span > 1] = np.cumsum(self.sizes)[run_of_test]
        self.table = CountTable(model, part.tests)
        test = np.repeat(np.arange(len(pool)), span + 1)
        count = np.arange(len(test)) - np.repeat(np.cumsum(span + 1) - span - 1, span + 1)
        self.entries = self.put(self.table.start[test] + count)
        self.targets = self.put((row[test] + count) * n_blocks + part.place[structure.pool_block[pool[test]]])
        self.n_blocks = n_blocks

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        structure, n_units = survey.structure, survey.structure.n_units
        chosen = left & survey.nesting.holds & (n_units <= MAX_UNITS) & survey.by_counts
        if chosen.any():
            place, first = line_up(structure, survey.nesting)
            for part in survey.parts(chosen, [n_units, tree_keys(structure, first)], BATCH_NUMBERS // n_units**2):
                yield cls(survey.model, part, place, first), part

    def tables(self) -> tuple[Tensor, ...]:
        flat = sum_into(self.table.values()[self.entries], self.targets, sum(self.sizes) * self.n_blocks)
        return flat.view(-1, self.n_blocks).split(self.sizes)

    def evidence(self, log_negative: Tensor, tables: tuple[Tensor, ...]) -> Tensor:
        lined = log_negative.flatten(-2).index_select(-1, self.order).view(log_negative.shape)
        leaves = torch.stack([lined, log_complement(lined)], -2) + tables[0].view(-1, 2, self.n_blocks)
        done: dict[int, tuple[int, Tensor]] = {}  # finished pools, by first place: their end, and their weights
        for (start, length), factors in zip(self.runs, tables[1:], strict=True):
            children, place, end = [], start, start + length
            while place < end:
                if place in done:
                    place, weights = done.pop(place)
                else:
                    stop = min([end, *(later for later in done if later > place)])
                    place, weights = stop, _total(leaves[..., place:stop, :, :])
                children.append(weights)
            weights = children[0]
            for child in children[1:]:
                weights = _convolve(weights, child)
            done[start] = (end, weights + factors)
        return (done[0][1] if done else leaves[..., 0, :, :]).logsumexp(-2)


def _total(leaves: Tensor) -> Tensor:
    """Convolve `(..., unit, 2, block)` over its units, in pairs, so that the steps are few."""
    odd = []
    while leaves.shape[-3] > 1:
        half = leaves.shape[-3] // 2
        odd += [leaves[..., -1, :, :]] * (leaves.shape[-3] % 2)
        leaves = _convolve(leaves[..., :half, :, :], leaves[..., half : 2 * half, :, :])
    weights = leaves[..., 0, :, :]
    for other in odd:
        weights = _convolve(weights, other)
    return weights
