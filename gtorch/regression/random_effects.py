"""What a mixed model says of its clusters: the variance components, and each cluster's random intercept."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.data.cluster_structure import parents
from gtorch.data.grouping import group_by
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.names import normalise_name
from gtorch.regression.model import FittedRegression
from gtorch.regression.refits import refit_at, summarise_refits
from gtorch.regression.variance_components import NEGLIGIBLE_SD, VarianceComponents, estimate_variance_components


def variance_components_dataset(regression: FittedRegression, rows: Integers, level: float) -> xr.Dataset:
    """Return the random intercepts' standard deviations by (lam, grouping), from the refit at each of these rows."""
    names = _grouping_names(regression)
    summarise = partial(estimate_variance_components, level=level)
    columns = summarise_refits(regression, rows, summarise, VarianceComponents, shape=(len(names),))
    return xr.Dataset(
        {name: (("lam", "grouping"), column) for name, column in columns.items()},
        coords={"lam": regression.path.lam[rows], "grouping": names},
        attrs={"level": level, "integration": _mixed_likelihood(regression).method},
    )


def cluster_effects_dataset(regression: FittedRegression, row: int, level: float) -> xr.Dataset:
    """Return each cluster's random intercept given the data, and its prevalence, at the refit.

    The limits are those of a normal distribution with the posterior's mean and standard deviation.
    """
    likelihood = _mixed_likelihood(regression)
    refit = refit_at(regression, row)
    finite_theta = refit.separation.limit(refit.theta) if refit.separation else refit.theta
    theta = to_tensor(finite_theta, likelihood.device)
    effects = likelihood.effects(theta)
    mean = to_array(effects.mean)
    sd = to_array(effects.sd)
    half_width = special.ndtri((1 + level) / 2) * sd

    eta = to_array(likelihood.design.eta(theta[None]))[0]
    count = np.ones(len(eta)) if regression.sample.count is None else regression.sample.count
    cluster_sizes = np.concatenate([np.bincount(grouping.code, count) for grouping in regression.settings.random])
    positives = _expected_positives(regression, eta, count, mean, refit.theta[likelihood.layout.random_sds])
    columns = {
        "estimate": mean,
        "sd": sd,
        "lower": mean - half_width,
        "upper": mean + half_width,
        "mode": to_array(effects.mode),
        "prevalence": positives / cluster_sizes,
        "n_people": np.rint(cluster_sizes).astype(np.int64),
    }
    return xr.Dataset(
        {name: ("cluster", column) for name, column in columns.items()},
        coords=_cluster_coordinates(regression),
        attrs={"level": level, "link": regression.settings.link},
    )


def path_cluster_effects_dataset(regression: FittedRegression) -> xr.Dataset:
    """Return what predictions need at each penalised fit: the intercepts' posterior means, and each grouping's sd."""
    likelihood = _mixed_likelihood(regression)
    path = regression.path
    n_clusters = sum(len(grouping) for grouping in regression.settings.random)
    means = np.full((len(path.lam), n_clusters), np.nan)
    for row in np.flatnonzero(path.usable):
        theta = to_tensor(path.limiting_theta()[row], likelihood.device)
        means[row] = to_array(likelihood.effects(theta).mean)
    sds = np.abs(path.theta[:, likelihood.layout.random_sds])
    sds[sds <= NEGLIGIBLE_SD] = 0.0
    return xr.Dataset(
        {"estimate": (("lam", "cluster"), means), "sd": (("lam", "grouping"), sds)},
        coords={"lam": path.lam, "grouping": _grouping_names(regression), **_cluster_coordinates(regression)},
    )


def random_intercepts_for(
    effects: xr.Dataset, random: Mapping[str, list[str]], people: pd.DataFrame
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of new individuals' summed intercepts, each `(lam, individual)`.

    A cluster that was in the fit adds its estimate to the mean. Any other adds its grouping's variance.
    `effects` is from `path_cluster_effects_dataset`, and `random` gives the columns of each grouping.
    """
    table = Table.of(people, "the table of new individuals")
    mean = np.zeros((effects.sizes["lam"], len(table)))
    variance = np.zeros_like(mean)
    for name, sd in zip(effects["grouping"].values, effects["sd"].values.T, strict=True):
        in_grouping = effects["within"].values == name
        cluster = _fitted_cluster(table, random[name], effects["label"].values[in_grouping])
        is_known = cluster >= 0
        mean += effects["estimate"].values[:, in_grouping][:, cluster] * is_known
        variance += sd[:, None] ** 2 * ~is_known
    return mean, np.sqrt(variance)


def _fitted_cluster(table: Table, columns: list[str], fitted_labels: NDArray[Any]) -> Integers:
    """Return each row's position among the fitted clusters: −1 if its cluster is new, or the table does not say."""
    try:
        groups = group_by(table, columns)
    except GtorchError:
        if all(table.find(column) for column in columns):
            raise
        return np.full(len(table), -1)
    # As with a factor's levels, letter case and spacing do not count.
    position_of_label = {normalise_name(label): position for position, label in enumerate(fitted_labels)}
    positions = np.array([position_of_label.get(normalise_name(label), -1) for label in groups.labels], np.int64)
    return positions[groups.code]


def _expected_positives(
    regression: FittedRegression, eta: Floats, count: Floats, intercepts: Floats, sds: Floats
) -> Floats:
    """Return the sum of the risks in each cluster, grouping after grouping.

    A cluster fixes its own intercept and those of the groupings that it is nested in. The others are averaged over.
    """
    groupings = regression.settings.random
    intercepts_by_grouping = np.split(intercepts, np.cumsum([len(grouping) for grouping in groupings])[:-1])
    positives = []
    for grouping in groupings:
        is_fixed = np.array([parents(grouping.code, other.code) is not None for other in groupings])
        shift = sum(intercepts_by_grouping[other][groupings[other].code] for other in np.flatnonzero(is_fixed))
        remaining_sd = float(np.linalg.norm(sds[~is_fixed]))
        risks = regression.likelihood.link.mean_risk(eta + shift, remaining_sd)
        positives.append(np.bincount(grouping.code, count * risks))
    return np.concatenate(positives)


def _mixed_likelihood(regression: FittedRegression) -> RandomIntercepts:
    assert isinstance(regression.likelihood, RandomIntercepts)
    return regression.likelihood


def _grouping_names(regression: FittedRegression) -> NDArray[np.object_]:
    return np.array([grouping.name for grouping in regression.settings.random], object)


def _cluster_coordinates(regression: FittedRegression) -> dict[str, Any]:
    """Label the clusters. With several groupings, a cluster's name begins with its grouping's."""
    groupings = regression.settings.random
    grouping_of_cluster = np.repeat(_grouping_names(regression), [len(grouping) for grouping in groupings])
    labels = np.concatenate([grouping.labels for grouping in groupings])
    return {
        "cluster": labels if len(groupings) == 1 else grouping_of_cluster + " " + labels,
        "within": ("cluster", grouping_of_cluster),
        "label": ("cluster", labels),
    }
