"""Lines through the data, each with a selection event.

Conditioning on the part of the data that is independent of a statistic leaves a line, on which t is the statistic's
distance from its observed value, in standard errors. Moving to t *tilts* the log-likelihood, to ℓ(θ) + t · tiltᵀθ. The
truncation set is the t at which selection, run on the tilted likelihood, still gives the selection event.
"""

from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers


@dataclass(frozen=True)
class FoldShare:
    """How the lines move the data of one fold of a cross-validation, about each λ's training fit.

    Attributes
    ----------
    training_tilt, held_out_tilt
        `(line, lam, parameter)`: the tilts of the other folds together, and of this one.
    held_out_drift
        `(line, lam)`: this fold's drift.
    first_tilt
        As in `Lines`, for the other folds together.
    """

    training_tilt: Floats
    held_out_tilt: Floats
    held_out_drift: Floats
    first_tilt: Floats | None = None


@dataclass(frozen=True)
class Lines:
    """Lines and their selection events. Every array leads with the line.

    Attributes
    ----------
    row
        The λ at which the selection is made, unless a criterion chooses it.
    tilt
        `(line, parameter)`: the change in the score for a unit of t. With a `drift` it is `(line, lam, parameter)`.
    reach
        How far to search on each side. Past ±`reach`, nothing is taken to change.
    required, allowed
        `(line, parameter)`: the event is that the model has every required parameter, and only allowed ones.
    drift
        `(line, lam)`, for a change to the data that is not linear in θ. Each λ's expansion then has a separate tilt,
        and its ℓ also gains t · drift.
    first_tilt
        `(line, parameter)`: the tilt about the first estimate of adaptive weights. By default it is the last λ's.
    folds
        If cross-validation chose λ, each fold's share of the change. By default the shares are equal.
    """

    row: Integers
    tilt: Floats
    reach: Floats
    required: Flags
    allowed: Flags
    drift: Floats | None = None
    first_tilt: Floats | None = None
    folds: tuple[FoldShare, ...] | None = None

    @property
    def tilt_of_first_estimate(self) -> Floats:
        """`first_tilt`, or its default."""
        if self.first_tilt is not None:
            return self.first_tilt
        return self.tilt if self.drift is None else self.tilt[:, -1]

    def tilt_at(self, line: Integers, row: Integers) -> Floats:
        """Return the tilt for each of these pairs of a line and a λ, as `(pair, parameter)`."""
        return self.tilt[line] if self.drift is None else self.tilt[line, row]

    def rays(self, line: Integers, row: Integers, sign: Floats) -> "Lines":
        """Return each of these lines at one λ, turned so that t rises in the direction of its `sign`."""
        tilt = self.tilt_at(line, row) * sign[:, None]
        return Lines(row, tilt, self.reach[line], self.required[line], self.allowed[line])

    def equal_share(self, n_folds: int, n_lam: int) -> FoldShare:
        """Return a fold's share, if all are alike."""
        shape = (len(self.row), n_lam)
        tilt = np.broadcast_to(self.tilt[:, None], (*shape, self.tilt.shape[-1])) if self.drift is None else self.tilt
        drift = np.zeros(shape) if self.drift is None else self.drift
        training_share = 1 - 1 / n_folds
        first_tilt = self.tilt_of_first_estimate * training_share
        return FoldShare(tilt * training_share, tilt / n_folds, drift / n_folds, first_tilt)

    def in_training(self, share: FoldShare) -> "Lines":
        """Return the lines as a fold's training fits see them. A drift would not move those."""
        no_drift = np.zeros_like(share.held_out_drift)
        return replace(self, tilt=share.training_tilt, drift=no_drift, first_tilt=share.first_tilt, folds=None)


def in_selection_event(model: Flags, required: Flags, allowed: Flags) -> Flags:
    """Return whether each model has every required parameter, and only allowed ones."""
    return np.asarray(((model | ~required) & (allowed | ~model)).all(-1))


def stack_truncation_sets(truncation_sets: list[Floats]) -> Floats:
    """Concatenate arrays `(line, interval, 2)`, padded with empty intervals, (0, 0), until all have equally many."""
    n_intervals = max(intervals.shape[1] for intervals in truncation_sets)
    stacked = np.zeros((sum(map(len, truncation_sets)), n_intervals, 2))
    start = 0
    for intervals in truncation_sets:
        stacked[start : start + len(intervals), : intervals.shape[1]] = intervals
        start += len(intervals)
    return stacked
