"""The lasso's exact truncation set along a line, at a fixed λ or through its choice by AIC or BIC.

The homotopy cuts a line into segments, on each of which one λ's model is constant. At a fixed λ, the truncation set is
the union of the segments whose model is in the selection event. If a criterion −2ℓ + cost · size chooses λ, then
between breakpoints each λ's criterion is a quadratic in t, and the choice changes only where two of them cross.

Each of the n lines is followed as two rays from the observation: ray i towards positive t, and ray n + i the other way.
"""

from typing import NamedTuple

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.selective.events.homotopy import Segments, SweptExpansions, follow
from gtorch.selective.events.lines import Lines

# In standard errors. An interval or a gap that is narrower than this is rounding error.
SLIVER = 1e-10


class _Stretches(NamedTuple):
    """Intervals from `low` to `high`, each on one ray."""

    ray: Integers
    low: Floats
    high: Floats


def lasso_truncation_sets(expansions: SweptExpansions, lines: Lines, cost: float | None) -> Floats:
    """Return `(line, interval, 2)`. Given a criterion's `cost` for each parameter, λ is chosen afresh at each t."""
    n_lines = len(lines.tilt)
    n_lam = 1 if cost is None else len(expansions.loglik)
    segments = _follow_rays(expansions, lines, n_lam, at_every_lambda=cost is not None)
    reach = np.tile(lines.reach, 2)
    if cost is None:
        ray, near, far = _stretches_at_fixed_lambda(segments, reach)
    else:
        ray, near, far = _stretches_at_chosen_lambda(segments, reach, n_lam, cost)

    far = np.where(far >= reach[ray] - SLIVER, np.inf, far)
    is_forward = ray < n_lines
    low = np.where(is_forward, near, -far)
    high = np.where(is_forward, far, -near)
    # The observation itself is in the set, even if a tie puts it on the very edge.
    margin = np.full(n_lines, SLIVER)
    return _union(np.r_[ray % n_lines, np.arange(n_lines)], np.r_[low, -margin], np.r_[high, margin], n_lines)


def _follow_rays(expansions: SweptExpansions, lines: Lines, n_lam: int, at_every_lambda: bool) -> Segments:
    """Run the homotopy on each ray at each of its `n_lam` values of λ.

    Each line gives two rays, forward and back. The homotopy sees every pair of a ray and a λ as a line by itself, so a
    returned segment's `line` is ray · n_lam + the index of λ.
    """
    n_lines = len(lines.tilt)
    line = np.repeat(np.tile(np.arange(n_lines), 2), n_lam)
    sign = np.repeat([1.0, -1.0], n_lines * n_lam)
    row = np.tile(np.arange(n_lam), 2 * n_lines) if at_every_lambda else lines.row[line]
    segments = follow(expansions, lines.rays(line, row, sign))
    if lines.drift is not None:
        # A segment's log-likelihood is a quadratic in t, the distance along its ray. The drift is linear in t.
        ray_lam_index = segments.line
        drift_along_ray = lines.drift[line, row] * sign
        linear_coefficient = segments.loglik[:, 1]  # a view
        linear_coefficient += drift_along_ray[ray_lam_index]
    return segments


def _stretches_at_fixed_lambda(segments: Segments, reach: Floats) -> _Stretches:
    is_last_of_ray = np.append(np.diff(segments.line) > 0, True)
    stop = np.where(is_last_of_ray, reach[segments.line], np.roll(segments.start, -1))
    return _Stretches(segments.line[segments.in_event], segments.start[segments.in_event], stop[segments.in_event])


def _stretches_at_chosen_lambda(segments: Segments, reach: Floats, n_lam: int, cost: float) -> _Stretches:
    """Return the stretches on which the λ with the least criterion has a model in the selection event.

    Each round settles a stretch about the middle of every cell, and leaves the two remainders as the next cells.
    """
    criterion = -2 * segments.loglik
    criterion[:, 0] += cost * segments.model_size  # the constant term
    (ray, low, high), segment_by_lam = _cells_between_breakpoints(segments, reach, n_lam)

    settled = [_Stretches(ray[:0], low[:0], high[:0])]
    while True:
        is_open = (high - low > SLIVER) & segments.in_event[segment_by_lam].any(-1)
        if not is_open.any():
            return _concatenate(settled)
        ray = ray[is_open]
        low = low[is_open]
        high = high[is_open]
        segment_by_lam = segment_by_lam[is_open]

        in_event, left, right = _settle_middle(criterion[segment_by_lam], segments.in_event[segment_by_lam], low, high)
        settled.append(_Stretches(ray[in_event], left[in_event], right[in_event]))

        ray = np.tile(ray, 2)
        low = np.r_[low, right]
        high = np.r_[left, high]
        segment_by_lam = np.tile(segment_by_lam, (2, 1))


def _cells_between_breakpoints(segments: Segments, reach: Floats, n_lam: int) -> tuple[_Stretches, Integers]:
    """Cut each ray at every λ's breakpoints. Return the cells, and the segments that cover them, `(cell, lam)`."""
    first_of_ray = np.searchsorted(segments.line, np.arange(len(reach) + 1) * n_lam)
    cells = []
    segment_by_lam = []
    for ray, limit in enumerate(reach):
        on_ray = np.arange(first_of_ray[ray], first_of_ray[ray + 1])
        cuts, first_cell = np.unique(segments.start[on_ray], return_inverse=True)
        cells.append(_Stretches(np.full(len(cuts), ray), cuts, np.append(cuts[1:], limit)))

        # A λ's segments are numbered in order, so a running maximum carries each on until the next begins.
        beginning = np.zeros((len(cuts), n_lam), np.int64)
        np.maximum.at(beginning, (first_cell, segments.line[on_ray] % n_lam), on_ray)
        segment_by_lam.append(np.maximum.accumulate(beginning))
    return _concatenate(cells), np.concatenate(segment_by_lam)


def _concatenate(parts: list[_Stretches]) -> _Stretches:
    return _Stretches(
        ray=np.concatenate([part.ray for part in parts]),
        low=np.concatenate([part.low for part in parts]),
        high=np.concatenate([part.high for part in parts]),
    )


def _settle_middle(criterion: Floats, in_event: Flags, low: Floats, high: Floats) -> tuple[Flags, Floats, Floats]:
    """Return whether the event occurs at each cell's middle, and the ends of a stretch about it where that is settled.

    The stretch lasts while the λ that is best at the middle beats every λ that disagrees with it about the event.
    `criterion` is `(cell, lam, 3)`, the coefficients of 1, t and t²; `in_event` is `(cell, lam)`.
    """
    cell = np.arange(len(low))
    middle = (low + high)[:, None] / 2
    constant, linear, square = np.moveaxis(criterion, -1, 0)
    value = constant + middle * (linear + middle * square)
    slope = linear + 2 * middle * square
    best = value.argmin(-1)

    # At a distance d from the middle, a λ's criterion exceeds the best one's by a d² + b d + c.
    a = square - square[cell, best, None]
    b = slope - slope[cell, best, None]
    c = value - value[cell, best, None]
    disagrees = in_event != in_event[cell, best, None]
    with np.errstate(all="ignore"):
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2  # the quadratic formula, without cancellation
        crossings = np.where(disagrees, np.stack([q / a, c / q]), np.nan)
    left = np.where(crossings <= 0, crossings, -np.inf).max(axis=(0, 2)) + middle[:, 0]
    right = np.where(crossings >= 0, crossings, np.inf).min(axis=(0, 2)) + middle[:, 0]
    return in_event[cell, best], np.maximum(left, low), np.minimum(right, high)


def _union(line: Integers, low: Floats, high: Floats, n_lines: int) -> Floats:
    """Join each line's intervals where they touch. Return `(line, interval, 2)`, padded with (0, 0)."""
    by_line: list[list[list[float]]] = [[] for _ in range(n_lines)]
    order = np.lexsort((low, line))
    for index, start, stop in zip(line[order].tolist(), low[order].tolist(), high[order].tolist(), strict=True):
        intervals = by_line[index]
        if intervals and start <= intervals[-1][1] + 2 * SLIVER:
            intervals[-1][1] = max(stop, intervals[-1][1])
        else:
            intervals.append([start, stop])
    n_intervals = max(map(len, by_line))
    return np.array([intervals + [[0.0, 0.0]] * (n_intervals - len(intervals)) for intervals in by_line])
