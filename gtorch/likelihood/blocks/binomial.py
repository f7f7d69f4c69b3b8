"""Exact evidence for one pool of people alike, with any `outcome`: the number of positives is binomial."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Taken
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement
from gtorch.likelihood.test_model import CountTable, TestModel


class Alike(BlockAlgorithm):
    name = "binomial"

    def __init__(self, model: TestModel, part: BlockSubset) -> None:
        super().__init__(model)
        size = model.size[part.tests]
        count = np.arange(size.max() + 1)[:, None]
        self.table, self.footprint = CountTable(model, part.tests), 8 * count.size * size.size
        self.entries = self.put(self.table.start + np.minimum(count, size))
        self.size, self.count = self.put(size).double(), self.put(count).double()

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        counts, size = survey.model.records.link_count, survey.model.size
        if counts is not None:
            if (counts != size)[left].any():
                raise GtorchError("This protocol needs each pool's own size, not a total. Give a row for each size.")
            for part in survey.parts(left, [np.ceil(np.log2(size)).astype(np.int64)], BATCH_NUMBERS // size // 16):
                yield cls(survey.model, part), part

    def tables(self) -> Tensor:
        ways = (self.size + 1).lgamma() - (self.count + 1).lgamma() - ((self.size - self.count).relu() + 1).lgamma()
        return torch.where(self.count <= self.size, ways + self.table.values()[self.entries], LOG_ZERO)

    def evidence(self, log_negative: Tensor, tables: Tensor) -> Tensor:
        each = log_negative / self.size
        return (tables + self.count * log_complement(each) + (self.size - self.count).relu() * each).logsumexp(-2)
