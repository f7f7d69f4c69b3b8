"""Evidence from a protocol's own `log_evidence`."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Taken
from gtorch.likelihood.blocks.enumeration import enumerated_log_marginal
from gtorch.likelihood.blocks.pools import PoolStructure
from gtorch.likelihood.blocks.structure import BATCH_PEOPLE, BlockStructure, BlockSubset, parts_of
from gtorch.likelihood.numerics import log_complement
from gtorch.likelihood.test_model import TestModel, plug_in_errors
from gtorch.protocol import has_shortcut

MAX_UNITS_CHECKED = 12
BLOCKS_CHECKED = 16
MAX_LINKS = 2**28


class Shortcut(BlockAlgorithm):
    name = "the protocol's shortcut"

    def __init__(self, model: TestModel, part: BlockSubset) -> None:
        super().__init__(model)
        self.tests, membership = part.layout()
        self.membership, self.people = self.put(membership).double(), part.members()
        self.sheet = model.sheet(self.tests, self.membership, self.people)

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        links, model = survey.n_people * survey.n_tests, survey.model
        if has_shortcut(model.protocol) and links.sum() <= MAX_LINKS and model.records.link_count is None:
            structure = PoolStructure(model.records, survey.block, links < 0)
            for part in parts_of(structure, [survey.n_people, survey.n_tests], BATCH_PEOPLE // survey.n_people, left):
                if (algorithm := cls(model, part)).applies():
                    yield algorithm, part

    def tables(self) -> None:
        return None

    def _call(self, log_negative: Tensor) -> Tensor | None:
        protocol, negative = self.model.protocol, log_negative.mT
        with plug_in_errors(protocol, "log_evidence"):
            return protocol.log_evidence(log_complement(negative), negative, self.model.tests(self.sheet))

    def evidence(self, log_negative: Tensor, tables: None) -> Tensor:
        evidence = self._call(log_negative)
        if evidence is None or evidence.shape != log_negative[..., 0, :].shape:
            raise GtorchError(f"{type(self.model.protocol).__name__}.log_evidence must return the shape (..., block).")
        return evidence

    def applies(self) -> bool:
        """Whether the shortcut takes these blocks. Where they are small, it is first held to enumeration."""
        n_blocks, _, n_units = self.membership.shape
        risk = self.put(np.random.default_rng(0).uniform(0.02, 0.6, (2, n_units, n_blocks)))
        log_negative = (-risk).log1p().requires_grad_()
        if self._call(log_negative) is None:
            return False
        if n_units <= MAX_UNITS_CHECKED:
            few = slice(BLOCKS_CHECKED)
            sheet = self.model.sheet(self.tests[few], self.membership[few], self.people[few])
            negative = log_negative.mT[:, :BLOCKS_CHECKED]
            expected = enumerated_log_marginal(self.model, sheet, log_complement(negative), negative)
            found = self.evidence(log_negative, None)[:, :BLOCKS_CHECKED]
            possible = expected > -1e20
            self._require_equal("value", found[possible], expected[possible])
            slopes = [
                torch.autograd.grad(value[possible].sum(), log_negative)[0] if value.requires_grad else 0 * risk
                for value in (found, expected)
            ]
            self._require_equal(
                "gradient", slopes[0].mT[:, :BLOCKS_CHECKED][possible], slopes[1].mT[:, :BLOCKS_CHECKED][possible]
            )
        return True

    def _require_equal(self, what: str, found: Tensor, expected: Tensor) -> None:
        if not torch.allclose(found.double(), expected, rtol=1e-8, atol=1e-8):
            raise GtorchError(
                f"{type(self.model.protocol).__name__}.log_evidence does not equal enumeration: its {what} is off by "
                f"{float((found - expected).detach().abs().max()):.3g} on blocks of {self.membership.shape[2]} people. "
                "Correct it, or return None for the blocks that it does not cover."
            )
