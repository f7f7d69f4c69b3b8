"""Confidence limits for smooth functions of θ, at the refit of a selected model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.regression.compatibility import Feature, refuse_conflicts
from gtorch.regression.model import FittedRegression
from gtorch.regression.profile_limits import LikelihoodRegion, is_accuracy_near_boundary
from gtorch.regression.refits import refit_at
from gtorch.selective.reference_distribution import degrees_of_freedom_used, joint_reference_distribution

# The step of the forward differences, in standardised units. It trades truncation error against rounding error.
DIFFERENCE_STEP = 1e-5
# A profile limit this many units of log odds from the estimate is infinite: the search only approaches that.
INFINITELY_FAR = 13.0

# From θ to several estimates, `(estimate)`, on a scale on which they are unbounded.
Estimator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Limits:
    """Estimates, their standard errors and their limits, each `(estimate)`."""

    estimate: Floats
    sd: Floats
    lower: Floats
    upper: Floats


class DeltaMethod:
    """Intervals for smooth functions of θ, at the selected model's maximum likelihood fit.

    `purpose` is what the user asked for, by which a fit that cannot give it is refused.
    """

    def __init__(self, regression: FittedRegression, row: int, purpose: Feature) -> None:
        refuse_conflicts(regression.features | {purpose})
        self.regression = regression
        self.refit = refit_at(regression, row)
        if self.refit.separation:
            raise GtorchError(
                "This needs finite maximum likelihood estimates, and the model has an infinite term. "
                "For a group with no positives, or only positives, use gtorch.prevalence(data, by=...)."
            )
        is_intercept = np.arange(len(self.refit.theta)) == 0
        self.reference = joint_reference_distribution(regression.likelihood, self.refit.estimator, is_intercept)
        self.is_near_boundary = bool(is_accuracy_near_boundary(self.refit).any())

    def gradient(self, function: Estimator, step: float = DIFFERENCE_STEP) -> Floats:
        """Return `(estimate, parameter in the model)`."""
        theta = self.refit.theta
        estimate = function(theta)
        moves = step * np.eye(len(theta))[self.refit.kept]
        return np.stack([function(theta + move) - estimate for move in moves], -1) / step

    def variance(self, gradient: Floats) -> Floats:
        """Return g′ V g for each row g of the gradient, where V is the covariance of θ."""
        return np.asarray((gradient @ self.refit.covariance * gradient).sum(-1).clip(min=0))

    def degrees_of_freedom(self, gradient: Floats) -> Floats:
        """Return each estimate's. With `cluster=` they are Bell and McCaffrey's, and NaN if it rests on one cluster."""
        if self.regression.settings.cluster is None:
            return np.full(len(gradient), self.reference.degrees_of_freedom)
        theta = self.refit.theta
        estimator = self.refit.estimator
        in_model = np.isin(np.arange(len(theta)), self.refit.kept)
        contrasts = np.zeros((len(gradient), 1, len(theta)))
        contrasts[:, 0, in_model] = gradient
        effective = estimator.effective_degrees_of_freedom(self.regression.likelihood, theta, in_model, list(contrasts))
        return degrees_of_freedom_used(estimator, np.asarray(effective))

    def quantiles(self, gradient: Floats, level: float) -> Floats:
        """Return how many standard errors each limit is from its estimate: NaN if that rests on one cluster."""
        return np.asarray(self.reference.scale * special.stdtrit(self.degrees_of_freedom(gradient), (1 + level) / 2))

    def interval(self, function: Estimator, level: float, names: list[str], is_saturated: Flags | bool) -> Limits:
        """Return f(θ) ± z √(g′ V g), or profile-likelihood limits where the log-likelihood is far from quadratic.

        That is so where an estimated Se or Sp is at or near 1, and for an estimate whose pools are saturated. With a
        robust covariance the log-likelihood is divided by the design effect. `names` are the estimates', for warnings.
        """
        estimate = function(self.refit.theta)
        gradient = self.gradient(function)
        variance = self.variance(gradient)
        quantile = self.quantiles(gradient, level)
        sd = np.sqrt(variance)
        lower = estimate - quantile * sd
        upper = estimate + quantile * sd
        warn_of_one_cluster([names[index] for index in np.flatnonzero(np.isnan(quantile))])

        needs_profile = (is_saturated | self.is_near_boundary) & (variance > 0) & ~np.isnan(quantile)
        for index in np.flatnonzero(needs_profile).tolist():
            model_variance = gradient[index] @ self.refit.inverse_information @ gradient[index]
            region = LikelihoodRegion(self.refit, design_effect=max(1.0, variance[index] / model_variance))
            lower[index] = self._profile_limit(region, function, index, -quantile[index])
            upper[index] = self._profile_limit(region, function, index, quantile[index])
        has_failed = needs_profile & (np.isnan(lower) | np.isnan(upper))
        warn_of_failed_profile([names[index] for index in np.flatnonzero(has_failed)])
        return Limits(estimate, sd, lower, upper)

    def _profile_limit(self, region: LikelihoodRegion, function: Estimator, index: int, z: float) -> float:
        """Return the value of one estimate at which the signed root of the likelihood-ratio statistic is z."""
        side = 1 if z > 0 else -1

        def bounded(theta: Floats) -> float:
            return float(special.expit(function(theta)[index]))

        limit = float(special.logit(region.extreme(bounded, side, drop=z**2 / 2)))
        return side * np.inf if abs(limit - function(self.refit.theta)[index]) > INFINITELY_FAR else limit


def warn_of_one_cluster(names: list[str]) -> None:
    """Say that these estimates, if there are any, have no robust interval."""
    if names:
        warn(
            "rests_on_one_cluster",
            f"The estimate for {listed(names)} rests on one cluster, so it has no cluster-robust interval.",
            "Merge it with others, or use a random intercept in place of cluster=.",
        )


def warn_of_failed_profile(names: list[str]) -> None:
    """Say that these estimates, if there are any, lack a profile-likelihood limit."""
    if names:
        warn(
            "profile_failed",
            f"The search for a profile-likelihood limit for {listed(names)} did not converge, so that one is missing.",
            "Try a simpler model, or use gtorch.prevalence.",
        )
