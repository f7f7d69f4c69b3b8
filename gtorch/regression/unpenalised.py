"""What is read from unpenalised fits, as labelled datasets: the protocol's parameters, and tests of terms."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.optim.solution import Status
from gtorch.regression import diagnostics as notes
from gtorch.regression import wald_tests as parameters
from gtorch.regression.model import FittedRegression
from gtorch.selective.firth import Firth
from gtorch.selective.reference_distribution import joint_reference_distribution
from gtorch.selective.refit import LocalFit


def parameters_dataset(engine: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    path, names = engine.path, engine.likelihood.model.reported_names()
    values, usable = np.full((4, len(rows), len(names)), np.nan), np.flatnonzero(path.usable[rows])
    if names:
        points = engine.selection.refit(np.asarray(rows[usable]))
        for place, point in zip(usable, points, strict=True):
            values[:, place] = parameters.protocol_parameters(engine.likelihood, point, level)
    variables = {
        name: (("lam", "parameter"), own)
        for name, own in zip(("estimate", "sd", "lower", "upper"), values, strict=True)
    }
    return xr.Dataset(variables, {"lam": path.lam[rows], "parameter": np.array(names, dtype=object)})


def _among_clusters(
    engine: FittedRegression, point: LocalFit, tested: Integers, statistics: Floats
) -> tuple[float, list[float]]:
    """The likelihood ratio over its mean design effect, and both tests' p-values."""
    law, count = (
        joint_reference_distribution(engine.likelihood, point.estimator, np.isin(np.arange(len(point.theta)), tested)),
        len(tested),
    )
    multiple, freedom = (
        parameters.design_effects(point, tested) if not point.estimator.assumes_independent_blocks else (1.0, count)
    )
    mean = statistics[1] / (multiple * freedom)
    ratio = special.fdtrc(freedom, min(law.freedom * freedom, 1e12), mean / law.scale**2)
    return mean * count, [law.joint_p_value(special.chdtrc(count, statistics[0]), count), float(ratio)]


def tests_dataset(engine: FittedRegression, hypotheses: Mapping[str, Sequence[int]], covariance: str) -> xr.Dataset:
    """Tests that each set of terms is zero, at the MLE."""
    path, refits = engine.path, engine.selection.refits
    estimator = engine.covariance(covariance)
    statistic, status = (np.full((2, len(hypotheses)), np.nan), np.full((2, len(hypotheses)), path.status[-1]))
    if path.usable[-1] and engine.settings.firth:
        firth = Firth(engine.selection)
        for place, terms in enumerate(hypotheses.values()):
            statistic[:, place], status[:, place] = firth.statistics(np.array(terms) + 1)
    elif path.usable[-1]:
        (point,) = refits.fit(path.active[-1:], path.theta[-1:], estimator)
        status[:] = point.status
        for place, terms in enumerate(hypotheses.values() if point.status == Status.OK else ()):
            statistic[0, place] = parameters.wald_statistic(point, np.array(terms) + 1)
            # Reweighted draws give the likelihood only near the fit that they were made for.
            ratio = (
                (np.nan, Status.MONTE_CARLO_ERROR)
                if engine.likelihood.design.sampled_batches
                else parameters.likelihood_ratio_statistic(refits, point, np.array(terms) + 1)
            )
            statistic[1, place], status[1, place] = np.nan if ratio[1] else ratio[0], ratio[1]
    failures = np.unique(notes.status_names(status))
    notes.announce(failures, np.zeros(len(failures)), "For a test ")
    freedom, dims = np.array([len(terms) for terms in hypotheses.values()]), ("test", "hypothesis")
    p_value = special.chdtrc(freedom, statistic)
    if not estimator.assumes_independent_blocks or engine.likelihood.groupings:
        for place, terms in enumerate(hypotheses.values()):
            if np.isfinite(statistic[:, place]).any():
                statistic[1, place], p_value[:, place] = _among_clusters(
                    engine, point, np.array(terms) + 1, statistic[:, place]
                )
    variables = {
        "statistic": (dims, statistic),
        "df": ("hypothesis", freedom),
        "p_value": (dims, p_value),
    }
    labels = {
        "test": np.array(["wald", "likelihood-ratio"], dtype=object),
        "hypothesis": np.array(list(hypotheses), dtype=object),
    }
    return xr.Dataset({**variables, "status": (dims, notes.status_names(status))}, labels)
