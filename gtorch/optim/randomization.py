"""The noise ω ~ N(0, γ²Σ) of a randomised selection, where Σ is the score's covariance under the null model.

Carving needs a Σ that is known, and so one that hardly depends on which individuals were positive. The score is Σ rᵢxᵢ,
for the residuals r = ∂ℓ/∂η. So Σ is taken as

    a · (the covariates' scatter between blocks) + b · (their scatter within blocks),

where a and b are the residuals' mean squares between and within blocks. For master pools of one size that is the
expected information. Only penalised terms get noise, so Σ is that of their scores given the unpenalised terms'.
"""

from dataclasses import dataclass

import numpy as np
import torch

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.perturbation import Perturbation

# With more penalised terms than this their noises are independent, since Σ would be costly and perhaps singular.
MAX_CORRELATED_TERMS = 256
# Each noise's variance is raised by this share, so that Σ can be inverted even if columns are collinear.
VARIANCE_MARGIN = 0.01
# The ridge is this share of the noise's standard deviation. A term that the data cannot hold back then ends within a
# few standardised units of 0, and the shrinkage of the others vanishes as the data grow.
RIDGE_SHARE = 0.5
# Tells this stream of random numbers apart from the others that the same seed starts.
STREAM = 26


@dataclass(frozen=True)
class Randomization:
    """One draw of the noise, with its distribution.

    Attributes
    ----------
    penalised, unpenalised
        The coefficients that get noise, and the others.
    root
        The symmetric square root of the noise's covariance, or its standard deviations if it is diagonal.
    slopes
        `(penalised, unpenalised)`: the regression of the penalised terms' scores on the others'.
    draw
        `(penalised)`: the standard normal ξ for which ω = `root` ξ.
    ridge
        The precision of the normal prior on each penalised coefficient, which keeps the objective bounded.
    seed
        The one that the draw came from.
    """

    penalised: Integers
    unpenalised: Integers
    root: Floats
    slopes: Floats
    draw: Floats
    ridge: float
    seed: int

    @classmethod
    def at(
        cls, likelihood: Likelihood, null_theta: torch.Tensor, l1: Floats, scale: float, seed: int
    ) -> "Randomization":
        """Draw the noise of size γ = `scale`, for the coefficients whose `l1` weight is above 0."""
        is_penalised = l1[likelihood.layout.coefficients] > 0
        penalised = np.flatnonzero(is_penalised)
        unpenalised = np.flatnonzero(~is_penalised)
        is_correlated = len(penalised) <= MAX_CORRELATED_TERMS
        rows = np.arange(len(is_penalised)) if is_correlated else unpenalised
        covariances, variances = _null_score_covariance(likelihood, null_theta, rows)

        with_unpenalised = covariances[np.searchsorted(rows, unpenalised)]
        slopes = np.linalg.lstsq(with_unpenalised[:, unpenalised], with_unpenalised[:, penalised])[0].T
        margin = VARIANCE_MARGIN * np.maximum(variances[penalised], VARIANCE_MARGIN * variances[penalised].mean())
        if is_correlated:
            given_unpenalised = covariances[np.ix_(penalised, penalised)] - slopes @ with_unpenalised[:, penalised]
            eigenvalues, eigenvectors = np.linalg.eigh(given_unpenalised + np.diag(margin))
            root = (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T
        else:
            root = np.sqrt(variances[penalised] - (slopes * with_unpenalised[:, penalised].T).sum(-1) + margin)

        typical_sd = scale * np.sqrt(variances[penalised].mean())
        draw = np.random.default_rng([STREAM, seed]).standard_normal(len(penalised))
        return cls(
            penalised, unpenalised, scale * root, slopes.astype(np.float64), draw, float(RIDGE_SHARE * typical_sd), seed
        )

    def perturbation(self, likelihood: Likelihood) -> Perturbation:
        """Return the term that the noise adds to the whole log-likelihood."""
        return self._perturbation(likelihood, self.draw, share=1.0)

    def by_fold(self, likelihood: Likelihood, n_folds: int) -> list[Perturbation]:
        """Share the term among the folds of a cross-validation, as if each fold's score had its own noise."""
        differences = np.random.default_rng([STREAM, self.seed, n_folds]).standard_normal((n_folds, len(self.draw)))
        draws = self.draw / n_folds + (differences - differences.mean(0)) / np.sqrt(n_folds)
        return [self._perturbation(likelihood, draw, share=1 / n_folds) for draw in draws]

    def along(self, tilt: Floats) -> tuple[Floats, Floats]:
        """Return the noise's component e along each of the directions `(line, parameter)`, and its standard deviation.

        ω = e · tilt + a remainder that is independent of e. So given that remainder, the selection sees a statistic t
        that moves the score by t · tilt only as t + e. A direction that changes no selection gets 0 for both.
        """
        on_penalised = tilt[:, self.penalised] - tilt[:, self.unpenalised] @ self.slopes.T
        whitened = on_penalised / self.root if self.root.ndim == 1 else np.linalg.solve(self.root, on_penalised.T).T
        precision = np.square(whitened).sum(-1)
        variance = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
        return whitened @ self.draw * variance, np.sqrt(variance)

    def _perturbation(self, likelihood: Likelihood, draw: Floats, share: float) -> Perturbation:
        noise, ridge = np.zeros((2, likelihood.layout.size))
        noise[self.penalised] = self.root * draw if self.root.ndim == 1 else self.root @ draw
        ridge[self.penalised] = share * self.ridge
        return Perturbation(to_tensor(noise, likelihood.device), to_tensor(ridge, likelihood.device))


def _null_score_covariance(likelihood: Likelihood, null_theta: torch.Tensor, rows: Integers) -> tuple[Floats, Floats]:
    """Return these rows of Σ, and its whole diagonal."""
    marginal = marginal_of(likelihood)
    chosen = to_tensor(rows, likelihood.device)
    n_columns = marginal.design.n_columns
    # Entry 0 is for the scatter between blocks, and entry 1 for the total. The last row is the diagonal.
    scatter = likelihood.zeros(2, len(rows) + 1, n_columns)
    squared_residuals = likelihood.zeros(2)
    n_individuals = 0.0

    theta = null_theta[None, : marginal.layout.size]
    for _, derivatives in marginal.derivatives(theta, second_order=False, matrices=False):
        batch = derivatives.batch
        counted = batch.times_count(batch.x)
        totals = batch.plan.total(counted).sum(-2)  # (column, block)
        size = totals[0]  # the intercept's column is all ones
        scatter[0] += torch.cat([totals[chosen] / size @ totals.T, (totals.square() / size).sum(-1)[None]])
        scatter[1] += torch.cat([counted[chosen] @ batch.x.T, (counted * batch.x).sum(-1)[None]])

        residuals = derivatives.residuals()[0]
        block_residuals = batch.plan.total(residuals).sum(-2)
        between = block_residuals.square()
        within = batch.per_individual(residuals.square()).sum() - (between / size).sum()
        squared_residuals += torch.stack([between.sum(), within.clamp(min=0)])
        n_individuals += float(size.sum())

    between_blocks, total = to_array(scatter)
    degrees_of_freedom = np.array([n_individuals, max(n_individuals - marginal.design.n_blocks, 1)])
    a, b = to_array(squared_residuals) / degrees_of_freedom
    covariance = a * between_blocks + b * (total - between_blocks)
    return covariance[:-1], covariance[-1]
