"""The marginal likelihood from a formula that the protocol supplies, as its method `log_evidence`.

The formula and its cost are the protocol's. On small blocks it is first checked against the sum in `enumeration.py`, in
value and in gradient. Individuals are never merged here, so a slot is an individual's position in its block.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import AssayModel, plug_in_errors
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims
from gtorch.likelihood.blocks.enumeration import enumerated_log_marginal
from gtorch.likelihood.blocks.pools import PoolStructure
from gtorch.likelihood.blocks.structure import BATCH_INDIVIDUALS, BlockStructure, BlockSubset, cut_into_batches
from gtorch.likelihood.numerics import log_complement
from gtorch.protocol import has_shortcut

# The largest block that is checked, and how many blocks of each batch: thoroughness against set-up time.
MAX_MEMBERS_CHECKED = 12
N_BLOCKS_CHECKED = 16
# The check's tolerance, both relative and absolute: room for rounding, but not for a wrong formula.
TOLERANCE = 1e-8
# A log-likelihood below this stands for log 0, and is left out of the check.
IMPOSSIBLE_BELOW = -1e20
# The protocol is shown dense membership matrices. This many entries take 2 GiB.
MAX_MEMBERSHIP_ENTRIES = 2**28


class ProtocolShortcut(BlockAlgorithm):
    """Hands a batch of blocks to the protocol's `log_evidence`."""

    name = "the protocol's shortcut"

    def __init__(self, model: AssayModel, subset: BlockSubset) -> None:
        super().__init__(model)
        self.tests, membership = subset.layout()
        self.membership = self.to_device(membership).double()
        self.members = subset.members()
        self.tensors = model.test_tensors(self.tests, self.membership, self.members)

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        model = structure.model
        if not has_shortcut(model.protocol) or model.records.membership_count is not None:
            return
        if (structure.n_individuals * structure.n_tests).sum() > MAX_MEMBERSHIP_ENTRIES:
            return
        unmerged = PoolStructure(model.records, structure.block, mergeable=np.zeros_like(unclaimed))
        keys = [structure.n_individuals, structure.n_tests]
        for subset in cut_into_batches(unmerged, keys, BATCH_INDIVIDUALS // structure.n_individuals, unclaimed):
            algorithm = cls(model, subset)
            if algorithm.covers_its_blocks():
                yield algorithm, subset

    def tables(self) -> None:
        return None

    def log_marginal(self, log_negative: Tensor, tables: None) -> Tensor:
        log_marginal = self._ask_protocol(log_negative)
        if log_marginal is None or log_marginal.shape != log_negative[..., 0, :].shape:
            raise GtorchError(f"{type(self.model.protocol).__name__}.log_evidence must return the shape (..., block).")
        return log_marginal

    def _ask_protocol(self, log_negative: Tensor) -> Tensor | None:
        protocol = self.model.protocol
        by_block = log_negative.mT
        with plug_in_errors(protocol, "log_evidence"):
            return protocol.log_evidence(log_complement(by_block), by_block, self.model.tests(self.tensors))

    def covers_its_blocks(self) -> bool:
        """Return whether the protocol's formula takes these blocks. Raise if it takes them and is shown to be wrong."""
        n_blocks, _, n_members = self.membership.shape
        trial_risks = self.to_device(np.random.default_rng(0).uniform(0.02, 0.6, (2, n_members, n_blocks)))
        log_negative = (-trial_risks).log1p().requires_grad_()
        if self._ask_protocol(log_negative) is None:
            return False
        if n_members <= MAX_MEMBERS_CHECKED:
            self._check_against_enumeration(log_negative)
        return True

    def _check_against_enumeration(self, log_negative: Tensor) -> None:
        """Compare the first few blocks' values and gradients at `log_negative` `(trial, slot, block)`."""
        checked = slice(N_BLOCKS_CHECKED)
        tensors = self.model.test_tensors(self.tests[checked], self.membership[checked], self.members[checked])
        by_block = log_negative.mT[:, checked]
        expected = enumerated_log_marginal(self.model, tensors, log_complement(by_block), by_block)
        actual = self.log_marginal(log_negative, None)[:, checked]
        is_possible = expected > IMPOSSIBLE_BELOW

        def gradient(log_marginal: Tensor) -> Tensor:
            if log_marginal.requires_grad:
                (slopes,) = torch.autograd.grad(log_marginal[is_possible].sum(), log_negative)
            else:
                slopes = torch.zeros_like(log_negative)
            return slopes.mT[:, checked][is_possible]

        self._require_equal("value", actual[is_possible], expected[is_possible])
        self._require_equal("gradient", gradient(actual), gradient(expected))

    def _require_equal(self, quantity: str, actual: Tensor, expected: Tensor) -> None:
        if not torch.allclose(actual.double(), expected, rtol=TOLERANCE, atol=TOLERANCE):
            error = float((actual - expected).detach().abs().max())
            raise GtorchError(
                f"{type(self.model.protocol).__name__}.log_evidence does not equal enumeration: its {quantity} is off "
                f"by {error:.3g} on blocks of {self.membership.shape[2]} individuals. "
                "Correct it, or return None for the blocks that it does not cover."
            )
