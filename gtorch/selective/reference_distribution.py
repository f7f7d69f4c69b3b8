"""Student's t instead of the normal distribution, where a standard error rests on few clusters.

Every method works with a normal distribution, so it is made as wide as Student's at the level in use, and its p-values
are mapped back in the same way. For a Wald interval this is exactly the t interval. A truncated normal is widened by
its standard error, and `score` by its level. Truncation puts more weight on the tails, so with random intercepts for
few clusters, or with very few degrees of freedom, `score` truncates Student's t itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.method import MethodResult, Targets

# These keep a normal quantile finite.
LEAST_TAIL = 1e-300
HIGHEST_LEVEL = 1 - 1e-14
# A term is a cluster-level one if more than this share of its variance lies between clusters.
CLUSTER_LEVEL_SHARE = 0.5


@dataclass(frozen=True)
class ReferenceDistribution:
    """That of a standardised estimate: `scale` times Student's t on its `degrees_of_freedom`, or else normal.

    A contrast that rests on one cluster has no robust standard error, and so no such distribution. Its degrees of
    freedom are NaN, and so is every level and p-value.
    """

    degrees_of_freedom: float = np.inf
    scale: float = 1.0

    @classmethod
    def of(cls, covariance: Covariance, effective_degrees_of_freedom: float) -> "ReferenceDistribution":
        """Return the distribution that a covariance estimator uses for a contrast with these degrees of freedom."""
        return cls(float(degrees_of_freedom_used(covariance, np.array(effective_degrees_of_freedom))))

    @property
    def is_estimable(self) -> bool:
        """Whether the contrast has a standard error. One that rests on one cluster has no robust one."""
        return not np.isnan(self.degrees_of_freedom)

    def critical_value(self, level: float) -> float:
        """Return the half-width of a Wald interval, in standard errors."""
        return float(-self.scale * special.stdtrit(self.degrees_of_freedom, (1 - level) / 2))

    def normal_level(self, level: float) -> float:
        """Return the level at which a normal interval is as wide as this distribution's is at `level`.

        It stops at `HIGHEST_LEVEL`, which is 7.7 standard errors. So a Wald interval should use `critical_value`.
        """
        if np.isinf(self.degrees_of_freedom):
            return level
        return float(np.minimum(HIGHEST_LEVEL, 1 - 2 * special.ndtr(-self.critical_value(level))))

    def normalised(self, z: Floats) -> Floats:
        """Return the standard normal value that has the tail probability that `z` has under this distribution."""
        tail = special.stdtr(self.degrees_of_freedom, -np.abs(z) / self.scale)
        return -np.sign(z) * special.ndtri(tail.clip(min=LEAST_TAIL))

    def p_value(self, normal_p_value: Floats) -> Floats:
        """Return the two-sided p-value of a statistic, from the one that it has under the normal distribution."""
        if np.isinf(self.degrees_of_freedom):
            return normal_p_value
        z = special.ndtri((normal_p_value / 2).clip(min=LEAST_TAIL))
        return 2 * special.stdtr(self.degrees_of_freedom, z / self.scale)

    def joint_p_value(self, chi_squared_p_value: float, n_terms: int) -> float:
        """Return a joint test's p-value by Hotelling's T². It is NaN if there are too few clusters for the terms."""
        if np.isinf(self.degrees_of_freedom):
            return chi_squared_p_value
        denominator_df = self.degrees_of_freedom - n_terms + 1
        if denominator_df <= 0:
            return np.nan
        t_squared = special.chdtri(n_terms, np.maximum(chi_squared_p_value, LEAST_TAIL)) / self.scale**2
        return float(
            special.fdtrc(n_terms, denominator_df, t_squared * denominator_df / (n_terms * self.degrees_of_freedom))
        )


def degrees_of_freedom_used(covariance: Covariance, effective: Floats) -> Floats:
    """Return those of the reference distribution: infinite if the estimator uses the normal, and NaN in place of 0."""
    used = effective if np.isfinite(covariance.degrees_of_freedom()) else np.inf
    return np.where(effective > 0, used, np.nan)


def degrees_of_freedom_of(results: list[MethodResult], covariance: Covariance) -> Floats:
    """Return those of the reference distribution of every target of these results, in turn."""
    effective = [
        np.full(len(result.targets), np.inf) if result.degrees_of_freedom is None else result.degrees_of_freedom
        for result in results
    ]
    return degrees_of_freedom_used(covariance, np.concatenate(effective))


def widening(degrees_of_freedom: Floats, level: float) -> Floats:
    """Return how many times wider Student's interval is than the normal one."""
    tail = (1 - level) / 2
    return np.where(np.isinf(degrees_of_freedom), 1.0, special.stdtrit(degrees_of_freedom, tail) / special.ndtri(tail))


def widened_p_value(normal_p_value: Floats, degrees_of_freedom: Floats, level: float) -> Floats:
    """Return Student's p-value, from the normal one of a statistic whose standard error had that `widening`."""
    z = special.ndtri((normal_p_value / 2).clip(min=LEAST_TAIL)) * widening(degrees_of_freedom, level)
    return np.where(np.isinf(degrees_of_freedom), normal_p_value, 2 * special.stdtr(degrees_of_freedom, z))


def contrast_reference_distribution(
    likelihood: Likelihood, covariance: Covariance, theta: Floats, model: Flags, gradient: Floats
) -> ReferenceDistribution:
    """Return the reference distribution of the contrast `gradient @ θ`, at a fit `theta` of the parameters `model`.

    All three are `(parameter)`. A `gradient` `(contrast, parameter)` gives that of the contrasts' joint test.
    """
    contrasts = np.atleast_2d(gradient)
    if likelihood.groupings:
        return joint_reference_distribution(likelihood, covariance, np.asarray(contrasts.any(0)))
    (effective,) = covariance.effective_degrees_of_freedom(likelihood, theta, model, [contrasts])
    return ReferenceDistribution.of(covariance, effective)


def _between_cluster_share(likelihood: Likelihood, cluster_of_row: Integers) -> Floats:
    """Return the share of each standardised column's variance that lies between clusters. The intercept's is 1."""
    n_clusters = cluster_of_row.max() + 1
    sizes = np.zeros(n_clusters)
    totals = np.zeros((likelihood.layout.n_coefficients, n_clusters))
    for batch in likelihood.design.batches:
        cluster = to_tensor(cluster_of_row[batch.plan.rows], likelihood.device)
        sizes += to_array(sum_into(batch.times_count(batch.x[0]), cluster, n_clusters))
        totals += to_array(sum_into(batch.times_count(batch.x), cluster, n_clusters))
    return (totals**2 / sizes).sum(-1) / sizes.sum()


def reference_distributions(
    likelihood: Likelihood, covariance: Covariance, targets: Targets, models: Flags, uses_half: bool
) -> list[tuple[Integers, ReferenceDistribution]]:
    """Return the reference distributions, each after the indices of the targets that have it.

    With random intercepts, a term that varies mostly between a grouping's G clusters has G − k degrees of freedom,
    where k counts such terms in the largest of the `models` `(row, parameter)`. Maximum likelihood makes the
    intercepts' variance too small by the factor (G − k)/G, which the scale undoes. `uses_half` is for data splitting.
    """
    all_targets = np.arange(len(targets.needs))
    n_parts = 2 if uses_half else 1
    if np.isfinite(covariance.degrees_of_freedom()):
        return [(all_targets, ReferenceDistribution(covariance.degrees_of_freedom(1 / n_parts)))]

    coefficients = likelihood.layout.coefficients
    distributions = []
    is_unassigned = np.ones(len(all_targets), bool)
    for grouping in sorted(likelihood.groupings, key=len):  # the fewest clusters take precedence
        is_cluster_level = _between_cluster_share(likelihood, grouping.code) > CLUSTER_LEVEL_SHARE
        n_clusters = len(grouping) // n_parts
        n_cluster_level_terms = int(models[:, coefficients][:, is_cluster_level].sum(-1).max())
        degrees_of_freedom = max(1, n_clusters - n_cluster_level_terms)
        scale = np.sqrt(max(1, n_clusters / degrees_of_freedom))
        is_affected = is_unassigned & targets.needs[:, coefficients][:, is_cluster_level].any(-1)
        if is_affected.any():
            distributions.append((all_targets[is_affected], ReferenceDistribution(degrees_of_freedom, scale)))
        is_unassigned &= ~is_affected
    if is_unassigned.any() or not distributions:
        distributions.append((all_targets[is_unassigned], ReferenceDistribution()))
    return distributions


def joint_reference_distribution(
    likelihood: Likelihood, covariance: Covariance, tested: Flags
) -> ReferenceDistribution:
    """Return the reference distribution for a joint test of these parameters, in the full model.

    With robust errors it counts all of the clusters, which suits a parameter that they all share. For coefficients,
    use `contrast_reference_distribution`.
    """
    target = Targets(weights=tested[None].astype(float), needs=tested[None])
    full_model = np.ones_like(tested)[None]
    ((_, distribution),) = reference_distributions(likelihood, covariance, target, full_model, uses_half=False)
    return distribution
