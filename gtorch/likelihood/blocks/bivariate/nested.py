"""Exact evidence for two infections in nested pools of any size, whose tests ask only whether any member has each.

A node's four weights are kept as two independent infections, plus an **excess** on the state "both". Pooling keeps that
form: the infections pass up the tree as they would alone, and one plus the excess multiplies. So do tests, which
scale the excess by how much likelier they make each infection.
"""

import torch
from torch import Tensor

from gtorch.likelihood.blocks.algorithm import Local
from gtorch.likelihood.blocks.bivariate.nested_derivatives import HIGHEST, LOWEST, PairedPass
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm
from gtorch.likelihood.blocks.nested import Nested
from gtorch.likelihood.blocks.pools import Nesting
from gtorch.likelihood.blocks.structure import BlockSubset
from gtorch.likelihood.test_model import TestModel

LEAST_LIKELIHOOD = -100.0  # of a result beside the other's, in logs


class PairedNested(BivariateAlgorithm, Nested):
    name = "nested pairs"
    needs_trial = False
    n_covered = 1  # the log odds ratio

    def __init__(self, model: TestModel, part: BlockSubset, nesting: Nesting) -> None:
        super().__init__(model, part, nesting)
        self.footprint = 8 * self.sizes[0]

    def tables(self) -> Tensor:  # type: ignore[override]
        """`(3, infection, node)`: each node's likelihood if negative and if positive, over the larger; and its log."""
        factors = self.factors.values().unflatten(-1, (2, -1))
        scale = factors.detach().amax(0, keepdim=True)
        return torch.cat([(factors - scale).clamp(min=LEAST_LIKELIHOOD).exp(), scale])

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> Local:
        return PairedPass(self, log_negative, parameters, weight, self.fixed_tables())

    def given_states(self, chances: tuple[Tensor, ...], tables: Tensor) -> Tensor:
        (neither, first, second, both), nodes = chances, tables.split(self.sizes, -1)
        if_none, if_any, scale = nodes[0].unbind(1)
        # A person's tests weigh their four states directly.
        (none_a, none_b), (any_a, any_b) = if_none.unbind(1), if_any.unbind(1)
        neither, first, second = neither * (none_a * none_b), first * (any_a * none_b), second * (none_a * any_b)
        both, odds_a, odds_b = both * (any_a * any_b), first / neither, second / neither
        total = (neither + first + second + both).log() + scale.sum(1)
        excess = (both / neither - odds_a * odds_b) / ((1 + odds_a) * (1 + odds_b))
        units = below = torch.stack([odds_a, odds_b, excess], 1).log1p()
        total = total.unflatten(-1, (-1, self.n_blocks)).sum(1)
        for level, table in zip(self.levels, nodes[1:], strict=True):
            (hazard, before), (if_none, if_any, scale) = level.gathered(units, below).split(2, 1), table.unbind(1)
            clear = -hazard.clamp(max=HIGHEST)
            negative, positive = if_none * clear.exp(), if_any * -clear.expm1()
            own = negative + positive
            first, second = (if_any / own).unbind(1)
            after = (before[:, 0].clamp(LOWEST, HIGHEST).expm1() * first * second).log1p()
            gain = (own.log() + scale).sum(1) + after - before[:, 0].clamp(LOWEST, HIGHEST)
            total = total.index_add(-1, level.block, gain)
            if level is not self.levels[-1]:  # `negative` can be too small to divide by in a second derivative
                below = torch.cat([(if_any / if_none * (-clear).expm1()).log1p(), after[:, None]], 1)
        return total
