"""Fits that run to infinity in some directions, and have an ordinary optimum in the others.

If no pool of some level is positive, its people's risk tends to 0, and the other terms tend to the fit without them.
The solver stops far out, where those terms have settled. What is left is to find the directions.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor

# Less information than this about a standardised combination of terms is a standard error over 100.
LEAST_INFORMATION = 1e-4
MAYBE_FLAT = 0.1  # the solver stops sooner on large data, where a direction that is flat may have this much left
FAR = 40.0  # in η: this much farther, a risk is 0 or 1 to the last digit


@dataclass(frozen=True)
class Separation:
    """`basis` `(parameter, direction)` spans the moves that change only the risks that are at 0 or 1.

    Along `heading` those people's η moves by 1, each the way that it runs.
    """

    basis: Floats
    heading: Floats

    def signs(self, weights: Floats) -> Floats:
        """For each combination of parameters: 0 if it is finite, ±1 if it is ±∞, and NaN if it could be anything."""
        moves, along = np.abs(weights @ self.basis), weights @ self.heading
        loose = (moves > 1e-7 * np.abs(weights).sum(-1, keepdims=True) * np.abs(self.basis).max(0)).any(-1)
        return np.where(loose, np.where(np.abs(along) > 1e-7 * np.abs(weights).sum(-1), np.sign(along), np.nan), 0.0)

    def far(self, theta: Floats) -> Floats:
        return theta + FAR * self.heading

    def inverse(self, information: Floats, kept: Integers) -> Floats:
        """The inverse on the parameters `kept`, for combinations that are finite."""
        rest = scipy.linalg.null_space(self.basis[kept].T)
        return rest @ np.linalg.solve(rest.T @ information @ rest, rest.T)

    def widened(self, used: Integers, size: int) -> "Separation":
        basis, heading = np.zeros((size, self.basis.shape[1])), np.zeros(size)
        basis[used], heading[used] = self.basis, self.heading
        return Separation(basis, heading)


def find_separation(
    likelihood: MarginalLikelihood, theta: Floats, loose: Integers, information: Floats
) -> Separation | None:
    """`information` is on the `loose` parameters, which have no penalty. None if nothing is left that is finite."""
    columns = loose[loose < likelihood.n_columns]
    if len(columns) < 2 or not np.isfinite(information).all():
        return None
    small, metric = likelihood.restricted(to_tensor(loose, likelihood.device)), np.eye(len(loose))
    metric[: len(columns), : len(columns)] = to_array(small.gram())
    try:
        values, vectors = scipy.linalg.eigh(information, metric)
    except np.linalg.LinAlgError:
        return None
    for count in range(min(int((np.abs(values) < MAYBE_FLAT).sum()), len(columns) - 1), 0, -1):
        flat = vectors[:, :count]
        if values[count] < LEAST_INFORMATION:
            return None
        if np.abs(flat[len(columns) :]).max(initial=0) < 1e-3 and (found := _face(likelihood, theta, columns, flat)):
            separation = found.widened(columns, len(theta))
            here, there = likelihood.block_loglik(
                to_tensor(np.stack([theta, separation.far(theta)]), likelihood.device)
            )
            if -1e-6 * (1 + abs(float(here))) < float(there - here) < 1e-2:
                return separation
    return None


def _face(likelihood: MarginalLikelihood, theta: Floats, columns: Integers, flat: Floats) -> Separation | None:
    """The exact directions near the `flat` ones that leave all other people's risks alone, if there are such."""
    device, size = likelihood.device, len(columns)
    point, index = to_tensor(theta[None, : likelihood.n_columns], device), to_tensor(columns, device)
    staying, moving, pull = likelihood.zeros(size, size), likelihood.zeros(size, size), likelihood.zeros(size)
    for piece in likelihood.batches:
        x = piece.x[index]
        moved = (to_tensor(flat[:size], device).T @ x).norm(dim=0) > 1e-2
        falls = likelihood.link.log_negative(piece.eta(point))[0] > -1e-4
        used = piece.weighted(x)
        staying += (used * ~moved) @ x.T
        moving += (used * moved) @ x.T
        pull += (used * moved) @ torch.where(falls, -1.0, 1.0).double()
    values, vectors = np.linalg.eigh(to_array(staying))
    basis = vectors[:, values < 1e-11 * values[-1]]
    if basis.shape[1] != flat.shape[1]:
        return None
    return Separation(basis, basis @ np.linalg.solve(basis.T @ to_array(moving) @ basis, basis.T @ to_array(pull)))
