"""What all plots share: colours, axes, legends, and labels that keep a user's text as text."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from gtorch.arraytypes import Floats
from gtorch.errors import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ as well.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^DvPX"
DASHES = ("-", "--", "-.", ":")
METHOD_ORDER = ("score", "naive", "hybrid", "polyhedral", "variable", "split", "shen")


def style_of(series: str | int) -> dict[str, Any]:
    """A method has the same look in every plot."""
    place = (*METHOD_ORDER, series).index(series) if isinstance(series, str) else series
    return {"color": PALETTE[place % len(PALETTE)], "marker": MARKERS[place % len(MARKERS)]}


def plain(text: object) -> str:
    """A user's text as a label that matplotlib will not read as mathematics."""
    return "\n".join(textwrap.wrap(printable(text), 40, max_lines=2, placeholder="…")).replace("$", r"\$")


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7.5, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_axis(axis: Axis) -> None:
    """A logarithmic scale, labelled with ordinary numbers."""
    ax: Any = axis.axes
    (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high) - np.log10(low)
    steps = (1.0,) if decades > 3 else (1.0, 2.0, 5.0) if decades > 1.2 else (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if decades > 0.5 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def legend(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> None:
    if handles:
        ax.legend(handles, labels, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))


def say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def dodge(count: int, spread: float) -> Floats:
    return ((np.arange(count) - (count - 1) / 2) * spread / count)[:, None]
