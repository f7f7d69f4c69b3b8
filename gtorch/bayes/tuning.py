"""What the warm-up tunes: the step size and the mass matrix. Neither changes the distribution that is sampled.

The mass matrix is learnt from the scores as well as the positions. For a normal posterior with covariance Σ, the score
at x is −Σ⁻¹(x − mean). So the sample covariances X of the positions and G of the scores satisfy Σ G Σ = X exactly,
however correlated the draws are. Solving that for Σ gives a far less noisy inverse mass matrix than X itself. For any
other posterior it is a compromise between the spread X and the curvature G.
"""

import math

import numpy as np

from gtorch.arraytypes import Floats

# A higher target takes smaller steps: fewer divergences, and more time.
TARGET_ACCEPTANCE = 0.85

# The usual constants of dual averaging: how far the step size may stray from its centre, how many iterations' worth
# of damping it begins with, and how quickly its average forgets early iterations.
SHRINKAGE = 0.05
DAMPING_ITERATIONS = 10
FORGETTING_EXPONENT = 0.75

# Up to this many parameters the mass matrix is dense, which follows correlations but needs more warm-up.
MAX_DENSE_PARAMETERS = 30

# The warm-up first finds the posterior, for at most this many iterations. Then it learns the mass matrix in windows
# that double from this length. Shorter ones would give a usable matrix sooner, and a noisier one.
FIRST_WINDOW = 25
# This share of the warm-up, at its end, tunes only the step size.
FINAL_SHARE = 0.2

# This much is added to the diagonals of X and G, relative to their size. It gives the directions that a short window
# has not explored a diagonal matrix's scale. More would blur strong correlations.
RIDGE = 1e-4


class StepSizeTuner:
    """Dual averaging of the log step size, towards `TARGET_ACCEPTANCE`."""

    def __init__(self, step_size: float) -> None:
        self.centre = math.log(10 * step_size)
        self.n_updates = 0
        self.total_shortfall = 0.0
        self.mean_log_step = math.log(step_size)

    def update(self, acceptance: float) -> float:
        """Take an iteration's mean acceptance probability, and return the next step size to try."""
        self.n_updates += 1
        self.total_shortfall += TARGET_ACCEPTANCE - acceptance
        mean_shortfall = self.total_shortfall / (self.n_updates + DAMPING_ITERATIONS)
        log_step = self.centre - math.sqrt(self.n_updates) / SHRINKAGE * mean_shortfall
        self.mean_log_step += (log_step - self.mean_log_step) * self.n_updates**-FORGETTING_EXPONENT
        return float(np.exp(log_step))

    @property
    def tuned(self) -> float:
        return float(np.exp(self.mean_log_step))


def mass_matrix_windows(warmup: int) -> list[range]:
    """Return the iterations of each window, at whose end the mass matrix is set. A very short warm-up has none."""
    if warmup < FIRST_WINDOW:
        return []
    start = min(FIRST_WINDOW, warmup // 5)
    end = warmup - round(FINAL_SHARE * warmup)
    length = FIRST_WINDOW
    windows = []
    while start + 3 * length <= end:
        windows.append(range(start, start + length))
        start += length
        length *= 2
    return [*windows, range(start, end)]


def matching_scale(positions: Floats, scores: Floats) -> Floats | None:
    """Return a matrix L with Σ = L Lᵀ, or only its diagonal, from draws `(draw, parameter)`.

    It is None if the chain did not move.
    """
    if not (np.ptp(positions, axis=0).all() and np.ptp(scores, axis=0).all()):
        return None
    scale: Floats = np.sqrt(positions.std(0) / scores.std(0))
    if len(scale) > MAX_DENSE_PARAMETERS:
        return scale
    spread = _covariance_with_ridge(positions / scale)
    curvature = _covariance_with_ridge(scores * scale)
    root = _power(curvature, 0.5)
    return np.asarray(scale[:, None] * _power(curvature, -0.5) @ _power(root @ spread @ root, 0.25))


def _covariance_with_ridge(draws: Floats) -> Floats:
    covariance = np.atleast_2d(np.cov(draws.T))
    return np.asarray(covariance + RIDGE * np.diag(covariance.diagonal()))


def _power(matrix: Floats, exponent: float) -> Floats:
    """Return a power of a positive definite matrix. Eigenvalues that are lost in rounding are kept positive."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    eigenvalues = eigenvalues.clip(min=np.finfo(float).eps * eigenvalues[-1])
    return np.asarray(eigenvectors * eigenvalues**exponent @ eigenvectors.T)
