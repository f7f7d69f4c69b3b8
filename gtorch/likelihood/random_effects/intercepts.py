"""The likelihood of a mixed model with normal random intercepts. A subclass says how they are integrated out."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.objective import Evaluation, LikelihoodWrapper

# Each standard deviation starts here: a moderate value, away from the stationary point at 0.
STARTING_SD = 0.6
# How far a unit step in a standard deviation is taken to move a linear predictor. It keeps those steps short.
SD_ETA_PER_STEP = 16.0
# Values of θ are taken a few at a time, so that the largest tensor holds about this many numbers.
CHUNK_NUMBERS = 2**22


@dataclass(frozen=True)
class Effects:
    """The posterior of each cluster's intercept at one θ, `(cluster)`, one grouping after another."""

    mode: Tensor
    mean: Tensor
    sd: Tensor


class RandomIntercepts(LikelihoodWrapper[MarginalLikelihood]):
    """ℓ(θ) = log ∫ L(θ | b) φ(b; σ) db, where each cluster's intercept b is added to its members' linear predictors.

    Given the intercepts, the blocks are independent as before, so L is the `inner` marginal likelihood with an offset,
    and a protocol's author writes nothing more. θ ends with each grouping's standard deviation σ. ℓ is even in each, so
    0 is an ordinary point and the sign means nothing.

    Parameters
    ----------
    inner
        The likelihood with every intercept at 0.
    groupings
        From the one with fewest clusters to the one with most.
    block
        Each row's block.
    """

    method: str  # how the integral is computed, for summaries

    def __init__(self, inner: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> None:
        self.groupings = groupings
        self.block = block
        super().__init__(inner)

    def wrap(self, inner: MarginalLikelihood) -> None:
        super().wrap(inner)
        n_sds = len(self.groupings)
        self.layout = replace(inner.layout, n_random_sds=n_sds)
        self.start = pad(inner.start, (0, n_sds), value=STARTING_SD)
        self.eta_per_step = pad(inner.eta_per_step, (0, n_sds), value=SD_ETA_PER_STEP)

    @abstractmethod
    def numbers_per_point(self) -> int:
        """Return about the size of the largest tensor for one θ."""

    @abstractmethod
    def integrate(self, theta: Tensor, information: bool) -> Evaluation:
        """Return the blocks' part of ℓ, with its derivatives."""

    @abstractmethod
    def effects(self, theta: Tensor) -> Effects:
        """Return the intercepts' posterior at `theta` `(parameter)`."""

    @abstractmethod
    def posterior_mean(self, theta: Tensor) -> Tensor: ...

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inner likelihood's parameters, and the standard deviations."""
        return theta[:, self.layout.fixed], theta[:, self.layout.random_sds]

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        evaluation = self._integrate_in_chunks(theta, information)
        if not self.inner.has_only_blocks:
            outside = self.inner.outside_blocks(theta[:, self.layout.fixed])
            fixed = self.layout.fixed
            evaluation.loglik.add_(outside.loglik)
            evaluation.score[:, fixed] += outside.score
            if information:
                evaluation.information[:, fixed, fixed] += outside.information
        return evaluation

    def loglik_of_all_blocks(self, theta: Tensor) -> Tensor:
        return self._integrate_in_chunks(theta, information=False).loglik

    def _integrate_in_chunks(self, theta: Tensor, information: bool) -> Evaluation:
        chunks = theta.split(max(1, CHUNK_NUMBERS // self.numbers_per_point()))
        return Evaluation.concatenate([self.integrate(chunk, information) for chunk in chunks])

    # The next three serve only as scales, for which the intercepts can be left out.

    def complete_information(self, theta: Tensor) -> Tensor:
        return self._with_identity_for_sds(self.inner.complete_information(theta[:, self.layout.fixed]))

    def score_products(self, theta: Tensor) -> Tensor:
        return self._with_identity_for_sds(self.inner.score_products(theta[:, self.layout.fixed]))

    def score_sd(self, theta: Tensor) -> Tensor:
        return self.inner.score_sd(theta[self.layout.fixed])

    def _with_identity_for_sds(self, matrices: Tensor) -> Tensor:
        n_sds = self.layout.n_random_sds
        matrices = pad(matrices, (0, n_sds, 0, n_sds))
        matrices.diagonal(dim1=1, dim2=2)[:, self.layout.random_sds] = 1.0
        return matrices
