"""The truncation set under any penalty, or with adaptive weights, by solving again at points of the line.

Under a penalty other than the lasso, such as the group lasso, the solution is not piecewise linear along a line. Nor is
it with adaptive weights, whose first estimate moves along the line too. So the selection is repeated, on each λ's
quadratic expansion of ℓ, at the points that `ladder.py` asks for.

The search uses only `Penalty.maximise_quadratic` and `Penalty.selected`, so a new penalty needs nothing here.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.adaptive import LEAST_ESTIMATE, first_estimate
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import Problem, with_lower_order_terms
from gtorch.selective.events.homotopy import CURVATURE_FLOOR, positive_definite
from gtorch.selective.events.ladder import LADDER, search_ladder
from gtorch.selective.events.lines import Lines, in_selection_event
from gtorch.selective.events.splitting import Splitting

# Only the selected model and ℓ are wanted from each solution, so it can be rough.
SOLVER_TOLERANCE = 1e-5
# The most numbers in one array of a batch. It bounds the memory.
MAX_BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class MovingWeights:
    """Adaptive weights along a line. Their first estimate `theta` moves by t · `inverse_information` @ tilt.

    `scale` takes it to the scale on which it is penalised.
    """

    theta: Floats
    inverse_information: Floats
    scale: Floats

    @classmethod
    def of(cls, unweighted_problem: Problem) -> "MovingWeights":
        first = first_estimate(unweighted_problem)
        information = unweighted_problem.likelihood.evaluate(first.theta, information=True).information
        (repaired,) = _repaired(to_array(information + first.ridge.diag_embed()))
        return cls(to_array(first.theta[0]), np.linalg.inv(repaired), to_array(unweighted_problem.penalty_scale))

    def velocity(self, lines: Lines) -> Floats:
        """Return the first estimate's derivative in t, `(line, parameter)`."""
        return lines.tilt_of_first_estimate @ self.inverse_information

    def relative_weights(self, lines: Lines, line: Integers, t: Floats) -> Floats:
        """Return the weights at the points (`line`, `t`) over the observed ones, `(point, parameter)`."""
        moved = self.theta + t[:, None] * self.velocity(lines)[line]
        return self._sizes(self.theta) / self._sizes(moved)

    def _sizes(self, theta: Floats) -> Floats:
        return np.abs(theta * self.scale).clip(min=LEAST_ESTIMATE)


class TiltedFits(NamedTuple):
    """Fits to tilted data: `theta`, the `model` that each selects, and the tilted ℓ there."""

    theta: Floats
    model: Flags
    loglik: Floats


@dataclass(frozen=True)
class PenalisedExpansions:
    """ℓ to second order about each λ's fit, in the parameters φ that the penalty is on: θ = `basis` @ φ.

    The `penalty` has a point for each λ, and the other arrays lead with λ.
    """

    information: Floats
    phi: Floats
    score: Floats
    loglik: Floats
    penalty: Penalty
    basis: Floats
    hierarchy: Flags | None = None  # as in `Problem`
    weights: MovingWeights | None = None

    @classmethod
    def about(
        cls,
        theta: Floats,
        *,
        loglik: Floats,
        score: Floats,
        information: Floats,
        penalty: Penalty,
        basis: Floats | None = None,
        hierarchy: Flags | None = None,
        weights: MovingWeights | None = None,
    ) -> "PenalisedExpansions":
        """Return the expansions from the derivatives in θ, with each information made positive definite."""
        if basis is None:
            basis = np.eye(theta.shape[1])
        repaired = _repaired(basis.T @ information @ basis)
        phi = theta @ np.linalg.inv(basis).T
        return cls(repaired, phi, score @ basis, loglik, penalty, basis, hierarchy, weights)

    def truncation_sets(self, lines: Lines, cost: float | None) -> Floats:
        """Return `(line, interval, 2)`. Given a criterion's `cost` for each parameter, λ is chosen afresh at each t."""
        is_in_event = partial(self._in_event, lines, cost)
        return search_ladder(is_in_event, lines.reach, LADDER, self.surely_unselected_at(lines))

    def surely_unselected_at(self, lines: Lines) -> Floats | None:
        """With adaptive weights, return the t at which each line makes a required term's weight infinite.

        At a small λ the gap about that point is narrow, and a ladder could step over it.
        """
        if self.weights is None:
            return None
        velocity = self.weights.velocity(lines)
        speed = np.abs(velocity) * lines.required * (to_array(self.penalty.l1) > 0).any(0)
        term = speed.argmax(-1)
        never = np.full(len(term), np.inf)
        return np.divide(-self.weights.theta[term], velocity[np.arange(len(term)), term], never, where=speed.any(-1))

    def at_every_lambda(self, lines: Lines, line: Integers, t: Floats) -> TiltedFits:
        """Return the fits at the points (`line`, `t`), as arrays that lead with `(point, lam)`."""
        if self._splitting is not None:
            return self._by_splitting(self._splitting, lines, line, t)
        n_lam = len(self.loglik)
        fits = self._fits(lines, np.repeat(line, n_lam), np.tile(np.arange(n_lam), len(t)), np.repeat(t, n_lam))
        shape = (len(t), n_lam)
        return TiltedFits(fits.theta.reshape(*shape, -1), fits.model.reshape(*shape, -1), fits.loglik.reshape(shape))

    @cached_property
    def _hessian(self) -> Floats:
        return self.information + to_array(self.penalty.l2)[:, None] * np.eye(len(self.basis))

    @cached_property
    def _splitting(self) -> Splitting | None:
        """The quicker solver of the adaptive lasso, which has no basis, if it suits these expansions."""
        return Splitting.of(self._hessian) if self.weights is not None and self.penalty.is_lasso else None

    def _by_splitting(self, splitting: Splitting, lines: Lines, line: Integers, t: Floats) -> TiltedFits:
        """As `at_every_lambda`. The working arrays are `(lam, point, parameter)`."""
        assert self.weights is not None
        tilt = lines.tilt[line] if lines.drift is None else lines.tilt.swapaxes(0, 1).take(line, axis=1)
        tilt = tilt * t[:, None]
        l1 = to_array(self.penalty.l1)[:, None] * self.weights.relative_weights(lines, line, t)
        start = self.phi[:, None]
        score = self.score[:, None]
        gradient = score - to_array(self.penalty.l2)[:, None] * start + tilt
        theta = splitting.solve(gradient + start @ self._hessian, l1, start, gradient)

        step = theta - start
        loglik = self.loglik[:, None] + np.vecdot(score - step @ self.information / 2, step) + np.vecdot(tilt, theta)
        model = (theta != 0) | (l1 == 0)
        return TiltedFits(theta.swapaxes(0, 1), model.swapaxes(0, 1), loglik.T)

    def _in_event(self, lines: Lines, cost: float | None, line: Integers, t: Floats) -> Flags:
        """Return whether the selection event occurs at each of the points (`line`, `t`)."""
        if cost is None:
            models = self._fits(lines, line, lines.row[line], t).model
        else:
            batches = _batches(len(t), numbers_each=self.phi.size)
            models = np.concatenate([self._chosen_models(lines, cost, line[batch], t[batch]) for batch in batches])
        return in_selection_event(models, lines.required[line], lines.allowed[line])

    def _chosen_models(self, lines: Lines, cost: float, line: Integers, t: Floats) -> Flags:
        """Return the model that the criterion chooses at each of the points, as `(point, parameter)`."""
        fits = self.at_every_lambda(lines, line, t)
        loglik = fits.loglik if lines.drift is None else fits.loglik + lines.drift[line] * t[:, None]
        best_row = (cost * fits.model.sum(-1) - 2 * loglik).argmin(-1)
        return fits.model[np.arange(len(t)), best_row]

    def _fits(self, lines: Lines, line: Integers, row: Integers, t: Floats) -> TiltedFits:
        """Return the fits at the points (`line`, `t`), each at its own `row`."""
        batches = _batches(len(t), numbers_each=self.basis.size)
        parts = [self._solve(lines, line[batch], row[batch], t[batch]) for batch in batches]
        return TiltedFits(*map(np.concatenate, zip(*parts, strict=True)))

    def _solve(self, lines: Lines, line: Integers, row: Integers, t: Floats) -> TiltedFits:
        device = self.penalty.l1.device
        penalty = self.penalty.take(to_tensor(row, device))
        if self.weights is not None:
            penalty = replace(penalty, l1=penalty.l1 * to_tensor(self.weights.relative_weights(lines, line, t), device))
        tilt = lines.tilt_at(line, row) @ self.basis * t[:, None]
        information = self.information[row]
        start = self.phi[row]
        score = self.score[row]

        linear_term = score + tilt + (information @ start[..., None])[..., 0]
        hessian = self._hessian[row]
        solution = penalty.maximise_quadratic(
            to_tensor(hessian, device), to_tensor(linear_term, device), to_tensor(start, device), SOLVER_TOLERANCE
        )

        phi = to_array(solution)
        step = phi - start
        gain = ((score - (information @ step[..., None])[..., 0] / 2) * step + tilt * phi).sum(-1)
        selected = to_array(penalty.selected(solution)).astype(bool)
        return TiltedFits(phi @ self.basis.T, with_lower_order_terms(selected, self.hierarchy), self.loglik[row] + gain)


def _batches(n_points: int, numbers_each: int) -> list[slice]:
    batch_size = max(1, MAX_BATCH_NUMBERS // numbers_each)
    return [slice(start, start + batch_size) for start in range(0, n_points, batch_size)]


def _repaired(information: Floats) -> Floats:
    """Make each matrix positive definite, on the scale on which its diagonal is 1."""
    scale = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)).clip(min=1e-12))
    scales = scale[:, None] * scale[..., None]
    return np.stack([positive_definite(matrix, CURVATURE_FLOOR) for matrix in information / scales]) * scales
