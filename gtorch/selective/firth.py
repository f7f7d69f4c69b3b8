"""Intervals and tests from Firth's penalised likelihood, by profiling it."""

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.firth import FirthObjective
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.profile_likelihood import Profile
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext

ACCOUNT = (
    "Firth's penalty, half the log determinant of the expected information, keeps every estimate finite. The "
    "intervals and p-values profile that penalised likelihood."
)


class Firth:
    def __init__(self, fitted: SelectionContext) -> None:
        assert isinstance(fitted.problem.likelihood, FirthObjective)
        self.likelihood, self.theta = fitted.problem.likelihood, fitted.path.theta[0]
        point = to_tensor(self.theta[None], self.likelihood.device)
        self.top = float(self.likelihood.evaluate(point).loglik[0])
        self.covariance = np.linalg.inv(to_array(self.likelihood.expected_information(point))[0])

    def answer(self, question: InferenceRequest) -> MethodResult:
        weights, free = question.targets.weights, np.ones(len(self.theta), bool)
        sd, ends = np.sqrt(((weights @ self.covariance) * weights).sum(-1)), []
        for own, spread in zip(weights, sd, strict=True):
            profile = Profile(self.likelihood, self.theta, self.top, free, own, self.covariance @ own / spread)
            ends.append([profile.search(side, 0.0, question.level) for side in (-1, 1)] + [profile.p_value()])
        return MethodResult(
            Status.OK, free, np.arange(len(sd)), weights @ self.theta, sd, 0 * sd, ends=np.transpose(ends)
        )

    def statistics(self, tested: Integers) -> tuple[Floats, Integers]:
        """Wald's and the penalised likelihood ratio's, that these parameters are zero, and how each went."""
        pull = np.linalg.solve(self.covariance[np.ix_(tested, tested)], self.theta[tested])
        free, device = ~np.isin(np.arange(len(self.theta)), tested), self.likelihood.device
        start = (self.theta - self.covariance[:, tested] @ pull) * free
        smaller = proximal_newton(
            self.likelihood, no_penalty(to_tensor(free[None], device)), to_tensor(start[None], device)
        )
        ratio = np.nan if smaller.status[0] else 2 * max(0.0, self.top - float(smaller.loglik[0]))
        return np.array([self.theta[tested] @ pull, ratio]), np.array([Status.OK, int(smaller.status[0])])
