"""The prevalence likelihood under any protocol, from the exact block algorithms, where no block mixes groups.

A group's log-likelihood is the sum of its blocks' log marginal likelihoods. Derivatives are by autograd.
The *hazard* of a prevalence p is −log(1 − p), so that a pool of m is negative with probability exp(−m · hazard).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import LEAST_RISK, backward, differentiable, to_array, to_tensor
from gtorch.prevalences.closed_form import MAX_POOL_HAZARD
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.likelihood import RowContributions, SeparableLikelihood

# Every pass evaluates all groups. Those not asked for get this hazard, for which any ordinary value would do.
FILLER_HAZARD = 0.1


@dataclass(frozen=True)
class GroupedBatch:
    """Blocks that one algorithm evaluates together. A unit is the specimens that share all their tests."""

    plan: BatchPlan
    group: Tensor  # (block)
    unit_size: Tensor  # (unit, block), in specimens

    def log_marginal(self, unit_hazard: Tensor, for_gradient: bool) -> Tensor:
        """Return each block's log marginal likelihood `(pass, block)`, from hazards `(pass, unit, block)`."""
        # A floor by addition keeps the slope at a hazard of 0, and a ceiling keeps weights from underflowing.
        log_negative = -(unit_hazard + LEAST_RISK).clamp(max=MAX_POOL_HAZARD)
        no_parameters = unit_hazard.new_zeros(len(unit_hazard), 0)
        if for_gradient:
            return self.plan.algorithm.log_marginal_to_order(log_negative, no_parameters, 1)
        return self.plan.algorithm(log_negative, no_parameters)


class BlockCurves:
    """The `Curves` of some of the `n_groups` that the batches hold. Each repeat of a group takes a further pass."""

    def __init__(self, batches: list[GroupedBatch], n_groups: int, groups: Integers) -> None:
        self._batches = batches
        self._n_groups = n_groups
        self._groups = groups
        self._pass = rank_within(groups)

    def _hazard_table(self, hazard: Floats) -> Tensor:
        """Lay the hazards out as `(pass, group)`."""
        table = np.full((self._pass.max() + 1, self._n_groups), FILLER_HAZARD)
        table[self._pass, self._groups] = hazard
        return to_tensor(table, self._batches[0].group.device)

    @differentiable
    def loglik(self, hazard: Floats) -> Floats:
        table = self._hazard_table(hazard)
        total = np.zeros(table.shape)
        for batch in self._batches:
            by_block = batch.log_marginal(table[:, None, batch.group] * batch.unit_size, for_gradient=False)
            total += to_array(sum_into(by_block, batch.group, self._n_groups))
        return total[self._pass, self._groups]

    @differentiable
    def score(self, hazard: Floats) -> Floats:
        table = self._hazard_table(hazard).requires_grad_()
        total = np.zeros(table.shape)
        for batch in self._batches:
            by_block = batch.log_marginal(table[:, None, batch.group] * batch.unit_size, for_gradient=True)
            total += to_array(backward(by_block, [table])[0])
        return total[self._pass, self._groups]


class BlockLikelihood(SeparableLikelihood):
    """The likelihood of groups that share no block, from exact `plans` with no estimated parameter."""

    def __init__(self, grouped: GroupedSample, plans: list[BatchPlan]) -> None:
        super().__init__(grouped)
        group_of_block = grouped.group_of_block()
        specimens = grouped.specimens_by_row
        self._batches = []
        for plan in plans:
            group = plan.algorithm.to_device(group_of_block[plan.blocks])
            unit_size = plan.total(plan.algorithm.to_device(specimens[plan.rows]))
            self._batches.append(GroupedBatch(plan, group, unit_size))

    def curves(self, groups: Integers) -> BlockCurves:
        return BlockCurves(self._batches, self.grouped.n_groups, groups)

    @differentiable
    def contributions(self, hazard: Floats) -> RowContributions:
        specimen_score = np.empty(len(self.grouped.group_of_row))
        block_loglik = np.empty(self.grouped.sample.n_blocks)
        for batch in self._batches:
            group_hazard = to_tensor(hazard, batch.group.device)
            unit_hazard = (group_hazard[batch.group] * batch.unit_size)[None].requires_grad_()
            by_block = batch.log_marginal(unit_hazard, for_gradient=True)
            (unit_score,) = backward(by_block, [unit_hazard])
            specimen_score[batch.plan.rows] = to_array(batch.plan.to_individuals(unit_score))[0]
            block_loglik[batch.plan.blocks] = to_array(by_block)[0]
        return RowContributions(
            score=self.grouped.specimens_by_row * specimen_score,
            block_loglik=block_loglik[self.grouped.sample.block],
        )
