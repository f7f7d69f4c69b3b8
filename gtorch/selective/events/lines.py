"""Lines through the data, each with a selection event.

Conditioning on the part of the data that is independent of a statistic leaves a line, on which t is the statistic's
distance from its observed value, in standard errors. Moving to t *tilts* the log-likelihood, to ℓ(θ) + t · tiltᵀθ. The
truncation set is the t at which selection, run on the tilted likelihood, still gives the selection event.
"""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers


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
    """

    row: Integers
    tilt: Floats
    reach: Floats
    required: Flags
    allowed: Flags
    drift: Floats | None = None

    def tilt_at(self, line: Integers, row: Integers) -> Floats:
        """Return the tilt for each of these pairs of a line and a λ, as `(pair, parameter)`."""
        return self.tilt[line] if self.drift is None else self.tilt[line, row]


def in_selection_event(model: Flags, required: Flags, allowed: Flags) -> Flags:
    """Return whether each model has every required parameter, and only allowed ones."""
    return np.asarray(((model | ~required) & (allowed | ~model)).all(-1))


def pad_intervals(truncation_set: Floats, n_intervals: int) -> Floats:
    """Pad `(line, interval, 2)` with empty intervals, (0, 0), until each line has this many."""
    return np.pad(truncation_set, ((0, 0), (0, n_intervals - truncation_set.shape[1]), (0, 0)))


def stack_truncation_sets(truncation_sets: list[Floats]) -> Floats:
    """Concatenate arrays `(line, interval, 2)` that may differ in their numbers of intervals."""
    n_intervals = max(intervals.shape[1] for intervals in truncation_sets)
    return np.concatenate([pad_intervals(intervals, n_intervals) for intervals in truncation_sets])
