"""A labelled dataset as a tidy data frame, which has a row for each cell."""

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.present.groups import stack_infections
from gtorch.present.statuses import SUCCESSFUL

# The columns that identify an interval, in the order in which they lead a table.
INTERVAL_KEYS = ("infection", "se", "sp", "method", "lam", "term")
# What stands for the species in the row that holds a group's vector index.
ALL_SPECIES = "(all)"
# A study's long table has the same rows in every release, since scripts may take them by position.
STUDY_MEASURES_LEFT_OUT = ("infinite",)


def as_long_table(result: xr.Dataset) -> pd.DataFrame:
    """Return any result with a row for each cell, and a column for each coordinate and variable."""
    is_simulation_study = "lam_chosen" in result
    if is_simulation_study:
        return _tidy_study(result)
    if "joint" in result:
        return stack_infections(result).drop_vars("sd").to_dataframe().reset_index()
    if {"per_night", "prevalence", "estimate"} <= set(result.data_vars) and {"group", "species"} == set(result.dims):
        return _tidy_vector_index(result)
    if not result.dims:
        return result.expand_dims("row").to_dataframe().reset_index(drop=True)
    main_dims = max((variable.dims for variable in result.data_vars.values()), key=len)
    other_dims = [dim for dim in result.dims if dim not in main_dims]
    frame = result.to_dataframe([*main_dims, *other_dims]).reset_index()
    return _terms_in_model(frame) if "in_model" in frame else frame


def _tidy_vector_index(index: xr.Dataset) -> pd.DataFrame:
    """Return a row for each group's index, followed by a row for each species' part in it.

    Each number appears once, so that a column may be summed.
    """
    by_species = index[[name for name, values in index.data_vars.items() if "species" in values.dims]]
    infected = (index["per_night"] * index["prevalence"]).where(index["per_night"] > 0, 0.0)
    parts = by_species.assign(infected_per_night=infected).to_dataframe(["group", "species"]).reset_index()
    totals = index.drop_dims("species").to_dataframe().reset_index()
    totals.insert(1, "species", ALL_SPECIES)
    group_number = np.arange(len(totals))
    parts.index = np.repeat(group_number, index.sizes["species"])
    frame = pd.concat([totals, parts]).sort_index(kind="stable").reset_index(drop=True)
    usual_columns = index.isel(group=[0]).to_dataframe(["group", "species"]).reset_index().columns
    return frame[[*usual_columns, "infected_per_night"]]


def _terms_in_model(intervals: pd.DataFrame) -> pd.DataFrame:
    """Keep the terms in each method's model. A λ that failed keeps one row, to show its status."""
    is_first_term = intervals["term"] == intervals["term"].iloc[0]
    failed = ~intervals["status"].isin([*SUCCESSFUL, ""])
    kept = intervals[intervals["in_model"] | (is_first_term & failed)]
    keys = [name for name in INTERVAL_KEYS if name in kept]
    others = [name for name in kept if name not in (*keys, "in_model", "selected")]
    return kept[keys + others]


def _tidy_study(study: xr.Dataset) -> pd.DataFrame:
    """Return a simulation study in long form, with a `measure`, its `value` and its `mc_error` in each row.

    The measures have different dimensions, so a row is blank in those that its measure lacks.
    """
    frames = []
    for name, values in study.data_vars.items():
        if str(name).endswith("_mc_error") or name in STUDY_MEASURES_LEFT_OUT:
            continue
        mc_error = study.get(f"{name}_mc_error", np.nan * values)
        measure = xr.Dataset({"value": values, "mc_error": mc_error}).expand_dims(measure=[name])
        frames.append(measure.reset_coords(drop=True).to_dataframe().reset_index())
    frame = pd.concat(frames, ignore_index=True)
    keys = frame.columns.drop(["value", "mc_error"])
    return frame[[*keys, "value", "mc_error"]]
