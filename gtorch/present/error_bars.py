"""Drawing confidence intervals that may be very long or infinite, as selective intervals can be."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gtorch.arraytypes import Floats
from gtorch.present.numbers import level_text
from gtorch.present.style import REFERENCE_LINE, log_axis, plot_oriented
from gtorch.present.tables import effect_scale

# The axis reaches at most this many standard errors from an estimate, so that one long interval does not flatten
# the others.
MAX_STANDARD_ERRORS = 5

# The share of the axis' range that is added at each end.
MARGIN = 0.05

# Log odds ratios are clipped here, where their exponential can still be drawn.
MAX_LOG_ODDS = 300.0


def draw_intervals(
    ax: Axes, intervals: xr.Dataset, positions: Floats, styles: list[dict[str, Any]], *, horizontal: bool
) -> None:
    """Draw estimates with their intervals. An interval that passes the end of the axis gets an arrow there.

    `intervals` and `positions` are `(series, point)`, and each series has a style. Odds ratios get a logarithmic axis.
    """
    as_odds_ratios = "odds_ratio" in intervals
    axis_limits = _axis_limits(intervals)
    axis_low, axis_high = axis_limits
    low_arrow, high_arrow = "<>" if horizontal else "v^"

    def displayed(coefficients: Any) -> Any:
        return np.exp(np.clip(coefficients, -MAX_LOG_ODDS, MAX_LOG_ODDS)) if as_odds_ratios else coefficients

    def plot(coefficients: Any, coordinates: Any, **style: Any) -> None:
        plot_oriented(ax, displayed(coefficients), coordinates, horizontal=horizontal, **style)

    def plot_arrows(edge: float, coordinates: Floats, marker: str, color: str) -> None:
        if len(coordinates):
            edges = np.full(len(coordinates), edge)
            plot(edges, coordinates, linestyle="", marker=marker, color=color, clip_on=False, gid="arrow")

    for series, (position, style) in enumerate(zip(positions, styles, strict=True)):
        estimate = intervals["estimate"].values[series]
        lower = intervals["lower"].values[series]
        upper = intervals["upper"].values[series]
        visible_ends = np.clip([lower, upper], axis_low, axis_high)
        plot(visible_ends, np.array([position, position]), color=style["color"], linewidth=1.6)
        plot(np.where(np.isinf(estimate), np.nan, estimate), position, linestyle="", markersize=5, **style)
        plot_arrows(axis_low, position[(lower < axis_low) | (upper < axis_low)], low_arrow, style["color"])
        plot_arrows(axis_high, position[(lower > axis_high) | (upper > axis_high)], high_arrow, style["color"])

    if horizontal:
        ax.axvline(displayed(0.0), **REFERENCE_LINE)
        ax.set_xlim(*displayed(axis_limits))
    else:
        ax.axhline(displayed(0.0), **REFERENCE_LINE)
        ax.set_ylim(*displayed(axis_limits))
    value_axis = ax.xaxis if horizontal else ax.yaxis
    value_axis.set_label_text(f"{effect_scale(intervals).label}, with {level_text(intervals)} interval")
    if as_odds_ratios:
        log_axis(value_axis)


def _axis_limits(intervals: xr.Dataset) -> Floats:
    """Return the two ends of a range that holds zero, every finite estimate, and the limits near their estimates."""
    estimate = intervals["estimate"].values
    reach = MAX_STANDARD_ERRORS * intervals["sd"].values
    lower = np.fmax(intervals["lower"].values, estimate - reach)
    upper = np.fmin(intervals["upper"].values, estimate + reach)
    points = np.append([lower, upper, estimate], 0.0)
    finite = points[np.isfinite(points)]
    margin = MARGIN * np.ptp(finite) or 1.0
    return np.array([finite.min() - margin, finite.max() + margin])
