"""Several data sets' likelihoods as one objective, so that each Newton iteration serves them all."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.louis import has_closed_form
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_tensor
from gtorch.likelihood.objective import Evaluation, Likelihood, Objective
from gtorch.likelihood.perturbation import Perturbation, Perturbed

# The most numbers in one pass's copies of the results, of which each point has its own. It bounds the memory.
MAX_RESULT_NUMBERS = 2**22
# On a CPU, the most points times numbers in the design. A larger pass waits for fresh memory, and leaves the cache.
CPU_PASS_NUMBERS = 2**19
# But a pass is not cut below this many points, which share its fixed cost.
MIN_PASS_POINTS = 16
# About as many bytes as the temporaries of such a pass take. See `_keep_freed_memory`.
KEPT_BYTES = 2**24


@dataclass(frozen=True)
class StackedBatch:
    """What differs among the data sets in one batch of blocks. Both lead with the data set."""

    results: Tensor
    weights: Tensor | None

    @classmethod
    def of(cls, batches: Sequence[BlockBatch]) -> "StackedBatch":
        results = torch.stack([batch.plan.algorithm.results for batch in batches])
        if all(batch.weight is None for batch in batches):
            return cls(results, None)
        ones = batches[0].x.new_ones(batches[0].plan.shape[1])
        return cls(results, torch.stack([ones if batch.weight is None else batch.weight for batch in batches]))


class StackedObjective(Objective):
    """An objective in which each row of θ belongs to one of several data sets.

    Data sets that share their covariates and the shape of their tests differ only in their results and block weights.
    Those become one more leading dimension, and one pass serves them all. Other data sets take a pass each.

    Parameters
    ----------
    members
        The data sets' likelihoods. They have equally many individuals and parameters.
    n_points
        How many consecutive rows of θ each has.
    """

    def __init__(self, members: Sequence[Likelihood], n_points: Sequence[int]) -> None:
        _keep_freed_memory()
        first = members[0]
        self.members = members
        self.member_of_point = np.repeat(np.arange(len(members)), n_points)
        self.layout = first.layout
        self.device = first.device
        self.n_individuals = first.n_individuals
        self.noise = first.noise
        eta_per_step = torch.stack([member.eta_per_step for member in members])
        self.eta_per_step = eta_per_step[to_tensor(self.member_of_point, self.device)]

        # Perturbations are taken off, so that the likelihoods inside can share a pass, and are added to its result.
        self.perturbations: Perturbation | None = None
        perturbed = [member for member in members if isinstance(member, Perturbed)]
        if len(perturbed) == len(members):
            noise = torch.stack([member.perturbation.noise for member in perturbed])
            ridge = torch.stack([member.perturbation.ridge for member in perturbed])
            self.perturbations = Perturbation(noise, ridge)
            self.members = members = [member.inner for member in perturbed]

        self.stacked: list[StackedBatch] | None = None
        key = _shape_key(members[0])
        if key is not None and all(_shape_key(member) == key for member in members[1:]):
            corresponding_batches = zip(*(member.design.batches for member in members), strict=True)
            self.stacked = [StackedBatch.of(batches) for batches in corresponding_batches]

    @property
    def in_closed_form(self) -> bool:
        return all(member.in_closed_form for member in self.members)

    def take(self, points: Tensor) -> Self:
        other = copy.copy(self)
        other.member_of_point = self.member_of_point[points.tolist()]
        other.eta_per_step = self.eta_per_step[points]
        return other

    def restricted(self, parameters: Tensor) -> Self:
        """Return the objective of these parameters alone, as `Likelihood.restricted` does. It has no perturbations."""
        assert self.perturbations is None
        other = copy.copy(self)
        # Where one pass serves all, only the first member's columns are read.
        with_columns = self.members if self.stacked is None else self.members[:1]
        other.members = [member.restricted(parameters) for member in with_columns]
        other.layout = other.members[0].layout
        other.eta_per_step = self.eta_per_step[:, parameters]
        return other

    def passes(self, max_points: int) -> Iterator[tuple[Likelihood, slice]]:
        """Yield likelihoods that cover the points in order, each with the points that it takes. None is perturbed."""
        if self.stacked is not None:
            for start in range(0, len(self.member_of_point), max_points):
                points = slice(start, start + max_points)
                yield self._as_one_likelihood(self.stacked, points), points
            return
        members, starts, counts = np.unique(self.member_of_point, return_index=True, return_counts=True)
        for member, first, end in zip(members.tolist(), starts.tolist(), (starts + counts).tolist(), strict=True):
            for start in range(first, end, max_points):
                yield self.members[member], slice(start, min(start + max_points, end))

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        evaluation = self._evaluate_members(theta, information)
        if self.perturbations is None:
            return evaluation
        member_of_point = to_tensor(self.member_of_point, self.device)
        by_point = Perturbation(self.perturbations.noise[member_of_point], self.perturbations.ridge[member_of_point])
        return by_point.added_to(evaluation, theta)

    def _evaluate_members(self, theta: Tensor, information: bool) -> Evaluation:
        max_points = len(theta)
        if self.stacked is not None:
            max_points = max(1, MAX_RESULT_NUMBERS // sum(batch.results[0].numel() for batch in self.stacked))
            if self.device.type == "cpu":
                design_numbers = self.members[0].design.n_rows * self.layout.size
                max_points = min(max_points, max(MIN_PASS_POINTS, CPU_PASS_NUMBERS // design_numbers))
        parts = [likelihood.evaluate(theta[points], information) for likelihood, points in self.passes(max_points)]
        return parts[0] if len(parts) == 1 else Evaluation.concatenate(parts)

    def _as_one_likelihood(self, stacked_batches: list[StackedBatch], points: slice) -> Likelihood:
        """Return the first member, with each of these points' own results and weights."""
        first = self.members[0]
        member_of_point = to_tensor(self.member_of_point[points], self.device)
        batches = []
        for batch, stacked in zip(first.design.batches, stacked_batches, strict=True):
            weights = None if stacked.weights is None else stacked.weights.index_select(0, member_of_point)
            batches.append(replace(batch, weight=weights, results=stacked.results.index_select(0, member_of_point)))
        return first.with_design(first.design.with_batches(batches))


@cache
def _keep_freed_memory() -> None:
    """Let each pass reuse the memory of the one before, by allocating and freeing one large block, untouched.

    glibc returns free memory to the system once there is twice as much as the largest block that was ever freed. Each
    pass would then fault its pages in afresh. With any other allocator this does nothing.
    """
    np.empty(KEPT_BYTES, np.uint8)


def _shape_key(likelihood: Likelihood) -> Hashable | None:
    """Return a key that is equal among likelihoods that can share one pass, or None if this one cannot."""
    if not isinstance(likelihood, MarginalLikelihood) or not likelihood.has_only_blocks:
        return None
    batches = likelihood.design.batches
    if not all(has_closed_form(batch) for batch in batches):
        return None
    return likelihood.link, *(batch.shape_key for batch in batches)
