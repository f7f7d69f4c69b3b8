"""The selection event along a line through the data: the lasso at every λ, and then the choice among them."""

from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array
from gtorch.optim.penalties.group_lasso import GroupLasso
from gtorch.selective.events.group_replay import GroupExpansions, group_regions
from gtorch.selective.events.homotopy import Expansions, Segments, follow
from gtorch.selective.method import InferenceRequest, SelectionContext
from gtorch.selective.refit import Submodel

MAX_BYSTANDERS = 256  # terms that no λ selected, but that may enter along a line
MAX_NUMBERS = 2**27
SLIVER = 1e-10  # in standard errors

Stretches = tuple[Integers, Floats, Floats]  # which half-line, from where, to where


class Replay:
    """Expansions about the fits that a question depends on: its own rows, or all if a rule chose among them."""

    def __init__(self, fitted: SelectionContext, question: InferenceRequest) -> None:
        path = fitted.path
        self.rows = np.flatnonzero(path.usable) if question.rule else np.unique(question.rows)
        self.cost = question.rule.cost(fitted.problem.likelihood.n_individuals) if question.rule else None
        key = self.rows.tobytes()
        if fitted.memo.get("replay", (None,))[0] != key:  # only the latest is kept, since it can be large
            fitted.memo["replay"] = (key, *self._expand(fitted))
        _, self.frame, self.at = fitted.memo["replay"]

    def _expand(self, fitted: SelectionContext) -> tuple[Submodel, Expansions | GroupExpansions]:
        path, problem = fitted.path, fitted.problem
        l1, l2 = (path.lam[self.rows, None] * to_array(weights) for weights in (problem.l1, problem.l2))
        used = np.asarray(path.active[self.rows].any(0)) | (not problem.unit_penalty.is_lasso)
        closeness = np.where(used, -1, (np.abs(path.score[self.rows]) / l1.clip(min=1e-100)).max(0))
        used[np.argsort(-closeness)[:MAX_BYSTANDERS]] = True
        if len(self.rows) * used.sum() ** 2 > MAX_NUMBERS:
            raise GtorchError(
                f"Replaying the selection of {used.sum():,} terms at {len(self.rows)} values of λ is over the memory "
                "limit. Use fewer or larger λ, or the method 'split'."
            )
        frame = fitted.refits.submodel(used[None]) if used.all() else Submodel(problem.likelihood, used)
        theta, score = path.theta[self.rows], path.score[self.rows]
        information = fitted.lasso_information(frame, self.rows)
        theta, score, l1, l2 = (values[:, used] for values in (theta, score, l1, l2))
        if not problem.unit_penalty.is_lasso:
            assert isinstance(problem.unit_penalty, GroupLasso) and problem.basis is not None
            own = (problem.unit_penalty.group[0].cpu().numpy(), to_array(problem.basis))
            return frame, GroupExpansions.of(information, theta, score, l1, l2, path.loglik[self.rows], *own)
        return frame, Expansions.of(information, theta, score, l1, l2, path.loglik[self.rows])

    def regions(
        self, row: Integers, tilt: Floats, reach: Floats, required: Flags, allowed: Flags, drift: Floats | None = None
    ) -> Floats:
        """Where the chosen model is a wanted one, `(line, piece, 2)`. `row` is the path's; see also `follow`."""
        find: Any = group_regions if isinstance(self.at, GroupExpansions) else regions
        return find(self.at, np.searchsorted(self.rows, row), tilt, reach, required, allowed, self.cost, drift)


def regions(
    at: Expansions,
    row: Integers,
    tilt: Floats,
    reach: Floats,
    required: Flags,
    allowed: Flags,
    cost: float | None,
    drift: Floats | None = None,
) -> Floats:
    """With a `cost` for each parameter, λ is chosen afresh at each t. Past ±`reach` nothing is taken to change.

    A change to the data that is not linear in θ has a `tilt` for each expansion, `(line, lam, parameter)`, and also
    adds t·`drift` `(line, lam)` to its ℓ.
    """
    n, n_lam = len(tilt), 1 if cost is None else len(at.loglik)
    source, sign = np.repeat(np.tile(np.arange(n), 2), n_lam), np.repeat([1.0, -1.0], n * n_lam)
    rows = row[source] if cost is None else np.tile(np.arange(n_lam), 2 * n)
    pushes = tilt[source] if drift is None else tilt[source, rows]
    segments = follow(at, rows, pushes * sign[:, None], reach[source], required[source], allowed[source])
    if drift is not None:
        segments.loglik[:, 1] += (drift[source, rows] * sign)[segments.line]
    reach = np.tile(reach, 2)
    if cost is None:
        last = np.append(np.diff(segments.line) > 0, True)
        ends = np.where(last, reach[segments.line], np.roll(segments.start, -1))
        half, low, high = segments.line[segments.hit], segments.start[segments.hit], ends[segments.hit]
    else:
        half, low, high = _chosen_stretches(segments, n_lam, reach, cost)
    high = np.where(high >= reach[half] - SLIVER, np.inf, high)
    low, high = np.where(half < n, low, -high), np.where(half < n, high, -low)
    # The observation itself is in the region, even if a tie puts it on the very edge.
    seen = np.full(n, SLIVER)
    return _merged(np.r_[half % n, np.arange(n)], np.r_[low, -seen], np.r_[high, seen], n)


def _chosen_stretches(segments: Segments, n_lam: int, reach: Floats, cost: float) -> Stretches:
    """Cut each half-line at every λ's breakpoints. Between cuts each λ's criterion is one quadratic."""
    criterion = -2 * segments.loglik
    criterion[:, 0] += cost * segments.size
    bounds = np.searchsorted(segments.line, np.arange(len(reach) + 1) * n_lam)
    cells = []
    for half, limit in enumerate(reach):
        own = np.arange(bounds[half], bounds[half + 1])
        cuts, place = np.unique(segments.start[own], return_inverse=True)
        current = np.zeros((len(cuts), n_lam), np.int64)
        np.maximum.at(current, (place, segments.line[own] % n_lam), own)
        cells.append((np.full(len(cuts), half), cuts, np.append(cuts[1:], limit), np.maximum.accumulate(current)))
    halves, low, high, current = (np.concatenate(column) for column in zip(*cells, strict=True))

    found = [(halves[:0], low[:0], high[:0])]
    while (open_ := (high - low > SLIVER) & segments.hit[current].any(-1)).any():
        halves, low, high, current = halves[open_], low[open_], high[open_], current[open_]
        hit, left, right = _around_middle(criterion[current], segments.hit[current], low, high)
        found.append((halves[hit], left[hit], right[hit]))
        halves, low, high, current = (
            np.tile(halves, 2),
            np.r_[low, right],
            np.r_[left, high],
            np.tile(current, (2, 1)),
        )
    halves, low, high = (np.concatenate(column) for column in zip(*found, strict=True))
    return halves, low, high


def _around_middle(criterion: Floats, hit: Flags, low: Floats, high: Floats) -> tuple[Flags, Floats, Floats]:
    """Whether the best λ at each cell's middle is a hit, and how far to each side it beats all of the other kind."""
    middle, cell = (low + high)[:, None] / 2, np.arange(len(low))
    constant, linear, square = np.moveaxis(criterion, -1, 0)
    value, slope = constant + middle * (linear + middle * square), linear + 2 * middle * square
    best = value.argmin(-1)
    gap, slope, square = (values - values[cell, best, None] for values in (value, slope, square))
    with np.errstate(all="ignore"):
        stable = -(slope + np.copysign(np.sqrt(slope**2 - 4 * square * gap), slope)) / 2
        roots = np.where(hit != hit[cell, best, None], np.stack([stable / square, gap / stable]), np.nan)
    left = np.where(roots <= 0, roots, -np.inf).max(axis=(0, 2)) + middle[:, 0]
    right = np.where(roots >= 0, roots, np.inf).min(axis=(0, 2)) + middle[:, 0]
    return hit[cell, best], np.maximum(left, low), np.minimum(right, high)


def _merged(line: Integers, low: Floats, high: Floats, n: int) -> Floats:
    """Join stretches that touch, and pad each line's pieces with (0, 0)."""
    pieces: list[list[list[float]]] = [[] for _ in range(n)]
    order = np.lexsort((low, line))
    for own, start, end in zip(line[order].tolist(), low[order].tolist(), high[order].tolist(), strict=True):
        if pieces[own] and start <= pieces[own][-1][1] + 2 * SLIVER:
            pieces[own][-1][1] = max(end, pieces[own][-1][1])
        else:
            pieces[own].append([start, end])
    most = max(map(len, pieces))
    return np.array([own + [[0.0, 0.0]] * (most - len(own)) for own in pieces])
