"""The contract of a route: one way of summing over a block's statuses."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import to_tensor
from gtorch.likelihood.test_model import CountTable, TestModel


class Local(ABC):
    """A route's evidence `(lam, block)` at one point, with its `slope` in the units `(lam, slot, block)`.

    Its Hessian in the units is a diagonal and a rest, and is never formed.
    """

    evidence: Tensor
    slope: Tensor
    is_diagonal: bool
    parameter_slope: Tensor | None = None  # `(lam, parameter, block)`

    @abstractmethod
    def diagonal(self) -> Tensor:
        """`(lam, slot, block)`."""

    @abstractmethod
    def add_rest(self, total: Tensor, jacobian: Tensor) -> Tensor:
        """Add J · rest · Jᵀ to `total`, for the Jacobian `(lam, column, slot × block)`.

        The parameters that the closed form covers get further rows and columns.
        """


class BlockAlgorithm(ABC):
    """Computes some blocks' log evidence from their units' risks, in operations that autograd can follow."""

    name: str
    # Roughly how many numbers one evaluation at one θ holds at a time, where that outgrows the people.
    footprint: int = 0
    # Whether to evaluate it once beforehand, to find results that the protocol cannot give.
    needs_trial = True
    # A route may supply its own derivatives, for when no parameter of the protocol is estimated. It then defines
    # `closed_form`, `results` and `shape_key`. They must give what autograd gives from `evidence`.
    has_closed_form = False
    n_covered = 0  # parameters that are not the protocol's, and that the closed form covers

    def __init__(self, model: TestModel) -> None:
        self.model = model
        self._tables: Any = None

    @classmethod
    @abstractmethod
    def take(cls, survey: BlockStructure, left: Flags) -> "Taken":
        """Routes for those of the blocks `left` that this way covers, each with its part."""

    def put(self, values: Any) -> Tensor:
        return to_tensor(values, self.model.device)

    @abstractmethod
    def tables(self) -> Any:
        """All that depends on the tests but not on the risks."""

    @abstractmethod
    def evidence(self, log_negative: Tensor, tables: Any) -> Tensor:
        """`(..., slot, block)` to `(..., block)`."""

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> Local:
        """`weight` is `(block)` or `(lam, block)`. `results` stacks a set for each row, in place of the route's own."""
        raise NotImplementedError

    @property
    def results(self) -> Tensor:
        """All that `closed_form` needs of the results and their accuracy."""
        raise NotImplementedError

    @property
    def shape_key(self) -> Hashable:
        """Equal among routes that can take each other's `results`."""
        raise NotImplementedError

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """The log evidence `(lam, block)`, at the protocol's `parameters` `(lam, parameter)`."""
        if parameters.shape[-1]:
            return self.model.at(parameters, lambda row: self.evidence(row, self.tables()), log_negative)
        return self.evidence(log_negative, self.fixed_tables())

    def fixed_tables(self) -> Any:
        """Where no parameter is estimated, they are made once."""
        if self._tables is None:
            self._tables = self.tables()
        return self._tables

    def to_order(self, log_negative: Tensor, parameters: Tensor, order: int) -> Tensor:
        """The same, where only derivatives up to this order, 1 or 2, will be taken."""
        return self(log_negative, parameters)


Taken = Iterator[tuple[BlockAlgorithm, BlockSubset]]


class PoolFactors:
    """For tests of "any positive": the log-likelihood of each node's tests, if it is negative and if positive."""

    def __init__(self, model: TestModel, tests: Integers, node: Integers, n_nodes: int) -> None:
        self.table = CountTable(model, tests, most=1)
        self.entries = to_tensor(self.table.start + np.arange(2)[:, None], model.device)
        self.node, self.n_nodes = to_tensor(node, model.device), n_nodes

    def values(self) -> Tensor:
        """`(2, node)`. A node that was not tested has zeros."""
        return sum_into(self.table.values()[self.entries], self.node, self.n_nodes)


def sum_into(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Add up the last dimension's entries by `index`."""
    return values.new_zeros((*values.shape[:-1], size)).scatter_add(-1, index.expand_as(values), values)
