"""The definition of a block's marginal likelihood, and the algorithm that follows it to the letter.

Block b has m members, with risks p₁, ..., pₘ and latent statuses y ∈ {0, 1}ᵐ. Its marginal likelihood is

    L_b = Σ_y P(results | y) Π_i p_i^y_i (1 − p_i)^(1 − y_i),

where the protocol supplies P(results | y). `enumerated_log_marginal` is that sum as it is written. The other algorithms
are faster ways to the same number, and are tested against it. The sum holds for any protocol, and costs O(2ᵐ).

The members may be **units**: individuals who were merged because they were in exactly the same tests, when those ask
only whether any member is positive. A unit's p is then the probability that any of its individuals is positive. Its
**slot** is its position i in the block. A **state** is one value of y.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.likelihood.assay_model import AssayModel, TestTensors
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_complement, log_of_small

# The largest block. Each further unit doubles the time and the memory.
MAX_UNITS = 20
# The same with estimated parameters, when the tables are remade and differentiated at every step.
MAX_UNITS_ESTIMATED = 12
# The memory for the likelihood tables of all blocks together.
MAX_TABLE_BYTES = 2 * 2**30
# Blocks up to this size are enumerated however many they are, since a table is only 2 KiB.
ALWAYS_AFFORDABLE_UNITS = 8
# How many (state, test) pairs the protocol is asked for at once: fewer calls against more memory.
PAIRS_PER_CALL = 2**20


def enumerated_log_marginal(
    model: AssayModel, tensors: TestTensors, log_positive: Tensor, log_negative: Tensor
) -> Tensor:
    """Return log L_b `(..., block)`, from the members' log p and log(1 − p), each `(..., block, member)`."""
    n_members = log_negative.shape[-1]
    log_prior = state_log_weights(log_positive, log_negative, states(n_members, model.device))
    log_likelihood = likelihood_table(model, tensors, n_members)
    return (log_prior + log_likelihood).logsumexp(-1)


def states(n_units: int, device: torch.device) -> Tensor:
    """Return every vector of statuses, `(2ⁿ, n)`. Unit i's status is bit i of the row's number."""
    return _statuses_of(torch.arange(2**n_units, device=device), n_units)


def _statuses_of(state_numbers: Tensor, n_units: int) -> Tensor:
    bit = torch.arange(n_units, device=state_numbers.device)
    return ((state_numbers[:, None] >> bit) & 1).double()


def state_log_weights(log_positive: Tensor, log_negative: Tensor, statuses: Tensor) -> Tensor:
    """Return Σ_i [y_i log_positive_i + (1 − y_i) log_negative_i] for each row y of `statuses`.

    It takes `(..., unit)` to `(..., state)`.
    """
    return log_positive @ statuses.T + log_negative @ (1 - statuses).T


def likelihood_table(model: AssayModel, tensors: TestTensors, n_units: int) -> Tensor:
    """Return log P(results | y) for every state y, `(block, state)`."""
    n_blocks = len(tensors.size)
    states_per_call = max(1, PAIRS_PER_CALL // tensors.size.numel())
    chunks = []
    for state_numbers in torch.arange(2**n_units, device=model.device).split(states_per_call):
        statuses = _statuses_of(state_numbers, n_units)[:, None].expand(-1, n_blocks, -1)
        chunks.append(model.log_likelihood(statuses, tensors))
    return torch.cat(chunks).T


class Halves:
    """n binary variables, split into a low half and a high half.

    A product over the variables is then the outer product of two vectors of about 2^(n/2) entries, and so need never
    be formed. A state's number is (its high half's number) × 2^(size of the low half) + (its low half's number).
    """

    def __init__(self, n_variables: int, device: torch.device) -> None:
        self.sizes = [n_variables // 2, n_variables - n_variables // 2]
        self.states = [states(size, device) for size in self.sizes]

    def log_weights(self, log_positive: Tensor, log_negative: Tensor) -> list[Tensor]:
        """Return `state_log_weights` for the low half and for the high: `(..., variable)` to two `(..., state)`."""
        halves = zip(log_positive.split(self.sizes, -1), log_negative.split(self.sizes, -1), self.states, strict=True)
        return [state_log_weights(positive, negative, statuses) for positive, negative, statuses in halves]

    def weights(self, log_positive: Tensor, log_negative: Tensor) -> list[Tensor]:
        """Return the exponentials of `log_weights`."""
        return [half.exp() for half in self.log_weights(log_positive, log_negative)]


class ScaledTable(NamedTuple):
    """P(results | y) = `likelihood` × exp(`log_scale`). Against underflow, a block's largest entry is 1."""

    likelihood: Tensor  # (block, state of the high half, state of the low half)
    log_scale: Tensor  # (block)


class Enumeration(BlockAlgorithm):
    """The defining sum, as L_b = highᵀ · table · low, where `high` and `low` are the priors of a block's two halves."""

    name = "enumeration"

    def __init__(self, model: AssayModel, subset: BlockSubset) -> None:
        super().__init__(model)
        tests, membership = subset.layout()
        members = subset.members()
        self.n_units = subset.n_slots
        self.halves = Halves(self.n_units, model.device)

        # Blocks with the same tests and results share a table, if that at least halves the number of tables.
        members_as_bits = membership @ (1 << np.arange(self.n_units))
        signature = [model.kind[tests], members_as_bits]
        if model.sees_members(members):
            signature.extend(model.protocol_columns.values[:, members])
        _, distinct, table_of_block = np.unique(np.hstack(signature), axis=0, return_index=True, return_inverse=True)
        self.table_of_block: Tensor | None = None
        if 2 * len(distinct) <= subset.n_blocks:
            self.table_of_block = self.to_device(table_of_block)
            tests = tests[distinct]
            membership = membership[distinct]
            members = members[distinct]
        self.tensors = model.test_tensors(tests, self.to_device(membership).double(), members)

        n_remade = self.tensors.size.numel() * 2**self.n_units if len(model.start) else 0
        self.footprint = 4 * (subset.n_blocks * 2 ** self.halves.sizes[1] + n_remade)

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        n_units = structure.pools.n_units
        has_estimates = len(structure.model.start) > 0
        chosen = unclaimed & (n_units <= (MAX_UNITS_ESTIMATED if has_estimates else MAX_UNITS))

        # Give up the largest blocks for as long as the tables would outgrow their memory.
        for size in range(MAX_UNITS, ALWAYS_AFFORDABLE_UNITS, -1):
            table_bytes = 8 * (2.0 ** n_units[chosen]).sum()
            if table_bytes > MAX_TABLE_BYTES:
                chosen &= n_units != size

        numbers_per_block = 2 ** n_units.clip(max=MAX_UNITS) * (structure.n_tests if has_estimates else 1)
        for subset in structure.batches(chosen, [n_units, structure.n_tests], BATCH_NUMBERS // numbers_per_block):
            yield cls(structure.model, subset), subset

    def tables(self) -> ScaledTable:
        log_likelihood = likelihood_table(self.model, self.tensors, self.n_units)
        log_scale = log_likelihood.detach().amax(-1)
        likelihood = (log_likelihood - log_scale[:, None]).exp()
        return ScaledTable(likelihood.unflatten(-1, (2 ** self.halves.sizes[1], -1)).contiguous(), log_scale)

    def log_marginal(self, log_negative: Tensor, tables: ScaledTable) -> Tensor:
        likelihood, log_scale = tables
        if self.table_of_block is not None:
            likelihood = likelihood[self.table_of_block]
            log_scale = log_scale[self.table_of_block]
        by_block = log_negative.mT
        low_prior, high_prior = self.halves.weights(log_complement(by_block), by_block)
        summed_over_high = torch.einsum("...bh,bhl->...bl", high_prior, likelihood)
        return log_scale + log_of_small((summed_over_high * low_prior).sum(-1))
