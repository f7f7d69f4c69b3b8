"""The penalised problem: maximise ℓ(θ) − λ · penalty(θ)."""

from dataclasses import dataclass, replace

from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.perturbation import Perturbation, Perturbed
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.randomization import Randomization
from gtorch.optim.recorder import Recorder


def with_lower_order_terms(selected: Flags, hierarchy: Flags | None) -> Flags:
    """From the selected entries of φ, `(point, parameter)`, to the model in θ. `hierarchy` is as in `Problem`."""
    return selected if hierarchy is None else selected | (selected @ hierarchy)


@dataclass(frozen=True)
class Problem:
    """A likelihood and a penalty, for any λ.

    Attributes
    ----------
    likelihood
        ℓ, of the standardised coefficients and any nuisance parameters.
    penalty_at_lam_1
        The penalty at λ = 1. It has one point.
    penalty_scale
        `(parameter)`: what takes a standardised coefficient to the scale on which it is penalised.
    solver
        A key of `solvers.SOLVERS`.
    adaptive
        Whether the penalty is still to be divided by a first estimate's size. `adaptive.py` does that.
    basis
        If the penalty is on other parameters φ, the matrix for which θ = `basis` @ φ. In the group lasso's basis
        each group's columns are orthonormal, so that what it selects does not depend on how a factor is coded.
    hierarchy
        `(parameter, parameter)`, with a basis: the entries of θ that each entry of φ brings into the model besides its
        own. An interaction's φ moves the coefficients of its lower-order terms.
    linked_cluster
        Where there are clusters, a number for each block that is equal among those that are not independent. Folds and
        splits keep them together.
    randomization, perturbation
        For a randomised selection: the noise with its distribution, and the term that it adds to ℓ. A fit to some of
        the blocks has only its share of that term.
    recorder
        What the path's solver reports its steps to.
    """

    likelihood: Likelihood
    penalty_at_lam_1: Penalty
    penalty_scale: Tensor
    solver: str
    adaptive: bool = False
    basis: Tensor | None = None
    hierarchy: Flags | None = None
    linked_cluster: Integers | None = None
    randomization: Randomization | None = None
    perturbation: Perturbation | None = None
    recorder: type[Recorder] = Recorder

    @property
    def l1(self) -> Tensor:
        """`(parameter)`, at λ = 1."""
        return self.penalty_at_lam_1.l1[0]

    @property
    def l2(self) -> Tensor:
        """`(parameter)`, at λ = 1."""
        return self.penalty_at_lam_1.l2[0]

    def penalty(self, lam: Tensor) -> Penalty:
        """Return the penalty at each of `lam` `(point)`."""
        return self.penalty_at_lam_1.times(lam)

    def sizes(self, values: Tensor) -> Tensor:
        """As `Penalty.sizes`, for one vector `(parameter)`."""
        return self.penalty_at_lam_1.sizes(values[None])[0]

    def in_basis(self) -> "Problem":
        """Return the problem in the parameters φ that the penalty is on."""
        if self.basis is None:
            return self
        perturbation = self.perturbation and self.perturbation.in_basis(self.basis)
        likelihood = self.likelihood.in_basis(self.basis)
        return replace(self, likelihood=likelihood, perturbation=perturbation, basis=None, hierarchy=None)

    def with_noise_in_likelihood(self) -> "Problem":
        """Return the problem as the solver sees it, in which any perturbation is a part of ℓ."""
        if self.perturbation is None:
            return self
        return replace(self, likelihood=Perturbed(self.likelihood, self.perturbation), perturbation=None)

    def restricted(self, parameters: Tensor) -> "Problem":
        """Return the problem in these parameters alone."""
        return replace(
            self,
            likelihood=self.likelihood.restricted(parameters),
            penalty_at_lam_1=self.penalty_at_lam_1[:, parameters],
            penalty_scale=self.penalty_scale[parameters],
        )
