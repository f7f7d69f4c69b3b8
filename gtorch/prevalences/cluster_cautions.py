"""The warnings that go with a prevalence from clusters."""

import numpy as np

from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.prevalences.clusters import ClusteredEstimates
from gtorch.prevalences.options import PrevalenceOptions


def warn_of_clusters(clustered: ClusteredEstimates, labels: np.ndarray) -> None:
    """Warn of each caution. `labels` are the groups' names."""
    is_unclustered = clustered.caution == "unclustered"
    if is_unclustered.any():
        warn(
            "unclustered",
            f"In {listed(labels[is_unclustered])}, there is one cluster only, or an estimate of 0 or 1. The "
            "interval there cannot allow for how clusters differ, and assumes that they do not.",
            "If each pool lies in one cluster, give an assumed intracluster correlation= (--correlation).",
        )
    is_saturated = clustered.caution == "saturated_clusters"
    if is_saturated.any():
        warn(
            "saturated_clusters",
            f"In {listed(labels[is_saturated])}, many clusters had only positive pools. Nothing bounds their "
            "prevalences, so the mean and its upper limit rest on the tail of the assumed beta distribution.",
            "Smaller pools, or more from each cluster, would measure them.",
        )
    is_uncertain = clustered.caution == "uncertain_correlation"
    if is_uncertain.any():
        warn(
            "uncertain_correlation",
            f"In {listed(labels[is_uncertain])}, too few clusters had positives to bound the correlation. The upper "
            "limit is high because it allows for unsampled clusters in which nearly every specimen is positive.",
            "If that cannot be, give an assumed correlation= (--correlation), or use larger groups.",
        )
    may_be_low = clustered.caution == "pooled_within_clusters"
    if may_be_low.any():
        warn(
            "pooled_within_clusters",
            f"In {listed(labels[may_be_low])}, most pools lie in one cluster, but some mix clusters or no cluster has "
            "two. So the estimate assumes one common risk, and is too low if the clusters differ much.",
            "With one pool from each cluster, give an assumed correlation= (--correlation). Where some pools mix "
            "clusters, leave those out, or use gtorch.fit with a random intercept.",
        )
    size_matters = np.flatnonzero(~np.isnan(clustered.specimen_share))
    if len(size_matters):
        example = size_matters[0]
        warn(
            "informative_size",
            f"In {listed(labels[size_matters])}, a cluster's prevalence goes with its number of specimens. The mean "
            f"over clusters is shown, and the share of all specimens differs from it: in {labels[example]}, that is "
            f"about {100 * clustered.specimen_share[example]:.2g}% against {100 * clustered.mle[example]:.2g}%.",
            "For the share of all specimens, estimate large and small clusters apart with by= (--by), and weight them.",
        )


def warn_of_unused_options(clustered: ClusteredEstimates, options: PrevalenceOptions) -> None:
    """Warn if the beta mixture took the place of an estimator or an interval that was asked for."""
    unused = [request for request in options.closed_form_requests() if request != "estimator='mir'"]
    if unused and clustered.is_mixture.any():
        warn(
            "mixture_method",
            f"Pools were made within clusters, so {' and '.join(unused)}, which would assume one common risk, gave way "
            "to the beta mixture's maximum likelihood and profile interval.",
        )
