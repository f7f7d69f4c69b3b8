"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gtorch.arraytypes import Floats
from gtorch.criteria import best_row
from gtorch.errors import unknown
from gtorch.names import match
from gtorch.present.style import DASHES, PALETTE, axes, dodge, legend, log_axis, plain, say, style_of
from gtorch.present.tables import plain_name, scale_of, slopes

NAMED_CURVES, NAMED_CLUSTERS = 12, 50
FARTHEST = 300.0  # in log odds: its exponential can still be drawn


def _lam_axis(ax: Axes, lam: Floats) -> None:
    ax.set_xlabel("λ (stronger penalty to the right)")
    if lam.min() > 0:
        log_axis(ax.xaxis)


def _view(estimate: Floats, lower: Floats, upper: Floats, sd: Floats) -> tuple[float, float]:
    """Limits that hold zero, every estimate, and the ends that are not absurdly far from theirs."""
    seen = np.r_[0.0, np.ravel([np.fmax(lower, estimate - 5 * sd), np.fmin(upper, estimate + 5 * sd), estimate])]
    low, high = seen[np.isfinite(seen)].min(), seen[np.isfinite(seen)].max()
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _intervals(ax: Axes, shown: xr.Dataset, places: Floats, styles: list[dict[str, Any]], sideways: bool) -> None:
    """`shown` and `places` are `(series, item)`. An end beyond the axis becomes an arrow at its edge."""
    values = [shown[name].values for name in ("estimate", "lower", "upper", "sd")]
    limits, odds = np.array(_view(*values)), "odds_ratio" in shown

    def drawn(numbers: Any) -> Any:
        return np.exp(np.clip(numbers, -FARTHEST, FARTHEST)) if odds else numbers

    def plot(along: Any, across: Any, **style: Any) -> None:
        ax.plot(*((drawn(along), across) if sideways else (across, drawn(along))), **style)

    for estimate, lower, upper, place, style in zip(*values[:3], places, styles, strict=True):
        ends = np.clip([lower, upper], *limits)
        plot(ends, np.array([place, place]), color=style["color"], linewidth=1.6)
        plot(np.where(np.isinf(estimate), np.nan, estimate), place, linestyle="", markersize=5, **style)
        off = (np.array([lower < limits[0], upper > limits[1]]), np.array([upper < limits[0], lower > limits[1]]))
        for edge, beyond, arrow in zip(limits, off[0] | off[1], "<>" if sideways else "v^", strict=True):
            if beyond.any():
                look = {"linestyle": "", "marker": arrow, "color": style["color"], "clip_on": False, "gid": "arrow"}
                plot(np.full(beyond.sum(), edge), place[beyond], **look)
    (ax.axvline if sideways else ax.axhline)(drawn(0.0), color="0.5", linewidth=0.8, zorder=0)
    (ax.set_xlim if sideways else ax.set_ylim)(*drawn(limits))
    axis = ax.xaxis if sideways else ax.yaxis
    axis.set_label_text(f"{scale_of(shown)[0]}, with {100 * shown.attrs['level']:g}% interval")
    if odds:
        log_axis(axis)


def _keys(styles: list[dict[str, Any]]) -> list[Line2D]:
    return [Line2D([], [], **style) for style in styles]


def _one_term(intervals: xr.Dataset, term: str) -> xr.Dataset:
    found = match(term, intervals["term"].values)
    if len(found) != 1:
        raise unknown("term", term, intervals["term"].values, " in the model")
    return intervals.sel(term=found[0])


def forest_terms(intervals: xr.Dataset) -> xr.DataArray:
    """Which terms get a row."""
    return intervals["estimate"].notnull().any("method") & slopes(intervals)


def forest_height(intervals: xr.Dataset) -> float:
    n_terms = int(forest_terms(intervals).sum())
    return 1.2 + n_terms * (0.14 + 0.1 * intervals.sizes["method"])


def forest(intervals: xr.Dataset, ax: Axes | None) -> Axes:
    """`intervals` is by (method, term)."""
    shown = intervals.isel(term=forest_terms(intervals))
    methods, terms = shown["method"].values.tolist(), shown["term"].values
    ax = axes(ax, forest_height(intervals))
    if not len(terms):
        sound = np.isin(intervals["status"].values, ("ok", "nothing_selected")).any()
        return say(ax, "No covariate was selected." if sound else "No intervals can be given.")
    styles = [style_of(method) for method in methods]
    _intervals(ax, shown, np.arange(len(terms)) + dodge(len(methods), 0.65), styles, sideways=True)
    ax.set_yticks(np.arange(len(terms)), [plain(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    names = [plain_name(method, intervals) or method for method in methods]
    empty = shown["estimate"].isnull().all("term").values
    legend(ax, _keys(styles), [name + " (none)" * bool(own) for name, own in zip(names, empty, strict=True)])
    return ax


def intervals_across_lambda(intervals: xr.Dataset, term: str, ax: Axes | None) -> Axes:
    """`intervals` is by (method, lam, term)."""
    shown, ax = _one_term(intervals, term), axes(ax)
    lam, methods = shown["lam"].values, shown["method"].values.tolist()
    ax.set_title(plain(shown["term"].item()))
    if shown["estimate"].isnull().all():
        return say(ax, "No λ gives this term an interval.")
    logarithmic, styles = lam.min() > 0, [style_of(method) for method in methods]
    scaled = np.log(lam) if logarithmic else lam
    places = scaled + dodge(len(methods), 0.6 * np.abs(np.diff(scaled)).min(initial=0.2))
    _intervals(ax, shown, np.exp(places) if logarithmic else places, styles, sideways=False)
    ax.update_datalim([(lam.min(), 1), (lam.max(), 1)], updatey=False)
    ax.autoscale(axis="x")
    _lam_axis(ax, lam)
    legend(ax, _keys(styles), methods)
    return ax


def accuracy(varied: xr.Dataset, term: str, ax: Axes | None) -> Axes:
    """The first method of `varied`, which is by (se, sp, method, term), or lacks one of se and sp."""
    shown, ax = _one_term(varied, term).isel(method=0), axes(ax)
    ax.set_title(f"{plain(shown['term'].item())} ({shown['method'].item()})")
    if shown["estimate"].isnull().all():
        return say(ax, "No assumed Se and Sp gives this term an interval.")
    across, both = "sp" if "sp" in shown.dims else "se", "se" in shown.dims and "sp" in shown.dims
    shown = shown.transpose("se", "sp") if both else shown.expand_dims("series")
    styles, ticks = ([style_of(place) for place in range(len(shown["estimate"]))], np.arange(shown.sizes[across]))
    places = ticks + dodge(len(styles), 0.5)
    _intervals(ax, shown, places, styles, sideways=False)
    for place in places[shown["estimate"].isnull().values]:
        ax.text(place, 0.02, "no interval", transform=ax.get_xaxis_transform(), rotation=90, ha="center", color="0.4")
    ax.set_xticks(ticks, [f"{value:g}" for value in shown[across].values])
    ax.set(xlim=(-0.5, len(ticks) - 0.5), xlabel=f"Assumed {across.capitalize()}")
    if both:
        legend(ax, _keys(styles), [f"{value:g}" for value in shown["se"].values], "Assumed Se")
    return ax


def coefficient_path(path: xr.Dataset, ax: Axes | None) -> Axes:
    """The terms that stay in longest are named; the others are grey."""
    ax, lam, path = axes(ax), path["lam"].values, path.isel(term=slopes(path))
    coef, terms, stays = path["coef"].values, path["term"].values, path["selected"].values.sum(0)
    if not stays.any():
        return say(ax, "No covariate was selected at any λ.")
    order = np.lexsort((-np.abs(np.nan_to_num(coef)).max(0), -stays))[: np.count_nonzero(stays)]
    named, dot = order[:NAMED_CURVES], "o" if len(lam) == 1 else ""
    others = ax.plot(lam, coef[:, order[NAMED_CURVES:]], color="0.75", linewidth=0.8, marker=dot)[:1]
    handles = [
        ax.plot(lam, coef[:, term], DASHES[place // len(PALETTE)], color=style_of(place)["color"], marker=dot)[0]
        for place, term in enumerate(named)
    ]
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    ax.set_ylabel("Penalised coefficient")
    _lam_axis(ax, lam)
    rest = [f"{len(order) - NAMED_CURVES:,} others"] * len(others)
    legend(ax, handles + others, [plain(term) for term in terms[named]] + rest)
    return ax


def criteria(path: xr.Dataset, ax: Axes | None) -> Axes:
    ax, lam, handles, labels = axes(ax), path["lam"].values, [], []
    if not path["converged"].any():
        return say(ax, "No λ could be fitted.")
    for place, name in enumerate(("aic", "bic")):
        values = path[name].values
        best = best_row(np.nan_to_num(values, nan=np.inf))
        handles += ax.plot(lam, values, DASHES[place], markersize=3, **style_of(place))
        ax.plot(lam[best], values[best], markersize=11, fillstyle="none", **style_of(place))
        labels.append(f"{name.upper()}, least at {lam[best]:.3g}")
    ax.set_ylabel("Criterion (smaller is better)")
    _lam_axis(ax, lam)
    legend(ax, handles, labels)
    return ax


def clusters(effects: xr.Dataset, grouping: str | None, ax: Axes | None = None) -> Axes:
    names = list(dict.fromkeys(effects["within"].values))
    if not (found := names[:1] if grouping is None else match(grouping, names)):
        raise unknown("grouping", grouping, names, " in the model")
    own = effects.isel(cluster=effects["within"].values == found[0]).sortby("estimate")
    ax, places, colour = axes(ax), np.arange(own.sizes["cluster"]), PALETTE[0]
    ax.vlines(places, own["lower"].values, own["upper"].values, colour, linewidth=1, alpha=0.6)
    ax.plot(places, own["estimate"].values, "o", color=colour, markersize=4 if len(places) < 100 else 1.5)
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    if len(places) <= NAMED_CLUSTERS:
        ax.set_xticks(places, [plain(label) for label in own["label"].values], rotation=90, fontsize=8)
    ax.set_xlabel(f"{plain(found[0])}, in order")
    ax.set_ylabel(f"Intercept ({effects.attrs['link']}), with {100 * effects.attrs['level']:g}% interval")
    return ax
