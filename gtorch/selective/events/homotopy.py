"""The lasso's homotopy: following its solution on a quadratic, breakpoint by breakpoint, as the score is tilted.

While the active set E and its signs stay the same, the KKT conditions are linear. So the active coefficients and the
inactive scores are linear in t, and ℓ at the solution is quadratic in t. A breakpoint comes when an active coefficient
reaches 0, and leaves; or when an inactive score reaches ±λ, and enters.

The rates of change come from the Hessian H *swept* on E. With N for the inactive set, that is the symmetric matrix

    [ −H_EE⁻¹          H_EE⁻¹ H_EN              ]
    [  H_NE H_EE⁻¹     H_NN − H_NE H_EE⁻¹ H_EN  ].

A term's entering or leaving changes it by rank one. So all lines at one λ share a matrix, and keep only updates.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.selective.events.lines import Lines, in_selection_event

# Curvatures here are relative to a unit diagonal. A matrix with an eigenvalue below this is not positive definite.
LEAST_CURVATURE = 1e-8
# The least curvature that a repair gives to the terms outside the model, where ℓ is not concave in them.
CURVATURE_FLOOR = 0.05
# A parameter is scaled as if its information were at least this share of the median, so that no scale is 0.
LEAST_RELATIVE_INFORMATION = 1e-3
# Up to this size, one batched sweep of whole matrices costs less than a sweep of each by blocks.
SMALL_MATRIX = 32
# Lines times parameters that are followed together. It bounds the memory.
MAX_BATCH_NUMBERS = 2**16
# The number of updates for which a line starts with room. The room doubles when it is full.
INITIAL_UPDATES = 8
# A rate of change below this is rounding error.
LEAST_VELOCITY = 1e-12


@dataclass(frozen=True)
class SweptExpansions:
    """ℓ to second order about each λ's fit, in coordinates θ · `scale` that give the Hessian a unit diagonal.

    `swept` is `(lam, parameter, parameter)`, `loglik` is `(lam)`, and the rest are `(lam, parameter)`. The penalty's
    weights `l1` and `l2` include λ.
    """

    swept: Floats
    scale: Floats
    theta: Floats
    score: Floats
    active: Flags
    l1: Floats
    l2: Floats
    loglik: Floats

    @classmethod
    def about(
        cls, theta: Floats, *, loglik: Floats, score: Floats, information: Floats, l1: Floats, l2: Floats
    ) -> "SweptExpansions":
        """Return the expansions from the derivatives at the fits `theta`."""
        active = (theta != 0) | (l1 == 0)
        diagonal = np.abs(np.diagonal(information, axis1=1, axis2=2) + l2)
        scale = np.sqrt(np.maximum(diagonal, LEAST_RELATIVE_INFORMATION * np.median(diagonal, axis=1, keepdims=True)))
        hessian = (information + l2[:, None] * np.eye(l2.shape[1])) / (scale[:, None] * scale[..., None])
        return cls(
            swept=_sweep_all(hessian, active),
            scale=scale,
            theta=theta * scale,
            score=score / scale,
            active=active,
            l1=l1 / scale,
            l2=l2 / scale**2,
            loglik=loglik,
        )


def positive_definite(matrix: Floats, floor: float) -> Floats:
    """Return the matrix if it is safely positive definite. If not, replace each eigenvalue e by max(|e|, `floor`)."""
    try:
        np.linalg.cholesky(matrix - LEAST_CURVATURE * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        return (eigenvectors * np.maximum(np.abs(eigenvalues), floor)) @ eigenvectors.T
    return matrix


def _sweep_all(hessians: Floats, active: Flags) -> Floats:
    """Sweep each Hessian on its active set. Small ones that need no repair are swept in one batch."""
    identity = np.eye(active.shape[1])
    if len(identity) <= SMALL_MATRIX:
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(hessians - LEAST_CURVATURE * identity)
            both_active = active[:, None] & active[..., None]
            both_inactive = ~(active[:, None] | active[..., None])
            inverse = np.linalg.inv(np.where(both_active, hessians, identity)) * both_active
            slopes = inverse @ hessians * ~active[:, None]
            return (hessians - hessians @ slopes) * both_inactive + slopes + slopes.mT - inverse
    return np.stack([_sweep(hessian, is_active) for hessian, is_active in zip(hessians, active, strict=True)])


def _sweep(hessian: Floats, is_active: Flags) -> Floats:
    """Sweep one Hessian. At an optimum the active block is positive definite, but its Schur complement may not be.

    Repairing the complement alone lets the selected terms move as they really would.
    """
    active = np.flatnonzero(is_active)[:, None]
    inactive = np.flatnonzero(~is_active)[:, None]
    inverse = np.linalg.inv(positive_definite(hessian[active, active.T], LEAST_CURVATURE))
    slopes = inverse @ hessian[active, inactive.T]
    schur_complement = hessian[inactive, inactive.T] - hessian[inactive, active.T] @ slopes

    swept = np.empty_like(hessian)
    swept[active, active.T] = -inverse
    swept[active, inactive.T] = slopes
    swept[inactive, active.T] = slopes.T
    swept[inactive, inactive.T] = positive_definite(schur_complement, CURVATURE_FLOOR)
    return swept


@dataclass(frozen=True)
class Segments:
    """Stretches of the lines on which the selected model is constant. Each lasts from its `start` until the next.

    `loglik` `(segment, 3)` holds the coefficients of 1, t and t² in the tilted ℓ at the solution. `model_size` counts
    the model's parameters, and `in_event` says whether it is in the line's selection event. If they were
    asked for, `theta` and `velocity` `(segment, parameter)` are the fit at the start, and its derivative in t.
    """

    line: Integers
    start: Floats
    loglik: Floats
    model_size: Integers
    in_event: Flags
    theta: Floats | None = None
    velocity: Floats | None = None


def follow(expansions: SweptExpansions, lines: Lines, keep_fits: bool = False) -> Segments:
    """Follow each line at its `row`, for t from 0 to its `reach`. Return the segments, sorted by line and start."""
    n_lines, n_parameters = lines.tilt.shape
    batch_size = max(1, MAX_BATCH_NUMBERS // n_parameters)
    parts = []
    for start in range(0, n_lines, batch_size):
        parts += _follow_batch(expansions, lines, np.arange(start, min(start + batch_size, n_lines)), keep_fits)

    order = np.argsort(np.concatenate([part.line for part in parts]), kind="stable")
    names = [name for name, values in vars(parts[0]).items() if values is not None]
    return Segments(**{name: np.concatenate([vars(part)[name] for part in parts])[order] for name in names})


def _follow_batch(expansions: SweptExpansions, lines: Lines, line: Integers, keep_fits: bool) -> list[Segments]:
    """Advance these lines together, one breakpoint each at a time."""
    homotopy = _Homotopy(expansions, lines, line)
    parts = []
    max_breakpoints = 100 + 20 * lines.tilt.shape[1]  # a guard against cycling among ties
    for n_updates in range(max_breakpoints):
        segments = homotopy.begin_segment()
        if keep_fits:
            to_theta = homotopy.active / expansions.scale[homotopy.row]
            segments = replace(segments, theta=homotopy.state * to_theta, velocity=homotopy.velocity * to_theta)
        parts.append(segments)
        homotopy.find_breakpoint()
        is_unfinished = homotopy.t + homotopy.distance < homotopy.reach
        if not is_unfinished.any():
            return parts
        if not is_unfinished.all():
            homotopy.keep(is_unfinished)
        homotopy.move_to_breakpoint()
        homotopy.switch_term(expansions, n_updates)
    raise np.linalg.LinAlgError("The lasso's path along a line did not end.")


class _Homotopy:
    """The lasso's solution at a point t on each of several lines. Every attribute is an array that leads with the line.

    An active term's `state` is its coefficient. An inactive term's is its score, which stays within ±l1. `velocity` is
    the state's derivative in t. A line's swept matrix is its λ's, less Σ u uᵀ / pivot over its `updates` u.
    """

    def __init__(self, expansions: SweptExpansions, lines: Lines, line: Integers) -> None:
        row = lines.row[line]
        self.line = line
        self.row = row
        self.reach = lines.reach[line]
        self.required = lines.required[line]
        self.allowed = lines.allowed[line]
        self.tilt = lines.tilt[line] / expansions.scale[row]
        self.l1 = expansions.l1[row]
        self.l2 = expansions.l2[row]

        self.t = np.zeros(len(line))
        self.loglik = expansions.loglik[row]
        self.active = expansions.active[row]
        self.signs = np.sign(expansions.theta[row])
        self.state = np.where(self.active, expansions.theta[row], expansions.score[row])
        self.velocity = self.tilt * ~self.active
        active_tilt = self.tilt * self.active
        for shared_row in np.unique(row):
            at_row = row == shared_row
            self.velocity[at_row] -= active_tilt[at_row] @ expansions.swept[shared_row]
        self.updates = np.empty((len(line), INITIAL_UPDATES, self.tilt.shape[1]))
        self.pivots = np.empty((len(line), INITIAL_UPDATES))

    def keep(self, chosen: Flags) -> None:
        """Drop all but these lines."""
        vars(self).update({name: values[chosen] for name, values in vars(self).items()})

    def begin_segment(self) -> Segments:
        """Return the segment that starts at t. A distance d into it, ℓ has gained `slope` · d + `bend` · d²."""
        t = self.t
        theta = self.state * self.active
        theta_velocity = self.velocity * self.active
        penalty_gradient = self.l1 * self.signs + self.l2 * theta  # by the KKT conditions, it is the tilted score
        self.slope = (self.tilt * theta + penalty_gradient * theta_velocity).sum(-1)
        self.bend = ((self.tilt + self.l2 * theta_velocity) * theta_velocity).sum(-1) / 2

        constant = self.loglik - t * self.slope + t**2 * self.bend
        linear = self.slope - 2 * t * self.bend
        return Segments(
            line=self.line,
            start=t,
            loglik=np.stack([constant, linear, self.bend], -1),
            model_size=self.active.sum(-1),
            in_event=in_selection_event(self.active, self.required, self.allowed),
        )

    def find_breakpoint(self) -> None:
        """Set the `term` that next enters or leaves, and the `distance` in t until it does."""
        is_shrinking = self.velocity * self.signs < 0
        can_switch = (np.abs(self.velocity) > LEAST_VELOCITY) & (self.l1 > 0) & (~self.active | is_shrinking)
        boundary = np.where(self.active, 0.0, np.copysign(self.l1, self.velocity))
        never = np.full_like(self.state, np.inf)
        distances = np.divide(boundary - self.state, self.velocity, out=never, where=can_switch).clip(min=0)
        self.term = distances.argmin(-1)
        self.distance = distances.min(-1)

    def move_to_breakpoint(self) -> None:
        self.t = self.t + self.distance
        self.loglik = self.loglik + self.distance * (self.slope + self.distance * self.bend)
        self.state = self.state + self.distance[:, None] * self.velocity

    def switch_term(self, expansions: SweptExpansions, n_updates: int) -> None:
        """Sweep each line's `term` into or out of its active set."""
        every_line = np.arange(len(self.line))
        switching = (every_line, self.term)
        is_entering = ~self.active[switching]

        # The term's column of the line's current swept matrix.
        multipliers = self.updates[every_line, :n_updates, self.term] / self.pivots[:, :n_updates]
        column = expansions.swept[self.row, self.term] - (multipliers[:, None] @ self.updates[:, :n_updates])[:, 0]
        # A sweep is of rank one but for ∓2 on the term's diagonal entry, which its earlier switches have left out.
        column[switching] -= 2.0 * self.active[switching] - 2.0 * expansions.active[self.row, self.term]
        pivot = column[switching]
        column[switching] -= np.where(is_entering, 1, -1)

        if n_updates == self.pivots.shape[1]:
            self.updates = np.concatenate([self.updates, self.updates], 1)
            self.pivots = np.concatenate([self.pivots, self.pivots], 1)
        self.updates[:, n_updates] = column
        self.pivots[:, n_updates] = pivot

        self.signs[switching] = np.where(is_entering, np.sign(self.velocity[switching]), self.signs[switching])
        self.velocity = self.velocity - column * (self.velocity[switching] / pivot)[:, None]
        self.state[switching] = np.where(is_entering, 0.0, self.l1[switching] * self.signs[switching])
        self.active[switching] = is_entering
