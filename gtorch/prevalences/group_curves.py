"""The likelihood of each group's prevalence for any protocol, where no block holds people of two groups."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from gtorch.arraytypes import Floats, Integers
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import LEAST_RISK, backward, differentiable, to_array, to_tensor


@dataclass(frozen=True)
class GroupCurves:
    """With each batch go its blocks' groups, and its units' numbers of people. `groups` are those in view."""

    batches: list[tuple[BatchPlan, torch.Tensor, torch.Tensor]]
    all_people: Floats
    groups: Integers

    @classmethod
    def of(cls, batches: list[BatchPlan], block_group: Integers, count: Floats, people: Floats) -> "GroupCurves":
        def with_groups(batch: BatchPlan) -> tuple[BatchPlan, torch.Tensor, torch.Tensor]:
            put = batch.algorithm.put
            return batch, put(block_group[batch.blocks]), batch.total(put(count[batch.people]))

        return cls([with_groups(batch) for batch in batches], people, np.arange(len(people)))

    @property
    def people(self) -> Floats:
        return self.all_people[self.groups]

    def take(self, groups: Integers) -> "GroupCurves":
        return replace(self, groups=self.groups[groups])

    def loglik(self, hazard: Floats) -> Floats:
        return self._at(hazard, False)

    def score(self, hazard: Floats) -> Floats:
        return self._at(hazard, True)

    @differentiable
    def _at(self, hazard: Floats, slope: bool) -> Floats:
        """A group that is in view twice takes a second row."""
        row = rank_within(self.groups)
        table = np.full((row.max() + 1, len(self.all_people)), 0.1)
        table[row, self.groups] = hazard
        values, total = to_tensor(table, self.batches[0][1].device).requires_grad_(slope), np.zeros_like(table)
        for batch, group, people in self.batches:
            # A floor by addition keeps the slope at a hazard of 0, and a ceiling keeps weights from underflowing.
            units = -(values[:, None, group] * people + LEAST_RISK).clamp(max=600.0)
            evidence = (
                batch.algorithm.to_order(units, values[:, :0], 1) if slope else batch.algorithm(units, values[:, :0])
            )
            total += to_array(backward(evidence, [values])[0] if slope else sum_into(evidence, group, table.shape[1]))
        return total[row, self.groups]
