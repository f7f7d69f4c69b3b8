"""The rows of a prevalence result: its groups, and for multiplex data each infection within each group."""

import numpy as np
import xarray as xr


def grouping_columns(result: xr.Dataset) -> list[str]:
    """Return the columns that define the groups, which the user gave as `by`."""
    return [
        str(name) for name, coordinate in result.coords.items() if coordinate.dims == ("group",) and name != "group"
    ]


def row_dimension(result: xr.Dataset) -> str:
    """Return the dimension that has a row for each estimate: comparisons for differences, and otherwise groups."""
    return "comparison" if "comparison" in result.dims else "group"


def stack_infections(result: xr.Dataset) -> xr.Dataset:
    """Return a result by (infection, group) as one by group alone, with `infection` as the first grouping column.

    The states of a joint estimate, such as "both", follow the infections. A result for one infection is unchanged.
    """
    if "infection" not in result.dims:
        return result
    by_infection = _split_by_infection(result)
    columns = grouping_columns(result)
    stacked = xr.concat(list(by_infection.values()), "group")

    infections = np.repeat(np.array(list(by_infection), object), result.sizes["group"])
    labels = infections + ", " + stacked["group"].values if columns else infections
    stacked = stacked.assign_coords(infection=("group", infections), group=labels)
    # Coordinates keep the order in which they were assigned, so this moves the others behind `infection`.
    stacked = stacked.drop_vars(columns).assign_coords({name: stacked[name] for name in columns})

    was_tested = stacked["n_people"].notnull().values
    stacked = stacked.isel(group=was_tested)
    # The gaps for untested groups had made the counts floating-point.
    counts = [name for name in stacked.data_vars if str(name).startswith("n_") and stacked[name].notnull().all()]
    return stacked.assign({name: stacked[name].astype(int) for name in counts})


def _split_by_infection(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return a dataset by group for each infection, and for each joint state."""
    marginal = result.drop_dims("state", errors="ignore")
    datasets = {str(name): marginal.sel(infection=name, drop=True) for name in result["infection"].values}
    if "state" in result.dims:
        first_infection = marginal.isel(infection=0, drop=True)  # supplies the counts
        for state in result["state"].values:
            datasets[state] = first_infection.assign(
                estimate=result["joint"].sel(state=state, drop=True),
                lower=result["joint_lower"].sel(state=state, drop=True),
                upper=result["joint_upper"].sel(state=state, drop=True),
            )
    return datasets
