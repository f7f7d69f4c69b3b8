"""What a fit should say about its clusters: that it ignores some, or allows for them only approximately."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gtorch.arraytypes import Floats, Integers
from gtorch.data.checks.dependence import ignored_clusters
from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.quadrature import Quadrature
from gtorch.likelihood.scores import residuals
from gtorch.regression.model import FittedRegression
from gtorch.selective.covariance.covariance import Covariance

# In the log-likelihood. This is small beside the 1 that AIC charges for a parameter.
MAX_QUADRATURE_ERROR = 0.05
# With this many degrees of freedom, a test at 5% by the normal distribution rejects a true null 7% of the time.
FEW_FOR_NORMAL = 15


def check_clusters(regression: FittedRegression) -> None:
    """Warn of whatever is doubtful in the treatment of clusters, at the least penalised sound fit."""
    likelihood = regression.likelihood
    path = regression.path
    if not path.usable.any():
        return
    theta = to_tensor(path.limiting_theta()[path.usable][-1:], likelihood.device)

    if isinstance(likelihood, Quadrature):
        _check_quadrature(likelihood, theta)
    elif likelihood.groupings:
        warn(
            "laplace_approximation",
            "Pools mix the clusters, or the groupings cross, so the random intercepts were integrated by Laplace's "
            "approximation. With few positives in each cluster it makes their standard deviation somewhat too small.",
            "Robust errors, with cluster= (--cluster), need no such approximation.",
        )
    elif regression.settings.cluster is not None:
        _check_terms_vary_across_clusters(regression, regression.settings.cluster.code)
    else:
        _check_for_ignored_clusters(regression, theta)


def term_statuses(covariance: Covariance, degrees_of_freedom: Floats) -> NDArray[np.object_]:
    """Return what each robust estimate's effective degrees of freedom say of it.

    It is "one_cluster" if the estimate rests on one, "few_clusters" if they are too few for the normal distribution to
    which it is referred, blank if there is no estimate, and otherwise "ok".
    """
    statuses = np.full(degrees_of_freedom.shape, "ok", object)
    if np.isinf(covariance.degrees_of_freedom()):
        statuses[degrees_of_freedom < FEW_FOR_NORMAL] = "few_clusters"
    statuses[degrees_of_freedom == 0] = "one_cluster"
    statuses[np.isnan(degrees_of_freedom)] = ""
    return statuses


def warn_of_few_clusters(
    covariance: Covariance, degrees_of_freedom: Floats, names: Sequence[str], split_method: str = ""
) -> None:
    """Name the terms, contrasts or hypotheses that too few clusters carry, from `(row, name)`.

    `split_method` names the method, if it estimates on half of the clusters.
    """
    statuses = term_statuses(covariance, degrees_of_freedom)
    opening = f"In the half of the data on which {split_method} estimates, the" if split_method else "The"
    rests_on_one = (statuses == "one_cluster").any(0)
    if rests_on_one.any():
        warn(
            "term_in_one_cluster",
            f"{opening} estimate for {listed(np.array(names)[rests_on_one])} rests on one cluster only, which cannot "
            "show how clusters differ. So it has no robust interval or p-value.",
            "Merge a level that lies in one cluster with another, or make another level the reference. Random "
            "intercepts, as (1 | column), give an interval by assuming that all clusters vary alike.",
        )
    rests_on_few = (statuses == "few_clusters").any(0)
    if rests_on_few.any():
        fewest = degrees_of_freedom[statuses == "few_clusters"].min()
        warn(
            "term_in_few_clusters",
            f"{opening} estimate for {listed(np.array(names)[rests_on_few])} rests on few clusters, with as few as "
            f"{fewest:.1f} effective degrees of freedom. So its interval is too narrow, and its p-value too small.",
            "The default correction, the jackknife, allows for that.",
        )


def _check_quadrature(likelihood: Quadrature, theta: Tensor) -> None:
    """Compare the log-likelihood with that from a finer rule."""
    error = abs(float(likelihood.refined().loglik_of_all_blocks(theta) - likelihood.loglik_of_all_blocks(theta)))
    if error > MAX_QUADRATURE_ERROR:
        warn(
            "quadrature_error",
            f"The clusters differ so much that the log-likelihood's quadrature is off by about {error:.2g}.",
            "Compare the fit with one that has robust errors, by cluster= (--cluster).",
        )


def _check_terms_vary_across_clusters(regression: FittedRegression, cluster: Integers) -> None:
    """Warn of terms that are at their least, or at their greatest, everywhere but in one cluster."""
    n_intercepts = 2 if regression.sample.infections else 1
    confined_terms = []
    # A joint fit has each column twice among its terms, and the first infection's names serve.
    for term, column in zip(regression.terms[n_intercepts:], regression.design.columns, strict=False):
        if any(np.ptp(cluster[column != extreme]) == 0 for extreme in (column.min(), column.max())):
            confined_terms.append(term)
    if confined_terms:
        warn(
            "term_in_one_cluster",
            f"{listed(confined_terms)} varies in one cluster only, so a robust error cannot allow for how "
            "clusters differ in it.",
            "Read it as a description of that cluster alone.",
        )


def _check_for_ignored_clusters(regression: FittedRegression, theta: Tensor) -> None:
    """Warn if the residuals are alike within the values of a column that is not a factor in the model."""
    sample = regression.sample
    recipe = regression.design.recipe

    def residuals_by_row() -> Floats:
        by_infection = to_array(residuals(regression.likelihood, theta)).reshape(-1, len(sample.individuals))
        return by_infection.sum(0)

    factors = [sample.individuals.name(name) for name, levels in recipe.levels.items() if levels]
    notice = ignored_clusters(sample, factors, residuals_by_row)
    if notice:
        # The notice itself suggests robust errors. A joint fit takes no random intercepts.
        other_remedy = "" if recipe.infections else "Or add a random intercept for it to the formula, as (1 | column)."
        warn("ignored_clusters", f"{notice}.", other_remedy)
