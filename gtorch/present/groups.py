"""What the groups of a prevalence are, and several infections as so many more of them."""

import numpy as np
import xarray as xr


def by_names(result: xr.Dataset) -> list[str]:
    """The coordinates that say what each group is."""
    return [str(name) for name, own in result.coords.items() if own.dims == ("group",) and name != "group"]


def in_rows(result: xr.Dataset) -> xr.Dataset:
    """Several infections, and any joint states, as so many more groups."""
    if "infection" not in result.dims:
        return result
    plain = result.drop_dims("state", errors="ignore")
    parts = {str(name): plain.sel(infection=name, drop=True) for name in result["infection"].values}
    for state in result["state"].values if "state" in result.dims else ():
        own = {
            name.removeprefix("joint_"): result[name].sel(state=state, drop=True)
            for name in ("joint", "joint_lower", "joint_upper")
        }
        parts[state] = plain.isel(infection=0, drop=True).assign({"estimate": own.pop("joint"), **own})
    whole = xr.concat(list(parts.values()), "group")
    names, groups = np.repeat(np.array(list(parts), object), result.sizes["group"]), whole["group"].values
    whole = whole.assign_coords(infection=("group", names), group=names + (", " + groups if by_names(result) else ""))
    whole = whole.drop_vars(by_names(result)).assign_coords({name: whole[name] for name in by_names(result)})
    whole = whole.isel(group=whole["n_people"].notnull().values)
    return whole.assign(
        {
            name: whole[name].astype(int)
            for name in whole.data_vars
            if str(name).startswith("n_") and whole[name].notnull().all()
        }
    )
