"""What all plots share: colours, axes, legends, and labels that keep a user's text as text."""

import textwrap
from collections.abc import Sequence
from itertools import chain, count
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from gtorch.arraytypes import Floats
from gtorch.errors import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ as well.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^DvPX"
DASHES = ("-", "--", "-.", ":")

# The methods in the order in which they take their colours.
METHOD_ORDER = ("score", "naive", "hybrid", "polyhedral", "variable", "split", "shen", "carve")

# The line that marks no effect lies behind the data.
REFERENCE_LINE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}

# In inches.
FIGURE_WIDTH = 7.5
FIGURE_HEIGHT = 4.0

# In characters. Longer labels would squeeze the plot itself.
LABEL_WIDTH = 40


def style_of(series: int) -> dict[str, Any]:
    """Return the colour and marker of a numbered series."""
    return {"color": PALETTE[series % len(PALETTE)], "marker": MARKERS[series % len(MARKERS)]}


def method_styles(methods: Sequence[str]) -> list[dict[str, Any]]:
    """Return each method's style. Those in `METHOD_ORDER` look the same in every plot, and others take one unused."""
    unused = [series for series, name in enumerate(METHOD_ORDER) if name not in methods]
    spare = chain(unused, count())
    return [style_of(METHOD_ORDER.index(name) if name in METHOD_ORDER else next(spare)) for name in methods]


def literal_label(text: object) -> str:
    """Return a user's text as a label of at most two lines, which matplotlib will not read as mathematics."""
    lines = textwrap.wrap(printable(text), LABEL_WIDTH, max_lines=2, placeholder="…")
    return "\n".join(lines).replace("$", r"\$")


def prepare_axes(ax: Axes | None, height: float = FIGURE_HEIGHT) -> Axes:
    """Return the axes, or those of a new figure, without the top and right of their frame."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(FIGURE_WIDTH, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_oriented(ax: Axes, values: Any, positions: Any, *, horizontal: bool, **style: Any) -> list[Line2D]:
    """Plot values along the x axis if `horizontal`, and otherwise along the y axis."""
    if horizontal:
        return ax.plot(values, positions, **style)
    return ax.plot(positions, values, **style)


def log_axis(axis: Axis) -> None:
    """Give an axis a logarithmic scale, labelled with ordinary numbers."""
    ax: Any = axis.axes
    if axis is ax.xaxis:
        ax.set_xscale("log")
    else:
        ax.set_yscale("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(_log_ticks(n_decades=np.log10(high) - np.log10(low)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _log_ticks(n_decades: float) -> ticker.Locator:
    """Return a handful of ticks: the fewer decades an axis spans, the more ticks each one gets."""
    if n_decades > 3:
        return ticker.LogLocator(subs=(1.0,))
    if n_decades > 1.2:
        return ticker.LogLocator(subs=(1.0, 2.0, 5.0))
    if n_decades > 0.5:
        return ticker.LogLocator(subs=(1.0, 1.5, 2.0, 3.0, 5.0, 7.0))
    return ticker.MaxNLocator(7, steps=[1, 2, 5, 10])


def add_legend(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> None:
    """Put a legend to the right of the axes, where it hides nothing."""
    if handles:
        ax.legend(handles, labels, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))


def show_message(ax: Axes, message: str) -> Axes:
    """Replace a plot by the reason why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def dodge(n_series: int, width: float) -> Floats:
    """Return offsets `(series, 1)`, centred on zero, that set the series side by side within a width."""
    centred = np.arange(n_series) - (n_series - 1) / 2
    return (centred * width / n_series)[:, None]
