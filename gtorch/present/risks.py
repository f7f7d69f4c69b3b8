"""Predicted risks and adjusted prevalences, as tables."""

import numpy as np
import xarray as xr

from gtorch.present.model import Table
from gtorch.present.numbers import number, with_interval


def adjusted_table(found: xr.Dataset) -> Table:
    scales = {"prevalence": 100, "risk_ratio": 1, "risk_difference": 100}
    columns = [
        map(with_interval, *(scale * found[name + end].values for end in ("", "_lower", "_upper")))
        for name, scale in scales.items()
    ]
    rows = [list(row) for row in zip(found["value"].values, *columns, strict=True)]
    rows[0][2:] = ["reference"] * 2
    note = f"As if everyone had that value, and their other covariates as they are. {found.attrs['selection']}"
    headings = [found.attrs["column"], "Prevalence in percent", "Risk ratio", "Difference in points"]
    return Table(
        f"Adjusted prevalences, with {100 * found.attrs['level']:g}% intervals", headings, rows, note, source=found
    )


def prediction_table(found: xr.Dataset, label: str) -> Table:
    cells = zip(*(found[name].values for name in ("person", "estimate", "lower", "upper", "lasso")), strict=True)
    rows = [[str(name), with_interval(*own), number(lasso)] for name, *own, lasso in cells]
    return Table("Risks", [label, "Refit (interval)", "Lasso"], rows, found.attrs["selection"], source=found)


def risk_table(risks: xr.DataArray, label: str) -> Table:
    columns = {
        f"{name}, " * bool(name) + f"λ = {lam:.4g}": own
        for name in (risks["infection"].values if "infection" in risks.dims else [""])
        for lam, own in zip(risks["lam"].values, (risks.sel(infection=name) if name else risks).values, strict=True)
        if not name or np.isfinite(own).any()
    }
    rows = [
        [str(name), *map(number, own)] for name, *own in zip(risks["person"].values, *columns.values(), strict=True)
    ]
    return Table("Risks", [label, *columns], rows, source=risks.to_dataset())
