"""Separation: fits that are infinite in some directions, and have an ordinary optimum in the others.

If no pool of some level is positive, its members' risk tends to 0, and the other terms tend to the fit without them.
The solver stops far out, where those other terms have settled. What is left is to find the directions.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood

# Less information than this about a standardised combination of terms is a standard error over 100.
LEAST_INFORMATION = 1e-4
# The solver stops sooner on large data, where a direction that is flat may have this much information left.
MAYBE_FLAT = 0.1
# With its linear predictor this much farther out, a risk is 0 or 1 to the last digit.
FAR_ETA = 40.0
# A contrast's component along a direction is rounding error if it is this small, relative to both.
NEGLIGIBLE_COMPONENT = 1e-7


@dataclass(frozen=True)
class Separation:
    """The directions in which a fit is infinite.

    Attributes
    ----------
    directions
        `(parameter, direction)`: they span the moves that change only the risks that are at 0 or 1.
    heading
        `(parameter)`: the move that takes each of those linear predictors 1 farther toward its own infinity.
    """

    directions: Floats
    heading: Floats

    def signs(self, weights: Floats) -> Floats:
        """For each contrast in `weights`: 0 if it is finite, ±1 if it is ±∞, and NaN if it could be anything."""
        threshold = NEGLIGIBLE_COMPONENT * np.abs(weights).sum(-1)
        components = np.abs(weights @ self.directions)
        is_affected = (components > threshold[:, None] * np.abs(self.directions).max(0)).any(-1)
        along_heading = weights @ self.heading
        sign = np.where(np.abs(along_heading) > threshold, np.sign(along_heading), np.nan)
        return np.where(is_affected, sign, 0.0)

    def limit(self, theta: Floats) -> Floats:
        """Return a finite θ that gives the risks to which the fit tends."""
        return theta + FAR_ETA * self.heading

    def inverse(self, information: Floats, kept: Integers) -> Floats:
        """Invert the information on the parameters `kept`, for the contrasts that are finite."""
        finite_directions = scipy.linalg.null_space(self.directions[kept].T)
        finite_information = finite_directions.T @ information @ finite_directions
        return finite_directions @ np.linalg.solve(finite_information, finite_directions.T)

    def embedded(self, parameters: Integers, n_parameters: int) -> "Separation":
        """From a separation among these parameters to the same one among all."""
        directions = np.zeros((n_parameters, self.directions.shape[1]))
        directions[parameters] = self.directions
        heading = np.zeros(n_parameters)
        heading[parameters] = self.heading
        return Separation(directions, heading)


def find_separation(
    likelihood: Likelihood, theta: Floats, unpenalised: Integers, information: Floats
) -> Separation | None:
    """Return the separation at a fit that diverged, or None if it has no finite part.

    Only the `unpenalised` parameters can be infinite, and `information` is on those.
    """
    columns = unpenalised[unpenalised < likelihood.layout.n_coefficients]
    n_columns = len(columns)
    if n_columns < 2 or not np.isfinite(information).all():
        return None

    # Measure each direction by how far it moves the linear predictors, so that the coding does not matter.
    metric = np.eye(len(unpenalised))
    metric[:n_columns, :n_columns] = to_array(
        likelihood.design.select_columns(to_tensor(columns, likelihood.device)).gram()
    )
    try:
        eigenvalues, eigenvectors = scipy.linalg.eigh(information, metric)
    except np.linalg.LinAlgError:
        return None

    most_flat = min(int((np.abs(eigenvalues) < MAYBE_FLAT).sum()), n_columns - 1)
    for n_flat in range(most_flat, 0, -1):
        if eigenvalues[n_flat] < LEAST_INFORMATION:
            return None
        flat_directions = eigenvectors[:, :n_flat]
        moves_nuisance = np.abs(flat_directions[n_columns:]).max(initial=0) >= 1e-3
        if moves_nuisance:
            continue
        among_columns = _exact_directions(likelihood, theta, columns, flat_directions[:n_columns])
        if among_columns is None:
            continue
        separation = among_columns.embedded(columns, len(theta))
        if _is_at_its_limit(likelihood, theta, separation):
            return separation
    return None


def _is_at_its_limit(likelihood: Likelihood, theta: Floats, separation: Separation) -> bool:
    """Whether going all the way out loses nothing but rounding, and gains next to nothing."""
    points = to_tensor(np.stack([theta, separation.limit(theta)]), likelihood.device)
    here, at_limit = likelihood.loglik_of_all_blocks(points).tolist()
    return -1e-6 * (1 + abs(here)) < at_limit - here < 1e-2


def _exact_directions(
    likelihood: Likelihood, theta: Floats, columns: Integers, flat_directions: Floats
) -> Separation | None:
    """Return the directions near the flat ones that leave every other row's risk exactly alone, if there are such."""
    device = likelihood.device
    coefficients = to_tensor(theta[None, likelihood.layout.coefficients], device)
    gram_of_finite_rows = likelihood.zeros(len(columns), len(columns))
    gram_of_infinite_rows = likelihood.zeros(len(columns), len(columns))
    outward = likelihood.zeros(len(columns))  # Xᵀ(±1) over the infinite rows
    for batch in likelihood.design.batches:
        x = batch.x[to_tensor(columns, device)]
        is_infinite = (to_tensor(flat_directions, device).T @ x).norm(dim=0) > 1e-2
        tends_to_zero = likelihood.link.log_negative(batch.eta(coefficients))[0] > -1e-4
        weighted_x = batch.times_weight(x)
        gram_of_finite_rows += (weighted_x * ~is_infinite) @ x.T
        gram_of_infinite_rows += (weighted_x * is_infinite) @ x.T
        outward += (weighted_x * is_infinite) @ torch.where(tends_to_zero, -1.0, 1.0).double()

    eigenvalues, eigenvectors = np.linalg.eigh(to_array(gram_of_finite_rows))
    directions = eigenvectors[:, eigenvalues < 1e-11 * eigenvalues[-1]]
    if directions.shape[1] != flat_directions.shape[1]:
        return None
    # The heading is the least-squares fit of ±1 to the infinite rows, within those directions.
    gram = directions.T @ to_array(gram_of_infinite_rows) @ directions
    heading = directions @ np.linalg.solve(gram, directions.T @ to_array(outward))
    return Separation(directions, heading)
