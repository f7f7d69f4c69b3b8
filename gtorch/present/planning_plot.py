"""A plan's trade-offs, against the size of the pools or against the prevalence."""

from typing import TYPE_CHECKING

import xarray as xr

from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES = {"tests_per_person": "Tests a person", "sensitivity": "Sensitivity", "ppv": "Positive predictive value"}


def plot(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw `characteristics` at several prevalences, or a recommendation's `designs` against their largest pool."""
    from gtorch.present.style import axes, legend, log_axis, style_of

    if not {"rank", "prevalence"} & set(result.dims):
        raise GtorchError("There is nothing to draw along. Give several prevalences, or search for the best design.")
    ax = axes(ax)
    if "prevalence" in result.dims:
        own = result.sortby("prevalence")
        lines = [ax.plot(100 * own["prevalence"], own[name], **style_of(place))[0] for place, name in enumerate(CURVES)]
        ax.set(xlabel="Prevalence in percent", ylim=(0, None))
        legend(ax, lines, list(CURVES.values()))
        return ax
    name = "tests_per_person" if result.attrs["goal"] == "tests" else "cost_times_variance"
    frame = result[[name, "family", "size"]].to_dataframe()
    families = frame.groupby("family", sort=False)
    lines = [
        ax.plot(own.groupby("size")[name].min(), markersize=3, **style_of(place))[0]
        for place, (_, own) in enumerate(families)
    ]
    least = frame.iloc[0]
    lines += ax.plot(least["size"], least[name], "o", markersize=12, fillstyle="none", color="black")
    ax.set(xlabel="Specimens in the largest pool", ylabel=CURVES.get(name, "Cost × variance"))
    ax.set_ylim(0, min(1.05 * frame[name].max(), 4 * least[name]))
    if frame["size"].max() > 100:
        log_axis(ax.xaxis)
    legend(ax, lines, [*(str(family) for family, _ in families), "the best"])
    return ax
