"""The same intervals over a grid of assumed Se and Sp."""

from collections.abc import Callable
from itertools import product

import numpy as np
import xarray as xr

from gtorch.errors import GtorchError, held_warnings, warn
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.progress import progress
from gtorch.regression.diagnostics import MEANINGS
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import AccuracyGrid


def accuracy_grid(
    engine: FittedRegression, variation: AccuracyGrid, intervals: Callable[[FittedRegression], xr.Dataset]
) -> xr.Dataset:
    varied = {name: values for name, values in vars(variation).items() if values}
    if not varied:
        raise GtorchError("Give values of se, of sp, or of both to vary.")
    points, parts = [dict(zip(varied, values, strict=True)) for values in product(*varied.values())], []
    with progress("Varying Se and Sp", len(points)) as advance, held_warnings() as notes:
        others = (engine.with_accuracy(point.get("se"), point.get("sp")).solve for point in points)
        for other in run_in_batches(others, batch_size(engine.likelihood)):
            found = intervals(other)
            parts.append(found if "lam" in found.dims else found.reset_coords("lam"))
            advance(1)
    shape = [len(values) for values in varied.values()]
    variables = {
        name: ((*varied, *values.dims), np.stack([part[name].values for part in parts]).reshape(*shape, *values.shape))
        for name, values in parts[0].data_vars.items()
    }
    result = xr.Dataset(variables, {**varied, **parts[0].coords}, parts[0].attrs)
    for note in notes:
        if not note.startswith(("At ", "For ", "The se given", "The sp given")):
            warn(note)
    words = {word for name in ("status", "caution") for text in result[name].values.ravel() for word in text.split()}
    for word in sorted(words - {"ok", "nothing_selected"}):
        warn(f"For some values of Se and Sp, {MEANINGS[word].format(terms='some term')}.")
    return result
