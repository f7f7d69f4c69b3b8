"""What a fit with random intercepts says of its clusters, as labelled datasets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.data.cluster_structure import parents
from gtorch.data.grouping import group_by
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.optim.solution import Status
from gtorch.regression import diagnostics as notes
from gtorch.regression.model import FittedRegression
from gtorch.regression.variance_components import NONE, spreads
from gtorch.selective.refit import LocalFit


def _mixed(engine: FittedRegression) -> RandomIntercepts:
    assert isinstance(engine.likelihood, RandomIntercepts)
    return engine.likelihood


def refit_at(engine: FittedRegression, row: int) -> LocalFit:
    """The selected model's refit, which must be sound."""
    path = engine.path
    (point,) = engine.selection.refit(np.asarray([row])) if path.usable[row] else (None,)
    if point is None or point.status != Status.OK:
        status = Status(path.status[row] if point is None else point.status)
        raise GtorchError(f"At λ = {path.lam[row]:.4g}, {notes.MEANINGS[status.name.lower()]}.")
    return point


def _names(engine: FittedRegression) -> Any:
    return np.array([grouping.name for grouping in engine.settings.random], object)


def _cluster_coords(engine: FittedRegression) -> dict[str, Any]:
    groupings = engine.settings.random
    owner = np.repeat(_names(engine), [len(own) for own in groupings])
    labels = np.concatenate([own.labels for own in groupings])
    return {
        "cluster": labels if len(groupings) == 1 else owner + " " + labels,
        "within": ("cluster", owner),
        "label": ("cluster", labels),
    }


def components_dataset(engine: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    path, names = engine.path, _names(engine)
    values, usable = np.full((4, len(rows), len(names)), np.nan), np.flatnonzero(path.usable[rows])
    points, known = engine.selection.refit(np.asarray(rows[usable])), {}
    for place, point in zip(usable, points, strict=True):
        if id(point) not in known:  # many λ share one refit
            known[id(point)] = spreads(point, level)
        values[:, place] = known[id(point)]
    variables = {
        name: (("lam", "grouping"), own) for name, own in zip(("sd", "sd_error", "lower", "upper"), values, strict=True)
    }
    return xr.Dataset(
        variables, {"lam": path.lam[rows], "grouping": names}, {"level": level, "integration": _mixed(engine).method}
    )


def effects_dataset(engine: FittedRegression, row: int, level: float) -> xr.Dataset:
    likelihood, point, groupings = _mixed(engine), refit_at(engine, row), engine.settings.random
    theta = to_tensor(point.separation.limit(point.theta) if point.separation else point.theta, likelihood.device)
    effects, eta = likelihood.effects(theta), to_array(likelihood.design.eta(theta[None]))[0]
    mean, sd, spread = to_array(effects.mean), to_array(effects.sd), point.theta[-len(groupings) :]
    each = np.split(mean, np.cumsum([len(own) for own in groupings])[:-1])
    count, people, prevalences = np.ones(len(eta)) if engine.sample.count is None else engine.sample.count, [], []
    for grouping in groupings:
        known = np.array([parents(grouping.code, other.code) is not None for other in groupings])
        shift = sum(own[other.code] for own, other, held in zip(each, groupings, known, strict=True) if held)
        people.append(np.bincount(grouping.code, count))
        risk = likelihood.link.mean_risk(eta + shift, float(np.linalg.norm(spread[~known])))
        prevalences.append(np.bincount(grouping.code, count * risk) / people[-1])
    half = special.ndtri((1 + level) / 2) * sd
    variables = {
        "estimate": mean,
        "sd": sd,
        "lower": mean - half,
        "upper": mean + half,
        "mode": to_array(effects.mode),
        "prevalence": np.concatenate(prevalences),
        "n_people": np.rint(np.concatenate(people)).astype(np.int64),
    }
    attrs = {"level": level, "link": engine.settings.link}
    return xr.Dataset({name: ("cluster", own) for name, own in variables.items()}, _cluster_coords(engine), attrs)


def path_effects_dataset(engine: FittedRegression) -> xr.Dataset:
    """At the penalised fits, for predictions."""
    likelihood, path, names = _mixed(engine), engine.path, _names(engine)
    means = np.full((len(path.lam), sum(map(len, engine.settings.random))), np.nan)
    for row in np.flatnonzero(path.usable):
        means[row] = to_array(likelihood.effects(to_tensor(path.limiting_theta()[row], likelihood.device)).mean)
    spread = np.abs(path.theta[:, -len(names) :])
    variables = {"estimate": (("lam", "cluster"), means), "sd": (("lam", "grouping"), spread * (spread > NONE))}
    return xr.Dataset(variables, {"lam": path.lam, "grouping": names, **_cluster_coords(engine)})


def shifts_for(effects: xr.Dataset, random: Mapping[str, list[str]], people: pd.DataFrame) -> tuple[Floats, Floats]:
    """`(lam, person)`: the sum of the known clusters' intercepts, and the sd of the sum of the others."""
    table = Table.of(people, "the table of new people")
    shift, variance = np.zeros((2, effects.sizes["lam"], len(table)))
    for name, spread in zip(effects["grouping"].values, effects["sd"].values.T, strict=True):
        own, place = effects["within"].values == name, np.full(len(table), -1)
        try:
            groups = group_by(table, random[name])
            place = pd.Index(effects["label"].values[own]).get_indexer(groups.labels)[groups.code]
        except GtorchError:
            if all(table.find(column) for column in random[name]):
                raise
        shift += effects["estimate"].values[:, own][:, place] * (place >= 0)
        variance += spread[:, None] ** 2 * (place < 0)
    return shift, np.sqrt(variance)
