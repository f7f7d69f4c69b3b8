"""Exact evidence for any number of people in few pools, whose tests ask only whether any member is positive.

A **pattern** says which pools truly hold a positive. People are eliminated one at a time: each adds their own pools
to every pattern, with the weight of their odds. That gives each pattern's probability from positive terms alone.
Inclusion-exclusion would be cheaper, but it cancels badly at low prevalence.

Let G(m) be the evidence were the pools m known to hold a positive. A person in the pools m has the slope
1 − G(m)/G(0) in their log(1 − risk), and the Hessian comes from G at the union of two people's pools. So one
elimination gives both.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, PoolFactors, Taken, sum_into
from gtorch.likelihood.blocks.enumeration import states
from gtorch.likelihood.blocks.pools import PoolStructure
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_add, log_complement, log_of_small
from gtorch.likelihood.test_model import TestModel

MAX_POOLS = 16
MAX_STEPS = 2**23  # units times patterns, in one block
CACHED = 2**17  # weights that are updated together
CERTAIN = 300.0  # a hazard beyond which nobody is negative, and below which odds can still be multiplied


def _bits(structure: PoolStructure) -> tuple[Integers, Integers, Integers]:
    """Each shared pool's place in its block, each block's count of them, and each unit's pools as bits."""
    shared, bit = structure.span > 1, np.zeros(len(structure.span), np.int64)
    bit[shared] = rank_within(structure.pool_block[shared])
    values = np.where(shared & (bit < MAX_POOLS), 2.0 ** bit.clip(max=MAX_POOLS), 0)[structure.link_pool]
    counts = np.bincount(structure.pool_block[shared], minlength=structure.n_blocks)
    return bit, counts, np.bincount(structure.link_unit, values).astype(np.int64)


class Patterns(BlockAlgorithm):
    name = "elimination"
    needs_trial = False

    def __init__(self, model: TestModel, part: BlockSubset, bit: Integers, mask: Integers) -> None:
        super().__init__(model)
        structure, self.n_blocks, n_cells = part.structure, len(part.blocks), part.n_slots * len(part.blocks)
        masks, kind = np.unique(mask[part.units], return_inverse=True)
        self.masks, self.n_pools = masks.tolist(), int(masks[-1]).bit_length()
        self.footprint = self.n_blocks * (2**self.n_pools + len(masks) ** 2) // 8
        cells = part.cell(part.units)
        self.cells, self.rows = self.put(cells), self.put(cells % self.n_blocks * len(masks) + kind)
        self.singles, self.pairs = self.put(masks), self.put((masks[:, None] | masks).ravel())
        self.halves = [self.n_pools // 2, self.n_pools - self.n_pools // 2]
        self.states = [states(half, model.device) for half in self.halves]
        self.unions = [self.put((np.arange(2**half)[:, None] | np.arange(2**half)).ravel()) for half in self.halves]
        pool = structure.pool[part.tests]
        shared = n_cells + part.place[structure.pool_block[pool]] * self.n_pools + bit[pool]
        node = np.where(structure.span[pool] > 1, shared, part.cell(structure.some_unit[pool]))
        self.sizes = [n_cells, self.n_blocks * self.n_pools]
        self.factors = PoolFactors(model, part.tests, node, sum(self.sizes))

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        structure = survey.structure
        bit, counts, mask = _bits(structure)
        few = (counts <= MAX_POOLS) & (structure.n_units * 2 ** counts.clip(max=MAX_POOLS) <= MAX_STEPS)
        # Blocks share a batch if their people have the same sets of pools.
        keys = np.zeros(structure.n_blocks, np.uint64)
        np.add.at(
            keys, structure.unit_block, np.random.default_rng(0).integers(0, 2**64, 2**MAX_POOLS, np.uint64)[mask]
        )
        most = 2**19 // np.maximum(2 ** counts.clip(max=MAX_POOLS), structure.n_units**2)
        for part in survey.parts(left & survey.any_positive & few & (counts > 0), [keys.view(np.int64)], most):
            yield cls(survey.model, part, bit, mask), part

    def tables(self) -> Tensor:
        return self.factors.values()

    def _tables_at(self, parameters: Tensor) -> Tensor:
        return self.model.at(parameters, self.tables) if parameters.shape[-1] else self.fixed_tables()[None]

    def _weighed(self, log_negative: Tensor, tables: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The evidence of people's own tests, and their hazards `(lam, block, mask)` given those.

        Then the pools' likelihood in two factors, for a pattern's low bits and its high: `(lam, block, half)`.
        """
        (own, pools), flat = tables.split(self.sizes, -1), log_negative.flatten(-2)
        negative, positive = flat + own[:, 0], log_complement(flat) + own[:, 1]
        total = log_add(negative, positive).view(log_negative.shape).sum(-2)
        hazard = torch.nn.functional.softplus(positive - negative, threshold=40).index_select(-1, self.cells)
        hazard = sum_into(hazard, self.rows, self.n_blocks * len(self.masks)).unflatten(-1, (self.n_blocks, -1))
        pools = pools.unflatten(-1, (self.n_blocks, -1))
        scale = pools.detach().amax(1, keepdim=True)
        sides = zip((pools - scale).split(self.halves, -1), self.states, strict=True)
        factors = [(half[:, 1] @ bits.T + half[:, 0] @ (1 - bits).T).exp() for half, bits in sides]
        return total + scale.sum((1, 3)), hazard.clamp(max=CERTAIN), factors

    def _probabilities(self, hazard: Tensor) -> Tensor:
        """`(lam, block, high half, low half)`."""
        rows = hazard.flatten(0, 1).split(max(8, CACHED >> self.n_pools))
        found = torch.cat([self._eliminate(own.T.contiguous()).T for own in rows])
        return found.view(*hazard.shape[:2], 2 ** self.halves[1], -1)

    def _eliminate(self, hazard: Tensor) -> Tensor:
        """`(mask, row)` to `(pattern, row)`. The masks rise, so the patterns' bits come into use one by one."""
        weights, odds = torch.ones_like(hazard[:1]), hazard.expm1()
        large = hazard.device.type != "cpu" or bool(hazard.sum(0).max() > CERTAIN)
        for mask, own in zip(self.masks, odds, strict=True):
            if len(weights) <= mask:
                weights = torch.nn.functional.pad(weights, (0, 0, 0, 2 ** mask.bit_length() - len(weights)))
            shape, above = list[int](), mask.bit_length()
            for bit in (bit for bit in reversed(range(above)) if mask >> bit & 1):
                shape, above = [*shape, 2 ** (above - bit - 1), 2], bit
            source = target = weights.view(*shape, 2**above, -1)
            for place in range(1, len(shape) // 2 + 1):
                source, target = torch.add(*source.unbind(place)), target.select(place, 1)
            target.addcmul_(source if shape else source.clone(), own)
            weights = weights * weights.detach().sum(0).reciprocal() if large else weights
        return weights / weights.sum(0)

    def evidence(self, log_negative: Tensor, tables: Tensor) -> Tensor:
        rows = log_negative.reshape(-1, *log_negative.shape[-2:])
        total, hazard, (low, high) = self._weighed(rows, tables if tables.ndim > 2 else tables[None])
        chance = high[..., None, :] @ self._probabilities(hazard) @ low[..., None]
        return (total + log_of_small(chance[..., 0, 0])).view(*log_negative.shape[:-2], -1)

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        return self.evidence(log_negative, self._tables_at(parameters))

    def to_order(self, log_negative: Tensor, parameters: Tensor, order: int) -> Tensor:
        """Taylor's polynomial in the hazards, about where they are."""
        total, hazard, factors = self._weighed(log_negative, self._tables_at(parameters))
        low, high = (
            own.index_select(-1, unions).unflatten(-1, (own.shape[-1], -1))
            for own, unions in zip(factors, self.unions, strict=True)
        )
        given = (high @ self._probabilities(hazard.detach()) @ low).flatten(-2)
        ratios, step = given / given[..., :1].detach().clamp(min=1e-300), hazard - hazard.detach()
        none, one = ratios[..., :1], ratios.index_select(-1, self.singles)
        polynomial = none[..., 0] + (step * (one - none)).sum(-1)
        if order > 1:
            # Its coefficients' own slopes would matter only at the third order.
            two = ratios.detach().gather(-1, self.pairs.expand(*ratios.shape[:-1], -1)).view(*one.shape, -1)
            square, both = (step[..., None, :] @ two)[..., 0, :], step.sum(-1, keepdim=True)
            polynomial = polynomial + (step * (square + both * (1 - 2 * one.detach()))).sum(-1) / 2
        return total + polynomial.log() + given[..., 0].detach().clamp(min=1e-300).log()
