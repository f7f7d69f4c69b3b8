"""What a joint fit says of its two infections together, as labelled datasets."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import warn
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm, state_probabilities
from gtorch.likelihood.links import Link
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.solution import Status
from gtorch.regression import association
from gtorch.regression.model import FittedRegression


def state_names(infections: Sequence[str]) -> Any:
    return np.array(["neither", *(f"{name} only" for name in infections), "both"], object)


def fitted_states(link: Link, eta: Floats, log_ratio: Floats) -> Floats:
    """From `(..., infection, person)` and `(...)` to `(..., state, person)`."""
    clear, ratio = link.log_negative(torch.from_numpy(eta)), torch.from_numpy(np.array(log_ratio, float))[..., None]
    return torch.stack(state_probabilities(clear, ratio), -2).numpy()


def posterior_states(engine: FittedRegression, rows: Integers) -> Floats:
    """`(row, state, person)`."""
    likelihood, path, n = engine.likelihood, engine.path, len(engine.sample.people)
    found = np.full((len(rows), 4, n), np.nan)
    for place in np.flatnonzero(path.usable[rows]):
        theta = to_tensor(path.limiting_theta()[rows[[place]]], likelihood.device)
        for piece in likelihood.design.batches:
            batch, (coefficients, parameters) = piece.plan, theta.tensor_split([likelihood.layout.n_coefficients], 1)
            units = piece.unit_log_negative(likelihood.link.log_negative(piece.eta(coefficients)))
            states, first = (
                to_array(cast(BivariateAlgorithm, batch.algorithm).posterior(units, parameters))[0],
                batch.people < n,
            )
            cell = np.arange(len(first)) if batch.cell is None else batch.cell.cpu().numpy()
            found[place][:, batch.people[first]] = states[:, cell[first]]
    return found


def association_dataset(engine: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    path, known = engine.path, dict[int, Floats]()
    values, usable = np.full((len(rows), len(association.NUMBERS)), np.nan), np.flatnonzero(path.usable[rows])
    points = engine.selection.refit(np.asarray(rows[usable]))
    for place, point in zip(usable, points, strict=True):
        if point.status == Status.OK and id(point) not in known:  # many λ share one refit
            known[id(point)] = association.association(engine.likelihood, point, level)
        values[place] = known.get(id(point), np.nan)
    if np.isinf(values[:, 0]).any():
        warn("The infections' odds ratio is at 0 or infinity, as when nobody has both. Only one limit means anything.")
    own = dict(zip(association.NUMBERS, values.T, strict=True))
    own |= {
        f"odds_ratio{end}": np.exp(own[name])
        for end, name in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper"))
    }
    attrs = {"level": level, "infections": " and ".join(engine.sample.infections)}
    return xr.Dataset({name: ("lam", numbers) for name, numbers in own.items()}, {"lam": path.lam[rows]}, attrs)
