"""The plots of a regression. Each draws on the axes that it is given, or on new ones, and returns them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gtorch.arraytypes import Floats
from gtorch.criteria import best_row
from gtorch.errors import unknown
from gtorch.names import match
from gtorch.present.error_bars import draw_intervals
from gtorch.present.interval_table import classical_name
from gtorch.present.numbers import level_text
from gtorch.present.statuses import any_succeeded
from gtorch.present.style import (
    DASHES,
    PALETTE,
    REFERENCE_LINE,
    add_legend,
    dodge,
    literal_label,
    log_axis,
    method_styles,
    prepare_axes,
    show_message,
    style_of,
)
from gtorch.present.tables import slopes

# More names than these would overflow the legend, or overlap along the axis.
MAX_NAMED_TERMS = 12
MAX_NAMED_CLUSTERS = 50

# From this many clusters on, markers are small so that they do not merge.
MANY_CLUSTERS = 100


def forest_terms(intervals: xr.Dataset) -> xr.DataArray:
    """Return which terms get a row in a forest plot: the covariates for which any method has an estimate."""
    return intervals["estimate"].notnull().any("method") & slopes(intervals)


def forest_height(intervals: xr.Dataset) -> float:
    """Return the height of a forest plot in inches: room for the axis, and a row that grows with the methods."""
    n_terms = int(forest_terms(intervals).sum())
    row_height = 0.14 + 0.1 * intervals.sizes["method"]
    return 1.2 + n_terms * row_height


def forest(intervals: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw a forest plot of intervals by (method, term), with the methods side by side in each term's row."""
    ax = prepare_axes(ax, forest_height(intervals))
    shown = intervals.isel(term=forest_terms(intervals))
    methods = shown["method"].values.tolist()
    terms = shown["term"].values
    if not len(terms):
        reason = "No covariate was selected." if any_succeeded(intervals) else "No intervals can be given."
        return show_message(ax, reason)

    rows = np.arange(len(terms))
    styles = method_styles(methods)
    draw_intervals(ax, shown, rows + dodge(len(methods), width=0.65), styles, horizontal=True)
    ax.set_yticks(rows, [literal_label(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)

    labels = []
    for method, is_empty in zip(methods, shown["estimate"].isnull().all("term").values, strict=True):
        name = classical_name(method, intervals) or method
        labels.append(f"{name} (none)" if is_empty else name)
    add_legend(ax, _legend_handles(styles), labels)
    return ax


def intervals_across_lambda(intervals: xr.Dataset, term: str, ax: Axes | None) -> Axes:
    """Draw one term's intervals against λ. `intervals` is by (method, lam, term)."""
    shown = _select_term(intervals, term)
    ax = prepare_axes(ax)
    ax.set_title(literal_label(shown["term"].item()))
    if shown["estimate"].isnull().all():
        return show_message(ax, "No λ gives this term an interval.")

    lam = shown["lam"].values
    methods = shown["method"].values.tolist()
    styles = method_styles(methods)
    draw_intervals(ax, shown, _dodged_lams(lam, len(methods)), styles, horizontal=False)
    # Show the whole grid, including the λ at which the term has no interval.
    ax.update_datalim([(lam.min(), 1), (lam.max(), 1)], updatey=False)
    ax.autoscale(axis="x")
    _label_lam_axis(ax, lam)
    add_legend(ax, _legend_handles(styles), methods)
    return ax


def _dodged_lams(lam: Floats, n_methods: int) -> Floats:
    """Return positions `(method, lam)` that are evenly spaced about each λ on the axis' scale."""
    is_logarithmic = lam.min() > 0
    scaled = np.log(lam) if is_logarithmic else lam
    smallest_gap = np.abs(np.diff(scaled)).min(initial=0.2)
    positions = scaled + dodge(n_methods, width=0.6 * smallest_gap)
    return np.exp(positions) if is_logarithmic else positions


def accuracy(varied: xr.Dataset, term: str, ax: Axes | None) -> Axes:
    """Draw a sensitivity analysis: one term's interval, by the first method, under each assumed Se and Sp.

    `varied` is by (se, sp, method, term), or lacks one of se and sp. With both, each Se is a series.
    """
    shown = _select_term(varied, term).isel(method=0)
    ax = prepare_axes(ax)
    ax.set_title(f"{literal_label(shown['term'].item())} ({shown['method'].item()})")
    if shown["estimate"].isnull().all():
        return show_message(ax, "No assumed Se and Sp gives this term an interval.")

    x_dim = "sp" if "sp" in shown.dims else "se"
    both_vary = "se" in shown.dims and "sp" in shown.dims
    shown = shown.transpose("se", "sp") if both_vary else shown.expand_dims("series")
    n_series, n_ticks = shown["estimate"].shape
    styles = [style_of(series) for series in range(n_series)]
    ticks = np.arange(n_ticks)
    positions = ticks + dodge(n_series, width=0.5)
    draw_intervals(ax, shown, positions, styles, horizontal=False)
    for x in positions[shown["estimate"].isnull().values]:
        ax.text(x, 0.02, "no interval", transform=ax.get_xaxis_transform(), rotation=90, ha="center", color="0.4")
    ax.set_xticks(ticks, [f"{value:g}" for value in shown[x_dim].values])
    ax.set(xlim=(-0.5, n_ticks - 0.5), xlabel=f"Assumed {x_dim.capitalize()}")
    if both_vary:
        add_legend(ax, _legend_handles(styles), [f"{se:g}" for se in shown["se"].values], title="Assumed Se")
    return ax


def coefficient_path(path: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the penalised coefficients against λ. The terms selected most often are named, and the others are grey."""
    ax = prepare_axes(ax)
    path = path.isel(term=slopes(path))
    lam = path["lam"].values
    coef = path["coef"].values  # (lam, term)
    times_selected = path["selected"].values.sum(axis=0)
    if not times_selected.any():
        return show_message(ax, "No covariate was selected at any λ.")

    largest_size = np.abs(np.nan_to_num(coef)).max(axis=0)
    ranking = np.lexsort((-largest_size, -times_selected))  # the size breaks ties
    ever_selected = ranking[: np.count_nonzero(times_selected)]
    named = ever_selected[:MAX_NAMED_TERMS]
    unnamed = ever_selected[MAX_NAMED_TERMS:]

    marker = "o" if len(lam) == 1 else ""  # a line through one point is invisible
    grey_lines = ax.plot(lam, coef[:, unnamed], color="0.75", linewidth=0.8, marker=marker)
    handles = []
    for rank, term in enumerate(named):
        dashes = DASHES[rank // len(PALETTE)]
        handles += ax.plot(lam, coef[:, term], dashes, color=style_of(rank)["color"], marker=marker)
    labels = [literal_label(term) for term in path["term"].values[named]]
    if grey_lines:
        handles.append(grey_lines[0])
        labels.append(f"{len(unnamed):,} others")

    ax.axhline(0, **REFERENCE_LINE)
    ax.set_ylabel("Penalised coefficient")
    _label_lam_axis(ax, lam)
    add_legend(ax, handles, labels)
    return ax


def criteria(path: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw AIC and BIC against λ, with a ring at each one's minimum."""
    ax = prepare_axes(ax)
    if not path["converged"].any():
        return show_message(ax, "No λ could be fitted.")
    lam = path["lam"].values
    handles = []
    labels = []
    for index, criterion in enumerate(("aic", "bic")):
        values = path[criterion].values
        best = best_row(np.nan_to_num(values, nan=np.inf))
        handles += ax.plot(lam, values, DASHES[index], markersize=3, **style_of(index))
        ax.plot(lam[best], values[best], markersize=11, fillstyle="none", **style_of(index))
        labels.append(f"{criterion.upper()}, minimum at {lam[best]:.3g}")
    ax.set_ylabel("Criterion (smaller is better)")
    _label_lam_axis(ax, lam)
    add_legend(ax, handles, labels)
    return ax


def clusters(effects: xr.Dataset, grouping: str | None, ax: Axes | None = None) -> Axes:
    """Draw a caterpillar plot of the predicted random intercepts of one grouping, by default the first."""
    groupings = list(dict.fromkeys(effects["within"].values))
    matches = groupings[:1] if grouping is None else match(grouping, groupings)
    if not matches:
        raise unknown("grouping", grouping, groupings, " in the model")
    shown = effects.isel(cluster=effects["within"].values == matches[0]).sortby("estimate")
    n_clusters = shown.sizes["cluster"]
    ranks = np.arange(n_clusters)

    ax = prepare_axes(ax)
    ax.vlines(ranks, shown["lower"].values, shown["upper"].values, PALETTE[0], linewidth=1, alpha=0.6)
    marker_size = 4 if n_clusters < MANY_CLUSTERS else 1.5
    ax.plot(ranks, shown["estimate"].values, "o", color=PALETTE[0], markersize=marker_size)
    ax.axhline(0, **REFERENCE_LINE)
    if n_clusters <= MAX_NAMED_CLUSTERS:
        ax.set_xticks(ranks, [literal_label(label) for label in shown["label"].values], rotation=90, fontsize=8)
    ax.set_xlabel(f"{literal_label(matches[0])}, in order")
    ax.set_ylabel(f"Random intercept ({effects.attrs['link']}), with {level_text(effects)} interval")
    return ax


def _label_lam_axis(ax: Axes, lam: Floats) -> None:
    ax.set_xlabel("λ (stronger penalty to the right)")
    if lam.min() > 0:
        log_axis(ax.xaxis)


def _legend_handles(styles: list[dict[str, Any]]) -> list[Line2D]:
    return [Line2D([], [], **style) for style in styles]


def _select_term(intervals: xr.Dataset, term: str) -> xr.Dataset:
    """Return the intervals of the one term that a user's name matches."""
    matches = match(term, intervals["term"].values)
    if len(matches) != 1:
        raise unknown("term", term, intervals["term"].values, " in the model")
    return intervals.sel(term=matches[0])
