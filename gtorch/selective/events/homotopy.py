"""The lasso's homotopy: following its solution on a quadratic, breakpoint by breakpoint, as the score is tilted.

While the active set E and its signs stay the same, the KKT conditions are linear. So the active coefficients and the
inactive scores are linear in t, and ℓ at the solution is quadratic in t. A breakpoint comes when an active coefficient
reaches 0, and leaves; or when an inactive score reaches ±λ, and enters.

The rates of change come from the Hessian H *swept* on E. With N for the inactive set, that is the symmetric matrix

    [ −H_EE⁻¹          H_EE⁻¹ H_EN              ]
    [  H_NE H_EE⁻¹     H_NN − H_NE H_EE⁻¹ H_EN  ].

A term's entering or leaving changes it by rank one. So all lines at one λ share a matrix, and keep only updates.

The lines are followed in torch, a breakpoint of each at a time. They can be of any number of λ and of data sets.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_tensor
from gtorch.selective.events.lines import Lines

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
# Times any real rate of change, this is farther than a line reaches.
OUT_OF_REACH = 1e100
# Finished lines are carried along until fewer than this share is left, since dropping them copies the others.
LEAST_SHARE_UNFINISHED = 0.7
# With fewer lines times parameters than this, dropping lines costs more in operations than it saves in arithmetic.
LEAST_NUMBERS_TO_DROP = 2000

CPU = torch.device("cpu")


@dataclass(frozen=True)
class SweptExpansions:
    """ℓ to second order about each λ's fit, in coordinates θ · `scale` that give the Hessian a unit diagonal.

    `swept` is `(lam, parameter, parameter)`, `loglik` is `(lam)`, and the rest are `(lam, parameter)`. The penalty's
    weights `l1` and `l2` include λ. Lines are followed on the `device`.
    """

    swept: Floats
    scale: Floats
    theta: Floats
    score: Floats
    active: Flags
    l1: Floats
    l2: Floats
    loglik: Floats
    device: torch.device = CPU

    @classmethod
    def about(
        cls,
        theta: Floats,
        *,
        loglik: Floats,
        score: Floats,
        information: Floats,
        l1: Floats,
        l2: Floats,
        device: torch.device = CPU,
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
            device=device,
        )

    @classmethod
    def concatenate(cls, parts: list["SweptExpansions"]) -> "SweptExpansions":
        """Return the expansions of several paths with equally many parameters, as if they were one path's."""
        if len(parts) == 1:
            return parts[0]
        names = [name for name in vars(parts[0]) if name != "device"]
        arrays = {name: np.concatenate([vars(part)[name] for part in parts]) for name in names}
        return cls(**arrays, device=parts[0].device)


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

    line: Tensor
    start: Tensor
    loglik: Tensor
    model_size: Tensor
    in_event: Tensor
    theta: Tensor | None = None
    velocity: Tensor | None = None

    def stop(self, reach: Tensor) -> Tensor:
        """Return where each segment ends, given each line's `reach`."""
        continues = self.line.diff(append=self.line[-1:] + 1) == 0
        return torch.where(continues, self.start.roll(-1), reach.index_select(0, self.line))


@torch.inference_mode()
def follow(expansions: SweptExpansions, lines: Lines, keep_fits: bool = False) -> Segments:
    """Follow each line at its `row`, for t from 0 to its `reach`. Return the segments, sorted by line and start."""
    n_lines, n_parameters = lines.tilt.shape
    swept = to_tensor(expansions.swept, expansions.device)
    n_batches = -(-n_lines * n_parameters // MAX_BATCH_NUMBERS)
    steps: list[dict[str, Tensor]] = []
    # Lines at one λ have about equally many breakpoints, so they go together.
    for line in np.array_split(np.argsort(lines.row, kind="stable"), min(n_batches, n_lines)):
        steps += _Homotopy(expansions, swept, lines, line, keep_fits).run()

    names = list(steps[0])
    recorded = {name: torch.cat([step[name] for step in steps]) for name in names}
    order = _order_of_segments(
        recorded["line"][:, 0], recorded["n_switches"][:, 0], recorded["is_unfinished"][:, 0], n_lines
    )
    recorded = {name: values.index_select(0, order) for name, values in recorded.items()}

    # A distance d into a segment, ℓ has gained slope · d + bend · d².
    t = recorded["t"]
    bend = recorded["bend"]
    linear = recorded["slope"] - 2 * t * bend
    constant = recorded["loglik"] - t * (linear + t * bend)
    return Segments(
        line=recorded["line"][:, 0],
        start=t[:, 0],
        loglik=torch.cat([constant, linear, bend], 1),
        model_size=recorded["model_size"][:, 0],
        in_event=recorded["n_violations"][:, 0] == 0,
        theta=recorded.get("theta"),
        velocity=recorded.get("velocity"),
    )


def _order_of_segments(line: Tensor, n_switches: Tensor, is_unfinished: Tensor, n_lines: int) -> Tensor:
    """Return the indices of the records that are segments, by line and start. Counting saves a sort."""
    record = is_unfinished.nonzero()[:, 0]
    line = line.index_select(0, record)
    counts = line.new_zeros(n_lines).index_add_(0, line, torch.ones_like(line))
    position = (counts.cumsum(0) - counts).index_select(0, line) + n_switches.index_select(0, record)
    return torch.empty_like(record).scatter_(0, position, record)


class _Homotopy:
    """The lasso's solution at a point t on each of several lines.

    Attributes
    ----------
    state, velocity
        `(line, parameter)`: an active term's coefficient or an inactive term's score, and its derivative in t.
    boundary
        `(line, parameter)`: the size of the state at which a term switches: l1, or 0 if it is active, or ∞ if it is
        not penalised.
    pull
        `(line, parameter)`: l1 times the sign of an active term, and 0 for an inactive one.
    entering
        `(line, parameter)`: 1 if a term's next switch is to enter, and −1 if it is to leave.
    violation
        `(line, parameter)`: what a term's entering adds to `n_violations`, the terms that breach the selection event.
    tilt_gain, tilt_gain_velocity
        `(line, 1)`, as are the other tensors: tiltᵀθ, and its derivative in t.
    updates, pivots
        `(line, update, parameter)` and `(line, 1, update)`: a line's swept matrix is its λ's, less Σ u uᵀ / pivot.
    """

    # The attributes that lead with the line, and last from one breakpoint to the next.
    BY_LINE = (
        *("line", "first_column", "reach", "t", "loglik", "tilt_gain", "tilt_gain_velocity", "model_size"),
        *("n_violations", "is_unfinished", "term", "state", "velocity", "boundary", "pull", "entering", "violation"),
    )

    def __init__(
        self, expansions: SweptExpansions, swept: Tensor, lines: Lines, line: Integers, keep_fits: bool
    ) -> None:
        """Start these lines, which are in order of their rows, at t = 0."""
        n_parameters = lines.tilt.shape[1]
        first_row = lines.row[line[0]]
        rows = slice(first_row, lines.row[line[-1]] + 1)
        row = lines.row[line] - first_row

        def tensor(values: Floats | Flags | Integers) -> Tensor:
            return to_tensor(values, expansions.device)

        def by_line(by_row: Floats) -> Tensor:
            return tensor(by_row).index_select(0, row_on_device)

        row_on_device = tensor(row)
        is_active = expansions.active[rows]
        l1 = expansions.l1[rows]
        theta = expansions.theta[rows]
        entering = np.where(is_active, -1.0, 1.0)
        self.keep_fits = keep_fits
        self.n_switches = 0

        # By row and term, which a line looks up at `first_column` + term.
        self.columns = swept[rows].flatten(0, 1)
        self.l1 = tensor(l1)
        self.entering_at_first = tensor(entering)
        self.l2 = tensor(expansions.l2[rows]) if expansions.l2[rows].any() else None
        self.scale = tensor(expansions.scale[rows])

        self.line = tensor(line[:, None])
        self.first_column = row_on_device[:, None] * n_parameters
        self.reach = tensor(lines.reach[line, None])
        self.loglik = by_line(expansions.loglik[rows, None])
        self.t = torch.zeros_like(self.loglik)
        self.is_unfinished = torch.ones_like(self.t, dtype=torch.bool)
        self.state = by_line(np.where(is_active, theta, expansions.score[rows]))
        self.boundary = by_line(np.where(l1 > 0, np.where(is_active, 0.0, l1), np.inf))
        self.pull = by_line(np.where(is_active, l1, 0.0) * np.sign(theta))
        self.entering = by_line(entering)

        active = by_line(is_active.astype(float))
        required = tensor(lines.required[line]).double()
        self.violation = tensor(~lines.allowed[line]).double().sub_(required)
        self.n_violations = required.addcmul_(self.violation, active).sum(1, keepdim=True)
        self.model_size = by_line(is_active.sum(1, keepdims=True, dtype=float))

        tilt = tensor(lines.tilt[line]) / self.scale.index_select(0, row_on_device)
        active_tilt = tilt * active
        self.velocity = tilt - active_tilt - _times_matrix_of_row(active_tilt, swept[rows], row)
        self.tilt_gain = _dot(active_tilt, self.state)
        self.tilt_gain_velocity = _dot(active_tilt, self.velocity)
        self.updates = tilt.new_empty(len(line), INITIAL_UPDATES, n_parameters)
        self.pivots = tilt.new_empty(len(line), 1, INITIAL_UPDATES)

    def run(self) -> list[dict[str, Tensor]]:
        """Advance the lines to their ends, one breakpoint each at a time. Return the records of the segments."""
        records = []
        max_breakpoints = 100 + 20 * self.state.shape[1]  # a guard against cycling among ties
        for _ in range(max_breakpoints):
            records.append(self._begin_segment())
            self._move_to_breakpoint(records[-1]["slope"], records[-1]["bend"])
            n_unfinished = int(self.is_unfinished.sum())
            if not n_unfinished:
                return records
            is_large = self.state.numel() > LEAST_NUMBERS_TO_DROP
            if is_large and n_unfinished < LEAST_SHARE_UNFINISHED * len(self.line):
                self._drop_finished()
            self._switch_term()
        raise np.linalg.LinAlgError("The lasso's path along a line did not end.")

    def _begin_segment(self) -> dict[str, Tensor]:
        """Return the record of the segments that start at t. Those of finished lines mean nothing."""
        names = ("line", "is_unfinished", "t", "loglik", "model_size", "n_violations")
        record = {name: getattr(self, name) for name in names}
        record["n_switches"] = torch.full_like(self.line, self.n_switches)
        # By the KKT conditions, the tilted score of the active terms is the penalty's gradient.
        slope = self.tilt_gain + _dot(self.pull, self.velocity)
        curvature = self.tilt_gain_velocity
        if self.l2 is not None or self.keep_fits:
            row = self.first_column[:, 0] // self.state.shape[1]
            active = (1 - self.entering) / 2
            if self.l2 is not None:
                ridge_velocity = self.l2.index_select(0, row) * active * self.velocity
                slope = slope + _dot(ridge_velocity, self.state)
                curvature = curvature + _dot(ridge_velocity, self.velocity)
            if self.keep_fits:
                to_theta = active / self.scale.index_select(0, row)
                record |= {"theta": self.state * to_theta, "velocity": self.velocity * to_theta}
        return record | {"slope": slope, "bend": curvature * 0.5}

    def _move_to_breakpoint(self, slope: Tensor, bend: Tensor) -> None:
        """Move each line to where its next `term` enters or leaves."""
        velocity = self.velocity.hardshrink(LEAST_VELOCITY)
        # An active term that moves away from 0, the way of its pull, has its boundary put out of reach.
        boundary = torch.addcmul(self.boundary, self.pull, velocity, value=OUT_OF_REACH).relu_().copysign_(velocity)
        distances = boundary.sub_(self.state).div_(velocity).nan_to_num_(nan=inf, posinf=inf, neginf=inf).relu_()
        distance, self.term = distances.min(1, keepdim=True)

        self.t = self.t + distance
        self.is_unfinished = self.t < self.reach
        self.loglik = self.loglik.addcmul(distance, slope.addcmul(distance, bend))
        self.tilt_gain.addcmul_(distance, self.tilt_gain_velocity)
        self.state.addcmul_(distance, self.velocity)

    def _drop_finished(self) -> None:
        kept = self.is_unfinished[:, 0].nonzero()[:, 0]
        for name in self.BY_LINE:
            setattr(self, name, getattr(self, name).index_select(0, kept))
        self.updates = self.updates.index_select(0, kept)
        self.pivots = self.pivots.index_select(0, kept)

    def _switch_term(self) -> None:
        """Sweep each line's `term` into or out of its active set."""
        term = self.term
        row_and_term = self.first_column + term
        entering = self.entering.gather(1, term)
        term_velocity = self.velocity.gather(1, term)
        update = self._update(row_and_term)
        pivot = update.gather(1, term).add_(entering)
        self._keep_update(update, pivot)

        multiplier = term_velocity / pivot
        self.velocity.addcmul_(update, multiplier, value=-1)
        self.tilt_gain_velocity = self.tilt_gain_velocity.addcmul(term_velocity, multiplier)
        self.model_size = self.model_size + entering
        self.n_violations = self.n_violations.addcmul(entering, self.violation.gather(1, term))

        # A term enters at 0, and leaves with the score that balanced its pull.
        l1 = self.l1.take(row_and_term)
        l1_if_entering = l1 * entering.relu()
        self.state.scatter_(1, term, self.pull.gather(1, term))
        self.pull.scatter_(1, term, l1_if_entering.copysign(term_velocity))
        self.boundary.scatter_(1, term, l1 - l1_if_entering)
        self.entering.scatter_(1, term, -entering)

    def _update(self, row_and_term: Tensor) -> Tensor:
        """Return u: the term's column of each line's swept matrix, less `entering` on the diagonal.

        A sweep is of rank one but for ∓2 on the term's diagonal entry, which its earlier switches have left out.
        Together, the two corrections always come to minus the term's `entering` at t = 0.
        """
        update = self.columns.index_select(0, row_and_term[:, 0])
        update.scatter_add_(1, self.term, self.entering_at_first.take(row_and_term).neg_())
        if not self.n_switches:
            return update
        earlier = self.updates[:, : self.n_switches]
        at_term = earlier.mT.gather(1, self.term[:, None].expand(-1, -1, self.n_switches))
        multipliers = at_term.div_(self.pivots[..., : self.n_switches])
        return update.sub_(multipliers.bmm(earlier)[:, 0])

    def _keep_update(self, update: Tensor, pivot: Tensor) -> None:
        if self.n_switches == self.updates.shape[1]:
            self.updates = torch.cat([self.updates, self.updates], 1)
            self.pivots = torch.cat([self.pivots, self.pivots], 2)
        self.updates[:, self.n_switches] = update
        self.pivots[..., self.n_switches] = pivot
        self.n_switches += 1


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _times_matrix_of_row(vectors: Tensor, matrices: Tensor, row: Integers) -> Tensor:
    """Return `vectors[i] @ matrices[row[i]]`, for sorted rows, in one product and with no copy of the matrices."""
    rank_in_row = np.arange(len(row)) - np.searchsorted(row, row)
    most_in_row = int(rank_in_row.max()) + 1
    position = to_tensor(row * most_in_row + rank_in_row, vectors.device)
    by_row = vectors.new_zeros(len(matrices) * most_in_row, vectors.shape[1]).index_copy_(0, position, vectors)
    return by_row.view(len(matrices), most_in_row, -1).bmm(matrices).flatten(0, 1).index_select(0, position)
