"""What a fit should say about its clusters: that it ignores some, or cannot do justice to those it has."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.checks.dependence import ignored_clusters
from gtorch.errors import listed, warn
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.quadrature import Quadrature
from gtorch.likelihood.scores import residuals as score_residuals
from gtorch.regression.model import FittedRegression

MAX_QUADRATURE_ERROR = 0.05


def _confined(engine: FittedRegression) -> list[str]:
    """Terms that differ from their usual value in one cluster only."""
    assert engine.settings.cluster
    code, found = engine.settings.cluster.code, []
    for term, column in zip(engine.terms[1 + bool(engine.sample.infections) :], engine.design.columns, strict=False):
        ends = (column.min(), column.max())
        if any(np.ptp(code[column != usual]) == 0 for usual in ends):
            found.append(term)
    return found


def check_clusters(engine: FittedRegression) -> None:
    likelihood, path, recipe = engine.likelihood, engine.path, engine.design.recipe
    if not path.usable.any():
        return
    theta = to_tensor(path.limiting_theta()[path.usable][-1:], likelihood.device)

    def residuals() -> Floats:
        return to_array(score_residuals(likelihood, theta)).reshape(-1, len(engine.sample.people)).sum(0)

    if isinstance(likelihood, Quadrature):
        error = abs(float(likelihood.refined().block_loglik(theta) - likelihood.block_loglik(theta)))
        if error > MAX_QUADRATURE_ERROR:
            warn(f"The clusters differ so much that the log-likelihood's quadrature is off by about {error:.2g}.")
    elif likelihood.groupings:
        warn(
            "Pools mix the clusters, or the groupings cross, so the random intercepts were integrated by Laplace's "
            "approximation. With few positives in each cluster it makes their spread somewhat too small."
        )
    elif engine.settings.cluster:
        if confined := _confined(engine):
            warn(
                f"{listed(confined)} varies in one cluster only, so its robust interval cannot allow for how clusters "
                "differ, and may be far too narrow."
            )
    else:
        factors = [engine.sample.people.name(name) for name, levels in recipe.levels.items() if levels]
        if notice := ignored_clusters(engine.sample, factors, residuals):
            warn(
                notice
                + ", or add a random intercept for it to the formula, as (1 | column)" * (not recipe.infections)
                + "."
            )
