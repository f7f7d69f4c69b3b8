"""A batch of data sets: each row of θ belongs to one of them.

Sets that share their covariates and the shape of their tests differ only in their results and block weights. Those
become one more leading dimension, so that one pass serves them all. Other sets take a pass each.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gtorch.likelihood.louis import has_closed_form
from gtorch.likelihood.marginal import Evaluation, MarginalLikelihood
from gtorch.likelihood.numerics import to_tensor


def _key(member: MarginalLikelihood) -> object:
    fusable = type(member) is MarginalLikelihood and member.is_all_blocks and all(map(has_closed_form, member.batches))
    return (member.link, *(piece.key for piece in member.batches)) if fusable else object()


class StackedObjective:
    """What Newton's method needs of a likelihood. The members have equally many people and parameters."""

    def __init__(self, members: Sequence[MarginalLikelihood], counts: Sequence[int]) -> None:
        first, key = members[0], _key(members[0])
        self.members, self.owner = members, np.repeat(np.arange(len(members)), counts)
        self.device, self.n_people = first.device, first.n_people
        self.noise, self.groupings = first.noise, first.groupings
        self.in_closed_form = all(member.in_closed_form for member in members)
        self.reach = torch.stack([member.reach for member in members])[to_tensor(self.owner, self.device)]
        self.stacked = None
        if all(_key(member) == key for member in members[1:]):
            self.stacked = [
                (
                    torch.stack([own.plan.algorithm.results for own in pieces]),
                    None
                    if all(own.weight is None for own in pieces)
                    else torch.stack(
                        [first.zeros(own.plan.shape[1]) + 1 if own.weight is None else own.weight for own in pieces]
                    ),
                )
                for pieces in zip(*(member.batches for member in members), strict=True)
            ]

    def take(self, rows: Tensor) -> "StackedObjective":
        """For these rows of θ, as the finished ones drop out."""
        other: StackedObjective = copy.copy(self)
        other.owner, other.reach = self.owner[rows.tolist()], self.reach[rows]
        return other

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        if self.stacked is not None:
            return self._fused().evaluate(theta, information)
        owners, counts = np.unique(self.owner, return_counts=True)
        parts = [
            self.members[owner].evaluate(rows, information)
            for owner, rows in zip(owners, theta.split(counts.tolist()), strict=True)
        ]
        return Evaluation(*(torch.cat(own) for own in zip(*(vars(part).values() for part in parts), strict=True)))

    def _fused(self) -> MarginalLikelihood:
        first, owner = self.members[0], to_tensor(self.owner, self.device)
        pieces = [
            piece.in_batch(None if weights is None else weights[owner], results[owner])
            for piece, (results, weights) in zip(first.batches, self.stacked or (), strict=True)
        ]
        return first.with_pieces(pieces)
