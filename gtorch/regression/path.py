"""The path and its cross-validation, as labelled datasets."""

from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats
from gtorch.errors import warn
from gtorch.labelled import labelled, labels
from gtorch.optim.cross_validation import cross_validate
from gtorch.optim.identifiability import unidentified_protocol_parameters
from gtorch.regression import diagnostics as notes
from gtorch.regression.association import place_of
from gtorch.regression.model import FittedRegression
from gtorch.regression.separation import describe_separation
from gtorch.selective.firth import Firth
from gtorch.selective.method import LambdaRule


def path_dataset(engine: FittedRegression) -> xr.Dataset:
    path, sampled = engine.path, bool(engine.likelihood.design.sampled_batches)
    shown = np.where(path.usable, 1.0, np.nan)
    criteria = {name: path.criterion(LambdaRule(name).cost(engine.sample.n_people)) for name in ("aic", "bic")}
    status = notes.status_names(path.status)
    notes.announce(status, path.lam, expect_empty=engine.settings.lam is None)
    if not path.usable.all() and (
        names := unidentified_protocol_parameters(engine.likelihood, path.theta[~path.usable][-1])
    ):
        warn(
            f"In {type(engine.settings.protocol).__name__}, the data do not hold {' and '.join(names)} in place: it "
            "runs off, or other parameters can stand in for it. Fix it, or give it outside data in `log_validation`."
        )
    variables: dict[str, Any] = {
        "coef": (("lam", "term"), engine.scaling.coefficients(path.theta) * shown[:, None]),
        "selected": (("lam", "term"), path.active[:, : len(engine.terms)] & path.usable[:, None]),
        "loglik": ("lam", path.loglik * (np.nan if sampled else shown)),
        "df": ("lam", path.active.sum(-1)),
        **{name: ("lam", values * shown - (values.min() if sampled else 0)) for name, values in criteria.items()},
        "kkt": ("lam", path.kkt),
        "converged": ("lam", path.usable),
        "multiple_optima": ("lam", path.multiple_optima),
        "status": ("lam", status),
    }
    if separations := {row: separation for row, separation in path.separations.items() if path.usable[row]}:
        coef, weights = variables["coef"][1], engine.targets(None)[1].weights
        for row, separation in separations.items():
            signs = separation.signs(weights)
            coef[row, signs != 0] = np.inf * signs[signs != 0]
        variables["coef_stand_in"] = (
            ("lam", "term"),
            engine.scaling.coefficients(path.limiting_theta()) * shown[:, None],
        )
        terms = {"infinite_term": describe_separation(engine, separations.values())}
        notes.announce(np.full(len(separations), "infinite_term", object), path.lam[list(separations)], terms=terms)
    if engine.settings.firth and path.usable[0]:
        # The determinant is of the information in the user's own units.
        variables["penalised_loglik"] = ("lam", [Firth(engine.selection).top + np.log(engine.scaling.scale).sum()])
    if engine.sample.infections:
        variables["log_odds_ratio"] = ("lam", path.theta[:, place_of(engine.likelihood)] * shown)
    if sampled:
        variables["mc_error"] = (("lam", "term"), _mc_error(engine))
    attrs = {"link": engine.settings.link, "evidence": "sampled" if sampled else "exact"}
    return labelled(variables, labels(lam=path.lam, term=engine.terms), attrs)


def _mc_error(engine: FittedRegression) -> Floats:
    path, rows = engine.path, np.flatnonzero(engine.path.usable)
    errors, (_, targets) = np.full((len(path.lam), len(engine.terms)), np.nan), engine.targets(None)
    if len(rows):
        frame, theta = engine.selection.refits.submodel(path.active[rows]), path.theta[rows]
        for row, point in zip(
            rows,
            frame.local_fits(
                theta,
                path.active[rows],
                frame.information(theta),
                path.loglik[rows],
                engine.selection.default_covariance,
            ),
            strict=True,
        ):
            errors[row] = np.nan if point.status else point.mc_error(targets.weights[:, point.kept])
    return errors


def validation_dataset(engine: FittedRegression, rule: LambdaRule) -> xr.Dataset:
    path = engine.path
    deviance = cross_validate(engine.problem, path.lam, rule.folds, rule.seed) if path.usable.any() else path.loglik
    deviance = np.where(path.usable & np.isfinite(deviance), deviance, np.nan)
    if engine.likelihood.design.sampled_batches and np.isfinite(deviance).any():
        deviance -= np.nanmin(deviance)
    return xr.Dataset({"cv": ("lam", deviance)}, {"lam": path.lam})
