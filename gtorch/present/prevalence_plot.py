"""A prevalence by group or over time."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from gtorch.errors import GtorchError
from gtorch.present.groups import by_names, in_rows
from gtorch.present.prevalence import texts_of, unit_of
from gtorch.present.style import axes, dodge, legend, plain, style_of

MAX_ROWS, MAX_SERIES = 80, 12
TIME = r"(?i)(?:iso|epi|mmwr|surv)?[ _]?(year|month|week|day)s?(?:\(.*\))?"


def plot_prevalence(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot what `prevalence`, `prevalence_difference` or `vector_index` gave, with its intervals.

    A `by` that is a date, or a year, month or week, goes along the axis, with a line for each combination of the
    others. Otherwise each group gets a row. A group with no negative pool shows only its lower limit, as an arrow.
    """
    (unit, scale), result = unit_of(result), in_rows(result)
    frame = pd.DataFrame({name: scale * result[name].values for name in ("estimate", "lower", "upper")})
    frame["open"] = result["caution"].values == "no_negatives" if "caution" in result else False
    frame.loc[frame["open"], ["estimate", "upper"]] = np.nan
    label, time = f"{unit}, with {100 * result.attrs['level']:g}% interval", over_time(result)
    return _in_rows(result, frame, label, ax) if time is None else _along_time(result, frame, time, label, ax)


def over_time(result: xr.Dataset) -> str | None:
    """The finest `by` that is a time."""
    ranks = {}
    for name in by_names(result):
        kind, found = result[name].dtype.kind, re.fullmatch(TIME, name)
        if kind == "M" or (found and kind in "if"):
            ranks[name] = 4 if kind == "M" or not found else ("year", "month", "week", "day").index(found[1].lower())
    return max(ranks, key=ranks.__getitem__) if ranks else None


def _draw(ax: Axes, own: pd.DataFrame, place: Any, style: dict[str, Any], sideways: bool) -> Any:
    def plot(along: Any, across: Any, **look: Any) -> Any:
        return ax.plot(*((along, across) if sideways else (across, along)), **{**style, **look})

    (ax.hlines if sideways else ax.vlines)(place, own["lower"], own["upper"], color=style["color"], alpha=0.6)
    if own["open"].any():
        plot(own["lower"].where(own["open"]), place, linestyle="", marker=">" if sideways else "^", fillstyle="none")
    return plot(own["estimate"], place, markersize=4, linewidth=1.2, linestyle="" if sideways else "-")[0]


def _in_rows(result: xr.Dataset, frame: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    names = result["comparison" if "comparison" in result.dims else "group"].values
    if len(names) > MAX_ROWS:
        raise GtorchError(
            f"{len(names):,} groups are too many for a plot; the limit is {MAX_ROWS}. Select some, or use fewer."
        )
    ax, place = axes(ax, 1.2 + 0.28 * len(names)), np.arange(len(names))
    _draw(ax, frame, place, style_of(0), sideways=True)
    ax.axvline(0, color="0.5", linewidth=0.8, zorder=0)
    ax.set_yticks(place, [plain(name) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
    return ax


def _along_time(result: xr.Dataset, frame: pd.DataFrame, time: str, label: str, ax: Axes | None) -> Axes:
    others, when = [name for name in by_names(result) if name != time], result[time].values
    series = [", ".join(own) for own in zip(*(texts_of(result[name].values) for name in others), strict=True)]
    dated = when.dtype.kind == "M"
    lines = frame.assign(when=dates.date2num(when) if dated else when, series=series or "").groupby(
        "series", sort=False
    )
    if len(lines) > MAX_SERIES:
        raise GtorchError(f"{len(lines):,} lines are too many for a plot; the limit is {MAX_SERIES}. Select some.")
    steps = np.diff(np.unique(lines.obj["when"].dropna()))
    ax, handles, shifts = axes(ax), [], dodge(len(lines), 0.4 * (steps.min() if len(steps) else 1))[:, 0]
    for place, ((_, own), shift) in enumerate(zip(lines, shifts, strict=True)):
        own = own.sort_values("when")
        handles.append(_draw(ax, own, own["when"] + shift, style_of(place), sideways=False))
    if dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel=plain(time), ylabel=label)
    ax.set_ylim(bottom=0)
    if others:
        legend(ax, handles, [plain(name) for name, _ in lines], plain(", ".join(others)))
    return ax
