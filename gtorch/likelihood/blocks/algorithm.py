"""The contract of a marginalisation algorithm: one way of summing over a block's latent statuses.

An algorithm works on **units**, each an individual or several merged because they were in the same tests. A unit's
**slot** is its position in its block.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks.structure import BlockStructure, BlockSubset
from gtorch.likelihood.numerics import to_tensor


class ClosedFormDerivatives(ABC):
    """The blocks' log marginal likelihoods at one point, with their derivatives in the units' log P(negative).

    All are multiplied by the blocks' weights. The Hessian is never formed: it is a diagonal plus a remainder R, which
    is only ever needed as J R Jᵀ.
    """

    log_marginal: Tensor  # (point, block)
    slope: Tensor  # (point, slot, block)
    is_diagonal: bool  # whether the remainder is zero
    parameter_slope: Tensor | None = None  # (point, parameter, block), in the parameters that the closed form covers

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the Hessian's diagonal part, `(point, slot, block)`."""

    @abstractmethod
    def add_remainder(self, total: Tensor, jacobian: Tensor) -> Tensor:
        """Return `total` + J R Jᵀ, for the units' Jacobian `(point, column, slot × block)`. It may overwrite `total`.

        The parameters that the closed form covers get further rows and columns.
        """


class BlockAlgorithm(ABC):
    """Computes a batch of blocks' log marginal likelihoods, in operations that autograd can follow.

    A subclass says which blocks it covers (`claim`), works out what depends only on the test results (`tables`), and
    combines that with the risks (`log_marginal`).

    It may also supply its derivatives, for when no parameter of the protocol is estimated. It then sets
    `has_closed_form`, and defines `closed_form`, `results` and `shape_key`. Those must agree with autograd.
    """

    name: str  # saved in fits
    # Roughly how many numbers one evaluation at one θ holds at a time, where that outgrows the number of individuals.
    footprint: int = 0
    # Whether the planner evaluates it once beforehand, to find results that the protocol cannot give.
    needs_trial_run = True
    has_closed_form = False
    # How many estimated parameters the closed form covers. None of them is the protocol's own.
    n_closed_form_parameters = 0

    def __init__(self, model: AssayModel) -> None:
        self.model = model
        self._fixed_tables: Any = None

    @classmethod
    @abstractmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> "Claims":
        """Yield batches of those `unclaimed` blocks that this algorithm covers, each with an instance for it."""

    @abstractmethod
    def tables(self) -> Any:
        """Return all that depends on the tests and the protocol's parameters, but not on the risks."""

    @abstractmethod
    def log_marginal(self, log_negative: Tensor, tables: Any) -> Tensor:
        """Return the log marginal likelihood `(..., block)`, from each unit's log P(negative) `(..., slot, block)`."""

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """Return the log marginal likelihood `(point, block)`, at the protocol's `parameters` `(point, parameter)`."""
        if parameters.shape[-1] == 0:
            return self.log_marginal(log_negative, self.fixed_tables())
        return self.model.at(parameters, self._with_current_tables, log_negative)

    def _with_current_tables(self, log_negative: Tensor) -> Tensor:
        return self.log_marginal(log_negative, self.tables())

    def log_marginal_to_order(self, log_negative: Tensor, parameters: Tensor, order: int) -> Tensor:
        """Return what a call does, for a caller that will take derivatives only up to this `order`, 1 or 2."""
        return self(log_negative, parameters)

    def fixed_tables(self) -> Any:
        """Return the tables of a protocol with no estimated parameter, which are made only once."""
        if self._fixed_tables is None:
            self._fixed_tables = self.tables()
        return self._fixed_tables

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> ClosedFormDerivatives:
        """Return the value and its derivatives without autograd.

        `weight` is `(block)` or `(point, block)`. `results`, if given, stacks one data set's `results` for each row of
        `log_negative`, to be used instead of this algorithm's.
        """
        raise NotImplementedError

    @property
    def results(self) -> Tensor:
        """All that `closed_form` needs to know of the test results and their accuracy."""
        raise NotImplementedError

    @property
    def shape_key(self) -> Hashable:
        """A key that is equal among algorithms that can take each other's `results`."""
        raise NotImplementedError

    def to_device(self, values: Any) -> Tensor:
        """Return an array as a tensor on the model's device."""
        return to_tensor(values, self.model.device)


Claims = Iterator[tuple[BlockAlgorithm, BlockSubset]]


class PoolFactors:
    """The log-likelihood of each node's tests, for tests that ask only whether any member is positive.

    A **node** is a unit or a pool, as the calling algorithm numbers them. `test_node` gives the node of each of
    `tests`. Repeated tests of one node add up.
    """

    def __init__(self, model: AssayModel, tests: Integers, test_node: Integers, n_nodes: int) -> None:
        self.table = CountTable(model, tests, most=1)
        self.entries = to_tensor(self.table.start + np.arange(2)[:, None], model.device)
        self.test_node = to_tensor(test_node, model.device)
        self.n_nodes = n_nodes

    def values(self) -> Tensor:
        """Return `(2, node)`: if the node is truly negative, and if positive. An untested node has zeros."""
        return sum_into(self.table.values()[self.entries], self.test_node, self.n_nodes)


def sum_into(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum the last dimension's entries into `size` groups, with `index` giving each entry's group."""
    totals = values.new_zeros((*values.shape[:-1], size))
    return totals.scatter_add(-1, index.expand_as(values), values)
