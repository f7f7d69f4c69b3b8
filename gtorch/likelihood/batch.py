"""A batch of blocks, with the covariates of the individuals in them."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import LEAST_RISK, to_array

# Up to these sizes, the products of each pair of columns are kept. One matrix product then gives XᵀWX for every λ.
MAX_KEPT_PRODUCTS = 2**22
MAX_ROWS_FOR_KEPT_PRODUCTS = 2**13
# From this many columns on, looking for coefficients of zero costs little beside reading their columns.
MIN_COLUMNS_TO_SKIP = 128
# The columns in use are copied out only if they are at most this share of all.
MAX_SHARE_IN_USE = 0.2


@dataclass
class ColumnProducts:
    """The product of each pair of a batch's columns. They are worked out when they are first needed."""

    products: Tensor | None = None  # (row, pair)
    pair_of_entry: Tensor | None = None  # for each entry of a flattened matrix, its pair

    def of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.products is None or self.pair_of_entry is None:
            first, second = torch.triu_indices(len(x), len(x), device=x.device)
            pairs = torch.arange(len(first), device=x.device)
            pair_of_entry = first.new_empty(len(x), len(x))
            pair_of_entry[first, second] = pairs
            pair_of_entry[second, first] = pairs
            self.pair_of_entry = pair_of_entry.flatten()
            self.products = (x[first] * x[second]).T
        return self.products, self.pair_of_entry


@dataclass(frozen=True)
class BlockBatch:
    """Blocks that one algorithm evaluates together, and their rows of the design.

    Attributes
    ----------
    plan
        The algorithm, and which rows lie in which of its units.
    x
        `(column, row)`: the standardised covariates.
    offset
        `(row)` or `(point, row)`: what is added to the linear predictor.
    count
        `(row)`: how many identical individuals each row stands for.
    weight
        `(block)` or `(point, block)`: what each block's log marginal likelihood is multiplied by.
    results
        Where each point belongs to its own data set, a stack of results that replace the algorithm's own.
    """

    plan: BatchPlan
    x: Tensor
    offset: Tensor | None
    count: Tensor | None = None
    weight: Tensor | None = None
    results: Tensor | None = None
    column_products: ColumnProducts = field(default_factory=ColumnProducts)

    @property
    def n_rows(self) -> int:
        return self.x.shape[1]

    def with_columns(self, x: Tensor) -> "BlockBatch":
        return replace(self, x=x, column_products=ColumnProducts())

    def for_points(self, points: slice) -> "BlockBatch":
        """Return the batch for some of the points, where those have their own weights or results."""
        batch = self
        if self.weight is not None and self.weight.ndim > 1:
            batch = replace(batch, weight=self.weight[points])
        if self.results is not None:
            batch = replace(batch, results=self.results[points])
        return batch

    @cached_property
    def shape_key(self) -> Hashable:
        """A key that is equal among batches that differ only in their weights and results."""
        tensors = (self.x, self.offset, self.count, self.plan.cell)
        contents = [None if tensor is None else hash(to_array(tensor).tobytes()) for tensor in tensors]
        return self.plan.algorithm.shape_key, self.x.shape, *contents

    def eta(self, coefficients: Tensor) -> Tensor:
        """Return the linear predictor: `(point, column)` to `(point, row)`."""
        x = self.x
        # On a GPU, waiting to learn which columns are in use would cost more than reading them all.
        if len(x) >= MIN_COLUMNS_TO_SKIP and x.device.type == "cpu" and not coefficients.requires_grad:
            in_use = coefficients.reshape(-1, len(x)).ne(0).any(0).nonzero()[:, 0]
            if len(in_use) <= MAX_SHARE_IN_USE * len(x):
                coefficients = coefficients.index_select(-1, in_use)
                x = x.index_select(0, in_use)
        eta = coefficients @ x
        return eta if self.offset is None else eta + self.offset

    def gram(self, weight: Tensor) -> Tensor:
        """Return Xᵀ diag(weight) X: `(point, row)` to `(point, column, column)`."""
        n_columns = len(self.x)
        is_small = self.x.numel() * n_columns <= MAX_KEPT_PRODUCTS and self.n_rows <= MAX_ROWS_FOR_KEPT_PRODUCTS
        if len(weight) < 2 or not is_small:
            return (weight[:, None] * self.x) @ self.x.T
        products, pair_of_entry = self.column_products.of(self.x)
        return (weight @ products).index_select(1, pair_of_entry).view(-1, n_columns, n_columns)

    def times_count(self, values: Tensor) -> Tensor:
        """From one individual's value to the total of their row, `(..., row)`."""
        return values if self.count is None else values * self.count

    def per_individual(self, values: Tensor) -> Tensor:
        """From a row's total to one individual's value, `(..., row)`."""
        return values if self.count is None else values / self.count

    def times_weight(self, values: Tensor) -> Tensor:
        """Multiply `(..., row)` by the weight of each row's block."""
        if self.weight is None:
            return values
        n_slots, n_blocks = self.plan.shape
        weight_by_unit = self.weight.view(-1, 1, n_blocks).expand(-1, n_slots, n_blocks)
        return values * self.plan.to_individuals(weight_by_unit)

    def unit_log_negative(self, log_negative: Tensor) -> Tensor:
        """From each individual's log(1 − risk) to each unit's: `(..., row)` to `(..., slot, block)`.

        A unit is negative only if all of its members are, so the logarithms add.
        """
        return self.plan.total(self.times_count(log_negative)).clamp(max=-LEAST_RISK)
