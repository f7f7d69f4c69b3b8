"""The exact marginal likelihood of one pool of n individuals with the same risk p, under any `outcome`.

The number of positives is binomial, so

    L_b = Σ_k P(result | k positives) C(n, k) pᵏ (1 − p)ⁿ⁻ᵏ,

at a cost of O(n). This is for data in which one row stands for a pool's n individuals. A block then has a single unit,
whose log P(negative) is n log(1 − p).
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement


class BinomialSum(BlockAlgorithm):
    """The sum over a pool's number of positives. Each block is one test."""

    name = "binomial"

    def __init__(self, model: AssayModel, subset: BlockSubset) -> None:
        super().__init__(model)
        pool_size = model.size[subset.tests]
        n_positive = np.arange(pool_size.max() + 1)[:, None]
        self.table = CountTable(model, subset.tests)
        self.entries = self.to_device(self.table.start + np.minimum(n_positive, pool_size))  # (count, block)
        self.pool_size = self.to_device(pool_size).double()  # (block)
        self.n_positive = self.to_device(n_positive).double()  # (count, 1)
        self.n_negative = (self.pool_size - self.n_positive).relu()  # (count, block)
        self.footprint = 8 * n_positive.size * pool_size.size

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        individuals_per_row = structure.model.records.membership_count
        if individuals_per_row is None:
            return
        pool_size = structure.model.size
        if (individuals_per_row != pool_size)[unclaimed].any():
            raise GtorchError("This protocol needs each pool's own size, not a total. Give a row for each size.")
        # Pools within a factor of two in size share a batch, which bounds the padding.
        size_class = np.ceil(np.log2(pool_size)).astype(np.int64)
        for subset in structure.batches(unclaimed, [size_class], BATCH_NUMBERS // pool_size // 16):
            yield cls(structure.model, subset), subset

    def tables(self) -> Tensor:
        """Return log[C(n, k) P(result | k)], `(count, block)`. It is log 0 where k exceeds the pool's size."""
        log_choose = (self.pool_size + 1).lgamma() - (self.n_positive + 1).lgamma() - (self.n_negative + 1).lgamma()
        log_likelihood = self.table.values()[self.entries]
        return torch.where(self.n_positive <= self.pool_size, log_choose + log_likelihood, LOG_ZERO)

    def log_marginal(self, log_negative: Tensor, tables: Tensor) -> Tensor:
        per_individual = log_negative / self.pool_size
        log_terms = tables + self.n_positive * log_complement(per_individual) + self.n_negative * per_individual
        return log_terms.logsumexp(-2)
