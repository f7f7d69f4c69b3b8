"""The plot of a prevalence, by group or over time."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gtorch.errors import GtorchError
from gtorch.present.groups import grouping_columns, row_dimension, stack_infections
from gtorch.present.numbers import ESTIMATE, level_text
from gtorch.present.prevalence import group_labels, has_caution, unit_of
from gtorch.present.style import (
    REFERENCE_LINE,
    add_legend,
    dodge,
    literal_label,
    plot_oriented,
    prepare_axes,
    style_of,
)

# Beyond these, a plot is too tall for a page, or its lines cannot be told apart.
MAX_ROWS = 80
MAX_SERIES = 12

# The name of a numeric column that counts time, such as "week", "MMWR week" or "month(date)".
TIME_COLUMN = re.compile(r"(?:iso|epi|mmwr|surv)?[ _]?(?P<unit>year|month|week|day)s?(?:\(.*\))?", re.IGNORECASE)
TIME_UNITS = ("year", "month", "week", "day", "date")  # from the coarsest


def plot_prevalence(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot prevalences, their differences or the vector index, with confidence intervals.

    A `by` column that is a date, or a year, month or week, goes along the x axis, with a line for each combination of
    the other columns. Otherwise each group gets a row. A group with no negative pool shows only its lower limit, as an
    arrow.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `prevalence`, `prevalence_difference` or `vector_index`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> pools = pd.DataFrame({"week": [1, 1, 2, 2], "size": 10, "result": [1, 0, 0, 0]})
    >>> data = gtorch.PooledData.from_pools(pools, size="size")
    >>> ax = gtorch.plot_prevalence(gtorch.prevalence(data, by="week", se=1, sp=1))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('week', 'Prevalence in percent, with 95% interval')
    """
    unit = unit_of(result)
    result = stack_infections(result)
    points = pd.DataFrame({name: unit.scale * result[name].values for name in ESTIMATE})
    points["lower_only"] = has_caution(result, "no_negatives")
    points.loc[points["lower_only"], ["estimate", "upper"]] = np.nan

    value_label = f"{unit.label}, with {level_text(result)} interval"
    time = time_column(result)
    if time is None:
        return _plot_by_group(result, points, value_label, ax)
    return _plot_over_time(result, points, time, value_label, ax)


def time_column(result: xr.Dataset) -> str | None:
    """Return the finest grouping column that is a time, if there is one."""
    fineness = {}
    for name in grouping_columns(result):
        dtype_kind = result[name].dtype.kind
        time_name = TIME_COLUMN.fullmatch(name)
        if dtype_kind == "M":
            fineness[name] = TIME_UNITS.index("date")
        elif time_name and dtype_kind in "if":
            fineness[name] = TIME_UNITS.index(time_name["unit"].lower())
    return max(fineness, key=lambda name: fineness[name], default=None)


def height_for_groups(n_groups: int) -> float:
    """Return the height in inches of a plot with a row for each group."""
    return 1.2 + 0.28 * n_groups


def _plot_by_group(result: xr.Dataset, points: pd.DataFrame, value_label: str, ax: Axes | None) -> Axes:
    groups = result[row_dimension(result)].values
    n_groups = len(groups)
    if n_groups > MAX_ROWS:
        raise GtorchError(
            f"{n_groups:,} groups are too many for a plot; the limit is {MAX_ROWS}. Select some, or use fewer."
        )
    ax = prepare_axes(ax, height_for_groups(n_groups))
    rows = np.arange(n_groups)
    _draw_series(ax, points, rows, style_of(0), horizontal=True)
    ax.axvline(0, **REFERENCE_LINE)
    ax.set_yticks(rows, [literal_label(group) for group in groups])
    ax.set(ylim=(n_groups - 0.5, -0.5), xlabel=value_label)
    return ax


def _plot_over_time(result: xr.Dataset, points: pd.DataFrame, time: str, value_label: str, ax: Axes | None) -> Axes:
    """Draw a line against the column `time` for each combination of the other grouping columns."""
    other_columns = [name for name in grouping_columns(result) if name != time]
    other_labels = [group_labels(result[name].values) for name in other_columns]
    series_names = [", ".join(labels) for labels in zip(*other_labels, strict=True)]
    times = result[time].values
    is_date = times.dtype.kind == "M"
    points = points.assign(time=dates.date2num(times) if is_date else times, series=series_names or "")
    by_series = points.groupby("series", sort=False)
    if len(by_series) > MAX_SERIES:
        raise GtorchError(f"{len(by_series):,} lines are too many for a plot; the limit is {MAX_SERIES}. Select some.")

    gaps = np.diff(np.unique(points["time"].dropna()))
    smallest_gap = gaps.min() if len(gaps) else 1
    offsets = dodge(len(by_series), width=0.4 * smallest_gap).ravel()
    ax = prepare_axes(ax)
    handles = []
    legend_labels = []
    for index, (name, series) in enumerate(by_series):
        ordered = series.sort_values("time")
        handles.append(_draw_series(ax, ordered, ordered["time"] + offsets[index], style_of(index), horizontal=False))
        legend_labels.append(literal_label(name))

    if is_date:
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel=literal_label(time), ylabel=value_label)
    ax.set_ylim(bottom=0)
    if other_columns:
        add_legend(ax, handles, legend_labels, title=literal_label(", ".join(other_columns)))
    return ax


def _draw_series(ax: Axes, points: pd.DataFrame, positions: Any, style: dict[str, Any], *, horizontal: bool) -> Line2D:
    """Draw estimates with their intervals, and return the line of estimates. Only a series over time is joined up."""
    draw_bars = ax.hlines if horizontal else ax.vlines
    draw_bars(positions, points["lower"], points["upper"], color=style["color"], alpha=0.6)
    if points["lower_only"].any():
        lower_limits = points["lower"].where(points["lower_only"])
        arrow_style = {**style, "linestyle": "", "marker": ">" if horizontal else "^", "fillstyle": "none"}
        plot_oriented(ax, lower_limits, positions, horizontal=horizontal, **arrow_style)
    line_style = {**style, "markersize": 4, "linewidth": 1.2, "linestyle": "" if horizontal else "-"}
    return plot_oriented(ax, points["estimate"], positions, horizontal=horizontal, **line_style)[0]
