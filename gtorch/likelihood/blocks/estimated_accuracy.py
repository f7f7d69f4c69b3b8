"""Derivatives in estimated sensitivities and specificities, for algorithms that have the rest in closed form.

Let a and b be the likelihoods of a node's tests if it is truly negative and if it is positive. The accuracies α act
only through those, and log L_b is Σ log a plus a function of the risks and of each node's r = log(b / a). Its slope in
r is the node's posterior probability π of being positive. So, summing over the nodes,

    ∇ℓ  = Σ ∇log a + π ∇r,
    ∇²ℓ = Σ (1 − π) ∇²log a + π ∇²log b + ∇π ∇rᵀ.

The algorithm supplies π, and how it and the other slopes move with r. The protocol's formula for a and b is still
differentiated by autograd, but only on a table with two entries for each kind of test.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gtorch.likelihood.assay_model import AccuracyTensors, CountTable, unvalidated
from gtorch.likelihood.blocks.algorithm import ClosedFormDerivatives, PoolFactors, sum_into
from gtorch.likelihood.numerics import backward

# The closed form holds a copy of the tree for each accuracy. Autograd, which takes them in turn, serves past this many.
MAX_ACCURACIES = 8


class SlopeChanges(NamedTuple):
    """How the slopes of ℓ change along each of some directions in r. Each tensor leads with `(direction, point)`."""

    posterior: Tensor  # (..., node)
    units: Tensor  # (..., slot × block)
    parameters: Tensor  # (..., parameter), for the algorithm's own parameters


class TreeDerivatives(ClosedFormDerivatives):
    """A closed form at given tables that can also be differentiated in them. Two infections each have their nodes."""

    @abstractmethod
    def node_posterior(self) -> Tensor:
        """Return π times the block's weight, `(point, node)`."""

    @abstractmethod
    def slope_changes(self, log_ratio_change: Tensor) -> SlopeChanges:
        """Return the slopes' derivatives along these changes in r, `(direction, point, node)`."""


class WithEstimatedAccuracy(ClosedFormDerivatives):
    """An algorithm's closed form, extended to the accuracies' `logits` `(point, accuracy)`.

    `at_factors` gives that closed form from log a and log b, `(point, 2, node)`. `node_block` is each node's block.
    """

    is_diagonal = False

    def __init__(
        self,
        factors: PoolFactors,
        node_block: Tensor,
        logits: Tensor,
        weight: Tensor | None,
        at_factors: Callable[[Tensor], TreeDerivatives],
    ) -> None:
        self.factors = factors
        self.node_block = node_block
        self.weight = weight
        self.table = _TableInLogits(factors.table, logits)
        self.tree = at_factors(self._by_node(self.table.values))
        self.log_marginal = self.tree.log_marginal
        self.slope = self.tree.slope

    def _by_node(self, by_entry: Tensor) -> Tensor:
        """Add up the table's entries over each node's tests: `(..., entry)` to `(..., 2, node)`."""
        by_test = by_entry.gather(-1, self.factors.entries.flatten().expand(*by_entry.shape[:-1], -1))
        return sum_into(by_test.unflatten(-1, (2, -1)), self.factors.test_node, self.factors.n_nodes)

    @cached_property
    def _factor_slopes(self) -> tuple[Tensor, Tensor]:
        """∇log a and ∇r, each `(accuracy, point, node)`."""
        if_negative, if_positive = self._by_node(self.table.jacobian()).unbind(-2)
        return if_negative, if_positive - if_negative

    @cached_property
    def _posteriors(self) -> tuple[Tensor, Tensor]:
        """1 − π and π, times the block's weight: each `(point, node)`."""
        positive = self.tree.node_posterior()
        node_weight = 1.0 if self.weight is None else self.weight.index_select(-1, self.node_block)
        return node_weight - positive, positive

    @cached_property
    def parameter_slope(self) -> Tensor:  # type: ignore[override]
        negative, positive = self._posteriors
        log_negative_slope, log_ratio_slope = self._factor_slopes
        by_node = (log_negative_slope * (negative + positive)).addcmul_(log_ratio_slope, positive)
        in_accuracies = sum_into(by_node, self.node_block, self.log_marginal.shape[-1]).transpose(0, 1)
        if self.tree.parameter_slope is None:
            return in_accuracies
        return torch.cat([in_accuracies, self.tree.parameter_slope], 1)

    def diagonal(self) -> Tensor:
        return self.tree.diagonal()

    def add_remainder(self, total: Tensor, jacobian: Tensor) -> Tensor:
        n_columns = total.shape[-1]
        _, log_ratio_slope = self._factor_slopes
        posterior_change, unit_change, parameter_change = (
            change.transpose(0, 1) for change in self.tree.slope_changes(log_ratio_slope)
        )
        by_test = torch.stack(self._posteriors, 1)[..., self.factors.test_node]
        entry_weight = sum_into(by_test.flatten(1), self.factors.entries.flatten(), self.table.values.shape[-1])
        among_accuracies = self.table.hessian(entry_weight) + posterior_change @ log_ratio_slope.permute(1, 2, 0)
        with_columns = unit_change @ jacobian.mT

        # The accuracies come after the columns, and before the algorithm's own parameters.
        others = self.tree.add_remainder(total, jacobian)
        cross = torch.cat([with_columns, parameter_change], -1).mT
        other_rows = torch.cat([others[..., :n_columns], cross, others[..., n_columns:]], -1)
        accuracy_rows = torch.cat([with_columns, among_accuracies, parameter_change], -1)
        return torch.cat([other_rows[:, :n_columns], accuracy_rows, other_rows[:, n_columns:]], 1)


class _TableInLogits:
    """A table's `values` `(point, entry)` at each row of `logits`, and their derivatives in those.

    An entry depends on its own test's Se and Sp alone. So each gets its own copy of their logits at each point, and one
    backward pass gives every first derivative.
    """

    def __init__(self, table: CountTable, logits: Tensor) -> None:
        n_points, n_accuracies = logits.shape
        rates = [rate for rate in table.tensors.accuracies if rate is not None]
        position = torch.stack([rate.position for rate in rates])
        # `(accuracy, rate, entry)`: 1 where the entry's Se, or its Sp, is that accuracy.
        self.indicator = (position == torch.arange(n_accuracies, device=logits.device)[:, None, None]).double()
        with _recording_gradients(), unvalidated():  # the checks passed at the starting values
            self.copies = logits.detach()[:, position].requires_grad_()  # (point, rate, entry)
            current = torch.where(position < 0, torch.stack([rate.value for rate in rates]), self.copies.sigmoid())
            self.differentiable_values = _repeated(table, current).values().view(n_points, -1)
        self.values = self.differentiable_values.detach()

    @cached_property
    def _slopes(self) -> Tensor:
        with _recording_gradients():
            return backward(self.differentiable_values, [self.copies], again=True)[0]

    def jacobian(self) -> Tensor:
        """Return `(accuracy, point, entry)`."""
        return (self.indicator[:, None] * self._slopes.detach()).sum(2)

    def hessian(self, entry_weight: Tensor) -> Tensor:
        """Return the entries' Hessians, times `entry_weight` `(point, entry)` and summed."""
        with _recording_gradients():
            rows = [backward(slope, [self.copies])[0] for slope in self._slopes.unbind(1)]
        weighted = torch.stack(rows, 1) * entry_weight[:, None, None]  # (point, rate, rate, entry)
        half_summed = (weighted[:, None] * self.indicator[:, :, None]).sum(2)
        return half_summed.flatten(-2) @ self.indicator.flatten(-2).T


def _repeated(table: CountTable, rates: Tensor) -> CountTable:
    """Return the table once for each point, end to end, with these known accuracies `(point, rate, entry)`."""
    n_points = len(rates)
    tensors = table.tensors
    values = iter(rates.transpose(0, 1).flatten(1))
    is_known = tensors.assay.new_full((n_points * rates.shape[-1],), -1, dtype=torch.int64)
    repeated = copy.copy(table)
    repeated.positives = table.positives.repeat(n_points)
    repeated.tensors = replace(
        tensors,
        size=tensors.size.repeat(n_points),
        result=tensors.result.repeat(n_points),
        assay=tensors.assay.repeat(n_points),
        accuracies=tuple(rate and AccuracyTensors(next(values), is_known) for rate in tensors.accuracies),
        means=None if tensors.means is None else tensors.means.repeat(1, n_points),
    )
    return repeated


@contextmanager
def _recording_gradients() -> Iterator[None]:
    """Turn autograd on, which a caller of a closed form may have turned off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
