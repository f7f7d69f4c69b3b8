"""The exact marginal likelihood of two infections in a small block, under any protocol.

Let f_A and f_B be the two infections' likelihood tables over the 2ᵐ vectors of statuses, and P_i the 2 × 2 matrix of
member i's state probabilities. The sum over all 4ᵐ states is

    L_b = f_Aᵀ (Pₘ ⊗ ... ⊗ P₁) f_B.

Applying the Kronecker product one member at a time costs O(m · 2ᵐ).
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import AssayModel, TestTensors
from gtorch.likelihood.blocks.algorithm import Claims
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm
from gtorch.likelihood.blocks.enumeration import MAX_TABLE_BYTES, likelihood_table
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_of_small

# The largest block. Each further member doubles the time and the memory.
MAX_MEMBERS = 16
# The same with estimated parameters besides the odds ratio, when the tables are remade at every step.
MAX_MEMBERS_ESTIMATED = 12


class BivariateEnumeration(BivariateAlgorithm):
    """The sum over all states, for blocks that have the same numbers of members and of tests for each infection."""

    name = "enumerated pairs"

    def __init__(self, model: AssayModel, subset: BlockSubset) -> None:
        super().__init__(model)
        assert model.records.multiplex
        self.n_members = subset.n_slots
        self.n_blocks = subset.n_blocks
        tests, membership = subset.layout()

        self.tensors_by_infection: list[
            TestTensors | None
        ] = []  # by infection; None if these blocks were not tested for it
        for infection in (0, 1):
            is_for_infection = model.records.multiplex.infection[tests] == infection
            if not is_for_infection.any():
                self.tensors_by_infection.append(None)
                continue
            its_tests = tests[is_for_infection].reshape(self.n_blocks, -1)
            its_membership = membership[is_for_infection].reshape(self.n_blocks, -1, self.n_members)
            self.tensors_by_infection.append(
                model.test_tensors(its_tests, self.to_device(its_membership).double(), subset.members())
            )

        numbers_per_state = 1 if _has_fixed_tables(model) else tests.shape[1]
        self.footprint = 8 * self.n_blocks * 2**self.n_members * numbers_per_state

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        model = structure.model
        assert model.records.multiplex
        size = structure.n_individuals
        max_size = MAX_MEMBERS if _has_fixed_tables(model) else MAX_MEMBERS_ESTIMATED
        bytes_per_state = 16  # a double for each infection
        if size[unclaimed].max() > max_size or bytes_per_state * (2.0 ** size[unclaimed]).sum() > MAX_TABLE_BYTES:
            largest = structure.describe(int(np.argmax(size * unclaimed)))
            raise GtorchError(
                f"A joint fit has no exact algorithm for {largest}. It takes nested pools of any size that do not "
                f"dilute, and other blocks of up to {max_size} individuals, in {MAX_TABLE_BYTES // 2**30} GiB of "
                "tables. Without joint=True (--joint), each infection is fitted alone."
            )
        n_tests_for_b = np.bincount(structure.test_block, model.records.multiplex.infection).astype(np.int64)
        max_blocks = BATCH_NUMBERS // (8 * 2 ** size.clip(max=max_size))
        for subset in structure.batches(unclaimed, [size, structure.n_tests, n_tests_for_b], max_blocks):
            yield cls(model, subset), subset

    def tables(self) -> Tensor:
        """Return `(infection, block, 1 + statuses)`: the log of f's largest entry, and then f divided by that entry.

        They are packed into one tensor because `AssayModel.at` maps only those.
        """
        log_likelihood = torch.stack([self._log_likelihood(tensors) for tensors in self.tensors_by_infection])
        log_scale = log_likelihood.detach().amax(-1, keepdim=True)
        return torch.cat([log_scale, (log_likelihood - log_scale).exp()], -1)

    def _log_likelihood(self, tensors: TestTensors | None) -> Tensor:
        if tensors is None:
            return self.model.start.new_zeros(self.n_blocks, 2**self.n_members)
        return likelihood_table(self.model, tensors, self.n_members)

    def sum_over_states(self, probabilities: tuple[Tensor, ...], tables: Tensor) -> Tensor:
        log_scale = tables[..., 0].sum(1)
        likelihood_a = tables[:, 0, :, 1:]
        likelihood_b = tables[:, 1, :, 1:]
        neither, only_a, only_b, both = (state.unflatten(-1, (self.n_members, -1)) for state in probabilities)
        # (point, member, block, status for A, status for B)
        matrices = torch.stack([neither, only_b, only_a, both], -1).unflatten(-1, (2, 2))

        weights = likelihood_b
        for matrix in matrices.unbind(1):
            # Sum out the lowest bit, this member's status for B, and bring in its status for A as the highest bit.
            weights = (matrix @ weights.unflatten(-1, (-1, 2)).mT).flatten(-2)
        return log_scale + log_of_small((weights * likelihood_a).sum(-1))


def _has_fixed_tables(model: AssayModel) -> bool:
    """Return whether the odds ratio is the only estimated parameter."""
    return len(model.start) == 1
