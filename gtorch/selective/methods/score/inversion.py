"""Inverting the selective score test, to get an estimate, an interval and a p-value.

At a trial value μ the efficient score is corrected for skewness, and referred to the normal distribution truncated to
its truncation set. The pivot is the conditional probability of a score above the one observed. The confidence limits
are the μ at which it is α/2 and 1 − α/2, and the estimate is the μ at which it is ½.

`irregular.py` sees to the cases in which the nodes alone would give an interval at odds with its p-value.

A *case* is one target at one λ. Offsets, nodes and segments are as in `nodes.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.optim.batched import in_step
from gtorch.roots import find_increasing_root
from gtorch.selective import carved_normal, truncated_normal
from gtorch.selective.method import InferenceRequest, Limits
from gtorch.selective.methods.score.grid import ScoreGrid, compute_nodes
from gtorch.selective.methods.score.irregular import IrregularTest, cubic_overshoots
from gtorch.selective.methods.score.nodes import CENTRE, LAST, NODES, Cubics, ScoreValues, interpolate, segment_of

# Stands for an infinite end of a truncation set, which the correction for skewness cannot take.
INFINITE_Z = 1e6
# Below this product of z and the skewness, the deviance loses digits, and its series is used.
SERIES_LIMIT = 1e-3
# The two-point Gauss-Legendre rule on the unit interval.
GAUSS_POINTS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
# The score is better calibrated than the likelihood ratio's signed root. The root replaces it only if, divided by the
# margin, it is still the larger, and is not near zero.
ROOT_MARGIN = 1.2
LEAST_ROOT = 0.5
# A score below this, in its standard deviations at the centre, has faded away: further nodes would add nothing.
FADED_SCORE = 1e-4
# Where the score never reaches 0, an estimate that is more standard errors away than this is reported as infinite.
REMOTE_OFFSET = 9.0
# The segments that stand for a crossing below the first node, and above the last.
BELOW_GRID = -1
ABOVE_GRID = LAST


def skew_corrected(z: Floats, skew: Floats) -> Floats:
    """Map a skewed standardised score to a standard normal one.

    A Poisson count with the mean 1/skew² has that skewness. This is the signed root of its deviance,
    sign(z) √(2 (r log r − r + 1)) / |skew|, where r = 1 + z · skew is the count over its mean. Below a count of 0 it
    goes on as a straight line.
    """
    excess = z * skew
    ratio = (1 + excess).clip(min=0)
    with np.errstate(all="ignore"):
        root = np.sign(z) * np.sqrt(2 * (special.xlogy(ratio, ratio) - ratio + 1)) / np.abs(skew)
        root += (1 + excess - ratio) / skew
    series = z * (1 - excess / 6 + 5 * excess**2 / 72)
    return np.where(np.abs(excess) < SERIES_LIMIT, series, root)


@dataclass(frozen=True)
class _Pivot:
    """The selective score test's pivot, for several cases.

    `truncation_set` is measured from the observed U, in its standard deviations at the centre. `robust_sd_ratio`
    multiplies U's standard deviation. `to_normal` takes the reference distribution to the standard normal. With
    `noise_sd`, which is in the set's units, what is truncated is U plus normal noise of that size.
    """

    truncation_set: Floats
    robust_sd_ratio: Floats
    to_normal: Callable[[Floats], Floats]
    noise_sd: Floats | None = None

    def __getitem__(self, cases: Integers) -> "_Pivot":
        noise_sd = None if self.noise_sd is None else self.noise_sd[cases]
        return _Pivot(self.truncation_set[cases], self.robust_sd_ratio[cases], self.to_normal, noise_sd)

    def log_odds(self, values: ScoreValues) -> Floats:
        """Return the log odds of a score above the one observed, from each case's values at one trial value."""
        z = values.z / self.robust_sd_ratio
        skew = values.skew
        sd_ratio = values.sd_ratio * self.robust_sd_ratio
        ends = (z[:, None, None] + self.truncation_set / sd_ratio[:, None, None]).clip(-INFINITE_Z, INFINITE_Z)
        z_and_ends = np.concatenate([z[:, None], ends.reshape(len(z), 2 * ends.shape[1])], 1)
        corrected = self.to_normal(skew_corrected(z_and_ends, skew[:, None]))
        observed = corrected[:, 0]
        truncation_set = (corrected[:, 1:] - observed[:, None]).reshape(ends.shape)

        root = self.to_normal(values.signed_root / self.robust_sd_ratio / ROOT_MARGIN)
        score_has_faded = (np.abs(root) > LEAST_ROOT) & (observed * root < root**2)
        # Adding skew/6 centres either statistic. The denominator makes that die away where counts are tiny.
        statistic = np.where(score_has_faded, root, observed) + skew / (6 * (1 + skew**2))
        if self.noise_sd is None:
            log_odds = truncated_normal.pivot_log_odds(truncation_set, -statistic)
        else:
            noise_sd = self._corrected_noise_sd(ends, z, skew, self.noise_sd / sd_ratio)
            log_odds = carved_normal.pivot_log_odds(truncation_set, noise_sd, -statistic)
        return np.where(np.isnan(statistic + root), np.nan, log_odds)

    def _corrected_noise_sd(self, ends: Floats, z: Floats, skew: Floats, noise_sd: Floats) -> Floats:
        """`(case, interval)`: the noise, as the correction for skewness stretches it at the end that is nearer to z."""
        nearer = np.abs(ends - z[:, None, None]).argmin(-1, keepdims=True)
        about_end = np.take_along_axis(ends, nearer, -1) + noise_sd[:, None, None] * np.array([-1, 1])
        corrected = self.to_normal(skew_corrected(about_end, skew[:, None, None]))
        return (corrected[..., 1] - corrected[..., 0]) / 2


@dataclass(frozen=True)
class _Tabulation:
    """The score's `values` and the pivot's `log_odds` by `(case, node)`, and whether each case's score reaches 0."""

    values: ScoreValues
    log_odds: Floats
    has_peak: Flags


def invert_score_test(
    grids: list[ScoreGrid],
    truncation_set: Floats,
    robust_sd_ratio: Floats,
    request: InferenceRequest,
    noise_sd: Floats | None = None,
) -> tuple[Floats, Limits]:
    """Return each case's estimate and limits. Every argument but the request has one entry for each case."""
    pivot = _Pivot(truncation_set, robust_sd_ratio, request.normalising or np.asarray, noise_sd)
    centre = np.array([grid.centre for grid in grids])
    sd = np.array([grid.sd for grid in grids])
    null_offset = np.array([grid.null_offset for grid in grids])
    null_segment = segment_of(null_offset)

    # The log odds at the lower limit, the estimate and the upper limit. The grids grow until they bracket all three.
    goals = special.logit([(1 - request.level) / 2, 0.5, (1 + request.level) / 2])

    def irregular_test(case: int) -> IrregularTest:
        cases = np.array([case])
        return IrregularTest(
            grids[case], tabulation.values[cases], pivot[cases].log_odds, goals[-1], needs_refits[case]
        )

    at_null = np.full(len(grids), np.nan)
    has_grown = np.ones(len(grids), bool)
    while True:
        tabulation = _tabulate(grids, pivot)
        at_null[has_grown] = _log_odds_at_null(tabulation, pivot, null_segment, null_offset)[has_grown]
        needs_refits = cubic_overshoots(tabulation.values, null_segment, null_offset)
        refitted = np.flatnonzero(needs_refits & has_grown).tolist()
        tests_of_null = [partial(irregular_test(case).log_odds, null_offset[[case]]) for case in refitted]
        at_null[refitted] = np.ravel(in_step(tests_of_null))
        accepts_null = np.abs(at_null) <= goals[-1]
        segments = _bracket(tabulation.log_odds, goals)
        segments = np.where(accepts_null, _widened(segments, tabulation.log_odds, goals, null_segment), segments)
        further_nodes = _further_nodes(grids, segments)
        if not further_nodes:
            break
        compute_nodes(further_nodes)
        grown = {grid for grid, _ in further_nodes}
        has_grown = np.array([grid in grown for grid in grids])

    lower, estimate, upper = _solve(tabulation.values, pivot, segments, goals)
    # A limit beside a node at which the fit failed is not known, and an open interval claims nothing.
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    lower, upper = _never_empty(lower, upper, tabulation.log_odds)

    holds_null = (lower <= null_offset) & (null_offset <= upper)
    irregular = np.flatnonzero(~np.isnan(at_null) & (needs_refits | (holds_null != accepts_null))).tolist()

    def move_limits(case: int) -> None:
        lower[case], upper[case] = irregular_test(case).limits(
            lower[case], estimate[case], upper[case], null=null_offset[case], at_null=at_null[case]
        )

    in_step([partial(move_limits, case) for case in irregular])
    is_infinite = ~tabulation.has_peak & (np.abs(estimate) > REMOTE_OFFSET)
    estimate = np.where(is_infinite, np.copysign(np.inf, estimate), estimate).clip(lower, upper)

    p_value = truncated_normal.two_sided(at_null) if request.p_values else np.full(len(grids), np.nan)
    return centre + sd * estimate, Limits(centre + sd * lower, centre + sd * upper, p_value)


class PivotsOnGrid:
    """A target's pivots at any trial values, once `invert_score_test` has found its limits. Every λ can share one."""

    def __init__(self, grid: ScoreGrid) -> None:
        self.grid = grid
        self.values, _ = _with_signed_roots(ScoreValues(grid.values.table[None]))
        null_offset = np.array([grid.null_offset])
        (self.needs_refits,) = cubic_overshoots(self.values, segment_of(null_offset), null_offset)

    def log_odds_at(
        self,
        truncation_set: Floats,
        robust_sd_ratio: float,
        request: InferenceRequest,
        noise_sd: Floats | None,
        offsets: Floats,
    ) -> Floats:
        """Return the log odds of one case's pivot. They are NaN beyond the nodes that the search needed.

        `truncation_set` is `(interval, 2)`.
        """
        pivot = _Pivot(truncation_set[None], np.array([robust_sd_ratio]), request.normalising or np.asarray, noise_sd)
        critical = special.logit((1 + request.level) / 2)
        test = IrregularTest(self.grid, self.values, pivot.log_odds, critical, self.needs_refits)
        return np.where(np.abs(offsets) <= NODES[-1], test.log_odds(offsets.clip(NODES[0], NODES[-1])), np.nan)


def _tabulate(grids: list[ScoreGrid], pivot: _Pivot) -> _Tabulation:
    values, has_peak = _with_signed_roots(ScoreValues(np.stack([grid.values.table for grid in grids])))
    case, node = np.nonzero(~np.isnan(values.signed_root))
    log_odds = np.full((len(grids), len(NODES)), np.nan)
    log_odds[case, node] = pivot[case].log_odds(values[case, node])
    return _Tabulation(values, log_odds, has_peak)


def _with_signed_roots(values: ScoreValues) -> tuple[ScoreValues, Flags]:
    """Add the likelihood ratio's signed root to values `(case, node)`, and say which cases' profiles have a peak.

    U is the slope of a profile log-likelihood, so its integral gives the likelihood ratio. Far from the estimate that
    goes on growing, whereas a score fades away.
    """
    z = values.z
    areas = np.full((len(z), LAST), np.nan)
    case, segment = np.nonzero(~np.isnan(z[:, 1:] + z[:, :-1]))
    areas[case, segment] = _integrate(Cubics(values, segment, case), NODES[segment], NODES[segment + 1])
    below_centre = -areas[:, CENTRE - 1 :: -1].cumsum(-1)[:, ::-1]
    above_centre = areas[:, CENTRE:].cumsum(-1)
    profile = np.c_[below_centre, np.zeros(len(z)), above_centre]

    peak_segment = _zero_crossing(-np.where(np.isnan(profile), np.nan, z))
    has_peak = (peak_segment > BELOW_GRID) & (peak_segment < ABOVE_GRID)
    segment = peak_segment[has_peak]
    about_peak = Cubics(values[has_peak], segment)

    def minus_z(offset: Floats) -> Floats:
        return -about_peak(offset).z

    peak = find_increasing_root(minus_z, NODES[segment], NODES[segment + 1], tolerance=1e-6)
    maximum = np.nanmax(profile, -1)
    maximum[has_peak] = profile[has_peak, segment] + _integrate(about_peak, NODES[segment], peak)

    sign = np.where(np.arange(len(NODES)) <= peak_segment[:, None], 1, -1)
    return values.with_signed_root(np.sqrt(2 * (maximum[:, None] - profile).clip(min=0)) * sign), has_peak


def _integrate(cubics: Cubics, low: Floats, high: Floats) -> Floats:
    """Return ∫U from `low` to `high`, within one segment for each case."""
    first, second = (cubics(low + (high - low) * point).score for point in GAUSS_POINTS)
    return (high - low) * (first + second) / 2


def _crossing_below(curve: Floats, goal: float, start: Integers) -> Integers:
    """Return the segment in which a rising `curve` `(case, node)` first meets the goal, going down from a node."""
    node = np.arange(len(NODES))
    return np.where((curve <= goal) & (node <= start[:, None]), node, BELOW_GRID).max(-1)


def _crossing_above(curve: Floats, goal: float, start: Integers) -> Integers:
    """Return the segment in which a rising `curve` `(case, node)` first meets the goal, going up from a node."""
    node = np.arange(len(NODES))
    return np.where((curve > goal) & (node >= start[:, None]), node - 1, ABOVE_GRID).min(-1)


def _zero_crossing(curve: Floats) -> Integers:
    """Return the segment in which a rising `curve` `(case, node)` first meets 0, going out from the centre."""
    centre = np.full(len(curve), CENTRE)
    return np.where(curve[:, CENTRE] > 0, _crossing_below(curve, 0.0, centre), _crossing_above(curve, 0.0, centre))


def _bracket(log_odds: Floats, goals: Floats) -> Integers:
    """Return the segments that hold the lower limit, the estimate and the upper limit, as `(goal, case)`.

    The pivot rises near the centre but need not far from it. So each search goes outward and takes the first crossing,
    and those for the limits start from the estimate.
    """
    lower_goal, _, upper_goal = goals
    centre = np.full(len(log_odds), CENTRE)
    estimate = _zero_crossing(log_odds)
    is_above = estimate == ABOVE_GRID
    is_below = estimate == BELOW_GRID
    lower = _crossing_below(log_odds, lower_goal, np.where(is_above, centre, estimate))
    upper = _crossing_above(log_odds, upper_goal, np.where(is_below, centre, estimate + 1))
    # With the estimate off the grid on one side, the one finite limit may lie on that side of the centre.
    lower = np.where(is_above & (lower == CENTRE), _crossing_above(log_odds, lower_goal, centre), lower)
    upper = np.where(is_below & (upper == CENTRE - 1), _crossing_below(log_odds, upper_goal, centre), upper)
    return np.stack([lower, estimate, upper])


def _widened(segments: Integers, log_odds: Floats, goals: Floats, null_segment: Integers) -> Integers:
    """Return `_bracket`'s segments, with each limit at least as far out as the first crossing beyond 0."""
    lower, estimate, upper = segments
    lower = np.minimum(lower, _crossing_below(log_odds, goals[0], null_segment))
    upper = np.maximum(upper, _crossing_above(log_odds, goals[-1], null_segment + 1))
    return np.stack([lower, estimate, upper])


def _never_empty(lower: Floats, upper: Floats, log_odds: Floats) -> tuple[Floats, Floats]:
    """Where every value is rejected from one side, both limits are infinite. Move one to the node least rejected."""
    least_rejected = NODES[np.nan_to_num(np.abs(log_odds), nan=np.inf).argmin(-1)]
    return np.where(lower == np.inf, least_rejected, lower), np.where(upper == -np.inf, least_rejected, upper)


def _further_nodes(grids: list[ScoreGrid], segments: Integers) -> list[tuple[ScoreGrid, int]]:
    """Return the next two nodes on each side that lacks a crossing, unless the fit has failed there or U has faded."""
    wanted = []
    for off_grid, outward in ((BELOW_GRID, np.arange(CENTRE, -1, -1)), (ABOVE_GRID, np.arange(CENTRE, len(NODES)))):
        for case in np.flatnonzero((segments == off_grid).any(0)):
            grid = grids[case]
            is_computed = grid.is_computed[outward]
            outermost = outward[is_computed][-1]
            if abs(grid.values[outermost].score) > FADED_SCORE:
                wanted += [(grid, node) for node in outward[~is_computed][:2].tolist()]
    return wanted


def _solve(values: ScoreValues, pivot: _Pivot, segments: Integers, goals: Floats) -> Floats:
    """Return the offsets `(goal, case)` at which the pivot's log odds meet the goals. Off the grid they are ±∞."""
    goal, case = np.nonzero((segments > BELOW_GRID) & (segments < ABOVE_GRID))
    segment = segments[goal, case]
    cubics = Cubics(values, segment, case)
    pivot = pivot[case]
    arcsinh_goal = np.arcsinh(goals[goal])

    def excess(offset: Floats) -> Floats:
        return np.arcsinh(pivot.log_odds(cubics(offset))) - arcsinh_goal

    offsets = np.where(segments == BELOW_GRID, -np.inf, np.inf)
    offsets[goal, case] = find_increasing_root(excess, NODES[segment], NODES[segment + 1], tolerance=1e-8)
    return offsets


def _log_odds_at_null(tabulation: _Tabulation, pivot: _Pivot, null_segment: Integers, null_offset: Floats) -> Floats:
    """Return the pivot's log odds at 0. If the fits failed before they got there, the nearest node stands in."""
    at_null = pivot.log_odds(interpolate(tabulation.values, null_segment, null_offset))
    distance = np.where(np.isnan(tabulation.log_odds), np.inf, np.abs(NODES - null_offset[:, None]))
    at_nearest_node = tabulation.log_odds[np.arange(len(distance)), distance.argmin(-1)]
    return np.where(np.isnan(at_null), at_nearest_node, at_null)
