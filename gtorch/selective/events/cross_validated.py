"""The truncation set through a choice of λ by cross-validation, with the folds fixed.

Along a line each fold's data move by their own share. That moves every training fit, and it tilts the held-out
log-likelihood, which is expanded to second order about the training fit. At each point of the line the rule chooses λ
from those held-out deviances, and the event is decided by the fit to all of the data at that λ.

`PathOnLines` is all that this needs of a path. The lasso's is followed once by homotopy and then looked up. Any other
is solved afresh at each point.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.criteria import best_rows, standard_error_over_folds
from gtorch.likelihood.numerics import to_array
from gtorch.selective.events.bisection import PenalisedExpansions
from gtorch.selective.events.homotopy import MAX_BATCH_NUMBERS, Segments, SweptExpansions, follow
from gtorch.selective.events.ladder import FINE_LADDER, LADDER, search_ladder
from gtorch.selective.events.lines import FoldShare, Lines, in_selection_event

Expansions = SweptExpansions | PenalisedExpansions
# The most numbers, points × λ × (folds or parameters), that are held at once. It bounds the memory.
MAX_POINT_NUMBERS = 2**20


@dataclass(frozen=True)
class Fold:
    """One fold's training path, and its held-out ℓ to second order about the training fits `theta`.

    The arrays lead with λ. `loglik`, `score` and `information` are of the held-out blocks.
    """

    training: Expansions
    theta: Floats
    loglik: Floats
    score: Floats
    information: Floats


@dataclass(frozen=True)
class CrossValidatedChoice:
    """The folds, and the rule that chooses λ from them.

    Attributes
    ----------
    folds, fold_sizes, fold_of_block
        The folds' expansions, their numbers of blocks, and each block's fold.
    within_one_error
        Whether the rule is the one-standard-error rule.
    """

    folds: list[Fold]
    fold_sizes: Integers
    fold_of_block: Integers
    within_one_error: bool

    def truncation_sets(self, expansions: Expansions, lines: Lines) -> Floats:
        """Return `(line, interval, 2)`, for the path of all of the data whose `expansions` these are."""
        n_lam, n_parameters = self.folds[0].theta.shape
        whole_path = _path_on_lines(expansions, lines)
        training_paths = self._training_paths(lines)
        batch_size = max(1, MAX_POINT_NUMBERS // (n_lam * max(len(self.folds), n_parameters)))

        def is_in_event(line: Integers, t: Floats) -> Flags:
            in_event = np.zeros(len(t), bool)
            for start in range(0, len(t), batch_size):
                batch = slice(start, start + batch_size)
                by_lam = whole_path.in_event(line[batch], t[batch])
                row = np.zeros(len(by_lam), np.int64)
                choice_matters = by_lam.any(-1) & ~by_lam.all(-1)
                if choice_matters.any():
                    row[choice_matters] = self._rows(
                        training_paths, line[batch][choice_matters], t[batch][choice_matters]
                    )
                in_event[batch] = by_lam[np.arange(len(row)), row]
            return in_event

        if isinstance(expansions, SweptExpansions):
            return search_ladder(is_in_event, lines.reach, FINE_LADDER)
        return search_ladder(is_in_event, lines.reach, LADDER, expansions.surely_unselected_at(lines))

    def chosen_rows(self, lines: Lines, line: Integers, t: Floats) -> Integers:
        """Return the index of the λ that is chosen at each of the points (`line`, `t`)."""
        return self._rows(self._training_paths(lines), line, t)

    def _training_paths(self, lines: Lines) -> list["PathOnLines"]:
        shares = lines.folds or (lines.equal_share(len(self.folds), len(self.folds[0].theta)),) * len(self.folds)
        return [
            _path_on_lines(fold.training, lines.in_training(share), _HeldOut(fold, share))
            for fold, share in zip(self.folds, shares, strict=True)
        ]

    def _rows(self, training_paths: list["PathOnLines"], line: Integers, t: Floats) -> Integers:
        deviance = -2 * np.stack([path.held_out_loglik(line, t) for path in training_paths], axis=1)
        standard_error = standard_error_over_folds(deviance, self.fold_sizes) if self.within_one_error else None
        return best_rows(deviance.sum(1), standard_error)


@dataclass(frozen=True)
class _HeldOut:
    """A fold's held-out log-likelihood, as the data move along lines."""

    fold: Fold
    share: FoldShare

    def at(self, line: Integers, t: Floats, theta: Floats) -> Floats:
        """Return it at the points (`line`, `t`), for the fits `theta` `(point, lam, parameter)`."""
        step = theta - self.fold.theta
        bent = (step.swapaxes(0, 1) @ self.fold.information).swapaxes(0, 1)
        shift = (self.share.held_out_tilt[line] * theta).sum(-1) + self.share.held_out_drift[line]
        return self.fold.loglik + ((self.fold.score - bent / 2) * step).sum(-1) + t[:, None] * shift

    def on_segments(self, segments: Segments, line: Integers, row: Integers, sign: Floats) -> Floats:
        """Return its coefficients of 1, d and d², `(segment, 3)`, at a distance d into each segment.

        The other arguments are by segment. The segments are in order of `row`, and `sign` is the direction of t.
        """
        assert segments.theta is not None and segments.velocity is not None
        fold = self.fold
        start = to_array(segments.start)
        theta = to_array(segments.theta)
        velocity = to_array(segments.velocity)
        step = theta - fold.theta[row]
        bent_step = np.empty_like(step)
        bent_velocity = np.empty_like(step)
        for shared_row in range(row[0], row[-1] + 1):
            at_row = slice(*np.searchsorted(row, [shared_row, shared_row + 1]))
            bent_step[at_row] = step[at_row] @ fold.information[shared_row]
            bent_velocity[at_row] = velocity[at_row] @ fold.information[shared_row]

        tilt = self.share.held_out_tilt[line, row]
        shift = sign * (np.vecdot(tilt, theta) + self.share.held_out_drift[line, row])
        shift_velocity = sign * np.vecdot(tilt, velocity)
        score = fold.score[row]
        constant = fold.loglik[row] + np.vecdot(score - bent_step / 2, step) + start * shift
        linear = np.vecdot(score - bent_step, velocity) + shift + start * shift_velocity
        square = shift_velocity - np.vecdot(bent_velocity, velocity) / 2
        return np.stack([constant, linear, square], -1)


class PathOnLines(ABC):
    """A path's fit at every λ, as the data move along lines. Results are `(point, lam)`, at the points (line, t)."""

    @abstractmethod
    def in_event(self, line: Integers, t: Floats) -> Flags:
        """Return whether each fit's model is in the line's selection event."""

    @abstractmethod
    def held_out_loglik(self, line: Integers, t: Floats) -> Floats:
        """Return the held-out log-likelihood of each fit, if this is a training path."""


def _path_on_lines(expansions: Expansions, lines: Lines, held_out: _HeldOut | None = None) -> PathOnLines:
    if isinstance(expansions, SweptExpansions):
        return _FollowedPath(expansions, lines, held_out)
    return _SolvedPath(expansions, lines, held_out)


class _FollowedPath(PathOnLines):
    """The lasso's path, as the segments of a ray for each λ, each direction of t and each line, in that order."""

    def __init__(self, expansions: SweptExpansions, lines: Lines, held_out: _HeldOut | None) -> None:
        n_lam, n_parameters = expansions.theta.shape
        self._ray = np.arange(n_lam * 2 * len(lines.row)).reshape(n_lam, 2, -1)
        row, is_backward, line = np.indices(self._ray.shape).reshape(3, -1)
        sign = np.where(is_backward, -1.0, 1.0)

        rays_of_segments = []
        starts = []
        in_event = []
        quadratics = []
        batch_size = max(1, MAX_BATCH_NUMBERS // n_parameters)
        for start in range(0, len(line), batch_size):
            batch = slice(start, start + batch_size)
            rays = lines.rays(line[batch], row[batch], sign[batch])
            segments = follow(expansions, rays, keep_fits=held_out is not None)
            ray = segments.line.cpu().numpy() + start
            if held_out is not None:
                quadratics.append(held_out.on_segments(segments, line[ray], row[ray], sign[ray]))
            rays_of_segments.append(ray)
            starts.append(to_array(segments.start))
            in_event.append(segments.in_event.cpu().numpy())

        self._start = np.concatenate(starts)
        self._in_event = np.concatenate(in_event)
        self._quadratics = np.concatenate(quadratics) if quadratics else np.empty((0, 3))
        # With the rays laid end to end, one sorted search finds any point's segment.
        self._ray_length = lines.reach.max() + 1
        self._position = np.concatenate(rays_of_segments) * self._ray_length + self._start

    def in_event(self, line: Integers, t: Floats) -> Flags:
        return self._in_event[self._segments_at(line, t)]

    def held_out_loglik(self, line: Integers, t: Floats) -> Floats:
        segment = self._segments_at(line, t)
        distance = np.abs(t)[:, None] - self._start[segment]
        constant, linear, square = np.moveaxis(self._quadratics[segment], -1, 0)
        return constant + distance * (linear + distance * square)

    def _segments_at(self, line: Integers, t: Floats) -> Integers:
        position = self._ray[:, (t < 0).astype(int), line] * self._ray_length + np.abs(t)
        return np.searchsorted(self._position, position, side="right").T - 1


@dataclass(frozen=True)
class _SolvedPath(PathOnLines):
    """A path under any penalty, or with adaptive weights."""

    expansions: PenalisedExpansions
    lines: Lines
    held_out: _HeldOut | None

    def in_event(self, line: Integers, t: Floats) -> Flags:
        models = self.expansions.at_every_lambda(self.lines, line, t).model
        return in_selection_event(models, self.lines.required[line, None], self.lines.allowed[line, None])

    def held_out_loglik(self, line: Integers, t: Floats) -> Floats:
        assert self.held_out is not None
        return self.held_out.at(line, t, self.expansions.at_every_lambda(self.lines, line, t).theta)
