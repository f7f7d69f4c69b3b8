"""The lasso's exact truncation set along a line, at a fixed λ or through its choice by AIC or BIC.

The homotopy cuts a line into segments, on each of which one λ's model is constant. At a fixed λ, the truncation set is
the union of the segments whose model is in the selection event. If a criterion −2ℓ + cost · size chooses λ, then
between breakpoints each λ's criterion is a quadratic in t, and the choice changes only where two of them cross.

Each line is followed as two rays from the observation: ray 2i towards positive t, and ray 2i + 1 the other way. In a
study or an audit, the rays of all of the data sets under way are followed together.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.batched import together
from gtorch.selective.events.envelope import Pieces, is_first, lower_envelopes
from gtorch.selective.events.homotopy import MAX_BATCH_NUMBERS, Segments, SweptExpansions, follow
from gtorch.selective.events.lines import Lines

# In standard errors. An interval or a gap that is narrower than this is rounding error.
SLIVER = 1e-10


class _Stretches(NamedTuple):
    """Intervals from `near` to `far` that cover the rays, in order, and whether the event occurs on each."""

    ray: Tensor
    near: Tensor
    far: Tensor
    in_event: Tensor


@dataclass(frozen=True)
class _Search:
    """One data set's rays, each at every λ that can be chosen on it. The homotopy sees each such pair as a line.

    `ray`, `lam_index` and `drift`, the rate at which ℓ gains along it, are by pair. `reach` is by ray.
    """

    expansions: SweptExpansions
    pairs: Lines
    ray: Integers
    lam_index: Integers
    drift: Floats
    reach: Floats
    cost: float | None

    @classmethod
    def of(cls, expansions: SweptExpansions, lines: Lines, cost: float | None) -> "_Search":
        n_lam = 1 if cost is None else len(expansions.loglik)
        ray, lam_index = np.divmod(np.arange(2 * len(lines.tilt) * n_lam), n_lam)
        line = ray // 2
        sign = 1.0 - 2 * (ray % 2)
        row = lines.row[line] if cost is None else lam_index
        drift = np.zeros(len(ray)) if lines.drift is None else lines.drift[line, row] * sign
        return cls(expansions, lines.rays(line, row, sign), ray, lam_index, drift, lines.reach.repeat(2), cost)


def lasso_truncation_sets(expansions: SweptExpansions, lines: Lines, cost: float | None) -> Floats:
    """Return `(line, interval, 2)`. Given a criterion's `cost` for each parameter, λ is chosen afresh at each t."""
    search = _Search.of(expansions, lines, cost)
    if max(expansions.swept.size, search.pairs.tilt.size) > MAX_BATCH_NUMBERS:  # it fills a batch by itself
        return _truncation_sets([search])[0]
    key = (_truncation_sets, expansions.theta.shape[1], expansions.device, cost)
    return together(key, _truncation_sets, [search])[0]


@torch.inference_mode()
def _truncation_sets(searches: list[_Search]) -> list[Floats]:
    """Return the truncation sets of searches that share a device, a number of parameters and a cost."""
    search = _joined(searches)
    segments = follow(search.expansions, search.pairs)
    if search.cost is None:
        stop = segments.stop(to_tensor(search.reach, search.expansions.device))
        stretches = _Stretches(segments.line, segments.start, stop, segments.in_event)
    else:
        stretches = _stretches_at_chosen_lambda(segments, search, search.cost)

    ray, near, far = _runs_in_event(stretches)
    if search.cost is not None:
        is_wide = far - near > SLIVER
        ray = ray[is_wide]
        near = near[is_wide]
        far = far[is_wide]
    far = np.where(far >= search.reach[ray] - SLIVER, np.inf, far)
    is_forward = ray % 2 == 0
    # The observation itself is in the set, even if a tie puts it on the very edge.
    n_lines = len(search.reach) // 2
    line = np.concatenate([ray // 2, np.arange(n_lines)])
    low = np.concatenate([np.where(is_forward, near, -far), np.full(n_lines, -SLIVER)])
    high = np.concatenate([np.where(is_forward, far, -near), np.full(n_lines, SLIVER)])
    by_line = _union(line, low, high, n_lines)
    ends = accumulate((len(part.reach) // 2 for part in searches), initial=0)
    return [_padded(by_line[begin:end]) for begin, end in pairwise(ends)]


def _joined(searches: list[_Search]) -> _Search:
    """Return the searches as one, with their rows and rays numbered in turn."""
    if len(searches) == 1:
        return searches[0]
    n_pairs = [len(search.ray) for search in searches]
    first_row = np.cumsum([0, *(len(search.expansions.loglik) for search in searches[:-1])])
    first_ray = np.cumsum([0, *(len(search.reach) for search in searches[:-1])])
    pairs = Lines(
        row=np.concatenate([search.pairs.row for search in searches]) + first_row.repeat(n_pairs),
        tilt=np.concatenate([search.pairs.tilt for search in searches]),
        reach=np.concatenate([search.pairs.reach for search in searches]),
        required=np.concatenate([search.pairs.required for search in searches]),
        allowed=np.concatenate([search.pairs.allowed for search in searches]),
    )
    return _Search(
        expansions=SweptExpansions.concatenate([search.expansions for search in searches]),
        pairs=pairs,
        ray=np.concatenate([search.ray for search in searches]) + first_ray.repeat(n_pairs),
        lam_index=np.concatenate([search.lam_index for search in searches]),
        drift=np.concatenate([search.drift for search in searches]),
        reach=np.concatenate([search.reach for search in searches]),
        cost=searches[0].cost,
    )


def _stretches_at_chosen_lambda(segments: Segments, search: _Search, cost: float) -> _Stretches:
    """Return the stretches of the segments whose λ has the least criterion."""
    device = search.expansions.device
    reach = to_tensor(search.reach, device)
    ray_of_pair = to_tensor(search.ray, device)

    # Past a ray's horizon every λ agrees about the event, so any choice will do, and later segments are left out.
    ray = ray_of_pair.index_select(0, segments.line)
    stop = segments.stop(to_tensor(search.pairs.reach, device))
    last_by_outcome = reach.new_zeros(2 * len(reach)).scatter_reduce_(0, 2 * ray + segments.in_event, stop, "amax")
    horizon = last_by_outcome.view(-1, 2).amin(1)
    kept = (segments.start <= horizon.index_select(0, ray)).nonzero()[:, 0]
    pair = segments.line.index_select(0, kept)

    # The criterion, as a quadratic in the share of the ray's reach.
    length = reach.index_select(0, ray.index_select(0, kept))
    constant, linear, square = (-2 * segments.loglik.index_select(0, kept)).T
    constant = constant.add(segments.model_size.index_select(0, kept), alpha=cost)
    linear = linear.sub(to_tensor(search.drift, device).index_select(0, pair), alpha=2)
    criterion = torch.stack([constant, linear * length, square * length**2], 1)

    n_rounds = int(search.lam_index.max()).bit_length()
    function = to_tensor((search.ray << n_rounds) + search.lam_index, device).index_select(0, pair)
    start = segments.start.index_select(0, kept) / length
    pieces = Pieces(function, start, torch.arange(len(kept), device=device))
    best = lower_envelopes(pieces, criterion, n_rounds, n_envelopes=len(reach))

    length = reach.index_select(0, best.function)
    in_event = segments.in_event.index_select(0, kept.index_select(0, best.quadratic))
    return _Stretches(best.function, best.start * length, best.stop() * length, in_event)


def _runs_in_event(stretches: _Stretches) -> tuple[Integers, Floats, Floats]:
    """Return the ray, and the near and far ends, of each unbroken run of stretches in the event."""
    begins_run = is_first(2 * stretches.ray + stretches.in_event)
    first = (begins_run & stretches.in_event).nonzero()[:, 0]
    last = (begins_run.roll(-1) & stretches.in_event).nonzero()[:, 0]
    ray, near, far = to_array(torch.stack([stretches.ray[first].double(), stretches.near[first], stretches.far[last]]))
    return ray.astype(np.int64), near, far


def _union(line: Integers, low: Floats, high: Floats, n_lines: int) -> list[list[list[float]]]:
    """Return each line's intervals, joined where they touch."""
    by_line: list[list[list[float]]] = [[] for _ in range(n_lines)]
    order = np.lexsort((low, line))
    for index, start, stop in zip(line[order].tolist(), low[order].tolist(), high[order].tolist(), strict=True):
        intervals = by_line[index]
        if intervals and start <= intervals[-1][1] + 2 * SLIVER:
            intervals[-1][1] = max(stop, intervals[-1][1])
        else:
            intervals.append([start, stop])
    return by_line


def _padded(by_line: list[list[list[float]]]) -> Floats:
    """Return `(line, interval, 2)`, padded with (0, 0)."""
    n_intervals = max(map(len, by_line))
    return np.array([intervals + [[0.0, 0.0]] * (n_intervals - len(intervals)) for intervals in by_line])
