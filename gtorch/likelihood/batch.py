"""A batch of blocks with its people's covariates."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import LEAST_RISK, to_array

# Up to these sizes, the columns' products are kept. They make a Gram matrix for each of many λ in one product.
KEPT_PRODUCTS, KEPT_PEOPLE = 2**22, 2**13


@dataclass(frozen=True)
class BlockBatch:
    """`x` is `(column, person)`. `count` says how many people alike each stands for, and `weight` is by block.

    In a batch of data sets, `weight` and the route's `results` lead with one more dimension: a set for each row of θ.
    """

    plan: BatchPlan
    x: Tensor
    offset: Tensor | None
    count: Tensor | None = None
    weight: Tensor | None = None
    results: Tensor | None = None

    def for_rows(self, rows: slice) -> "BlockBatch":
        by_row = self.weight is not None and self.weight.ndim > 1
        if not by_row and self.results is None:
            return self
        weight = self.weight[rows] if self.weight is not None and by_row else self.weight
        return self.in_batch(weight, None if self.results is None else self.results[rows])

    def in_batch(self, weight: Tensor | None, results: Tensor | None, offset: Tensor | None = None) -> "BlockBatch":
        other = replace(self, weight=weight, results=results, offset=self.offset if offset is None else offset)
        vars(other)["_kept"] = self._kept
        return other

    @cached_property
    def _kept(self) -> dict[str, tuple[Tensor, Tensor]]:
        return {}

    @cached_property
    def key(self) -> Hashable:
        """Equal among pieces that differ only in their weights and results."""
        tensors = (self.x, self.offset, self.count, self.plan.cell)
        return (
            self.plan.algorithm.shape_key,
            self.x.shape,
            *(own is not None and hash(to_array(own).tobytes()) for own in tensors),
        )

    def _products(self) -> tuple[Tensor, Tensor]:
        """Each pair of columns' product, `(person, pair)`, and where each entry of a matrix finds its pair."""
        size = len(self.x)
        row, column = torch.triu_indices(size, size, device=self.x.device)
        place = row.new_empty(size, size)
        place[row, column] = place[column, row] = torch.arange(len(row), device=self.x.device)
        return (self.x[row] * self.x[column]).T, place.flatten()

    def gram(self, weight: Tensor) -> Tensor:
        """Xᵀ diag(weight) X, `(lam, column, column)`."""
        size = len(self.x)
        if len(weight) < 2 or self.x.numel() * size > KEPT_PRODUCTS or self.x.shape[1] > KEPT_PEOPLE:
            return (weight[:, None] * self.x) @ self.x.T
        products, place = self._kept.get("products") or self._kept.setdefault("products", self._products())
        return (weight @ products).index_select(1, place).view(-1, size, size)

    def eta(self, coefficients: Tensor) -> Tensor:
        eta = coefficients @ self.x
        return eta if self.offset is None else eta + self.offset

    def counted(self, values: Tensor) -> Tensor:
        return values if self.count is None else values * self.count

    def each(self, values: Tensor) -> Tensor:
        return values if self.count is None else values / self.count

    def weighted(self, values: Tensor) -> Tensor:
        """`(..., person)` times each person's block's weight."""
        return (
            values
            if self.weight is None
            else values * self.plan.spread(self.weight.view(-1, 1, self.plan.shape[1]).expand(-1, *self.plan.shape))
        )

    def units(self, log_negative: Tensor) -> Tensor:
        """From each person's log(1 − risk) to each unit's."""
        return self.plan.total(self.counted(log_negative)).clamp(max=-LEAST_RISK)
