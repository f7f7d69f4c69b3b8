"""From the score's curve, and where it could have been, to an estimate, an interval and a p-value."""

from collections.abc import Callable

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.roots import find_increasing_root
from gtorch.selective import truncated_normal as truncated
from gtorch.selective.method import InferenceRequest
from gtorch.selective.methods.score.grid import MIDDLE, NODES, Curves, ScoreGrid, interpolated

FAR = 1e6
GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
MARGIN = 1.2  # by which the likelihood ratio must outdo the score, to take its place
FADED = 1e-4
REMOTE = 9.0  # in standard errors


def normalised(z: Floats, skew: Floats) -> Floats:
    """A skewed score as a standard normal one: the signed root of the deviance of a Poisson count with that skew.

    Below the count 0 it goes on as a straight line.
    """
    excess = z * skew
    count = (1 + excess).clip(min=0)
    with np.errstate(all="ignore"):
        root = np.sign(z) * np.sqrt(2 * (special.xlogy(count, count) - count + 1)) / np.abs(skew)
        root += (1 + excess - count) / skew
    return np.where(np.abs(excess) < 1e-3, z * (1 - excess / 6 + 5 * excess**2 / 72), root)


def log_odds(values: Floats, region: Floats, widening: Floats, tails: Callable[[Floats], Floats]) -> Floats:
    """That the score would lie above the one seen. `region` is in U's units at the middle, from where U is.

    `values` are a curve's, and then its signed root. The score is the better calibrated of the two, so the root is used
    only where the score has faded. Adding skew/6 centres either; that dies away where counts are tiny.
    """
    z, unit, skew = values[:, 0] / widening, np.exp(values[:, 1]) * widening, values[:, 2]
    ends = (z[:, None, None] + region / unit[:, None, None]).clip(-FAR, FAR)
    seen, root = tails(normalised(z, skew)), tails(values[:, 3] / widening / MARGIN)
    moved = tails(normalised(ends, skew[:, None, None])) - seen[:, None, None]
    seen = np.where((np.abs(root) > 0.5) & (seen * root < root**2), root, seen) + skew / (6 * (1 + skew**2))
    return np.where(np.isnan(seen + root), np.nan, truncated.log_odds(moved, -seen))


def _area(values: Floats, segment: Integers, low: Floats, high: Floats) -> Floats:
    """∫U from `low` to `high` within a segment, by Gauss's rule."""
    at = [interpolated(values, segment, low + (high - low) * share) for share in GAUSS]
    return (high - low) * sum(own[:, 0] * np.exp(own[:, 1]) for own in at) / 2


def with_roots(values: Floats) -> tuple[Floats, Flags]:
    """Add each node's signed root of twice the area under U, from where U is 0; and say which curves have such a place.

    U is the slope of a profile likelihood, so this is a likelihood ratio. Far from the estimate it goes on growing,
    where a score fades away.
    """
    n, last, z = len(values), len(NODES) - 1, values[..., 0]
    areas = np.full((n, last), np.nan)
    case, segment = np.nonzero(~np.isnan(z[:, 1:] + z[:, :-1]))
    areas[case, segment] = _area(values[case], segment, NODES[segment], NODES[segment + 1])
    height = np.c_[-areas[:, MIDDLE - 1 :: -1].cumsum(-1)[:, ::-1], np.zeros(n), areas[:, MIDDLE:].cumsum(-1)]
    peak = _brackets(-np.where(np.isnan(height), np.nan, z), np.zeros(3))[1]
    peaked, top = (peak >= 0) & (peak < last), np.nanmax(height, -1)
    own, segment = values[peaked], peak[peaked]
    place = find_increasing_root(
        lambda place: -interpolated(own, segment, place)[:, 0], NODES[segment], NODES[segment + 1], 1e-6
    )
    top[peaked] = height[peaked, segment] + _area(own, segment, NODES[segment], place)
    root = np.sqrt(2 * (top[:, None] - height).clip(min=0)) * np.where(np.arange(len(NODES)) <= peak[:, None], 1, -1)
    return np.concatenate([values, root[..., None]], -1), peaked


def _brackets(odds: Floats, wanted: Floats) -> Integers:
    """The segment in which the odds reach each of the lower end, the estimate and the upper end: `(3, case)`.

    The odds rise near the middle but need not far from it, so each search goes outward and takes the first crossing.
    The two ends start from the estimate. −1 and the last node stand for none found below and above.
    """
    nodes, last = np.arange(len(NODES)), len(NODES) - 1

    def down(target: float, start: Integers) -> Integers:
        return np.where((odds <= target) & (nodes <= start[:, None]), nodes, -1).max(-1)

    def up(target: float, start: Integers) -> Integers:
        return np.where((odds > target) & (nodes >= start[:, None]), nodes - 1, last).min(-1)

    middle = np.full(len(odds), MIDDLE)
    estimate = np.where(odds[:, MIDDLE] > 0, down(0.0, middle), up(0.0, middle))
    lower = np.where(estimate == last, down(wanted[0], middle), down(wanted[0], estimate))
    upper = np.where(estimate == -1, up(wanted[2], middle), up(wanted[2], estimate + 1))
    # With no estimate on one side, the one finite end may lie on that side of the middle.
    lower = np.where((estimate == last) & (lower == MIDDLE), up(wanted[0], middle), lower)
    upper = np.where((estimate == -1) & (upper == MIDDLE - 1), down(wanted[2], middle), upper)
    return np.stack([lower, estimate, upper])


def _further(curve: ScoreGrid, side: int) -> list[int]:
    """The next two nodes on this side, unless the fit has failed there or U has faded away."""
    nodes = np.arange(MIDDLE, -1, -1) if side < 0 else np.arange(MIDDLE, len(NODES))
    z, log_unit, _ = curve.values[nodes[curve.filled[nodes]][-1]]
    return nodes[~curve.filled[nodes]][:2].tolist() if abs(z) * np.exp(log_unit) > FADED else []


def invert(
    store: Curves, curves: list[ScoreGrid], region: Floats, widening: Floats, question: InferenceRequest
) -> Floats:
    """`(4, case)`: the lower end, the estimate, the upper end and the p-value. `widening` multiplies U's spread."""
    level, p_values, tails = question.level, question.p_values, question.normalising or np.asarray
    n, wanted, last = len(curves), special.logit([(1 - level) / 2, 0.5, (1 + level) / 2]), len(NODES) - 1
    middle, sd = (np.array([getattr(curve, name) for curve in curves]) for name in ("middle", "sd"))
    zero = (-middle / sd).clip(NODES[0], NODES[-1])
    beside = (np.searchsorted(NODES, zero) - 1).clip(0, last - 1)
    if p_values:
        spans = (range(min(own, MIDDLE), max(own + 2, MIDDLE)) for own in beside)
        store.fill([(curve, node) for curve, span in zip(curves, spans, strict=True) for node in span])
    while True:
        values, peaked = with_roots(np.stack([curve.values for curve in curves]))
        case, node = np.nonzero(~np.isnan(values[..., 3]))
        odds = np.full((n, len(NODES)), np.nan)
        odds[case, node] = log_odds(values[case, node], region[case], widening[case], tails)
        segment = _brackets(odds, wanted)
        further = [
            (curves[place], node)
            for side, open_ in ((-1, segment == -1), (1, segment == last))
            for place in np.flatnonzero(open_.any(0))
            for node in _further(curves[place], side)
        ]
        if not further:
            break
        store.fill(further)

    roots = np.where(segment < 0, -np.inf, np.inf)
    end, case = np.nonzero((segment >= 0) & (segment < last))
    own, found = values[case], segment[end, case]
    region_of, widening_of, target = region[case], widening[case], np.arcsinh(wanted[end])

    def excess(place: Floats) -> Floats:
        return np.arcsinh(log_odds(interpolated(own, found, place), region_of, widening_of, tails)) - target

    roots[end, case] = find_increasing_root(excess, NODES[found], NODES[found + 1], 1e-8)
    # An end beside a node at which the fit failed is not known, and an open interval claims nothing.
    roots = np.where(np.isnan(roots), np.array([-np.inf, np.nan, np.inf])[:, None], roots)
    roots[1] = np.where(~peaked & (np.abs(roots[1]) > REMOTE), np.copysign(np.inf, roots[1]), roots[1]).clip(
        roots[0], roots[2]
    )
    p_value = np.full(n, np.nan)
    if p_values:
        # If the fit failed before it got to zero, the last node that it reached stands in.
        nearest = np.where(np.isnan(odds), np.inf, np.abs(NODES - zero[:, None])).argmin(-1)
        at_zero = log_odds(interpolated(values, beside, zero), region, widening, tails)
        p_value = 2 * special.expit(-np.abs(np.where(np.isnan(at_zero), odds[np.arange(n), nearest], at_zero)))
    return np.vstack([middle + sd * roots, p_value])
