"""Profile-likelihood intervals and tests from Firth's penalised likelihood, ℓ*(θ) = ℓ(θ) + ½ log det I(θ).

An interval holds the values of a target at which twice the drop in the profile of ℓ* is below a χ² quantile. Such a fit
selects nothing, so these intervals replace those of every method.
"""

from typing import cast

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.firth import FirthObjective
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.profile_likelihood import Profile
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.selective.method import InferenceRequest, Limits, MethodResult, SelectionContext

DESCRIPTION = (
    "Firth's penalty, half the log determinant of the expected information, keeps every estimate finite. The "
    "intervals and p-values profile that penalised likelihood."
)


def has_firth_penalty(context: SelectionContext) -> bool:
    return isinstance(context.problem.likelihood, FirthObjective)


class Firth:
    """Inference at a fit with Firth's penalty.

    `theta` is the estimate, `top` is ℓ* there, and `covariance` is the inverse of the expected information.
    """

    def __init__(self, context: SelectionContext) -> None:
        self.likelihood = cast(FirthObjective, context.problem.likelihood)
        self.theta = context.path.theta[0]
        theta = to_tensor(self.theta[None], self.likelihood.device)
        self.max_loglik = float(self.likelihood.evaluate(theta).loglik[0])
        self.covariance = np.linalg.inv(to_array(self.likelihood.expected_information(theta))[0])
        self._results: dict[tuple[float, bytes], MethodResult] = {}

    def intervals(self, request: InferenceRequest) -> MethodResult:
        """Return the profile intervals. They are kept, since each method that is asked for comes to the same."""
        key = (request.level, request.targets.weights.tobytes())
        if key not in self._results:
            self._results[key] = self._profile_intervals(request.targets.weights, request.level)
        return self._results[key]

    def _profile_intervals(self, weights: Floats, level: float) -> MethodResult:
        n_targets = len(weights)
        full_model = np.ones(len(self.theta), bool)
        sd = np.sqrt(((weights @ self.covariance) * weights).sum(-1))
        limits = Limits(lower=np.empty(n_targets), upper=np.empty(n_targets), p_value=np.empty(n_targets))
        for target, contrast in enumerate(weights):
            stride = self.covariance @ contrast / sd[target]
            profile = Profile(self.likelihood, self.theta, self.max_loglik, full_model, contrast, stride)
            limits.lower[target] = profile.search(-1, 0.0, level)
            limits.upper[target] = profile.search(1, 0.0, level)
            limits.p_value[target] = profile.p_value()
        return MethodResult(
            status=Status.OK,
            model=full_model,
            targets=np.arange(n_targets),
            estimate=weights @ self.theta,
            sd=sd,
            mc_error=np.zeros(n_targets),
            limits=limits,
        )

    def statistics(self, tested: Integers) -> tuple[Floats, Integers]:
        """Test that these parameters are 0. Return the Wald and penalised likelihood ratio χ², and their statuses."""
        device = self.likelihood.device
        multipliers = np.linalg.solve(self.covariance[np.ix_(tested, tested)], self.theta[tested])
        wald_statistic = self.theta[tested] @ multipliers

        # The fit under the null hypothesis starts from the maximum of the quadratic approximation.
        free = ~np.isin(np.arange(len(self.theta)), tested)
        start = (self.theta - self.covariance[:, tested] @ multipliers) * free
        penalty = no_penalty(to_tensor(free[None], device))
        null_fit = proximal_newton(self.likelihood, penalty, to_tensor(start[None], device))
        null_status = int(null_fit.status[0])
        ratio_statistic = np.nan
        if null_status == Status.OK:
            ratio_statistic = 2 * max(0.0, self.max_loglik - float(null_fit.loglik[0]))
        return np.array([wald_statistic, ratio_statistic]), np.array([Status.OK, null_status])
