"""The standardised design matrix, cut into batches of blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import to_tensor

# The design is standardised about so many numbers at a time, which then stay in the cache from one pass to the next.
NUMBERS_AT_A_TIME = 2**15


@dataclass(frozen=True)
class BlockedDesign:
    """The design's rows in the order in which the block algorithms take them.

    Attributes
    ----------
    batches
        Every block is in one of them.
    n_individuals
        How many individuals the rows stand for.
    largest_value
        `(column)`: a bound, of at least 1, on the size of each column's values.
    ridge
        `(column)`: the precision of a normal prior on each coefficient. Only a last, nuisance column has one.
    mean_offset
        The offset's mean over the rows.
    """

    batches: list[BlockBatch]
    n_individuals: int
    largest_value: Tensor
    ridge: Tensor | None = None
    mean_offset: float = 0.0

    @classmethod
    def build(
        cls,
        plans: Sequence[BatchPlan],
        columns: Sequence[Floats],
        centre: Floats,
        scale: Floats,
        offset: Floats | None,
        ridge: Floats | None,
    ) -> "BlockedDesign":
        """Store `(column − centre) / scale`. The columns and the offset are by row, in the data's own order."""
        model = plans[0].algorithm.model
        count = model.records.membership_count
        batches = []
        largest_value = np.ones(len(columns))
        for plan in plans:
            x = np.empty((len(columns), len(plan.rows)))
            n_at_a_time = max(1, NUMBERS_AT_A_TIME // len(plan.rows))
            for first in range(0, len(columns), n_at_a_time):
                some = slice(first, first + n_at_a_time)
                part = x[some]
                for values, column in zip(part, columns[some], strict=True):
                    values[:] = column[plan.rows]
                part -= centre[some, None]
                part /= scale[some, None]
                largest_value[some] = np.maximum(largest_value[some], np.maximum(part.max(-1), -part.min(-1)))
            batch = BlockBatch(
                plan=plan,
                x=to_tensor(x, model.device),
                offset=None if offset is None else to_tensor(offset[plan.rows], model.device),
                count=None if count is None else to_tensor(count[plan.rows], model.device),
            )
            batches.append(batch)

        n_rows = sum(batch.n_rows for batch in batches)
        n_individuals = n_rows if count is None else round(count.sum())
        rows_each = 2 if model.records.multiplex else 1  # two infections give each individual a row for each
        return cls(
            batches=batches,
            n_individuals=n_individuals // rows_each,
            largest_value=to_tensor(largest_value, model.device),
            ridge=None if ridge is None else to_tensor(ridge, model.device),
            mean_offset=0.0 if offset is None else float(offset.mean()),
        )

    @property
    def device(self) -> torch.device:
        return self.largest_value.device

    @property
    def n_columns(self) -> int:
        return self.largest_value.shape[0]

    @cached_property
    def n_rows(self) -> int:
        return sum(batch.n_rows for batch in self.batches)

    @cached_property
    def n_blocks(self) -> int:
        return sum(len(batch.plan.blocks) for batch in self.batches)

    @property
    def footprint(self) -> int:
        """Roughly how many numbers the block algorithms hold for one θ. It is 0 if that is only a few a row."""
        return sum(batch.plan.algorithm.footprint for batch in self.batches)

    @property
    def sampled_batches(self) -> list[BlockBatch]:
        """The batches whose marginal likelihood comes from Gibbs sampling."""
        return [batch for batch in self.batches if isinstance(batch.plan.algorithm, GibbsSampling)]

    def with_batches(self, batches: list[BlockBatch]) -> "BlockedDesign":
        return replace(self, batches=batches)

    def select_columns(self, columns: Tensor) -> "BlockedDesign":
        return replace(
            self,
            batches=[batch.with_columns(batch.x[columns]) for batch in self.batches],
            largest_value=self.largest_value[columns],
            ridge=None if self.ridge is None else self.ridge[columns],
        )

    def with_contrast(self, pivot: int, weights: Tensor) -> "BlockedDesign":
        """Return the design in which column `pivot` has the coefficient `weights @ β`, and the others keep theirs."""
        other_weights = weights.index_fill(0, torch.tensor([pivot], device=self.device), 0.0)
        batches = [batch.with_columns(batch.x - other_weights[:, None] * batch.x[pivot]) for batch in self.batches]
        largest_value = self.largest_value + other_weights.abs() * self.largest_value[pivot]
        return replace(self, batches=batches, largest_value=largest_value)

    def in_basis(self, basis: Tensor) -> "BlockedDesign":
        """Return the design whose coefficients are φ, where β = `basis` @ φ."""
        batches = [batch.with_columns(basis.T @ batch.x) for batch in self.batches]
        return replace(self, batches=batches, largest_value=self.largest_value @ basis.abs())

    def on_blocks(self, chosen: Flags) -> "BlockedDesign":
        """Return the design in which the chosen blocks have the weight 1, and the others 0."""
        batches = []
        for batch in self.batches:
            weight = to_tensor(chosen[batch.plan.blocks], self.device).double()
            batches.append(replace(batch, weight=weight))
        return self.with_batches(batches)

    def gram(self, columns: Tensor | slice = slice(None)) -> Tensor:
        """Return these columns' rows of XᵀX / n, over the blocks in use. Among slopes it is their correlation."""
        total = self.largest_value.new_zeros(len(self.largest_value[columns]), self.n_columns)
        for batch in self.batches:
            total += batch.times_weight(batch.times_count(batch.x[columns])) @ batch.x.T
        return total / self.n_individuals

    def eta(self, theta: Tensor) -> Tensor:
        """Return the linear predictor, `(point, row)`, in the data's own order. Only θ's coefficients are read."""
        coefficients = theta[:, : self.n_columns]
        return self.in_data_order([batch.eta(coefficients) for batch in self.batches])

    def in_data_order(self, values_by_batch: list[Tensor]) -> Tensor:
        """Join each batch's `(any, row)` into one tensor whose rows are in the data's own order."""
        joined = self.largest_value.new_zeros(len(values_by_batch[0]), self.n_rows)
        for batch, values in zip(self.batches, values_by_batch, strict=True):
            joined[:, to_tensor(batch.plan.rows, self.device)] = values
        return joined
