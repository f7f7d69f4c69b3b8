"""Prevalences from clustered specimens.

A pool's chance of being positive is concave in the prevalence. So where pools are made within clusters that differ, the
estimate that assumes one common risk is too low, and such a group gets the beta mixture of `mixture`. Where pools mix
the clusters, or nothing was pooled, the common-risk estimate stays, and its interval is widened by the design effect.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.cluster_structure import Grouping
from gtorch.data.clusters import CORRECTIONS, robust_grouping
from gtorch.data.grouping import By, names_in
from gtorch.data.sample import Sample
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError
from gtorch.prevalences.design_effect import Cells, design_effects, robust_widening
from gtorch.prevalences.evaluation import build_likelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.groups import GroupEstimates
from gtorch.prevalences.intervals import confidence_limits, critical_value, zero_count_drop
from gtorch.prevalences.options import PrevalenceOptions

if TYPE_CHECKING:
    from gtorch.prevalences.mixture import FittedClusters

MOST = 0.5
# An upper limit gets a caution if it needs a correlation above this, at which most clusters are near 0 or near 1.
EXTREME_CORRELATION = 0.5
# "Many" clusters have only positive pools from this share of all, or where most of those with a positive do.
MANY_SATURATED = 0.1
# The share of all specimens is pointed out if it differs from the mean by this factor, and by this many standard
# deviations of what chance would give. Lower values would point out more, and raise more false alarms.
MATERIAL_RATIO = 1.2
MIN_Z_OF_SIZE = 3.0
# A common-risk estimate is said to be low from this design effect. A lower one would warn of smaller biases.
MATERIAL_DESIGN_EFFECT = 2.0


@dataclass(frozen=True)
class ClusteredEstimates:
    """Each group's prevalence as a proportion, allowing for clusters. What a group's method does not give is NaN."""

    estimate: Floats
    mle: Floats
    lower: Floats
    upper: Floats
    correlation: Floats
    design_effect: Floats
    n_clusters: Integers
    caution: np.ndarray  # a code, or ""
    is_mixture: Flags
    is_robust: Flags  # whether the common-risk estimate stays, with a widened interval
    specimen_share: Floats  # the mean weighted by the clusters' sizes, where that differs materially

    def attributes(self, cluster_name: str, options: PrevalenceOptions) -> dict[str, str]:
        """Return the attributes that say what was done. They replace those of the options."""
        correction = CORRECTIONS[options.cluster_correction]
        if not self.is_mixture.any():
            if not self.is_robust.any():
                return {"mean": "specimens", "clusters": f"They could not allow for clusters of {cluster_name}."}
            description = (
                f"They allow for clusters of {cluster_name}, with {correction}. A prevalence is the share of all "
                "specimens, estimated with one common risk."
            )
            return {"mean": "specimens", "clusters": description}

        if options.correlation is not None:
            basis = f"an assumed correlation of {options.correlation:g}"
        elif options.cluster_correction == "jackknife":
            basis = "Student's t"
        else:
            basis = "the normal distribution"
        subject = "An interval is for" if options.estimator == "mir" else "A prevalence is"
        description = (
            f"{subject} the mean over clusters of {cluster_name}, each counting equally, from a beta mixture with "
            f"{basis}."
        )
        if self.is_robust.any():
            description += (
                " Where pools mix the clusters, or are too few to estimate a correlation, it is the share of all "
                f"specimens, estimated with one common risk and {correction}."
            )
        estimator = "mir" if options.estimator == "mir" else "mle"
        return {"mean": "clusters", "clusters": description, "estimator": estimator, "interval": "profile"}


def clusters_of(sample: Sample, cluster: By, options: PrevalenceOptions) -> Grouping | None:
    """Return the clusters that the user named, if any."""
    columns = names_in(cluster)
    if not columns:
        if options.correlation is not None:
            raise GtorchError("correlation= (--correlation) needs cluster= (--cluster), to say what is correlated.")
        return None
    if options.interval == "exact":
        raise GtorchError(
            "interval='exact' (--interval exact) cannot be used with cluster= (--cluster): it needs pools that are "
            "independent. interval='profile' (--interval profile) allows for clusters."
        )
    if options.correlation is None:
        return robust_grouping(sample.individuals, columns, options.cluster_correction)
    with collect_diagnostics():  # few clusters do no harm, since their spread is not estimated
        return robust_grouping(sample.individuals, columns, options.cluster_correction)


def clustered_estimates(
    estimates: GroupEstimates, cluster_of_row: Integers, options: PrevalenceOptions
) -> ClusteredEstimates:
    """Return each group's prevalence, allowing for its clusters. `cluster_cautions` gives the warnings.

    If any group gets the beta mixture, all get maximum likelihood and profile intervals, so that a table has one
    method. A minimum infection rate is a count, and stays as it is.
    """
    likelihood = estimates.likelihood.separable
    if likelihood is None:
        raise GtorchError(
            "cluster= (--cluster) does not work where pools mix groups or are sampled, or with an estimated Se or Sp. "
            "Use gtorch.fit with a random intercept or cluster=, and the prevalence of its choice."
        )
    grouped = estimates.grouped
    source_row = estimates.likelihood.source_row
    jackknife = options.cluster_correction == "jackknife"
    cluster_of_evaluated_row = cluster_of_row if source_row is None else cluster_of_row[source_row]
    design_effect, n_clusters = design_effects(likelihood, estimates.mle, cluster_of_evaluated_row, jackknife)

    share_within = share_pooled_within_clusters(grouped, cluster_of_row)
    mixes_clusters = share_within < 1
    is_pooled_within = share_within == 1
    if options.correlation is not None:
        if mixes_clusters.any():
            raise GtorchError("correlation= (--correlation) needs each pool to lie in one cluster. Leave it out.")
        wants_mixture = np.ones(grouped.n_groups, bool)
    else:
        # One test of each cluster cannot tell a few risky clusters from a common low risk.
        has_replicates = grouped.count_tests(np.ones(len(grouped.sample.records), bool)) > n_clusters
        wants_mixture = is_pooled_within & has_replicates & (n_clusters > 1) & ~estimates.zero_counts.no_positives

    widening = robust_widening(design_effect, n_clusters, options.level, jackknife)
    limits = confidence_limits(likelihood, options.interval, options.level, estimates.zero_counts, widening)
    is_robust = ~wants_mixture & ~np.isnan(design_effect)
    may_be_low = np.where(
        mixes_clusters, (share_within > MOST) & (design_effect > MATERIAL_DESIGN_EFFECT), is_pooled_within
    )
    caution = np.select([~is_robust, may_be_low], ["unclustered", "pooled_within_clusters"], "").astype(object)
    unknown = np.full(grouped.n_groups, np.nan)
    common_risk = ClusteredEstimates(
        estimate=estimates.estimate,
        mle=estimates.mle,
        lower=limits.lower,
        upper=limits.upper,
        correlation=unknown,
        design_effect=design_effect,
        n_clusters=n_clusters,
        caution=caution,
        is_mixture=np.zeros(grouped.n_groups, bool),
        is_robust=is_robust,
        specimen_share=unknown,
    )
    if not wants_mixture.any():
        return common_risk
    if options.interval != "profile":
        limits = confidence_limits(likelihood, "profile", options.level, estimates.zero_counts, widening)
    by_profile = replace(common_risk, lower=limits.lower, upper=limits.upper)
    clustered = _with_mixture(by_profile, estimates, cluster_of_row, wants_mixture, options)
    return clustered if clustered.is_mixture.any() else common_risk


def share_pooled_within_clusters(grouped: GroupedSample, cluster_of_row: Integers) -> Floats:
    """Return the share of each group's blocks of several specimens that lie in one cluster. With none, it is NaN."""
    block = grouped.sample.block
    clusters_in_block = np.bincount(Cells.of(block, cluster_of_row).group_of_cell)
    is_pooled = np.bincount(block, grouped.specimens_by_row) > 1
    group_of_block = grouped.group_of_block()
    with np.errstate(invalid="ignore"):
        return np.bincount(group_of_block, is_pooled & (clusters_in_block == 1)) / np.bincount(
            group_of_block, is_pooled
        )


def _with_mixture(
    common_risk: ClusteredEstimates,
    estimates: GroupEstimates,
    cluster_of_row: Integers,
    wants_mixture: Flags,
    options: PrevalenceOptions,
) -> ClusteredEstimates:
    """Replace the common-risk results by the beta mixture's, in the groups that want it."""
    from gtorch.prevalences.mixture import MixtureProblem, fit_mixture

    group_of_row = estimates.grouped.group_of_row
    # Each other group stays whole, so that no pool is divided.
    clusters = Cells.of(group_of_row, cluster_of_row * wants_mixture[group_of_row])
    by_cluster = GroupedSample(estimates.grouped.sample, clusters.cell_of_row)
    with collect_diagnostics():  # they were given already, for the groups
        likelihood = build_likelihood(by_cluster, options).separable
    assert likelihood is not None

    # Specimens tested alone would give the information n p (1 − p). A binary test gives at most its chance of being
    # positive.
    information = by_cluster.n_specimens / 4
    n_positive = by_cluster.n_specimens
    if estimates.likelihood.positive_tests is not None:
        n_positive = by_cluster.count_tests(estimates.likelihood.positive_tests).astype(np.float64)
    if by_cluster.has_binary_results:
        information = np.minimum(information, n_positive)

    lower_drop, upper_drop = _drops(estimates, common_risk.n_clusters, options)
    problem = MixtureProblem(
        likelihood=likelihood,
        group_of_cluster=clusters.group_of_cell,
        information=information,
        common_risk=estimates.mle,
        lower_drop=lower_drop,
        upper_drop=upper_drop,
        assumed_correlation=options.correlation,
    )
    fit, fitted_clusters = fit_mixture(problem, np.flatnonzero(wants_mixture))
    is_mixture = wants_mixture
    if options.correlation is None:  # a mean of 0 or 1 says nothing of the correlation
        is_mixture = wants_mixture & (fit.mean > 0) & (fit.mean < 1)

    specimen_share = _specimen_share(fitted_clusters, clusters.group_of_cell, by_cluster.n_specimens)
    is_pooled = by_cluster.n_specimens > by_cluster.count_tests(np.ones(len(by_cluster.sample.records), bool))
    n_saturated = np.bincount(clusters.group_of_cell, fitted_clusters.is_saturated & is_pooled)
    n_with_positives = np.bincount(clusters.group_of_cell, n_positive > 0)
    rests_on_tail = (n_saturated >= MANY_SATURATED * common_risk.n_clusters) | (n_saturated > MOST * n_with_positives)
    cautions = {
        "saturated_clusters": rests_on_tail,
        "informative_size": ~np.isnan(specimen_share),
        "uncertain_correlation": (fit.correlation_at_upper > EXTREME_CORRELATION)
        & (fit.correlation < EXTREME_CORRELATION),
    }
    caution = np.select(list(cautions.values()), list(cautions), "")

    mle = np.where(is_mixture, fit.mean, estimates.mle)
    return replace(
        common_risk,
        estimate=estimates.estimate if options.estimator == "mir" else mle,
        mle=mle,
        lower=np.where(is_mixture, fit.lower, common_risk.lower),
        upper=np.where(is_mixture, fit.upper, common_risk.upper),
        correlation=np.where(is_mixture, fit.correlation, np.nan),
        caution=np.where(is_mixture, caution.astype(object), common_risk.caution),
        is_mixture=is_mixture,
        specimen_share=np.where(is_mixture, specimen_share, np.nan),
    )


def _drops(estimates: GroupEstimates, n_clusters: Integers, options: PrevalenceOptions) -> tuple[Floats, Floats]:
    """Return how far the profile log-likelihood falls at the lower limit and at the upper: t²/2, or z²/2.

    With no positives, the upper limit is at least the mean at which that has the probability α/2.
    """
    from scipy import special

    quantile = np.full(len(n_clusters), critical_value(options.level))
    if options.correlation is None and options.cluster_correction == "jackknife":
        quantile = special.stdtrit(n_clusters - 1, (1 + options.level) / 2)
    drop = quantile**2 / 2
    assert estimates.likelihood.separable is not None
    exact_drop = zero_count_drop(estimates.likelihood.separable, options.level, estimates.zero_counts.discrete)
    return drop, np.where(estimates.zero_counts.no_positives, np.maximum(drop, exact_drop), drop)


def _specimen_share(clusters: "FittedClusters", group_of_cluster: Integers, size: Floats) -> Floats:
    """Return each group's share of positive specimens, if its clusters' risks go with their sizes, and otherwise NaN.

    The test is of the correlation between the two, by its t statistic.
    """

    def average(by_cluster: Floats) -> Floats:
        return np.bincount(group_of_cluster, by_cluster) / np.bincount(group_of_cluster)

    mean = average(clusters.prevalence)
    share = average(size * clusters.prevalence) / average(size)
    excess_risk = clusters.prevalence - mean[group_of_cluster]
    excess_size = size - average(size)[group_of_cluster]
    with np.errstate(all="ignore"):  # equal sizes or risks give NaN, which passes no test
        correlation = average(excess_risk * excess_size) / np.sqrt(average(excess_risk**2) * average(excess_size**2))
        degrees_of_freedom = np.bincount(group_of_cluster) - 2
        statistic = np.abs(correlation) * np.sqrt(degrees_of_freedom / (1 - correlation**2))
        is_material = np.abs(np.log(share / mean)) > np.log(MATERIAL_RATIO)
    return np.where(is_material & (statistic > MIN_Z_OF_SIZE), share, np.nan)
