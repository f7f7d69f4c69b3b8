"""The unpenalised refits of the models that the lasso selected, which most results are read from."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import GtorchError
from gtorch.optim.solution import Status
from gtorch.regression.diagnostics import MEANINGS
from gtorch.regression.model import FittedRegression
from gtorch.selective.refit import LocalFit


def refit_at(regression: FittedRegression, row: int) -> LocalFit:
    """Return the refit at one row of the path, or raise a `GtorchError` that says why there is none."""
    path = regression.path
    status = path.status[row]
    if path.usable[row]:
        (refit,) = regression.selection.refit(np.array([row]))
        if refit.status == Status.OK:
            return refit
        status = refit.status
    raise GtorchError(f"At λ = {path.lam[row]:.4g}, {MEANINGS[Status(status).name.lower()]}.")


def summarise_refits(
    regression: FittedRegression,
    rows: Integers,
    summarise: Callable[[LocalFit], Any],
    summary_type: type,
    shape: tuple[int, ...] = (),
) -> dict[str, Floats]:
    """Return each field of the refits' summaries as `(row, *shape)`, with NaN where the fit or its refit failed.

    `summarise` returns a `summary_type`: a dataclass whose fields all have this `shape`. Many λ select the same model,
    and it is called once for each model.
    """
    columns = {field.name: np.full((len(rows), *shape), np.nan) for field in fields(summary_type)}
    usable = np.flatnonzero(regression.path.usable[rows])
    summary_of_model = {}
    for position, refit in zip(usable, regression.selection.refit(rows[usable]), strict=True):
        if refit.status != Status.OK:
            continue
        model = refit.kept.tobytes()
        if model not in summary_of_model:
            summary_of_model[model] = summarise(refit)
        for name, column in columns.items():
            column[position] = getattr(summary_of_model[model], name)
    return columns
