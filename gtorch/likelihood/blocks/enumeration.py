"""Exact evidence for any protocol, by summing over all 2^m statuses of a block."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Taken
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_complement, log_of_small
from gtorch.likelihood.test_model import TestModel, TestTensors

MAX_UNITS = 20
# With estimated parameters the tables are remade, and differentiated, at every step.
MAX_UNITS_ESTIMATED = 12
MAX_TABLE_BYTES = 2 * 2**30
CHUNK = 2**20


def states(n_units: int, device: torch.device) -> Tensor:
    """`(2^n, n)`: every set of statuses. Unit i is bit i of the row's number."""
    return ((torch.arange(2**n_units, device=device)[:, None] >> torch.arange(n_units, device=device)) & 1).double()


def state_weights(log_positive: Tensor, log_negative: Tensor, bits: Tensor) -> Tensor:
    """The probability of each set of statuses: `(..., unit)` to `(..., state)`."""
    return (log_positive @ bits.T + log_negative @ (1 - bits).T).exp()


def likelihood_table(model: TestModel, sheet: TestTensors, n_units: int) -> Tensor:
    """log P(results | statuses), `(block, state)`."""
    n_blocks = len(sheet.size)
    shifts = torch.arange(n_units, device=model.device)
    numbers = torch.arange(2**n_units, device=model.device).split(max(1, CHUNK // sheet.size.numel()))
    chunks = (((chunk[:, None, None] >> shifts) & 1).double().expand(-1, n_blocks, -1) for chunk in numbers)
    return torch.cat([model.log_likelihood(statuses, sheet) for statuses in chunks]).T


def enumerated_log_marginal(model: TestModel, sheet: TestTensors, log_positive: Tensor, log_negative: Tensor) -> Tensor:
    """The sum written out, which shortcuts are held to: `(..., block, member)` to `(..., block)`."""
    n_units = log_negative.shape[-1]
    bits = states(n_units, model.device)
    prior = log_positive @ bits.T + log_negative @ (1 - bits).T
    return (prior + likelihood_table(model, sheet, n_units)).logsumexp(-1)


class Enumeration(BlockAlgorithm):
    """The prior factorises over two halves of a block, so the sum is a matrix between two vectors."""

    name = "enumeration"

    def __init__(self, model: TestModel, part: BlockSubset) -> None:
        super().__init__(model)
        (tests, membership), people = part.layout(), part.members()
        self.n_units = part.n_slots
        # Blocks with the same tests and results share a table.
        own = model.traits.values[:, people] if model.sees_members(people) else ()
        signature = np.hstack([model.kind[tests], membership @ (1 << np.arange(self.n_units)), *own])
        _, first, kind = np.unique(signature, axis=0, return_index=True, return_inverse=True)
        self.kind = self.put(kind) if 2 * len(first) <= len(tests) else None
        kept = slice(None) if self.kind is None else first
        self.sheet = model.sheet(tests[kept], self.put(membership[kept]).double(), people[kept])
        self.halves = [self.n_units // 2, self.n_units - self.n_units // 2]
        self.states = [states(half, model.device) for half in self.halves]
        remade = self.sheet.size.numel() * 2**self.n_units if len(model.start) else 0
        self.footprint = 4 * (len(tests) * 2 ** self.halves[1] + remade)

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        n_units, estimated = survey.structure.n_units, len(survey.model.start) > 0
        chosen = left & (n_units <= (MAX_UNITS_ESTIMATED if estimated else MAX_UNITS))
        for size in range(MAX_UNITS, 8, -1):  # the largest blocks are left while the tables would outgrow their limit
            if 8 * (2.0 ** n_units[chosen]).sum() > MAX_TABLE_BYTES:
                chosen &= n_units != size
        most = BATCH_NUMBERS // (2 ** n_units.clip(max=MAX_UNITS) * (survey.n_tests if estimated else 1))
        return ((cls(survey.model, part), part) for part in survey.parts(chosen, [n_units, survey.n_tests], most))

    def tables(self) -> tuple[Tensor, Tensor]:
        table = likelihood_table(self.model, self.sheet, self.n_units)
        scale = table.detach().amax(-1)
        return (table - scale[:, None]).exp().unflatten(-1, (2 ** self.halves[1], -1)).contiguous(), scale

    def evidence(self, log_negative: Tensor, tables: tuple[Tensor, Tensor]) -> Tensor:
        table, scale = tables if self.kind is None else (values[self.kind] for values in tables)
        negative = log_negative.mT
        halves = zip(
            log_complement(negative).split(self.halves, -1), negative.split(self.halves, -1), self.states, strict=True
        )
        low, high = (state_weights(*half) for half in halves)
        return scale + log_of_small((torch.einsum("...bh,bhl->...bl", high, table) * low).sum(-1))
