"""Finding a truncation set from a test of single points: a ladder of points along each line, and then bisection.

Wherever two neighbouring rungs disagree on the selection event, bisection finds the boundary between them. An interval
or a gap that lies wholly between two rungs is missed.
"""

from collections.abc import Callable

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.selective.events.lines import stack_truncation_sets

# In standard errors. The rungs are closest near the observation, where the truncation set matters most.
_RUNGS = np.r_[0.25, np.arange(0.5, 4.1, 0.5), 4.75, 5.5, 6.5, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 64, 90]
LADDER = np.r_[-_RUNGS[::-1], 0.0, _RUNGS]
# For when a point costs only a look-up.
_FINE_RUNGS = np.r_[np.arange(1, 60) / 10, np.geomspace(6, 90, 40)]
FINE_LADDER = np.r_[-_FINE_RUNGS[::-1], 0.0, _FINE_RUNGS]
# This narrows a gap of half a standard error to a thousandth of one.
N_BISECTIONS = 9

# Whether the selection event occurs at each of the points (line, t).
EventTest = Callable[[Integers, Floats], Flags]


def search_ladder(is_in_event: EventTest, reach: Floats, ladder: Floats, extra_rung: Floats | None = None) -> Floats:
    """Return the truncation sets, `(line, interval, 2)`. `extra_rung` `(line)` is a further point to try on each."""
    rungs = np.tile(ladder, (len(reach), 1))
    if extra_rung is not None:
        rungs = np.sort(np.column_stack([rungs, extra_rung]))
    line, rung = np.nonzero(np.abs(rungs) <= reach[:, None])
    t = rungs[line, rung]
    in_event = np.ones(len(line), bool)  # the observation itself, at t = 0, is in the event
    is_moved = t != 0
    in_event[is_moved] = is_in_event(line[is_moved], t[is_moved])

    before_boundary = np.flatnonzero((np.diff(line) == 0) & (in_event[1:] != in_event[:-1]))
    boundary_line = line[before_boundary]
    low = t[before_boundary]
    high = t[before_boundary + 1]
    for _ in range(N_BISECTIONS if len(before_boundary) else 0):
        middle = (low + high) / 2
        is_like_low = is_in_event(boundary_line, middle) == in_event[before_boundary]
        low = np.where(is_like_low, middle, low)
        high = np.where(is_like_low, high, middle)
    boundaries = (low + high) / 2

    truncation_sets = []
    for index in range(len(reach)):
        ends = boundaries[boundary_line == index]
        rungs_in_event = in_event[line == index]
        if rungs_in_event[0]:
            ends = np.r_[-np.inf, ends]
        if rungs_in_event[-1]:
            ends = np.r_[ends, np.inf]
        truncation_sets.append(ends.reshape(1, -1, 2))
    return stack_truncation_sets(truncation_sets)
