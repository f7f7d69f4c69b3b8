"""Two infections' four joint prevalences, from a joint regression with no covariates.

The parameters are the two marginal logits and the log odds ratio. Standard deviations are by the delta method, and
intervals are Wald's on the logit scale.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.by_infection import for_each
from gtorch.data import multiplex
from gtorch.data.grouping import By, group_by, names_in
from gtorch.data.pooled import PooledData
from gtorch.data.sample import Sample
from gtorch.diagnostics import collect_diagnostics, warn
from gtorch.errors import GtorchError
from gtorch.likelihood.accuracy import of_infection
from gtorch.likelihood.numerics import differentiable
from gtorch.prevalences.clusters import MOST, share_pooled_within_clusters
from gtorch.prevalences.design_effect import warn_of_ignored_clusters
from gtorch.prevalences.evaluation import build_likelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.groups import estimate_groups
from gtorch.prevalences.options import PrevalenceOptions
from gtorch.regression.bivariate import association_dataset, fitted_states, state_names
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch.regression.refits import refit_at
from gtorch.selective.reference_distribution import joint_reference_distribution

# Each group is a separate regression, so this bounds the time.
MAX_GROUPS = 200
# The step of the delta method's central differences. It trades truncation for rounding.
STEP = 1e-5
N_INFECTIONS = 2


def joint_prevalence(sample: Sample, by: By, options: PrevalenceOptions, cluster: By, correction: str) -> xr.Dataset:
    """Return what `gtorch.prevalence` does with `joint=True`."""
    if options.closed_form_requests():
        raise GtorchError(
            "joint=True (--joint) takes no estimator= or interval=. It gives maximum likelihood estimates."
        )
    if options.correlation is not None:
        raise GtorchError("joint=True (--joint) takes no correlation= (--correlation). Estimate each infection alone.")
    sample = multiplex.paired(sample)
    groups = group_by(sample.individuals, by)
    group_of_block = np.empty(sample.n_blocks, np.int64)
    group_of_block[sample.block] = groups.code
    blocks_mix_groups = (group_of_block[sample.block] != groups.code).any()
    if blocks_mix_groups or len(groups) > MAX_GROUPS:
        raise GtorchError(
            f"Joint prevalences take up to {MAX_GROUPS} groups, which may not share pools. Use a joint fit."
        )

    labels = groups.labels.tolist()
    cluster_columns = names_in(cluster)

    def estimate_group(label: str) -> xr.Dataset:
        members = sample.keep_blocks(group_of_block == labels.index(label))
        return _of_one_group(members, options, cluster_columns, correction)

    if len(labels) > 1:
        by_group = list(for_each(labels, estimate_group).values())
    else:
        by_group = [_of_one_group(sample, options, cluster_columns, correction)]
    result = xr.concat(by_group, "group", data_vars="all").transpose(..., "group")

    coordinates = {"infection": np.array(sample.infections, object), "state": state_names(sample.infections)}
    coordinates |= groups.coords([str(name) for name in result.variables])
    attributes = options.attributes() | {
        "interval": "wald",
        "status": "ok",
        "left_out": sample.left_out,
        "accuracy": options.describe_tests(sample),
    }
    if cluster:
        attributes["clusters"] = f"They allow for clusters of {':'.join(cluster_columns)}."
        attributes["mean"] = "specimens"
        _warn_of_pools_within_clusters(sample, cluster_columns)
    else:
        _warn_of_ignored_clusters(sample, by, options)
    return result.assign_coords(coordinates).assign_attrs(attributes)


def _warn_of_pools_within_clusters(sample: Sample, cluster_columns: list[str]) -> None:
    """Warn if most pools lie in one cluster, since the joint estimate assumes one common risk."""
    everyone = GroupedSample(sample, np.zeros(len(sample.block), np.int64))
    if share_pooled_within_clusters(everyone, group_by(sample.individuals, cluster_columns).code)[0] > MOST:
        warn(
            "pooled_within_clusters",
            "Pools were made within clusters, and joint prevalences assume one common risk. If the clusters differ, "
            "the prevalences may be too low and the odds ratio too high.",
            "Without joint=True (--joint), each infection's prevalence allows for that.",
        )


def _warn_of_ignored_clusters(sample: Sample, by: By, options: PrevalenceOptions) -> None:
    """Give the warning of ignored clusters that each infection would get alone."""

    def check(infection: str) -> None:
        alone = multiplex.only(sample, infection)
        se = of_infection(options.se, infection, sample.infections)
        sp = of_infection(options.sp, infection, sample.infections)
        its_options = replace(options, se=se, sp=sp)
        try:
            with collect_diagnostics():  # the others concern estimates that are not shown
                groups = group_by(alone.individuals, by)
                if build_likelihood(GroupedSample(alone, groups.code), its_options).separable is None:
                    return  # as with an estimated accuracy: there are no scores to check, and the intervals are slow
                estimates = estimate_groups(alone, groups, its_options)
        except GtorchError:  # a protocol for two infections may have no form for one
            return
        warn_of_ignored_clusters(estimates, [alone.individuals.find(name) or name for name in groups.texts])

    for_each(sample.infections, check)


@differentiable
def _of_one_group(
    sample: Sample, options: PrevalenceOptions, cluster_columns: list[str], correction: str
) -> xr.Dataset:
    """Fit one group, and return its marginal prevalences, its joint ones and their odds ratio."""
    fit_options = FitOptions(
        se=options.se,
        sp=options.sp,
        protocol=options.protocol,
        device=options.device,
        cluster=cluster_columns,
        cluster_correction=correction,
        covariates=[],
        lam=0,
        exact=True,
        joint=True,
    )
    regression = build_regression(PooledData(replace(sample, detections=False)), fit_options).solve()
    refit = refit_at(regression, 0)
    association = association_dataset(regression, np.zeros(1, np.int64), options.level).isel(lam=0, drop=True)
    if refit.separation:
        raise GtorchError("False positives can explain all of one infection's results. Estimate each alone.")

    odds_ratio_index = regression.likelihood.layout.association.start
    parameter = np.arange(len(refit.theta))

    def prevalences(theta: Floats) -> Floats:
        """Return the two marginal prevalences, and then the four joint ones."""
        intercepts = regression.scaling.coefficients(theta)[:, None]
        states = fitted_states(regression.likelihood.link, intercepts, theta[odds_ratio_index])[:, 0]
        _, first_only, second_only, both = states
        return np.r_[first_only + both, second_only + both, states]

    estimate = prevalences(refit.theta)
    steps = STEP * np.eye(len(refit.theta))
    differences = [prevalences(refit.theta + step) - prevalences(refit.theta - step) for step in steps]
    jacobian = np.array(differences).T / (2 * STEP)
    sd = np.sqrt((jacobian @ refit.covariance * jacobian).sum(-1))

    reference = joint_reference_distribution(regression.likelihood, refit.estimator, parameter == 0)
    z = special.ndtri((1 + reference.normal_level(options.level)) / 2)
    half_width = z * sd / (estimate * (1 - estimate))
    lower = special.expit(special.logit(estimate) - half_width)
    upper = special.expit(special.logit(estimate) + half_width)
    if np.isinf(association["estimate"]):
        # At an odds ratio of 0 or infinity Wald's interval collapses, so it must take in the ratio's profile limits.
        for end in ("lower", "upper"):
            at_limit = prevalences(np.where(parameter == odds_ratio_index, association[end].item(), refit.theta))
            lower = np.minimum(lower, at_limit)
            upper = np.maximum(upper, at_limit)

    summaries = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
    variables: dict[str, Any] = {}
    for name, values in summaries.items():
        variables[name] = ("infection", options.per * values[:N_INFECTIONS])
    for name, values in summaries.items():
        joint_name = "joint" if name == "estimate" else f"joint_{name}"
        variables[joint_name] = ("state", options.per * values[N_INFECTIONS:])
    for name in ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper", "p_value"):
        variables[name] = association[name]
    variables["log_odds_ratio_sd"] = association["sd"]
    variables["loglik"] = refit.loglik
    variables["n_people"] = sample.n_people
    variables["n_tests"] = sample.n_tests
    return xr.Dataset(variables)
