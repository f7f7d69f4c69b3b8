"""`gtorch.prevalence`: the prevalence, overall or by group."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gtorch.by_infection import along_infections, for_each
from gtorch.data import multiplex
from gtorch.data.grouping import By, Groups, group_by
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.sample import Sample
from gtorch.diagnostics import as_attributes, record_diagnostics
from gtorch.likelihood.accuracy import Accuracy, of_infection
from gtorch.prevalences.cluster_cautions import warn_of_clusters, warn_of_unused_options
from gtorch.prevalences.clusters import ClusteredEstimates, clustered_estimates, clusters_of
from gtorch.prevalences.design_effect import warn_of_ignored_clusters
from gtorch.prevalences.groups import GroupEstimates, estimate_groups
from gtorch.prevalences.options import Estimator, Interval, PrevalenceOptions

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol


def prevalence(
    data: PooledData,
    by: By = None,
    *,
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
    seed: int = 0,
    joint: bool = False,
    correlation: float | None = None,
) -> xr.Dataset:
    """Estimate the share of specimens (people, mosquitoes, seeds) that are positive, from pooled and imperfect tests.

    At the prevalence p, a pool of m reads positive with probability Se − (Se + Sp − 1)(1 − p)^m. Retests, and other
    protocols, enter through the same likelihood as in `fit`. Within a group, specimens are taken to be pooled without
    regard to their risk.

    Parameters
    ----------
    data : PooledData
        The specimens and their tests.
    by : str or list of str, optional
        The columns whose combinations form the groups. A date gives `year(date)`, `month(date)`, `week(date)` (the ISO
        week), `epiweek(date)`, `isoyear(date)` or `epiyear(date)`. Pools may mix groups.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `fit`. By default they are the tests' columns.
    protocol : Protocol or str, optional
        The model of a test's result. By default, a result depends only on whether any member is positive.
    level : float, default 0.95
        The confidence level.
    device : str or torch.device, default "cpu"
        Where to compute a likelihood that has no closed form.
    estimator : {"mle", "firth", "mir"}, default "mle"
        Maximum likelihood, Firth's less biased estimate, or the minimum infection rate. All but "mle" need pools that
        each lie in one group and were tested once, with a known Se and Sp and no dilution.
    interval : {"profile", "score", "skew", "exact"}, default "profile"
        The profile likelihood interval, the score interval, or that corrected for skewness. All but "profile" need the
        same simple pools. With no positive result, the upper limit of "profile" and "skew" is at least the prevalence
        at which that has the probability (1 − level)/2. "exact" inverts the two tails of the number of positive pools,
        which for one size is Clopper and Pearson's interval. It takes neither `cluster` nor `joint`.
    per : float, default 1
        The scale of the results: 1000 gives positives per 1,000.
    cluster : str or list of str, optional
        The columns that name clusters, such as villages. Where each pool lies in one cluster, the clusters'
        prevalences are taken to follow a beta distribution. The estimate is then its mean, which counts each cluster
        equally, by maximum likelihood and with a profile interval. Where pools mix clusters, the estimate assumes one
        common risk, and its interval is widened by the design effect.
    cluster_correction : {"jackknife", "plain"}, default "jackknife"
        The correction for having few clusters, as in `fit`. For the beta mixture, "jackknife" takes the cut-off from
        Student's t on one less than the number of clusters, and "plain" from the normal distribution.
    seed : int, default 0
        The sampler's seed, for blocks that no exact algorithm covers.
    joint : bool, default False
        Whether to estimate two infections together, with Wald intervals.
    correlation : float, optional
        An intracluster correlation to assume in every group, in place of estimating it. It needs `cluster`.

    Returns
    -------
    xarray.Dataset
        By `group`, with a coordinate for each `by`. It has `estimate`, `lower`, `upper`, `n_people`, `n_pools`,
        `n_positive_pools`, `n_tests` (which counts retests too) and `caution`. Clusters add `n_clusters`, the
        intracluster `correlation`, the `design_effect` (the cluster-robust variance of the common-risk estimate over
        the model's), and the attribute `mean`, which says which mean is shown. Sampling adds the estimate's
        `mc_error`. The attributes `warnings` and `diagnostics` keep
        the warnings that were given, and `reading` says what was read.

        Several infections each get their estimates, along the dimension `infection`. `joint` adds the four `joint`
        prevalences by `state` (with `joint_sd`, `joint_lower` and `joint_upper`), and their `odds_ratio` with its
        limits and the `p_value` of its being 1.

    Examples
    --------
    >>> pools = pd.DataFrame({"site": ["east", "west"], "size": 10, "pools": 50, "positives": [7, 0]})
    >>> result = gtorch.prevalence(gtorch.PooledData.from_counts(pools), by="site", se=1, sp=1, per=1000)
    >>> result["estimate"].values.round(1).tolist()
    [15.0, 0.0]
    >>> result["upper"].values.round(1).tolist()
    [28.8, 7.4]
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
        seed=seed,
        cluster_correction=cluster_correction,
        correlation=correlation,
        offers_exact=True,
    )
    with record_diagnostics() as diagnostics:
        sample = sample_for(data, protocol, several=True)
        if joint:
            from gtorch.prevalences.bivariate import joint_prevalence

            result = joint_prevalence(sample, by, options, cluster, cluster_correction)
        elif sample.infections:
            result = _of_each_infection(sample, by, options, cluster)
        else:
            result = _of_one_infection(sample, by, options, cluster)
    return result.assign_attrs(as_attributes([*data.diagnostics, *diagnostics]), reading=sample.headline)


def _of_each_infection(sample: Sample, by: By, options: PrevalenceOptions, cluster: By) -> xr.Dataset:
    """Estimate the infections of a multiplex sample side by side."""

    def estimate_alone(infection: str) -> xr.Dataset:
        se = of_infection(options.se, infection, sample.infections)
        sp = of_infection(options.sp, infection, sample.infections)
        alone = multiplex.only(sample, infection)
        return _of_one_infection(alone, by, replace(options, se=se, sp=sp), cluster)

    multiplex.warn_of_shared_retests(sample)
    return along_infections(for_each(sample.infections, estimate_alone))


def _of_one_infection(sample: Sample, by: By, options: PrevalenceOptions, cluster: By) -> xr.Dataset:
    groups = group_by(sample.individuals, by)
    clusters = clusters_of(sample, cluster, options)
    estimates = estimate_groups(sample, groups, options)
    result = _as_dataset(estimates, groups, options)
    if clusters is None:
        warn_of_ignored_clusters(estimates, [sample.individuals.find(name) or name for name in groups.texts])
        return result

    clustered = clustered_estimates(estimates, clusters.code, options)
    warn_of_clusters(clustered, groups.labels)
    warn_of_unused_options(clustered, options)
    return _with_clusters(result, clustered, options.per).assign_attrs(clustered.attributes(clusters.name, options))


def _as_dataset(estimates: GroupEstimates, groups: Groups, options: PrevalenceOptions) -> xr.Dataset:
    """Return the estimates on the user's scale, beside the counts behind them."""
    grouped = estimates.grouped
    sample = grouped.sample
    is_pool = ~sample.records.is_retest()
    is_positive = estimates.likelihood.positive_tests
    n_positive_pools = (
        np.full(len(groups), np.nan) if is_positive is None else grouped.count_tests(is_pool & is_positive)
    )
    variables: dict[str, Any] = {
        "estimate": options.per * estimates.estimate,
        "lower": options.per * estimates.lower,
        "upper": options.per * estimates.upper,
        "n_people": np.rint(grouped.n_specimens).astype(np.int64),
        "n_pools": grouped.count_tests(is_pool),
        "n_positive_pools": n_positive_pools,
        "n_tests": grouped.count_tests(np.ones_like(is_pool)),
        "caution": estimates.caution,
    }
    if estimates.likelihood.is_sampled:
        variables["mc_error"] = options.per * estimates.mc_error
    attributes = options.attributes() | {
        "status": estimates.status,
        "left_out": sample.left_out,
        "accuracy": options.describe_tests(sample),
    }
    result = xr.Dataset({name: ("group", values) for name, values in variables.items()}, attrs=attributes)
    return result.assign_coords(groups.coords(list(variables)))


def _with_clusters(result: xr.Dataset, clustered: ClusteredEstimates, per: float) -> xr.Dataset:
    """Put the estimates that allow for clusters into the result."""
    caution = result["caution"].values
    # A caution about the common-risk estimate lapses where the mixture has moved that estimate off the boundary.
    has_lapsed = (caution == "no_negatives") & (clustered.estimate > 0) & (clustered.estimate < 1)
    return result.assign(
        estimate=("group", per * clustered.estimate),
        lower=("group", per * clustered.lower),
        upper=("group", per * clustered.upper),
        correlation=("group", clustered.correlation),
        design_effect=("group", clustered.design_effect),
        n_clusters=("group", clustered.n_clusters),
        caution=("group", np.where((caution == "") | has_lapsed, clustered.caution, caution)),
    )
