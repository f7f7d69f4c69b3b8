"""Exact evidence for two infections under any protocol, in small blocks.

The sum over 4^m states is one infection's likelihood table, times a Kronecker product of each person's 2 by 2 chances,
times the other's table. Taken a person at a time, that costs m·2^m.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.likelihood.blocks.algorithm import Taken
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm
from gtorch.likelihood.blocks.enumeration import MAX_TABLE_BYTES, likelihood_table
from gtorch.likelihood.blocks.structure import BATCH_NUMBERS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import log_of_small
from gtorch.likelihood.test_model import TestModel

MAX_UNITS, MAX_UNITS_ESTIMATED = 16, 12


class PairedEnumeration(BivariateAlgorithm):
    name = "enumerated pairs"

    def __init__(self, model: TestModel, part: BlockSubset) -> None:
        super().__init__(model)
        assert model.records.panel
        (tests, membership), self.n_units, self.n_blocks = part.layout(), part.n_slots, len(part.blocks)
        self.sheets = [
            model.sheet(
                tests[own].reshape(self.n_blocks, -1),
                self.put(membership[own].reshape(self.n_blocks, -1, self.n_units)).double(),
                part.members(),
            )
            if own.any()
            else None
            for own in (model.records.panel.infection[tests] == code for code in (0, 1))
        ]
        self.footprint = 8 * self.n_blocks * 2**self.n_units * (1 if len(model.start) == 1 else tests.shape[1])

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        assert survey.model.records.panel
        limit, size = MAX_UNITS if len(survey.model.start) == 1 else MAX_UNITS_ESTIMATED, survey.n_people
        if size[left].max() > limit or 16 * (2.0 ** size[left]).sum() > MAX_TABLE_BYTES:
            raise GtorchError(
                f"A joint fit has no exact route for {survey.name(int(np.argmax(size * left)))}. It takes "
                "nested pools of "
                f"any size that do not dilute, and other blocks of up to {limit} people, in "
                f"{MAX_TABLE_BYTES >> 30} GiB "
                "of tables. Without joint=True (--joint), each infection is fitted alone."
            )
        second = np.bincount(survey.test_block, survey.model.records.panel.infection).astype(np.int64)
        most = BATCH_NUMBERS // (8 * 2 ** size.clip(max=limit))
        return ((cls(survey.model, part), part) for part in survey.parts(left, [size, survey.n_tests, second], most))

    def tables(self) -> Tensor:
        """`(infection, block, 1 + state)`: the log of the largest likelihood, and then each over that."""
        blank = self.model.start.new_zeros(self.n_blocks, 2**self.n_units)
        both = torch.stack([likelihood_table(self.model, own, self.n_units) if own else blank for own in self.sheets])
        scale = both.detach().amax(-1, keepdim=True)
        return torch.cat([scale, (both - scale).exp()], -1)

    def given_states(self, chances: tuple[Tensor, ...], tables: Tensor) -> Tensor:
        neither, first, second, both = (own.unflatten(-1, (self.n_units, -1)) for own in chances)
        steps = torch.stack([neither, second, first, both], -1).unflatten(-1, (2, 2))
        weights = tables[:, 1, :, 1:]
        for step in steps.unbind(
            1
        ):  # each takes the lowest bit from the second's status to the first's, as the highest
            weights = (step @ weights.unflatten(-1, (-1, 2)).mT).flatten(-2)
        return tables[..., 0].sum(1) + log_of_small((weights * tables[:, 0, :, 1:]).sum(-1))
