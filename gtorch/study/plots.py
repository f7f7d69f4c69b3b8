"""The paper's figure: Type I error against λ, above the distribution of the λ that AIC and BIC choose."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gtorch.present.style import PALETTE, log_axis, method_styles

STUDIES_PER_ROW = 3


def plot_type_1_error(studies: dict[str, xr.Dataset]) -> Figure:
    """Draw a pair of plots for each study, under its title. The studies have intervals at a grid of fixed λ."""
    n_rows = math.ceil(len(studies) / STUDIES_PER_ROW)
    figure = Figure(figsize=(12, 4.2 * n_rows), layout="constrained")
    axes = figure.subplots(2 * n_rows, STUDIES_PER_ROW, height_ratios=[3, 1] * n_rows)
    for index, (title, study) in enumerate(studies.items()):
        row, column = divmod(index, STUDIES_PER_ROW)
        error_axes = axes[2 * row, column]
        choice_axes = axes[2 * row + 1, column]
        _draw_error_curves(error_axes, study, title)
        choice_axes.sharex(error_axes)
        _draw_chosen_lambdas(choice_axes, study)
        if index == 0:
            error_axes.legend(frameon=False, fontsize="small")
            choice_axes.legend(frameon=False, fontsize="small", ncols=2)
    return figure


def _at_fixed_lambdas(study: xr.Dataset) -> xr.Dataset:
    return study.isel(rule=np.isfinite(study["lam"].values))


def _draw_error_curves(axes: Axes, study: xr.Dataset, title: str) -> None:
    """Draw each method's Type I error, by both definitions, and the nominal level."""
    fixed = _at_fixed_lambdas(study)
    lam = fixed["lam"].values
    methods = fixed["method"].values.tolist()
    for method, style in zip(methods, method_styles(methods), strict=True):
        measures = fixed.sel({"method": method})
        colour = style["color"]
        axes.plot(lam, measures["type_1_error_per_data_set"], "-", color=colour, label=f"{method}, mean over data sets")
        axes.plot(lam, measures["type_1_error"], ":", color=colour, label=f"{method}, among selected null covariates")
    axes.axhline(1 - study.attrs["level"], color="0.4", linewidth=0.8)
    axes.set(title=title, ylabel="Type I error", ylim=(0, 0.3))


def _draw_chosen_lambdas(axes: Axes, study: xr.Dataset) -> None:
    """Draw the share of replicates in which each criterion chose each λ."""
    lam = _at_fixed_lambdas(study)["lam"].values
    for criterion, colour, linestyle in (("aic", PALETTE[2], "-"), ("bic", PALETTE[3], "--")):
        chosen = study["lam_chosen"].sel(rule=criterion).values
        shares = np.isclose(chosen[:, None], lam).mean(0)
        axes.fill_between(
            lam, shares, step="mid", color=colour, alpha=0.5, linestyle=linestyle, label=criterion.upper()
        )
    axes.set(xlabel="λ", ylabel="Share chosen")
    log_axis(axes.xaxis)
