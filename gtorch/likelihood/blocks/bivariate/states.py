"""What the algorithms for two infections, A and B, share.

An individual is in one of four **states**: neither, A only, B only, or both. Their probabilities follow from the two
risks and one odds ratio ψ, by Plackett's distribution. Given the states, each infection's results follow the protocol
alone, so

    L_b = Σ over y_A and y_B of  P(A's results | y_A) P(B's results | y_B) Π_i P(y_Ai, y_Bi).

Individuals are never merged here, so each is a unit. A block's **slots**, the positions in its input, are its members
for A and then its members for B.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gtorch.likelihood.blocks.algorithm import BlockAlgorithm

# Limits on −log(1 − p) and on |log ψ|. They keep all four probabilities positive, so that they can be divided by.
MIN_HAZARD = 1e-30
MAX_HAZARD = 60.0
MAX_LOG_ODDS_RATIO = 14.0


def state_probabilities(log_negative: Tensor, log_ratio: Tensor) -> tuple[Tensor, ...]:
    """Return the probabilities of neither, A only, B only and both, each `(..., individual)`.

    `log_negative` is log(1 − p) `(..., infection, individual)`, and `log_ratio` is log ψ `(..., 1)`. Each probability
    is its value under independence, plus or minus the two statuses' covariance c. That is a root of the quadratic

        (neither + c)(both + c) = ψ (A only − c)(B only − c),

    written in the form that does not cancel as ψ nears 1.
    """
    log_negative = log_negative.clamp(-MAX_HAZARD, -MIN_HAZARD)
    negative_a, negative_b = log_negative.exp().unbind(-2)
    risk_a, risk_b = log_negative.expm1().neg().unbind(-2)
    neither = negative_a * negative_b
    only_a = risk_a * negative_b
    only_b = negative_a * risk_b
    both = risk_a * risk_b

    # The quadratic is (ψ − 1) c² − 2 · half_linear · c + constant = 0.
    ratio_minus_one = log_ratio.clamp(-MAX_LOG_ODDS_RATIO, MAX_LOG_ODDS_RATIO).expm1()
    half_linear = (only_a + only_b) * (ratio_minus_one / 2) + 0.5
    constant = only_a * only_b * ratio_minus_one
    covariance = constant / (half_linear + (half_linear * half_linear - constant * ratio_minus_one).sqrt())
    return neither + covariance, only_a - covariance, only_b - covariance, both + covariance


class BivariateTables(NamedTuple):
    """All that does not depend on the risks, for each row of the parameters."""

    tests: Tensor  # the algorithm's `tables()`, after a first dimension that is `lam` or 1
    log_odds_ratio: Tensor  # (point, 1)


class BivariateAlgorithm(BlockAlgorithm):
    """An algorithm for two infections. The log odds ratio is always among its estimated parameters."""

    needs_trial_run = True

    @abstractmethod
    def sum_over_states(self, probabilities: tuple[Tensor, ...], tables: Tensor) -> Tensor:
        """Return log L_b `(point, block)`, from the four states' probabilities, each `(point, member × block)`."""

    def log_marginal(self, log_negative: Tensor, tables: Any) -> Tensor:
        """Return log L_b `(point, block)`, where `tables` are `BivariateTables`."""
        probabilities = state_probabilities(by_infection(log_negative), tables.log_odds_ratio)
        return self.sum_over_states(probabilities, tables.tests)

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        return self.log_marginal(log_negative, self._tables_at(parameters))

    def _tables_at(self, parameters: Tensor) -> BivariateTables:
        only_odds_ratio = parameters.shape[-1] == 1
        tests = self.fixed_tables()[None] if only_odds_ratio else self.model.at(parameters, self.tables)
        n_accuracies = len(self.model.estimated)  # they come before the log odds ratio
        return BivariateTables(tests, parameters[:, n_accuracies, None])

    def posterior(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """Return each state's probability given the results, `(point, state, member × block)`.

        It is the derivative of log L_b in the log of that state's prior probability.
        """
        tables = self._tables_at(parameters)
        prior = torch.stack(state_probabilities(by_infection(log_negative), tables.log_odds_ratio), 1).requires_grad_()
        (slope,) = torch.autograd.grad(self.sum_over_states(prior.unbind(1), tables.tests).sum(), prior)
        return (slope * prior.detach()).clamp(0, 1)


def by_infection(log_negative: Tensor) -> Tensor:
    """Reshape `(point, slot, block)` as `(point, infection, member × block)`."""
    return log_negative.reshape(len(log_negative), 2, -1)
