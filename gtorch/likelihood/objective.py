"""The two interfaces through which the rest of gtorch sees a likelihood.

`Objective` is all that proximal Newton steps need. `Likelihood` adds what paths, refits and selective inference need of
one data set. `MarginalLikelihood` implements both. Firth's penalty and random intercepts wrap it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.data.cluster_structure import Grouping
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.design import BlockedDesign
from gtorch.likelihood.links import Link
from gtorch.likelihood.parameters import ParameterLayout

# Past about this many operations for one information matrix, updating it by BFGS is quicker than recomputing it.
COSTLY_OPERATIONS = 2e8
# Roughly the operations that autograd spends on each number that a block algorithm holds, for each parameter.
AUTOGRAD_OPERATIONS = 200


@dataclass(frozen=True)
class Evaluation:
    """An objective and its derivatives at several values of θ.

    `loglik` is `(point)` and `score` is `(point, parameter)`. `information` is minus the Hessian,
    `(point, parameter, parameter)`; it is `(point, 0, 0)` if it was not asked for.
    """

    loglik: Tensor
    score: Tensor
    information: Tensor

    @classmethod
    def concatenate(cls, parts: Sequence["Evaluation"]) -> "Evaluation":
        return cls(
            loglik=torch.cat([part.loglik for part in parts]),
            score=torch.cat([part.score for part in parts]),
            information=torch.cat([part.information for part in parts]),
        )


class Objective(ABC):
    """A smooth function of θ for a solver to maximise, less a penalty. It is evaluated at many θ at once."""

    layout: ParameterLayout
    device: torch.device
    # The score is a sum over this many individuals, and so is its rounding error.
    n_individuals: int
    # `(parameter)` or `(point, parameter)`: how far a unit step can move anyone's linear predictor. It bounds steps.
    eta_per_step: Tensor
    # The error in the objective's value beyond rounding, as from numerical integration.
    noise: float = 0.0

    @abstractmethod
    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        """Return the value and the score at `theta` `(point, parameter)`, and the information if it is asked for."""

    @property
    def in_closed_form(self) -> bool:
        """Whether `evaluate` does without autograd."""
        return False

    def take(self, points: Tensor) -> Self:
        """Return the objective for these rows of θ alone. It is the same one unless the rows have different data."""
        return self

    # The rest serve objectives whose information is so costly that the solver updates it by BFGS.

    @property
    def is_costly(self) -> bool:
        return False

    @property
    def required_progress(self) -> float:
        """The factor by which a step must cut the KKT residual, or else the information is computed afresh."""
        return 3.0

    def approximate_information(self, theta: Tensor) -> Tensor | None:
        """Return a cheap stand-in for the information from which to start, if there is one."""
        return None

    def known_information(self, theta: Tensor) -> Tensor | None:
        """Return a part of the information that is cheap to compute, if there is one. BFGS learns only the rest."""
        return None


class Likelihood(Objective):
    """One data set's log-likelihood ℓ(θ), or an objective that is built on it."""

    model: AssayModel
    link: Link
    design: BlockedDesign
    # The values from which the parameters `layout.nuisance` start.
    start: Tensor
    # The groupings that have random intercepts.
    groupings: tuple[Grouping, ...] = ()
    # How many passes over the data one evaluation takes.
    n_passes: int = 1
    # Past this many operations for one information matrix, the solver updates it by BFGS.
    costly_operations: float = COSTLY_OPERATIONS

    @abstractmethod
    def with_design(self, design: BlockedDesign) -> Self:
        """Return the same likelihood with other columns, offsets or block weights."""

    @abstractmethod
    def loglik_of_all_blocks(self, theta: Tensor) -> Tensor:
        """Return the blocks' part of ℓ, `(point)`: it leaves out validation studies and any penalty."""

    @abstractmethod
    def posterior_mean(self, theta: Tensor) -> Tensor:
        """Return E[status | results], `(point, row)`, in the data's own order."""

    @abstractmethod
    def complete_information(self, theta: Tensor) -> Tensor:
        """Return XᵀWX, the information that the statuses would give. Ancillary parameters get the identity."""

    @abstractmethod
    def score_products(self, theta: Tensor) -> Tensor:
        """Return Σ s sᵀ over the blocks' scores s, plus the information of any validation studies."""

    @abstractmethod
    def score_sd(self, theta: Tensor) -> Tensor:
        """Return the standard deviation of each coefficient's score, `(column)`, at one θ with no slopes."""

    @property
    def has_single_binary_tests(self) -> bool:
        """Whether the data are independent binary results, one a block. The expected information is then known."""
        return False

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def restricted(self, parameters: Tensor) -> Self:
        """Return the likelihood of these parameters alone. They are in order, and include every nuisance one."""
        if len(parameters) == self.layout.size:
            return self
        columns = parameters[: len(parameters) - self.layout.n_nuisance]
        return self.with_design(self.design.select_columns(columns))

    def with_contrast(self, pivot: int, weights: Tensor) -> Self:
        """Return the likelihood whose parameter `pivot` is the contrast `weights @ θ`. The pivot's weight is 1."""
        return self.with_design(self.design.with_contrast(pivot, weights[self.layout.coefficients]))

    def in_basis(self, basis: Tensor) -> Self:
        """Return the likelihood of φ, where θ = `basis` @ φ. The basis leaves nuisance parameters as they are."""
        coefficients = self.layout.coefficients
        return self.with_design(self.design.in_basis(basis[coefficients, coefficients]))

    def on_blocks(self, chosen: Flags) -> Self:
        """Return the likelihood of the chosen blocks alone."""
        return self.with_design(self.design.on_blocks(chosen))

    @property
    def is_costly(self) -> bool:
        size = self.layout.size
        operations = self.design.n_rows * size**2 + AUTOGRAD_OPERATIONS * self.design.footprint * size
        return self.n_passes * operations > self.costly_operations

    @property
    def required_progress(self) -> float:
        # Two infections' information costs from three to a dozen scores, so it is worth a few poor steps.
        return 0.8 if self.layout.n_associations else super().required_progress

    def approximate_information(self, theta: Tensor) -> Tensor | None:
        if self.layout.n_associations and self.design.footprint:
            return self.score_products(theta)
        return self.known_information(theta)

    def known_information(self, theta: Tensor) -> Tensor | None:
        # Where the cost lies in the block algorithms, the complete-data information avoids it.
        if self.design.footprint and not self.layout.n_nuisance:
            return self.complete_information(theta)
        return None


Inner = TypeVar("Inner", bound=Likelihood)


class LikelihoodWrapper(Likelihood, Generic[Inner]):
    """A likelihood that adds something to another. Whatever a subclass does not override is the inner one's."""

    def __init__(self, inner: Inner) -> None:
        self.wrap(inner)

    def wrap(self, inner: Inner) -> None:
        self.inner = inner
        self.model = inner.model
        self.link = inner.link
        self.design = inner.design
        self.device = inner.device
        self.n_individuals = inner.n_individuals
        self.layout = inner.layout
        self.start = inner.start
        self.eta_per_step = inner.eta_per_step

    def with_design(self, design: BlockedDesign) -> Self:
        other = copy.copy(self)
        other.wrap(self.inner.with_design(design))
        return other

    def loglik_of_all_blocks(self, theta: Tensor) -> Tensor:
        return self.inner.loglik_of_all_blocks(theta)

    def posterior_mean(self, theta: Tensor) -> Tensor:
        return self.inner.posterior_mean(theta)

    def complete_information(self, theta: Tensor) -> Tensor:
        return self.inner.complete_information(theta)

    def score_products(self, theta: Tensor) -> Tensor:
        return self.inner.score_products(theta)

    def score_sd(self, theta: Tensor) -> Tensor:
        return self.inner.score_sd(theta)
