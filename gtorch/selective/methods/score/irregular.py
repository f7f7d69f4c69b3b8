"""The limit on the side of 0, for a score test whose nodes alone give a wrong picture of what it accepts.

With few positives two things go wrong. The score can change so sharply between nodes that a cubic misses it, and then
the working model is refitted at each trial value. And the pivot need not rise steadily, so the values that the test
accepts need not form an interval. The test of 0 then decides whether the interval holds 0, so that the interval and the
p-value always agree.

Trial values are offsets, as in `nodes.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.selective.methods.score.grid import ScoreGrid, score_at_offsets
from gtorch.selective.methods.score.nodes import LAST, NODES, STENCIL_SIZE, ScoreValues, interpolate, segment_of

# A cubic is not trusted where it takes z this far outside the range of its segment's ends. A smaller value would cost
# more fits, and mend smaller errors.
MAX_OVERSHOOT = 0.1
# Nor is it where the score's standard deviation changes by more than this factor among the cubic's nodes. They then
# span all risks from 0 to 1, as they do for a rare covariate with no positives, whose standard error is huge.
MAX_SD_FACTOR = 20
# That is looked for only so many standard errors from the estimate. Farther out, any score fades.
NEAR_OFFSET = 2.2
# Beyond this z, a value is rejected at any usual level, whatever the cubic's error.
DECISIVE_Z = 6.0
# A search looks at so many points in one batch, and then again between the two that straddle the boundary. More points
# cost more fits, and are less likely to step over a narrow run of accepted values.
N_POINTS = 12
# It stops when they are this close, in standard errors, which is well within the cubics' own error.
TOLERANCE = 1e-3


def cubic_overshoots(values: ScoreValues, segment: Integers, offset: Floats) -> Flags:
    """Return the cases whose cubic, through values `(case, node)`, cannot be trusted at this offset."""
    case = np.arange(len(segment))
    ends = np.stack([values.z[case, segment], values.z[case, segment + 1]])
    z = interpolate(values, segment, offset).z
    overshoot = np.maximum(ends.min(0) - z, z - ends.max(0))
    least_z = np.minimum(np.abs(z), np.abs(ends).min(0))
    is_untrusted = (overshoot > MAX_OVERSHOOT) | _nodes_are_coarse(values, segment, offset)
    return np.asarray(is_untrusted & (least_z < DECISIVE_Z))


def _nodes_are_coarse(values: ScoreValues, segment: Integers, offset: Floats) -> Flags:
    """Return the cases whose nodes about this offset are too far apart to say what lies between them."""
    stencil = (segment[:, None] - 1 + np.arange(STENCIL_SIZE)).clip(0, LAST)
    log_sd = np.take_along_axis(values.log_sd_ratio, stencil, -1)
    spread = np.fmax.reduce(log_sd, -1) - np.fmin.reduce(log_sd, -1)
    return np.asarray((spread > np.log(MAX_SD_FACTOR)) & (np.abs(offset) < NEAR_OFFSET))


@dataclass(frozen=True)
class IrregularTest:
    """One case's test at any trial value. It rejects where the pivot's log odds are beyond ± `critical`.

    `values` `(1, node)` are the score's at the nodes, and `pivot` gives the log odds from such values. With `refits`,
    the score is computed on the `grid`, and interpolated only where that fails.
    """

    grid: ScoreGrid
    values: ScoreValues
    pivot: Callable[[ScoreValues], Floats]
    critical: float
    refits: bool

    def log_odds(self, offsets: Floats) -> Floats:
        """Return the pivot's log odds at these trial values."""
        values = interpolate(self.values[np.zeros(len(offsets), np.int64)], segment_of(offsets), offsets)
        if self.refits:
            computed = score_at_offsets([self.grid] * len(offsets), offsets).with_signed_root(values.signed_root)
            values = ScoreValues(np.where(np.isnan(computed.table), values.table, computed.table))
        return self.pivot(values)

    def limits(
        self, lower: float, estimate: float, upper: float, *, null: float, at_null: float
    ) -> tuple[float, float]:
        """Move the limits so that they hold `null`, where the log odds are `at_null`, exactly when it is accepted."""
        holds_null = lower <= null <= upper
        if abs(at_null) <= self.critical:
            if null < lower:
                lower = self._end_of_accepted(null, NODES[null > NODES][::-1])
            elif null > upper:
                upper = self._end_of_accepted(null, NODES[null < NODES])
        elif null < lower or (holds_null and null < estimate):
            lower = self._end_of_rejected(null, at_null, estimate if holds_null else lower)
        else:
            upper = self._end_of_rejected(null, at_null, estimate if holds_null else upper)
        return lower, upper

    def _end_of_accepted(self, null: float, nodes_outward: Floats) -> float:
        """Return the first value that is rejected, going outward from `null`. It is infinite if there is none."""

        def is_rejected(log_odds: Floats) -> Flags:
            return np.abs(log_odds) > self.critical

        if not len(nodes_outward):
            return float(np.copysign(np.inf, null))
        rejected_nodes = nodes_outward[is_rejected(self.log_odds(nodes_outward))]
        if not len(rejected_nodes):
            return float(np.copysign(np.inf, nodes_outward[0] - null))
        return self._first_where(is_rejected, null, rejected_nodes[0])

    def _end_of_rejected(self, null: float, at_null: float, end: float) -> float:
        """Return the first value from `null` to `end` that is not rejected on the same side, or is not known to be."""

        def is_not_rejected(log_odds: Floats) -> Flags:
            return ~(np.sign(at_null) * log_odds > self.critical)

        # The search goes no further than the first accepted node, so that its steps are short.
        end = float(np.clip(end, NODES[0], NODES[-1]))
        nodes_between = NODES[(NODES - null) * (end - NODES) > 0]
        stops = np.append(nodes_between if null < end else nodes_between[::-1], end)
        first_stop = stops[np.argmax(is_not_rejected(self.log_odds(stops)) | (stops == end))]
        return self._first_where(is_not_rejected, null, first_stop)

    def _first_where(self, holds: Callable[[Floats], Flags], start: float, end: float) -> float:
        """Return the first value after `start` at whose log odds a condition holds, or else `end`."""
        while abs(end - start) > TOLERANCE:
            points = np.linspace(start, end, N_POINTS + 1)
            first = int(np.argmax(np.append(holds(self.log_odds(points[1:-1])), True)))
            start = float(points[first])
            end = float(points[first + 1])
        return end
