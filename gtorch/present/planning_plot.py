"""A plan's trade-offs, against the prevalence or against the size of the pools.

matplotlib is imported only to draw, so that `gtorch.planning` starts quickly.
"""

from typing import TYPE_CHECKING

import xarray as xr

from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CHARACTERISTICS = {
    "tests_per_person": "Tests per specimen",
    "sensitivity": "Sensitivity",
    "ppv": "Positive predictive value",
}
COSTS = {
    "tests_per_positive": "Tests per positive found",
    "tests_per_person": "Tests per specimen",
    "cost_times_variance": "Cost × variance",
}

# Designs that cost more than this multiple of the best one's cost are cut off, so that the minimum stays visible.
MAX_COST_RATIO = 4

# Beyond this pool size, a linear axis would crowd the small pools together.
MAX_LINEAR_POOL_SIZE = 100


def plot(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Plot operating characteristics against the prevalence, or the costs of designs against their largest pool.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `characteristics` at several prevalences, or a recommendation's `designs`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> result = gtorch.planning.characteristics(Dorfman(5), [0.01, 0.05], se=0.95, sp=0.99)
    >>> gtorch.planning.plot(result).get_xlabel()
    'Prevalence in percent'
    """
    if "prevalence" in result.dims:
        return _plot_characteristics(result, ax)
    if "rank" in result.dims:
        return _plot_designs(result, ax)
    if "setting" in result.dims:
        if "infection" in result.dims:
            raise GtorchError("Plot one infection at a time. Pick it with .sel(infection=...).")
        return _plot_characteristics(result, ax)
    raise GtorchError("There is nothing to draw along. Give several prevalences, or search for the best design.")


def _plot_characteristics(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    from gtorch.present.style import add_legend, prepare_axes, style_of

    ax = prepare_axes(ax)
    ordered = result.sortby("prevalence")
    handles = []
    for index, name in enumerate(CHARACTERISTICS):
        handles.append(ax.plot(100 * ordered["prevalence"], ordered[name], **style_of(index))[0])
    ax.set(xlabel="Prevalence in percent", ylim=(0, None))
    add_legend(ax, handles, list(CHARACTERISTICS.values()))
    return ax


def _plot_designs(result: xr.Dataset, ax: "Axes | None") -> "Axes":
    """Draw each family's lowest cost at each pool size, and ring the best design."""
    from gtorch.present.style import add_legend, log_axis, prepare_axes, style_of

    ax = prepare_axes(ax)
    cost = result.attrs.get("rank_by", "tests_per_person") if result.attrs["goal"] == "tests" else "cost_times_variance"
    designs = result[[cost, "family", "size"]].to_dataframe()
    handles = []
    labels = []
    for index, (family, members) in enumerate(designs.groupby("family", sort=False)):
        lowest_cost = members.groupby("size")[cost].min()
        handles += ax.plot(lowest_cost, markersize=3, **style_of(index))
        labels.append(str(family))
    best = designs.iloc[0]
    handles += ax.plot(best["size"], best[cost], "o", markersize=12, fillstyle="none", color="black")
    labels.append("the best")

    ax.set(xlabel="Specimens in the largest pool", ylabel=COSTS[cost])
    ax.set_ylim(0, min(1.05 * designs[cost].max(), MAX_COST_RATIO * best[cost]))
    if designs["size"].max() > MAX_LINEAR_POOL_SIZE:
        log_axis(ax.xaxis)
    add_legend(ax, handles, labels)
    return ax
