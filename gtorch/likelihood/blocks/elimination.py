"""The exact marginal likelihood of many individuals in few pools, whose tests ask only whether any member is positive.

A **pattern** s is the set of pools that truly hold a positive, and a **mask** m is the set of pools that a **unit** is
in (an individual, or several merged because they were in the same tests). Both are written as bits. Let h_m be the
**hazard**, −log P(negative), of the units with mask m, given their individual tests. The masks are eliminated one at a
time, from w(∅) = 1:

    w(s) ← w(s) + (exp(h_m) − 1) Σ over s′ ∪ m = s of w(s′).

Once it is normalised, w is the distribution of the pattern. With f(s) the likelihood of the pools' tests,

    L_b = P(individual tests) · G(∅),    where    G(m) = Σ_s w(s) f(s ∪ m).

The cost is O(masks · 2ᴷ) for K pools. Every term is positive: inclusion-exclusion would be cheaper, but it cancels
badly at low prevalence.

G(m) is the likelihood were the pools m known to be positive. The derivatives of G(∅) are G(m) − G(∅) in h_m, and
G(m ∪ n) − G(m) − G(n) + G(∅) in h_m and h_n. So one elimination gives the gradient and the Hessian too.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims, PoolFactors, sum_into
from gtorch.likelihood.blocks.enumeration import Halves
from gtorch.likelihood.blocks.pools import PoolStructure, random_tags
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_add, log_complement, log_of_small

# The most pools of two or more units in a block. Each further pool doubles the time and the memory.
MAX_POOLS = 16
# The most units × patterns in a block, which bounds the time of one elimination.
MAX_STEPS = 2**23
# The most patterns, or pairs of units, in a batch: fewer batches against more memory.
BATCH_PATTERNS = 2**19
# How many weights are updated together: fewer calls against staying in the processor's cache.
CHUNK_WEIGHTS = 2**17
# The fewest blocks that are updated together, however many patterns they have, so that the work stays vectorised.
MIN_CHUNK_ROWS = 8
# A hazard beyond which a unit is as good as positive, and up to which two odds can still be multiplied.
MAX_HAZARD = 300.0
# Beyond this, log(1 + eˣ) is x to double precision.
SOFTPLUS_LINEAR_FROM = 40
# A floor for a divisor, just above underflow.
SMALLEST_SCALE = 1e-300


@dataclass(frozen=True)
class PoolBits:
    """Each block's pools of two or more units, numbered as bits."""

    pool_bit: Integers  # by pool
    n_pools: Integers  # by block
    unit_mask: Integers  # by unit. Pools beyond MAX_POOLS are left out

    @classmethod
    def of(cls, pools: PoolStructure) -> "PoolBits":
        is_shared = pools.pool_size > 1
        pool_bit = np.zeros(len(is_shared), np.int64)
        pool_bit[is_shared] = rank_within(pools.pool_block[is_shared])
        bit_value = np.where(is_shared & (pool_bit < MAX_POOLS), 2.0 ** pool_bit.clip(max=MAX_POOLS), 0)
        return cls(
            pool_bit=pool_bit,
            n_pools=np.bincount(pools.pool_block[is_shared], minlength=pools.n_blocks),
            unit_mask=np.bincount(pools.link_unit, bit_value[pools.link_pool]).astype(np.int64),
        )


@dataclass(frozen=True)
class _Inputs:
    """What the elimination starts from. f is the outer product of its factors for a pattern's high and low bits."""

    log_constant: Tensor  # (point, block): log P(individual tests), plus the log of what was divided out of f
    hazard: Tensor  # (point, block, mask)
    low_factor: Tensor  # (point, block, low bits)
    high_factor: Tensor  # (point, block, high bits)


class VariableElimination(BlockAlgorithm):
    """The elimination, for a batch of blocks that have the same masks."""

    name = "elimination"
    needs_trial_run = False

    def __init__(self, model: AssayModel, subset: BlockSubset, bits: PoolBits) -> None:
        super().__init__(model)
        masks, mask_of_unit = np.unique(bits.unit_mask[subset.units], return_inverse=True)
        self.masks: list[int] = masks.tolist()
        self.n_blocks = subset.n_blocks
        self.n_pools = self.masks[-1].bit_length()
        self.footprint = self.n_blocks * (2**self.n_pools + len(masks) ** 2) // 8

        # Where each unit lies in the flattened `(slot, block)`, and in the flattened `(block, mask)`.
        self.unit_cell = self.to_device(subset.cell(subset.units))
        self.unit_block_mask = self.to_device(subset.block_of_unit(subset.units) * len(masks) + mask_of_unit)
        self.single_masks = self.to_device(masks)
        self.mask_pairs = self.to_device(_pairwise_unions(masks))
        self.halves = Halves(self.n_pools, model.device)
        self.half_unions = [self.to_device(_pairwise_unions(np.arange(2**size))) for size in self.halves.sizes]

        # The nodes are the units, and then the pools as `(block, bit)`.
        pool = subset.pools.pool[subset.tests]
        as_unit = subset.cell(subset.pools.some_unit[pool])
        as_pool = subset.n_cells + subset.block_of_pool(pool) * self.n_pools + bits.pool_bit[pool]
        test_node = np.where(subset.pools.pool_size[pool] > 1, as_pool, as_unit)
        self.node_counts = [subset.n_cells, self.n_blocks * self.n_pools]
        self.factors = PoolFactors(model, subset.tests, test_node, sum(self.node_counts))

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        pools = structure.pools
        bits = PoolBits.of(pools)
        n_patterns = 2 ** bits.n_pools.clip(max=MAX_POOLS)
        is_affordable = (bits.n_pools <= MAX_POOLS) & (pools.n_units * n_patterns <= MAX_STEPS)
        chosen = unclaimed & structure.any_positive & is_affordable & (bits.n_pools > 0)

        hash_of_masks = np.zeros(pools.n_blocks, np.uint64)
        np.add.at(hash_of_masks, pools.unit_block, random_tags(np.random.default_rng(0), 2**MAX_POOLS)[bits.unit_mask])
        max_blocks = BATCH_PATTERNS // np.maximum(n_patterns, pools.n_units**2)
        for subset in structure.batches(chosen, [hash_of_masks.view(np.int64)], max_blocks):
            yield cls(structure.model, subset, bits), subset

    def tables(self) -> Tensor:
        """Return each node's log-likelihood if it is negative and if positive, `(2, node)`."""
        return self.factors.values()

    def _tables_at(self, parameters: Tensor) -> Tensor:
        """Return the tables for all rows of `parameters`. The elimination overwrites its weights, which bars vmap."""
        if parameters.shape[-1] == 0:
            return self.fixed_tables()[None]
        return self.model.at(parameters, self.tables)

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        return self.log_marginal(log_negative, self._tables_at(parameters))

    def log_marginal(self, log_negative: Tensor, tables: Tensor) -> Tensor:
        by_lam = log_negative.reshape(-1, *log_negative.shape[-2:])
        inputs = self._inputs(by_lam, tables if tables.ndim > 2 else tables[None])
        distribution = self._pattern_distribution(inputs.hazard)
        likelihood = inputs.high_factor[..., None, :] @ distribution @ inputs.low_factor[..., None]
        return (inputs.log_constant + log_of_small(likelihood[..., 0, 0])).view(*log_negative.shape[:-2], -1)

    def log_marginal_to_order(self, log_negative: Tensor, parameters: Tensor, order: int) -> Tensor:
        """Return log L_b with G(∅) replaced by its Taylor polynomial in the hazards, about their present values.

        The value and the derivatives up to `order` are exact, and autograd need not follow the elimination.
        """
        inputs = self._inputs(log_negative, self._tables_at(parameters))
        low_at_unions = _at_unions(inputs.low_factor, self.half_unions[0])
        high_at_unions = _at_unions(inputs.high_factor, self.half_unions[1])
        distribution = self._pattern_distribution(inputs.hazard.detach())
        given_positive = (high_at_unions @ distribution @ low_at_unions).flatten(-2)  # G, (point, block, pattern)

        scale = given_positive[..., :1].detach().clamp(min=SMALLEST_SCALE)
        ratio = given_positive / scale
        at_empty = ratio[..., :1]  # 1, but it carries the derivatives in the protocol's parameters
        at_mask = ratio.index_select(-1, self.single_masks)
        step = inputs.hazard - inputs.hazard.detach()  # 0, but it carries the derivatives in the hazards
        polynomial = at_empty[..., 0] + (step * (at_mask - at_empty)).sum(-1)
        if order > 1:
            # The derivatives of the quadratic's coefficients would matter only at the third order.
            pairs = self.mask_pairs.expand(*ratio.shape[:-1], -1)
            at_pair = ratio.detach().gather(-1, pairs).view(*at_mask.shape, -1)
            pair_part = (step[..., None, :] @ at_pair)[..., 0, :]
            single_part = step.sum(-1, keepdim=True) * (1 - 2 * at_mask.detach())
            polynomial = polynomial + (step * (pair_part + single_part)).sum(-1) / 2
        return inputs.log_constant + polynomial.log() + scale[..., 0].log()

    def _inputs(self, log_negative: Tensor, tables: Tensor) -> _Inputs:
        """Take in the individual tests, from `(point, slot, block)` and the tables `(lam or 1, 2, node)`."""
        unit_tables, pool_tables = tables.split(self.node_counts, -1)
        by_cell = log_negative.flatten(-2)
        negative = by_cell + unit_tables[:, 0]
        positive = log_complement(by_cell) + unit_tables[:, 1]
        log_individual_tests = log_add(negative, positive).view(log_negative.shape).sum(-2)
        unit_hazard = softplus(positive - negative, threshold=SOFTPLUS_LINEAR_FROM).index_select(-1, self.unit_cell)
        hazard = sum_into(unit_hazard, self.unit_block_mask, self.n_blocks * len(self.masks))

        pool_tables = pool_tables.unflatten(-1, (self.n_blocks, -1))
        log_scale = pool_tables.detach().amax(1, keepdim=True)
        if_negative, if_positive = (pool_tables - log_scale).unbind(1)
        low_factor, high_factor = self.halves.weights(if_positive, if_negative)
        return _Inputs(
            log_constant=log_individual_tests + log_scale.sum((1, 3)),
            hazard=hazard.unflatten(-1, (self.n_blocks, -1)).clamp(max=MAX_HAZARD),
            low_factor=low_factor,
            high_factor=high_factor,
        )

    def _pattern_distribution(self, hazard: Tensor) -> Tensor:
        """Return w `(point, block, high bits, low bits)`, from the hazards `(point, block, mask)`."""
        chunks = hazard.flatten(0, 1).split(max(MIN_CHUNK_ROWS, CHUNK_WEIGHTS >> self.n_pools))
        distribution = torch.cat([self._eliminate(chunk.T.contiguous()).T for chunk in chunks])
        return distribution.view(*hazard.shape[:2], 2 ** self.halves.sizes[1], -1)

    def _eliminate(self, hazard: Tensor) -> Tensor:
        """Run the recursion, from `(mask, row)` to `(pattern, row)`. A row is one block at one θ."""
        weights = torch.ones_like(hazard[:1])
        # The weights sum to exp(Σ h). Off the CPU, reading that sum would stall the device, so always rescale there.
        # That changes only the rounding.
        may_overflow = hazard.device.type != "cpu" or bool(hazard.sum(0).max() > MAX_HAZARD)
        for mask, odds in zip(self.masks, hazard.expm1(), strict=True):
            # The masks ascend, so the patterns' higher bits come into use one by one.
            if len(weights) <= mask:
                weights = pad(weights, (0, 0, 0, 2 ** mask.bit_length() - len(weights)))
            _add_mask(weights, mask, odds)
            if may_overflow:
                weights = weights * weights.detach().sum(0).reciprocal()
        return weights / weights.sum(0)


def _add_mask(weights: Tensor, mask: int, odds: Tensor) -> None:
    """Take one step of the recursion, overwriting `weights` `(pattern, row)`."""
    # View the patterns so that each of the mask's bits is a dimension of size 2, with the other bits between them.
    shape: list[int] = []
    bit_above = mask.bit_length()
    for bit in reversed(range(mask.bit_length())):
        if (mask >> bit) & 1:
            shape += [2 ** (bit_above - bit - 1), 2]
            bit_above = bit
    by_bit = weights.view(*shape, 2**bit_above, -1)

    # The sources s′ have those bits either way, and their target s has them all set.
    source = by_bit if mask else by_bit.clone()
    target = by_bit
    for dimension in range(1, mask.bit_count() + 1):
        source = torch.add(*source.unbind(dimension))
        target = target.select(dimension, 1)
    target.addcmul_(source, odds)


def _pairwise_unions(masks: Integers) -> Integers:
    """Return the union of every two masks, as a flattened square."""
    return (masks[:, None] | masks).ravel()


def _at_unions(factor: Tensor, unions: Tensor) -> Tensor:
    """Return the symmetric matrix of f(s ∪ m) over half of the bits: `(..., s)` to `(..., s, m)`."""
    return factor.index_select(-1, unions).unflatten(-1, (factor.shape[-1], -1))
