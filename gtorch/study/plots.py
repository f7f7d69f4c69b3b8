"""The paper's figure: Type I error against λ, above the λ that AIC and BIC choose."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gtorch.present.style import PALETTE, log_axis, style_of


def type_1_error(studies: dict[str, xr.Dataset]) -> Figure:
    """A panel for each study, three to a row."""
    n_rows = -(-len(studies) // 3)
    figure = Figure(figsize=(12, 4.2 * n_rows), layout="constrained")
    grid = figure.subplots(2 * n_rows, 3, height_ratios=[3, 1] * n_rows)
    for place, (title, study) in enumerate(studies.items()):
        top, bottom = grid[2 * (place // 3) : 2 * (place // 3) + 2, place % 3]
        fixed = study.isel(rule=np.isfinite(study["lam"].values))
        lam = fixed["lam"].values
        for method in fixed["method"].values:
            own = fixed.sel({"method": method})
            for name, line, label in (
                ("type_1_error_per_data_set", "-", "mean over data sets"),
                ("type_1_error", ":", "among selected null terms"),
            ):
                top.plot(lam, own[name], line, color=style_of(method)["color"], label=f"{method}, {label}")
        top.axhline(1 - study.attrs["level"], color="0.4", linewidth=0.8)
        top.set(title=title, ylabel="Type I error", ylim=(0, 0.3))
        bottom.sharex(top)
        for rule, colour, line in (("aic", PALETTE[2], "-"), ("bic", PALETTE[3], "--")):
            chosen = study["lam_chosen"].sel(rule=rule).values
            counts = np.isclose(chosen[:, None], lam).mean(0)
            bottom.fill_between(lam, counts, step="mid", color=colour, alpha=0.5, linestyle=line, label=rule.upper())
        bottom.set(xlabel="λ", ylabel="Share chosen")
        log_axis(bottom.xaxis)
        if place == 0:
            top.legend(frameon=False, fontsize="small")
            bottom.legend(frameon=False, fontsize="small", ncols=2)
    return figure
