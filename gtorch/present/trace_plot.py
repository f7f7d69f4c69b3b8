"""The plot of a solver's iterations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gtorch.arraytypes import Floats
from gtorch.errors import require_one_of
from gtorch.present.plots import MAX_NAMED_TERMS
from gtorch.present.style import (
    DASHES,
    PALETTE,
    REFERENCE_LINE,
    add_legend,
    literal_label,
    prepare_axes,
    show_message,
    style_of,
)
from gtorch.present.tables import slopes

AXIS_LABELS = {"kkt": "KKT residual", "objective": "Penalised log-likelihood", "coef": "Penalised coefficient"}
# Each kind of step's marker, and its name in the legend.
STEP_STYLES = {
    "start": ("s", "start"),
    "em": ("^", "EM step"),
    "newton": ("o", "Newton step"),
    "rejected": ("x", "rejected step"),
    "restart": ("*", "better optimum"),
}
# Markers on a longer run of one kind of step would merge into a thick line.
MAX_MARKED_STEPS = 40
# The legend names this many of the λ, evenly spaced along the grid.
MAX_NAMED_LAMS = 6
# The colour map's last, yellow part is hard to see on white.
COLOUR_MAP_SHARE = 0.85
# A logarithmic axis cannot show a residual of exactly 0, so none is drawn below the rounding error of a double.
LEAST_RESIDUAL = 1e-16

Legend = dict[str, Line2D]


def plot_trace(trace: xr.Dataset, variable: str, row: int | None, ax: Axes | None) -> Axes:
    """Draw one variable of a trace against the iteration, at one `row` of the grid or else at all of them.

    The coefficients are always drawn at one λ, by default the smallest.
    """
    require_one_of("variable", variable, AXIS_LABELS)
    if row is None and variable == "coef":
        row = -1
    if row is not None:
        trace = trace.isel(lam=[row])
    ax = prepare_axes(ax)
    steps = trace["step"].values
    if (steps == "").all():
        return show_message(ax, "The solver did not run.")

    legend = _draw_coefficients(ax, trace.isel(lam=0)) if variable == "coef" else _draw_by_lam(ax, trace, variable)
    for step, (marker, label) in STEP_STYLES.items():
        if (steps == step).any():
            legend[label] = Line2D([], [], color="0.3", marker=marker, markersize=5, linestyle="")
    add_legend(ax, list(legend.values()), list(legend))
    ax.set(xlabel="Iteration", ylabel=AXIS_LABELS[variable])
    if variable == "objective" and trace.attrs.get("evidence") == "sampled":
        ax.set_ylabel(f"{AXIS_LABELS[variable]}, up to a constant")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _draw_by_lam(ax: Axes, trace: xr.Dataset, variable: str) -> Legend:
    """Draw a line for each λ, from dark at the largest to light at the smallest."""
    lams = trace["lam"].values
    values = trace[variable].values
    if variable == "kkt":
        values = values.clip(min=LEAST_RESIDUAL)
        ax.set_yscale("log")
    colours = colormaps["viridis"](np.linspace(0, COLOUR_MAP_SHARE, len(lams)))
    named_rows = np.linspace(0, len(lams) - 1, MAX_NAMED_LAMS).round()
    legend = {}
    for row, lam in enumerate(lams):
        line = _draw_line(ax, values[row], trace["step"].values[row], color=colours[row])
        if row in named_rows:
            legend[f"λ = {lam:.3g}"] = line
    return legend


def _draw_coefficients(ax: Axes, trace: xr.Dataset) -> Legend:
    """Draw each covariate that is ever in the model at one λ. The largest are named, and the others are grey."""
    if slopes(trace).any():
        trace = trace.isel(term=slopes(trace))
    coef = trace["coef"].values  # (iteration, term)
    largest_size = np.abs(np.nan_to_num(coef)).max(axis=0)
    ranking = np.argsort(-largest_size, kind="stable")[: np.count_nonzero(largest_size)]
    legend = {}
    for rank, term in enumerate(ranking[:MAX_NAMED_TERMS]):
        style = {"color": style_of(rank)["color"], "linestyle": DASHES[rank // len(PALETTE)]}
        label = literal_label(trace["term"].values[term])
        legend[f"{label} "] = _draw_line(ax, coef[:, term], trace["step"].values, **style)  # a term may be "start"
    unnamed = ranking[MAX_NAMED_TERMS:]
    if len(unnamed):
        legend[f"{len(unnamed):,} others"] = ax.plot(coef[:, unnamed], color="0.75", linewidth=0.8, zorder=1)[0]
    ax.axhline(0, **REFERENCE_LINE)
    title = f"λ = {float(trace['lam']):.4g}"
    ax.set_title(title if len(ranking) else f"{title}: no covariate enters")
    return legend


def _draw_line(ax: Axes, values: Floats, steps: np.ndarray, **style: Any) -> Line2D:
    """Draw values against the iteration, with a marker for the kind of each step."""
    (line,) = ax.plot(values, linewidth=1.1, **style)
    for step, (marker, _) in STEP_STYLES.items():
        iterations = np.flatnonzero(steps == step)
        if len(iterations) > MAX_MARKED_STEPS:
            iterations = iterations[[0, -1]]
        if len(iterations):
            ax.plot(iterations, values[iterations], marker, color=style["color"], markersize=4)
    return line
