"""The prevalence that a fitted regression implies: its people's mean risk, over any random intercepts too."""

import numpy as np
import xarray as xr
from scipy import special

from gtorch.analysis.engine import Engine
from gtorch.analysis.groups import By, group_by
from gtorch.analysis.random_effects import refit_at
from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError
from gtorch.inference.laws import joint_law
from gtorch.latent.numerics import to_array, to_tensor

NUDGE = 1e-5


def averaged_dataset(engine: Engine, row: int, by: By, level: float) -> xr.Dataset:
    """From the refit, with the delta method on the logit scale."""
    likelihood, point, groups = engine.likelihood, refit_at(engine, row), group_by(engine.data.people, by)
    if point.escape or engine.settings.firth:
        raise GtorchError("A fit's prevalence needs finite maximum likelihood estimates. Use gtorch.prevalence.")
    count = np.ones(len(groups.code)) if engine.data.count is None else engine.data.count
    people = np.bincount(groups.code, count)

    def log_odds(theta: Floats) -> Floats:
        spread = float(np.linalg.norm(theta[len(theta) - len(likelihood.groupings) :]))
        risk = likelihood.link.mean_risk(to_array(likelihood.eta(to_tensor(theta[None], likelihood.device)))[0], spread)
        return special.logit(np.bincount(groups.code, count * risk) / people)

    centre, nudges = log_odds(point.theta), NUDGE * np.eye(len(point.theta))[point.kept]
    slopes = np.array([log_odds(point.theta + nudge) - centre for nudge in nudges]).T / NUDGE
    normal = joint_law(likelihood, np.arange(len(point.theta)) == 0).normal_level(level)
    half = special.ndtri((1 + normal) / 2) * np.sqrt((slopes @ point.covariance * slopes).sum(-1))
    variables = dict(
        zip(("estimate", "lower", "upper"), special.expit([centre, centre - half, centre + half]), strict=True)
    )
    variables["n_people"] = np.rint(people).astype(np.int64)
    return xr.Dataset(
        {name: ("group", own) for name, own in variables.items()}, {"group": groups.labels}, {"level": level}
    )
