"""The contract: each group's log-likelihood as a function of its prevalence.

A prevalence p is given as its hazard h = −log(1 − p), because m specimens are then all negative with probability
e^(−mh). Searches run on log h, which resolves prevalences near 0 and near 1 alike. Everything works on many groups at
once.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.roots import TOLERANCE, find_increasing_root

# Evenly spaced nodes of the scan. More would tell closer peaks apart, and each costs a pass over the data.
N_EVEN_NODES = 40
# Where those nodes start, as the expected number of positive specimens in the group.
FIRST_EVEN_NODE = 1e-3
# One node lies farther down, at this expected number, and stands for a prevalence of 0.
ZERO_NODE = 1e-12
# The hazard of the last node, which stands for a prevalence of 1. It falls short of 1 by 1e-13.
MAX_HAZARD = 30.0
# If the last node's log-likelihood is this near the maximum, the difference is rounding, and the estimate is 1.
PLATEAU_TOLERANCE = 1e-9


class Curves(Protocol):
    """The log-likelihoods of some groups. Each method takes a hazard for each, and returns a number for each."""

    def loglik(self, hazard: Floats) -> Floats:
        """Return the log-likelihood ℓ, maximised over any other parameters."""

    def score(self, hazard: Floats) -> Floats:
        """Return ∂ℓ/∂h."""


@dataclass(frozen=True)
class LikelihoodScan:
    """Each group's log-likelihood at a few nodes, which bracket every search, and its maximum.

    The first node stands for a prevalence of 0, and the last for 1.
    """

    log_hazard: Floats  # (node, group), rising
    loglik: Floats  # (node, group)
    best_log_hazard: Floats  # (group)
    max_loglik: Floats  # (group)

    def prevalence(self, log_hazard: Floats) -> Floats:
        """Return the prevalence at a log hazard `(..., group)`: exactly 0 or 1 at the ends of the scan."""
        at_ends = [log_hazard <= self.log_hazard[0], log_hazard >= self.log_hazard[-1]]
        return np.select(at_ends, [0.0, 1.0], -np.expm1(-np.exp(log_hazard)))


@dataclass(frozen=True)
class RowContributions:
    """What each row of the sample adds to the likelihood, at one hazard for each group."""

    score: Floats  # the derivative of ℓ in the hazard of this row's specimens alone
    block_loglik: Floats  # the log marginal likelihood of the block that holds the row


class FitFailure(Exception):
    """A likelihood could not be maximised, so its groups get no numbers. `status` says why."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status = status
        self.reason = reason


class PrevalenceLikelihood(ABC):
    """Each group's log-likelihood as a function of its prevalence, with any other parameter profiled out.

    A subclass is one way of evaluating it. Wherever two apply, they give the same curves, up to a constant.
    Any method may raise `FitFailure`.
    """

    # The precision, in the log hazard, to which it pays to search.
    root_tolerance = TOLERANCE

    def __init__(self, grouped: GroupedSample) -> None:
        self.grouped = grouped

    @abstractmethod
    def curves(self, groups: Integers) -> Curves:
        """Return the curves of these groups. Repeat a group to evaluate it at several hazards in one pass."""

    @property
    @abstractmethod
    def scan(self) -> LikelihoodScan:
        """Each group's maximum, and nodes that bracket its limits."""

    @abstractmethod
    def log_chance_of_no_positives(self) -> Floats:
        """Return, for each group with no positive result, the log-probability of that at the maximum.

        The entries of other groups mean nothing.
        """

    def monte_carlo_error(self) -> Floats:
        """Return the standard deviation that sampling adds to each group's maximum likelihood estimate."""
        return np.zeros(self.grouped.n_groups)

    def all_curves(self) -> Curves:
        """Return every group's curve, in order."""
        return self.curves(np.arange(self.grouped.n_groups))


class SeparableLikelihood(PrevalenceLikelihood):
    """A likelihood whose groups share no block and no parameter.

    A group's curve is then the log-probability of its results, with nothing profiled out. So curves may be added, as
    for a difference, or integrated over a distribution of prevalences.
    """

    @abstractmethod
    def contributions(self, hazard: Floats) -> RowContributions:
        """Return each row's part in the likelihood, at a hazard for each group."""

    def log_chance_of_no_positives(self) -> Floats:
        return self.scan.max_loglik

    @cached_property
    def scan(self) -> LikelihoodScan:
        """With imperfect tests a curve can have several peaks, so the whole range is scanned for the highest."""
        log_one_positive = -np.log(self.grouped.n_specimens)
        even_nodes = np.linspace(log_one_positive + np.log(FIRST_EVEN_NODE), np.log(MAX_HAZARD), N_EVEN_NODES)
        nodes = np.vstack([log_one_positive + np.log(ZERO_NODE), even_nodes])
        curves = self.all_curves()
        loglik = np.array([curves.loglik(np.exp(node)) for node in nodes])

        def falling_slope(log_hazard: Floats) -> Floats:
            # The score spans many orders of magnitude. Its arcsinh has the same root, and interpolates better.
            return -np.arcsinh(curves.score(np.exp(log_hazard)))

        highest = loglik.argmax(0)
        peak = find_increasing_root(falling_slope, node_at(nodes, highest - 1), node_at(nodes, highest + 1))
        max_loglik = np.maximum(curves.loglik(np.exp(peak)), loglik.max(0))
        rises_to_the_end = loglik[-1] >= max_loglik - PLATEAU_TOLERANCE
        return LikelihoodScan(nodes, loglik, np.where(rises_to_the_end, nodes[-1], peak), max_loglik)


def node_at(nodes: Floats, index: Integers) -> Floats:
    """Return one of `nodes` `(node, group)` for each group. An index beyond either end gives that end."""
    return nodes[index.clip(0, len(nodes) - 1), np.arange(nodes.shape[1])]
