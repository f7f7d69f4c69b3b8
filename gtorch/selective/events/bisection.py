"""The truncation set under any penalty, by a ladder of points and bisection.

Under a penalty other than the lasso, such as the group lasso, the solution is not piecewise linear along a line. So the
selection is repeated, on each λ's quadratic expansion of ℓ, at a ladder of points along the line. Wherever two
neighbours disagree on the selection event, bisection finds the boundary between them. An interval that lies wholly
between two rungs is missed.

The search uses only `Penalty.maximise_quadratic` and `Penalty.selected`, so a new penalty needs nothing here.
"""

from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import with_lower_order_terms
from gtorch.selective.events.homotopy import CURVATURE_FLOOR, positive_definite
from gtorch.selective.events.lines import Lines, in_selection_event, stack_truncation_sets

# In standard errors. The rungs are closest near the observation, where the truncation set matters most.
_RUNGS = np.r_[0.25, np.arange(0.5, 4.1, 0.5), 4.75, 5.5, 6.5, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 64, 90]
LADDER = np.r_[-_RUNGS[::-1], 0.0, _RUNGS]
# This narrows a gap of half a standard error to a thousandth of one.
N_BISECTIONS = 9
# Only the selected model and ℓ are wanted from each solution, so it can be rough.
SOLVER_TOLERANCE = 1e-5
# The most numbers in one batch of Hessians. It bounds the memory.
MAX_BATCH_NUMBERS = 2**22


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
    ) -> "PenalisedExpansions":
        """Return the expansions from the derivatives in θ, with each information made positive definite."""
        if basis is None:
            basis = np.eye(theta.shape[1])
        information = basis.T @ information @ basis
        scale = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)).clip(min=1e-12))
        scales = scale[:, None] * scale[..., None]
        repaired = np.stack([positive_definite(matrix, CURVATURE_FLOOR) for matrix in information / scales]) * scales
        return cls(repaired, theta @ np.linalg.inv(basis).T, score @ basis, loglik, penalty, basis, hierarchy)

    def select(self, row: Integers, tilt: Floats) -> tuple[Flags, Floats]:
        """Add tiltᵀφ to each expansion `row`, and solve. Return the selected models, and the tilted ℓ at their fits."""
        device = self.penalty.l1.device
        penalty = self.penalty.take(to_tensor(row, device))
        information = self.information[row]
        start = self.phi[row]
        score = self.score[row]

        linear_term = score + tilt + (information @ start[..., None])[..., 0]
        hessian = information + to_array(penalty.l2)[:, None] * np.eye(start.shape[1])
        solution = penalty.maximise_quadratic(
            to_tensor(hessian, device), to_tensor(linear_term, device), to_tensor(start, device), SOLVER_TOLERANCE
        )

        phi = to_array(solution)
        step = phi - start
        gain = ((score - (information @ step[..., None])[..., 0] / 2) * step + tilt * phi).sum(-1)
        selected = to_array(penalty.selected(solution)).astype(bool)
        return with_lower_order_terms(selected, self.hierarchy), self.loglik[row] + gain

    def truncation_sets(self, lines: Lines, cost: float | None) -> Floats:
        """Return `(line, interval, 2)`. Given a criterion's `cost` for each parameter, λ is chosen afresh at each t."""
        lines = replace(lines, tilt=lines.tilt @ self.basis)
        line, rung = np.nonzero(np.abs(LADDER) <= lines.reach[:, None])
        t = LADDER[rung]
        in_event = np.ones(len(line), bool)  # the observation itself, at t = 0, is in the event
        is_moved = t != 0
        in_event[is_moved] = self._in_event(lines, cost, line[is_moved], t[is_moved])

        before_boundary = np.flatnonzero((np.diff(line) == 0) & (in_event[1:] != in_event[:-1]))
        boundary_line = line[before_boundary]
        low = t[before_boundary]
        high = t[before_boundary + 1]
        for _ in range(N_BISECTIONS):
            middle = (low + high) / 2
            is_like_low = self._in_event(lines, cost, boundary_line, middle) == in_event[before_boundary]
            low = np.where(is_like_low, middle, low)
            high = np.where(is_like_low, high, middle)
        boundaries = (low + high) / 2

        truncation_sets = []
        for index in range(len(lines.row)):
            ends = boundaries[boundary_line == index]
            rungs_in_event = in_event[line == index]
            if rungs_in_event[0]:
                ends = np.r_[-np.inf, ends]
            if rungs_in_event[-1]:
                ends = np.r_[ends, np.inf]
            truncation_sets.append(ends.reshape(1, -1, 2))
        return stack_truncation_sets(truncation_sets)

    def _in_event(self, lines: Lines, cost: float | None, line: Integers, t: Floats) -> Flags:
        """Return whether the selection event occurs at each of the points (`line`, `t`)."""
        n_lam = 1 if cost is None else len(self.loglik)
        batch_size = max(1, MAX_BATCH_NUMBERS // (n_lam * len(self.basis) ** 2))
        in_event = np.zeros(len(t), bool)
        for start in range(0, len(t), batch_size):
            batch = slice(start, start + batch_size)
            models = self._chosen_models(lines, cost, line[batch], t[batch])
            in_event[batch] = in_selection_event(models, lines.required[line[batch]], lines.allowed[line[batch]])
        return in_event

    def _chosen_models(self, lines: Lines, cost: float | None, line: Integers, t: Floats) -> Flags:
        """Return the model that is selected at each of the points (`line`, `t`), as `(point, parameter)`."""
        if cost is None:
            row = lines.row[line]
            models, _ = self.select(row, lines.tilt_at(line, row) * t[:, None])
            return models

        n_points = len(t)
        n_lam = len(self.loglik)
        row = np.tile(np.arange(n_lam), n_points)
        line = np.repeat(line, n_lam)
        t = np.repeat(t, n_lam)
        models, loglik = self.select(row, lines.tilt_at(line, row) * t[:, None])
        if lines.drift is not None:
            loglik = loglik + lines.drift[line, row] * t
        criterion = cost * models.sum(-1) - 2 * loglik
        best_row = criterion.reshape(n_points, n_lam).argmin(-1)
        return models.reshape(n_points, n_lam, -1)[np.arange(n_points), best_row]
