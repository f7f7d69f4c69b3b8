"""A likelihood with normal random intercepts, which a subclass integrates out.

θ ends with each grouping's standard deviation. ℓ is even in each, so 0 is an ordinary point and the sign means nothing.
Given the intercepts the blocks are independent as before, so a protocol's author writes nothing more.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping
from gtorch.likelihood.marginal import Evaluation, MarginalLikelihood

START = 0.6
NUMBERS = 2**22  # in the largest tensor


@dataclass(frozen=True)
class Effects:
    """The posterior of each cluster's intercept at one θ, `(cluster)`, one grouping after another."""

    mode: Tensor
    mean: Tensor
    sd: Tensor


class RandomIntercepts(MarginalLikelihood, ABC):
    in_closed_form = False
    single_tests = False
    method: str
    block: Integers  # by row of people

    @classmethod
    def of(cls, plain: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> Self:
        made = cls.__new__(cls)
        vars(made).update(vars(plain), groupings=groupings, block=block)
        made.reach = pad(plain.reach, (0, len(groupings)), value=16.0)
        made._prepare()
        return made

    @property
    def start(self) -> Tensor:
        return pad(self.model.start, (0, len(self.groupings)), value=START)

    @property
    def plain(self) -> MarginalLikelihood:
        """The likelihood with every intercept at 0."""
        made = MarginalLikelihood.__new__(MarginalLikelihood)
        vars(made).update(vars(self), groupings=(), precision=None, passes=1, reach=self.reach[: -len(self.groupings)])
        return made

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return theta[:, : -len(self.groupings)], theta[:, -len(self.groupings) :]

    @abstractmethod
    def _prepare(self) -> None:
        """Work out, once, what depends only on who is where."""

    @abstractmethod
    def _numbers(self) -> int:
        """About the size of the largest tensor for one θ."""

    @abstractmethod
    def _integrated(self, theta: Tensor, information: bool) -> Evaluation:
        """The blocks' part of ℓ."""

    @abstractmethod
    def effects(self, theta: Tensor) -> Effects:
        """At one θ."""

    def _blocks(self, theta: Tensor, information: bool) -> Evaluation:
        parts = [self._integrated(rows, information) for rows in theta.split(max(1, NUMBERS // self._numbers()))]
        return Evaluation(*(torch.cat(own) for own in zip(*(vars(part).values() for part in parts), strict=True)))

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        total = self._blocks(theta, information)
        if not self.is_all_blocks:
            outside, more = self.plain.outside(self.split(theta)[0]), (0, len(self.groupings))
            total.loglik.add_(outside.loglik)
            total.score.add_(pad(outside.score, more))
            total.information.add_(pad(outside.information, more * 2) if information else 0)
        return self.with_prior(theta, total)

    def block_loglik(self, theta: Tensor) -> Tensor:
        return self._blocks(theta, False).loglik

    def _padded(self, matrix: Tensor) -> Tensor:
        matrix = pad(matrix, (0, len(self.groupings)) * 2)
        matrix.diagonal(dim1=1, dim2=2)[:, -len(self.groupings) :] = 1.0
        return matrix

    # These serve only as scales, for which the intercepts can be left out.
    def complete_information(self, theta: Tensor) -> Tensor:
        return self._padded(self.plain.complete_information(self.split(theta)[0]))

    def score_products(self, theta: Tensor) -> Tensor:
        return self._padded(self.plain.score_products(self.split(theta)[0]))

    def score_spread(self, theta: Tensor) -> Tensor:
        return self.plain.score_spread(self.split(theta[None])[0][0])
