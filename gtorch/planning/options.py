"""Checks on the arguments of a plan, and the table of individuals that it is worked out for."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io.table import Table

# How much of a refused value an error quotes. It may be a long array.
MAX_QUOTED_CHARACTERS = 80


def require_probabilities(name: str, value: Any) -> Floats:
    """Require one number or a list of them, each strictly between 0 and 1. The array has 0 or 1 dimensions."""
    try:
        probabilities = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        probabilities = np.array(np.nan)
    in_range = (probabilities > 0) & (probabilities < 1)
    if probabilities.ndim > 1 or not probabilities.size or not in_range.all():
        quoted = str(value)[:MAX_QUOTED_CHARACTERS]
        raise GtorchError(f"{name} must lie between 0 and 1 (0.02, not 2); got {quoted}.")
    return probabilities


def require_probability(name: str, value: Any) -> float:
    """Require one number strictly between 0 and 1."""
    probabilities = require_probabilities(name, value)
    if probabilities.ndim:
        raise GtorchError(f"{name} must be one number here, not several.")
    return float(probabilities)


def require_non_negative(name: str, value: Any, below: float = np.inf) -> float:
    """Require a number from 0 up, and under `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        upper_limit = "up" if below == np.inf else f"to under {below:g}"
        raise GtorchError(f"{name} must be a number from 0 {upper_limit}; got {value!r}.")
    return float(value)


def require_prevalence_or_risks(prevalence: object, risks: object) -> None:
    """Require exactly one of the two."""
    if (prevalence is None) == (risks is None):
        raise GtorchError("Give either a prevalence (--prevalence) or each individual's risk (--risks).")


def warn_of_unused(name: str, reason: str) -> None:
    """Say that an option which was given has no effect. `reason` is a sentence that says what it is for."""
    warn("option_ignored", f"{name}= has no effect here.", reason)


def population(risks: Floats, people: pd.DataFrame | None = None) -> Table:
    """Return a table of individuals with the column `risk`. Their other columns cycle through the rows of `people`."""
    if people is None:
        frame = pd.DataFrame(index=range(len(risks)))
    else:
        source = Table.of(people, "the table of people").frame
        frame = source.iloc[np.arange(len(risks)) % len(source)].reset_index(drop=True)
    return Table(frame.assign(risk=risks), "the plan's table of people (give your own as people=)")
