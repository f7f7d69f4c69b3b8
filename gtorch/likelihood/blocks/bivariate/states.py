"""What the routes for two infections share. A block's slots are its members for the first, and then for the second.

A person has one of four **states**: neither, the first only, the second only, or both. Their chances follow from the
two risks and one odds ratio (Plackett's law). Given the states, each infection's results follow the protocol alone.
"""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from gtorch.likelihood.blocks.algorithm import BlockAlgorithm

RAREST, SUREST, STEEPEST = 1e-30, 60.0, 14.0


def state_probabilities(log_negative: Tensor, log_ratio: Tensor) -> tuple[Tensor, ...]:
    """From `(..., infection, person)` and `(..., 1)` to four of `(..., person)`."""
    clear = log_negative.clamp(-SUREST, -RAREST)
    (q_a, q_b), (a, b) = clear.exp().unbind(-2), clear.expm1().neg().unbind(-2)
    neither, first, second, both = q_a * q_b, a * q_b, q_a * b, a * b
    excess = log_ratio.clamp(-STEEPEST, STEEPEST).expm1()
    half, product = (first + second) * (excess / 2) + 0.5, first * second * excess
    covariance = product / (half + (half * half - product * excess).sqrt())
    return neither + covariance, first - covariance, second - covariance, both + covariance


class BivariateAlgorithm(BlockAlgorithm):
    needs_trial = True

    @abstractmethod
    def given_states(self, chances: tuple[Tensor, ...], tables: Any) -> Tensor:
        """From each state's weight `(lam, slot × block)` to the log evidence `(lam, block)`."""

    def evidence(self, log_negative: Tensor, tables: Any) -> Tensor:
        """`tables` ends with the log odds ratio."""
        return self.given_states(
            state_probabilities(log_negative.reshape(len(log_negative), 2, -1), tables[1]), tables[0]
        )

    def _at(self, parameters: Tensor) -> tuple[Any, Tensor]:
        tables = self.fixed_tables()[None] if parameters.shape[-1] == 1 else self.model.at(parameters, self.tables)
        return tables, parameters[:, len(self.model.estimated), None]

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        return self.evidence(log_negative, self._at(parameters))

    def posterior(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        """`(lam, state, slot × block)`: the slope in the log of each state's weight."""
        tables, ratio = self._at(parameters)
        chances = torch.stack(
            state_probabilities(log_negative.reshape(len(log_negative), 2, -1), ratio), 1
        ).requires_grad_()
        (slope,) = torch.autograd.grad(self.given_states(chances.unbind(1), tables).sum(), chances)
        return (slope * chances.detach()).clamp(0, 1)
