"""Checks on what a plan is asked for."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError
from gtorch.io.table import Table


def shares(name: str, given: Any) -> Floats:
    """One number or several, each between 0 and 1."""
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise GtorchError(f"{name} must lie between 0 and 1 (0.02, not 2); got {str(given)[:80]}.")
    return values


def share(name: str, given: Any) -> float:
    if (values := shares(name, given)).ndim:
        raise GtorchError(f"{name} must be one number here, not several.")
    return float(values)


def amount(name: str, given: Any, below: float = np.inf) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < below:
        raise GtorchError(
            f"{name} must be a number from 0 {'up' if below == np.inf else f'to under {below:g}'}; got {given!r}."
        )
    return float(given)


def population(risks: Floats, people: pd.DataFrame | None = None) -> Table:
    """People with these risks, who take their other columns from `people` in turn."""
    frame = pd.DataFrame(index=range(len(risks)))
    if people is not None:
        given = Table.of(people, "the table of people").frame
        frame = given.iloc[np.arange(len(risks)) % len(given)].reset_index(drop=True)
    return Table(frame.assign(risk=risks), "the plan's table of people (give your own as people=)")
