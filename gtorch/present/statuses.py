"""The statuses under which a method's intervals can be shown."""

import numpy as np
import xarray as xr

SUCCESSFUL = ("ok", "nothing_selected")


def any_succeeded(intervals: xr.Dataset) -> bool:
    """Return whether any method succeeded, at any λ of the dataset."""
    return bool(np.isin(intervals["status"].values, SUCCESSFUL).any())


def in_words(status: str) -> str:
    """Return a status as a reader sees it."""
    return status.replace("_", " ")
