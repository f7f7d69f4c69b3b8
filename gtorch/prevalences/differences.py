"""`gtorch.prevalence_difference`: differences between groups' prevalences."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.data.grouping import By, Groups, group_by, names_in
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.sample import Sample
from gtorch.diagnostics import as_attributes, record_diagnostics
from gtorch.errors import GtorchError, unknown
from gtorch.likelihood.accuracy import Accuracy
from gtorch.names import match
from gtorch.prevalences.closed_form import PoolCounts
from gtorch.prevalences.cluster_cautions import warn_of_clusters, warn_of_unused_options
from gtorch.prevalences.clusters import ClusteredEstimates, clustered_estimates, clusters_of
from gtorch.prevalences.design_effect import row_scores, warn_of_ignored_clusters
from gtorch.prevalences.groups import GroupEstimates, estimate_groups
from gtorch.prevalences.intervals import LOWER, UPPER, Limits, critical_value, standardised_score
from gtorch.prevalences.likelihood import Curves, SeparableLikelihood
from gtorch.prevalences.options import Estimator, Interval, PrevalenceOptions
from gtorch.roots import find_increasing_root

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol

# Pairs grow as the square of the groups, and each needs a search within a search.
MAX_PAIRS = 100_000
# How near a prevalence comes to 0 or 1, so that its hazard stays positive and finite.
EDGE = 1e-13
# The tolerance of the inner search, which must be finer than that of the outer search that calls it.
INNER_TOLERANCE = 1e-13
# The information is raised to this, so that the cube of its reciprocal stays finite.
MIN_INFORMATION = 1e-90
# The outward search for a bracket starts with this many specimens' worth of prevalence, and grows by this factor.
# Larger steps would be fewer, but could pass over the nearest root.
FIRST_STEP_IN_SPECIMENS = 0.5
STEP_GROWTH = 3
# Clusters' scores this small are the error of the search for the estimate, as where a group has one cluster.
NEGLIGIBLE_SCORE = 1e-3


def prevalence_difference(
    data: PooledData,
    by: By,
    *,
    reference: str | None = None,
    within: By = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: "Protocol | str | None" = None,
    level: float = 0.95,
    device: "str | torch.device" = "cpu",
    estimator: Estimator = "mle",
    interval: Interval = "profile",
    per: float = 1,
    cluster: By = None,
    cluster_correction: str = "jackknife",
    correlation: float | None = None,
) -> xr.Dataset:
    """Estimate the differences between groups' prevalences, with their intervals.

    An interval holds each difference d that a test does not reject, at the two prevalences that fit best subject to
    p₁ − p₂ = d. No pool may mix groups, and Se and Sp must be known. The intervals make no allowance for the number of
    comparisons.

    Parameters
    ----------
    data : PooledData
        The specimens and their tests.
    by : str or list of str
        The columns whose combinations form the groups to compare.
    reference : str, optional
        The group with which each other one is compared. By default, each is compared with every later one.
    within : str or list of str, optional
        The columns that form strata, such as years. Groups are compared separately in each.
    se, sp : float or mapping, optional
        The sensitivity and specificity. By default they are the tests' columns.
    protocol : Protocol or str, optional
        The model of a test's result, as in `prevalence`.
    level : float, default 0.95
        The confidence level.
    device : str or torch.device, default "cpu"
        Where to compute a likelihood that has no closed form.
    estimator : {"mle", "firth", "mir"}, default "mle"
        The estimator of each prevalence, as in `prevalence`.
    interval : {"profile", "score", "skew"}, default "profile"
        The test that is inverted, as in `prevalence`.
    per : float, default 1
        The scale of the results: 1000 gives differences per 1,000.
    cluster : str or list of str, optional
        The columns that name clusters. Each prevalence is then estimated as in `prevalence`, and the interval combines
        the two groups' distances to their limits, allowing for any clusters that occur in both.
    cluster_correction : {"jackknife", "plain"}, default "jackknife"
        The correction for having few clusters, as in `prevalence`.
    correlation : float, optional
        An intracluster correlation to assume in every group, in place of estimating it. It needs `cluster`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` by `comparison`, for the group `first` less the group `second`. Clusters add
        `caution`. The attributes `warnings` and `diagnostics` keep the warnings that were given.

    Examples
    --------
    >>> pools = pd.DataFrame({"site": ["east", "west"], "size": 10, "pools": 50, "positives": [7, 2]})
    >>> result = gtorch.prevalence_difference(gtorch.PooledData.from_counts(pools), "site", se=1, sp=1, per=1000)
    >>> result["comparison"].item(), round(result["estimate"].item(), 1)
    ('east - west', 10.9)
    """
    options = PrevalenceOptions(
        se=se,
        sp=sp,
        protocol=protocol,
        device=device,
        estimator=estimator,
        interval=interval,
        level=level,
        per=per,
        cluster_correction=cluster_correction,
        correlation=correlation,
    )
    with record_diagnostics() as diagnostics:
        sample = sample_for(data, protocol)
        result = _differences(sample, by, reference, within, cluster, options)
    return result.assign_attrs(as_attributes([*data.diagnostics, *diagnostics]), reading=sample.headline)


def _differences(
    sample: Sample, by: By, reference: str | None, within: By, cluster: By, options: PrevalenceOptions
) -> xr.Dataset:
    """Estimate a prevalence for each category of `by` in each stratum, and compare those that share a stratum."""
    categories = group_by(sample.individuals, by)
    strata = group_by(sample.individuals, within)
    groups = group_by(sample.individuals, [*names_in(within), *names_in(by)])
    category_of_group = np.empty(len(groups), np.int64)
    category_of_group[groups.code] = categories.code
    stratum_of_group = np.empty(len(groups), np.int64)
    stratum_of_group[groups.code] = strata.code
    first, second = _pairs(categories, category_of_group, stratum_of_group, reference)

    clusters = clusters_of(sample, cluster, options)
    estimates = estimate_groups(sample, groups, options)
    likelihood = estimates.likelihood.separable
    if likelihood is None:
        raise GtorchError(
            "A difference needs groups that share no pool, and a known Se and Sp. Otherwise compare them in a "
            "regression: gtorch.fit with lam=0."
        )
    attributes = options.attributes()
    cautions = {}
    if clusters is None:
        warn_of_ignored_clusters(estimates, [sample.individuals.find(name) or name for name in groups.texts])
        estimate = estimates.estimate
        limits = difference_limits(likelihood, estimates.mle, first, second, options)
    else:
        clustered = clustered_estimates(estimates, clusters.code, options)
        warn_of_clusters(clustered, groups.labels)
        warn_of_unused_options(clustered, options)
        estimate = clustered.estimate
        limits = clustered_difference_limits(estimates, clustered, clusters.code, first, second)
        attributes |= clustered.attributes(clusters.name, options)
        attributes["clusters"] += " A difference's interval combines the two groups' intervals."
        caution = np.where(clustered.caution[first] == "", clustered.caution[second], clustered.caution[first])
        cautions["caution"] = ("comparison", caution)
    variables = {
        "estimate": ("comparison", options.per * (estimate[first] - estimate[second])),
        "lower": ("comparison", options.per * limits.lower),
        "upper": ("comparison", options.per * limits.upper),
    }

    names = {
        "first": categories.labels[category_of_group[first]],
        "second": categories.labels[category_of_group[second]],
    }
    labels = names["first"] + " - " + names["second"]
    if within:
        names["within"] = strata.labels[stratum_of_group[first]]
        labels = names["within"] + ": " + labels
    coordinates = {"comparison": labels, **{name: ("comparison", values) for name, values in names.items()}}
    return xr.Dataset(variables | cautions, coordinates, attributes)


def _pairs(
    categories: Groups, category_of_group: Integers, stratum_of_group: Integers, reference: str | None
) -> tuple[Integers, Integers]:
    """Return the first and the second group of each comparison."""
    groups = pd.DataFrame({"group": np.arange(len(stratum_of_group)), "stratum": stratum_of_group})
    if reference is None:
        stratum_size = np.bincount(stratum_of_group)
        n_pairs = (stratum_size * (stratum_size - 1)).sum() // 2
        if n_pairs > MAX_PAIRS:
            raise GtorchError(
                f"That makes {n_pairs:,} pairs, and the limit is {MAX_PAIRS:,}. Give reference= (--reference)."
            )
        pairs = groups.merge(groups, on="stratum", suffixes=("_first", "_second"))
        pairs = pairs[pairs["group_first"] < pairs["group_second"]]
    else:
        matches = match(str(reference), categories.labels)
        if not matches:
            raise unknown("group", reference, categories.labels)
        is_reference = categories.labels[category_of_group] == matches[0]
        pairs = groups[~is_reference].merge(groups[is_reference], on="stratum", suffixes=("_first", "_second"))
    if pairs.empty:
        raise GtorchError("A difference needs two groups to compare. Name a column that makes them, with by= (--by).")
    return pairs["group_first"].to_numpy(), pairs["group_second"].to_numpy()


def _hazard(prevalence: Floats) -> Floats:
    return -np.log1p(-prevalence.clip(EDGE, 1 - EDGE))


class PairedCurves:
    """The likelihoods of pairs of groups, as functions of the first's prevalence less the second's."""

    def __init__(self, likelihood: SeparableLikelihood, mle: Floats, first: Integers, second: Integers) -> None:
        self.first = likelihood.curves(first)
        self.second = likelihood.curves(second)
        self.first_mle = mle[first]
        self.second_mle = mle[second]
        self.max_loglik = self.first.loglik(_hazard(self.first_mle)) + self.second.loglik(_hazard(self.second_mle))

    def constrained_hazards(self, difference: Floats) -> tuple[Floats, Floats]:
        """Return the two hazards that fit best among those whose prevalences have this difference."""

        def falling_slope(second_prevalence: Floats) -> Floats:
            first_hazard = _hazard(second_prevalence + difference)
            second_hazard = _hazard(second_prevalence)
            # A score in the hazard, times e^h, is the score in the prevalence.
            first_score = self.first.score(first_hazard) * np.exp(first_hazard)
            second_score = self.second.score(second_hazard) * np.exp(second_hazard)
            return -np.arcsinh(first_score + second_score)

        # The best lies between where the one group is at its estimate and where the other is.
        bracket = np.sort([self.first_mle - difference, self.second_mle], axis=0)
        low, high = bracket.clip(np.maximum(0, -difference), np.minimum(1, 1 - difference))
        second_prevalence = find_increasing_root(falling_slope, low, high, INNER_TOLERANCE)
        return _hazard(second_prevalence + difference), _hazard(second_prevalence)

    def root_likelihood_ratio(self, difference: Floats) -> Floats:
        """Return the square root of the likelihood-ratio statistic against this difference."""
        first_hazard, second_hazard = self.constrained_hazards(difference)
        drop = self.max_loglik - (self.first.loglik(first_hazard) + self.second.loglik(second_hazard))
        return np.sqrt(2 * np.maximum(drop, 0))

    def score_statistic(self, difference: Floats, z: float, skew: bool) -> Floats:
        """Return by how many standard deviations the data put the difference above this one."""
        first_hazard, second_hazard = self.constrained_hazards(difference)
        first_step, first_variance, first_third_moment = _scoring_step(self.first, first_hazard)
        second_step, second_variance, second_third_moment = _scoring_step(self.second, second_hazard)
        third_moment = first_third_moment - second_third_moment if skew else None
        return standardised_score(first_step - second_step, first_variance + second_variance, third_moment, z)


def _scoring_step(counts: Curves, hazard: Floats) -> tuple[Floats, Floats, Floats]:
    """Return how far one step of Fisher scoring would move the prevalence, and its variance and third moment."""
    assert isinstance(counts, PoolCounts)
    moments = counts.moments(hazard)
    information = moments.information.clip(min=MIN_INFORMATION)
    per_unit_score = np.exp(-hazard) / information
    return moments.score * per_unit_score, information * per_unit_score**2, moments.third_moment * per_unit_score**3


def difference_limits(
    likelihood: SeparableLikelihood, mle: Floats, first: Integers, second: Integers, options: PrevalenceOptions
) -> Limits:
    """Return the limits for the prevalence of each `first` group less that of its `second`.

    All lower limits and then all upper ones are searched in one batch, on the outward position side × difference.
    """
    side = np.repeat([LOWER, UPPER], len(first))
    first = np.tile(first, 2)
    second = np.tile(second, 2)
    pairs = PairedCurves(likelihood, mle, first, second)
    z = critical_value(options.level)

    def excess(position: Floats) -> Floats:
        """Return a number that is negative inside the interval, and positive beyond its end."""
        if options.interval == "profile":
            statistic = pairs.root_likelihood_ratio(side * position)
        else:
            statistic = -side * pairs.score_statistic(side * position, z, skew=options.interval == "skew")
        return np.arcsinh(statistic - z)

    # Step outward from the estimate until the test rejects, so that the bracket holds the nearest root.
    inner = side * (mle[first] - mle[second])
    outer = inner
    n_specimens = likelihood.grouped.n_specimens
    step = FIRST_STEP_IN_SPECIMENS / np.maximum(n_specimens[first], n_specimens[second])
    while True:
        is_inside = (excess(outer) < 0) & (outer < 1)
        if not is_inside.any():
            break
        inner = np.where(is_inside, outer, inner)
        outer = np.where(is_inside, np.minimum(outer + step, 1), outer)
        step = STEP_GROWTH * step
    lower, upper = np.split(side * find_increasing_root(excess, inner, outer), 2)
    return Limits(lower, upper)


def clustered_difference_limits(
    estimates: GroupEstimates,
    clustered: ClusteredEstimates,
    cluster_of_row: Integers,
    first: Integers,
    second: Integers,
) -> Limits:
    """Return the limits of differences, from each group's own (the method of variance estimates recovery).

    If the two estimates are u and v from the limits that move the difference one way, its limit is √(u² + v² − 2ruv)
    away, where r is the correlation between the estimates. Clusters that occur in both groups can make r positive,
    but never make the interval narrower than it is for independent specimens.
    """
    correlation = _correlation_of_estimates(estimates, cluster_of_row, first, second)
    centre = clustered.mle

    def distance(first_limit: Floats, second_limit: Floats, first_plain: Floats, second_plain: Floats) -> Floats:
        u = np.abs(first_limit - centre)[first]
        v = np.abs(second_limit - centre)[second]
        independent = np.hypot((first_plain - estimates.mle)[first], (second_plain - estimates.mle)[second])
        paired = np.sqrt((u**2 + v**2 - 2 * correlation * u * v).clip(min=0))
        return np.maximum(paired, np.minimum(independent, np.hypot(u, v)))

    difference = centre[first] - centre[second]
    below = distance(clustered.lower, clustered.upper, estimates.lower, estimates.upper)
    above = distance(clustered.upper, clustered.lower, estimates.upper, estimates.lower)
    return Limits((difference - below).clip(min=-1), (difference + above).clip(max=1))


def _correlation_of_estimates(
    estimates: GroupEstimates, cluster_of_row: Integers, first: Integers, second: Integers
) -> Floats:
    """Return the correlation between two groups' scores over the clusters. It is 0 if they share none."""
    from scipy.sparse import coo_array

    likelihood = estimates.likelihood.separable
    assert likelihood is not None
    if estimates.likelihood.source_row is not None:
        cluster_of_row = cluster_of_row[estimates.likelihood.source_row]
    row_score = row_scores(likelihood, estimates.mle).score
    scores = coo_array((row_score, (likelihood.grouped.group_of_row, cluster_of_row))).tocsr()  # (group, cluster)
    length = np.sqrt(scores.multiply(scores).sum(1))
    is_scored = length > NEGLIGIBLE_SCORE
    scale = np.where(is_scored[first] & is_scored[second], length[first] * length[second], np.inf)
    return scores[first].multiply(scores[second]).sum(1) / scale
