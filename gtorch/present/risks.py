"""Predicted risks and covariate-adjusted prevalences, as tables."""

import numpy as np
import xarray as xr

from gtorch.present.display import DisplayTable, rows_of
from gtorch.present.numbers import interval_column, level_text, number


def adjusted_prevalence_table(adjusted: xr.Dataset) -> DisplayTable:
    """Return the adjusted prevalence at each value of a covariate, and its comparison with the first value."""

    def column(name: str, scale: float) -> list[str]:
        return interval_column(adjusted, (name, f"{name}_lower", f"{name}_upper"), scale)

    prevalences = column("prevalence", scale=100)
    risk_ratios = column("risk_ratio", scale=1)
    risk_differences = column("risk_difference", scale=100)
    risk_ratios[0] = "reference"
    risk_differences[0] = "reference"
    meaning = "As if everyone had that value, and their other covariates as they are."
    if "n_incomplete" in adjusted.attrs:
        meaning += f" The {adjusted.attrs['n_incomplete']:,} individuals who lack a covariate are left out of the mean."
    return DisplayTable(
        title=f"Adjusted prevalences, with {level_text(adjusted)} intervals",
        headings=[adjusted.attrs["column"], "Prevalence in percent", "Risk ratio", "Difference in points"],
        rows=rows_of(list(adjusted["value"].values), prevalences, risk_ratios, risk_differences),
        footnote=f"{meaning} {adjusted.attrs['selection']}",
        source=adjusted,
    )


def prediction_table(predictions: xr.Dataset, label: str) -> DisplayTable:
    """Return each individual's risk by the refit, with its interval, and by the lasso. `label` heads their names."""
    individuals = [str(name) for name in predictions["person"].values]
    lasso_risks = [number(risk) for risk in predictions["lasso"].values]
    return DisplayTable(
        title="Risks",
        headings=[label, "Refit (interval)", "Lasso"],
        rows=rows_of(individuals, interval_column(predictions), lasso_risks),
        footnote=predictions.attrs["selection"],
        source=predictions,
    )


def risk_table(risks: xr.DataArray, label: str) -> DisplayTable:
    """Return each individual's risk, with a column for each λ. `label` heads their names.

    `risks` is by (lam, person), and may be by infection too. An infection has no column at a λ that is only another's.
    """
    if "infection" in risks.dims:
        columns = {}
        for infection in risks["infection"].values:
            for heading, values in _columns_by_lam(risks.sel(infection=infection)).items():
                if np.isfinite(values).any():
                    columns[f"{infection}, {heading}"] = values
    else:
        columns = _columns_by_lam(risks)
    individuals = [str(name) for name in risks["person"].values]
    cells = [list(map(number, values)) for values in columns.values()]
    return DisplayTable("Risks", [label, *columns], rows_of(individuals, *cells), source=risks.to_dataset())


def _columns_by_lam(risks: xr.DataArray) -> dict[str, np.ndarray]:
    return {f"λ = {lam:.4g}": values for lam, values in zip(risks["lam"].values, risks.values, strict=True)}
