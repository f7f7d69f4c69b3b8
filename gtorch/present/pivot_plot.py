"""The plot of one term's pivot against its trial value, with its truncated normal and its confidence interval."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.present.numbers import level_text
from gtorch.present.style import PALETTE, REFERENCE_LINE, add_legend, literal_label, prepare_axes, show_message

PIVOT_COLOUR = PALETTE[0]
INTERVAL_COLOUR = PALETTE[1]
DENSITY_COLOUR = "0.8"
# The normal density is drawn to so many standard errors on each side, through so many points.
DENSITY_REACH = 3.5
DENSITY_POINTS = 200
# On the pivot's scale: the density's peak, and the heights of the bars under the curves.
DENSITY_HEIGHT = 0.6
SET_HEIGHT = -0.05
INTERVAL_HEIGHT = -0.12


def pivot_plot(working: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw one term's entries of a truncation dataset, by `lam`. Several λ get a curve each, and no density."""
    ax = prepare_axes(ax)
    method = working.attrs["method"]
    level = working.attrs["level"]
    term = literal_label(working["term"].item())
    drawn = working.isel(lam=working["pivot"].notnull().any("point").values)
    if not drawn.sizes["lam"]:
        return show_message(ax, f"{term} has no pivot here: see its row in the table of intervals.")

    for height in ((1 - level) / 2, (1 + level) / 2):
        ax.axhline(height, linestyle="--", **REFERENCE_LINE)
    if drawn.sizes["lam"] == 1:
        _draw_at_one_lambda(ax, drawn.isel(lam=0))
        ax.set_title(f"{literal_label(method)}, λ = {drawn['lam'].item():.4g}", loc="left")
    else:
        _draw_across_lambda(ax, drawn)
        ax.set_title(f"{literal_label(method)}; the dots are {level_text(working)} limits", loc="left")
    ax.set_yticks(np.linspace(0, 1, 5))
    ax.set_xlabel(f"Coefficient of {term}")
    ax.set_ylabel("Pivot: P(statistic > observed | selection)")
    return ax


def _trial_values(working: xr.Dataset) -> Floats:
    return working["statistic"].item() + working["sd"].item() * working["offset"].values.astype(float)


def _mark_limits(ax: Axes, working: xr.Dataset, colour: object) -> None:
    """Put a dot on the curve at each finite confidence limit."""
    limits = np.array([working["limit_lower"].item(), working["limit_upper"].item()])
    limits = limits[np.isfinite(limits)]
    heights = np.interp(limits, _trial_values(working), working["pivot"].values)
    ax.plot(limits, heights, "o", color=colour, markersize=4, label="_limits")


def _draw_at_one_lambda(ax: Axes, working: xr.Dataset) -> None:
    statistic = working["statistic"].item()
    sd = working["sd"].item()
    trial_values = _trial_values(working)
    left = min(trial_values[0], statistic - DENSITY_REACH * sd)
    right = max(trial_values[-1], statistic + DENSITY_REACH * sd)

    def density(values: Floats) -> Floats:
        return DENSITY_HEIGHT * np.exp(-(((values - statistic) / sd) ** 2) / 2)

    ax.plot(trial_values, working["pivot"].values, color=PIVOT_COLOUR, label="Pivot")
    _mark_limits(ax, working, INTERVAL_COLOUR)
    ax.vlines(statistic, 0, DENSITY_HEIGHT, "black", linewidth=1, label="Observed statistic")

    support = statistic + sd * np.linspace(-DENSITY_REACH, DENSITY_REACH, DENSITY_POINTS)
    ax.plot(support, density(support), ":", color="0.5", linewidth=1, label="Normal about it")
    ends = np.stack([working["lower"].values, working["upper"].values], -1)
    ends = ends[~np.isnan(ends[:, 0])]
    shading: dict[str, Any] = {"color": DENSITY_COLOUR, "linewidth": 0, "zorder": 0}
    noise_sd = working["noise_sd"].item()
    if noise_sd > 0:
        chance = np.diff(special.ndtr((ends - support[:, None, None]) / noise_sd)).sum((-1, -2))
        ax.fill_between(support, density(support) * chance, label="Weighted by the chance of selection", **shading)
    else:
        for number, (lower, upper) in enumerate(ends.clip(support[0], support[-1])):
            kept = np.linspace(lower, upper, DENSITY_POINTS)
            ax.fill_between(kept, density(kept), label="Truncated normal" if number == 0 else None, **shading)
    lower, upper = ends.clip(left, right).T
    ax.hlines(np.full(len(ends), SET_HEIGHT), lower, upper, "0.5", linewidth=4, label="Truncation set")

    limits = np.clip([working["limit_lower"].item(), working["limit_upper"].item()], left, right)
    label = f"{level_text(working)} interval"
    ax.plot(limits, [INTERVAL_HEIGHT] * 2, color=INTERVAL_COLOUR, linewidth=4, solid_capstyle="butt", label=label)
    ax.set_xlim(left, right)
    add_legend(ax, *ax.get_legend_handles_labels())


def _draw_across_lambda(ax: Axes, working: xr.Dataset) -> None:
    lam = working["lam"].values
    scale = colors.LogNorm(lam.min(), lam.max()) if lam.min() > 0 else colors.Normalize(0, lam.max())
    colour_of = cm.ScalarMappable(scale, "viridis")
    for row, colour in enumerate(colour_of.to_rgba(lam)):
        at_lambda = working.isel(lam=row)
        ax.plot(_trial_values(at_lambda), at_lambda["pivot"].values, color=colour, linewidth=1)
        _mark_limits(ax, at_lambda, colour)
    ax.figure.colorbar(colour_of, ax=ax, label="λ")
