"""The whole data set's likelihood, at many θ at once, within a memory budget."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.latent.batch import Batch
from gtorch.latent.derivatives import Derivatives, backward
from gtorch.latent.links import Link
from gtorch.latent.numerics import log_complement, to_tensor
from gtorch.latent.piece import Piece
from gtorch.latent.routes import sampling
from gtorch.latent.testmodel import TestModel

BUDGET = 2**21  # numbers in the largest temporary tensor


@dataclass(frozen=True)
class Evaluation:
    """`loglik` `(lam)`, `score` `(lam, parameter)`, and `information` `(lam, parameter, parameter)` if asked for."""

    loglik: Tensor
    score: Tensor
    information: Tensor


class Likelihood:
    """ℓ(θ), where θ holds the columns' coefficients and then the protocol's estimated parameters.

    `columns` are by person, and are stored as `(column − centre) / scale`. `ridge` is a fixed precision for
    each column's coefficient: zero for all but a nuisance term that must be kept finite.
    """

    def __init__(
        self,
        model: TestModel,
        batches: list[Batch],
        link: Link,
        columns: Sequence[Floats],
        centre: Floats,
        scale: Floats,
        offset: Floats | None = None,
        ridge: Floats | None = None,
    ) -> None:
        self.model, self.link, self.device = model, link, model.device
        count = model.records.link_count
        self.n_rows = sum(len(batch.people) for batch in batches)
        self.n_people = self.n_rows if count is None else round(count.sum())
        self.n_blocks = sum(len(batch.blocks) for batch in batches)
        self.ridge = None if ridge is None else to_tensor(ridge, self.device)
        self.mean_offset = 0.0 if offset is None else float(offset.mean())
        self.pieces, reach = [], np.ones(len(columns))
        for batch in batches:
            x = np.empty((len(columns), len(batch.people)))
            for row, column in zip(x, columns, strict=True):
                row[:] = column[batch.people]
            x -= centre[:, None]
            x /= scale[:, None]
            reach = np.maximum(reach, np.maximum(x.max(-1), -x.min(-1)))
            shift, alike = (
                None if own is None else to_tensor(own[batch.people], self.device) for own in (offset, count)
            )
            self.pieces.append(Piece(batch, to_tensor(x, self.device), shift, alike))
        # How far a unit step in each parameter can move anyone's η. The protocol's get a cautious guess.
        self.reach = to_tensor(np.r_[reach, np.full(len(model.start), 8.0)], self.device)

    @property
    def n_columns(self) -> int:
        return len(self.pieces[0].x)

    @property
    def n_parameters(self) -> int:
        return self.n_columns + len(self.model.start)

    @property
    def sampled(self) -> list[Piece]:
        return [piece for piece in self.pieces if isinstance(piece.batch.route, sampling.Sampled)]

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def _with(self, pieces: list[Piece]) -> Self:
        other = copy.copy(self)
        other.pieces = pieces
        return other

    def restricted(self, parameters: Tensor) -> "Likelihood":
        """The likelihood of these parameters alone, in rising order and including all of the protocol's."""
        if len(parameters) == self.n_parameters:
            return self
        columns = parameters[: len(parameters) - len(self.model.start)]
        other = self._with([replace(piece, x=piece.x[columns]) for piece in self.pieces])
        other.reach = self.reach[parameters]
        other.ridge = None if self.ridge is None else self.ridge[columns]
        return other

    def sheared(self, pivot: int, ratios: Tensor) -> Self:
        """The likelihood with `ratios @ θ` as the parameter `pivot`, whose own ratio is 1. The others stay the same."""
        others = ratios.index_fill(0, torch.tensor([pivot], device=self.device), 0.0)
        columns = others[: self.n_columns, None]
        other = self._with([replace(piece, x=piece.x - columns * piece.x[pivot]) for piece in self.pieces])
        other.reach = self.reach + others.abs() * self.reach[pivot]
        return other

    def on_blocks(self, chosen: Flags) -> "Likelihood":
        """The likelihood of the chosen blocks alone."""
        return self._with(
            [
                replace(piece, weight=to_tensor(chosen[piece.batch.blocks], self.device).double())
                for piece in self.pieces
            ]
        )

    def _derivatives(self, theta: Tensor, second: bool, wide: bool) -> Iterator[tuple[slice, Derivatives]]:
        for piece in self.pieces:
            per_row = max(piece.x.numel() if wide else 8 * piece.x.shape[1], piece.batch.route.footprint // 4)
            step = max(1, BUDGET // per_row)
            for first in range(0, len(theta), step):
                rows = slice(first, first + step)
                yield (
                    rows,
                    Derivatives(piece, self.link, theta[rows], second),
                )

    def _matrix(self, theta: Tensor, term: Callable[[Derivatives], Tensor], second: bool) -> Tensor:
        total = self.zeros(len(theta), self.n_parameters, self.n_parameters)
        for rows, at in self._derivatives(theta, second, wide=True):
            matrix = term(at)
            total[rows, : matrix.shape[1], : matrix.shape[1]] += matrix
        return total

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        size = self.n_parameters if information else 0
        total = Evaluation(self.zeros(len(theta)), torch.zeros_like(theta), self.zeros(len(theta), size, size))
        for rows, at in self._derivatives(theta, information, information):
            total.loglik[rows].add_(at.evidence.sum(-1))
            total.score[rows].add_(at.score())
            if information:
                total.information[rows].add_(at.observed_information())
        self._add_outside(theta, total)
        return replace(total, information=(total.information + total.information.mT) / 2) if information else total

    def _add_outside(self, theta: Tensor, total: Evaluation) -> None:
        """Add what is known apart from the blocks: validation studies, and the nuisance term's ridge."""
        if self.ridge is None and not len(self.model.start):
            return
        point, value = theta.clone().requires_grad_(), self.zeros(len(theta))
        if self.ridge is not None:
            value = value - (self.ridge * point[:, : self.n_columns].square()).sum(-1) / 2
        if len(self.model.start):
            value = value + self.model.at(point[:, self.n_columns :], self.model.log_validation)
        (score,) = backward(value, [point], again=True)
        total.loglik.add_(value.detach())
        total.score.add_(score.detach())
        # Only the last column can have a ridge.
        for index in range(self.n_columns - 1, total.information.shape[-1]):
            total.information[:, index] -= backward(score[:, index], [point])[0]

    def block_loglik(self, theta: Tensor) -> Tensor:
        """ℓ without the validation studies, `(lam)`."""
        total = self.zeros(len(theta))
        for rows, at in self._derivatives(theta, False, False):
            total[rows] += at.evidence.sum(-1)
        return total

    def complete_information(self, theta: Tensor) -> Tensor:
        """XᵀWX. The protocol's parameters have no part in it, and get the identity."""
        total = self._matrix(theta, lambda at: at.gram(at.complete_weight()), False)
        total.diagonal(dim1=1, dim2=2)[:, self.n_columns :] = 1.0
        return total

    def score_products(self, theta: Tensor) -> Tensor:
        """Σ over blocks of score · scoreᵀ. Validation studies, taken to be binomial, add their information."""
        total = Evaluation(
            self.zeros(len(theta)), torch.zeros_like(theta), self._matrix(theta, Derivatives.score_products, True)
        )
        self._add_outside(theta, total)
        return total.information

    def person_score_products(self, theta: Tensor) -> Tensor:
        """The same sum over people, as if they were independent."""
        return self._matrix(theta, lambda at: at.gram(at.piece.each(at.person_score().square())), False)

    def score_spread(self, theta: Tensor) -> Tensor:
        """The standard deviation of each column's score, `(column)`, at one θ with no covariates."""
        total = self.zeros(self.n_columns)
        for _, at in self._derivatives(theta[None], False, False):
            total += at.batch.total(at.person_score() * at.x).sum(-2).square().sum(-1)
        return total.sqrt()

    def gram(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """These rows of XᵀX / n, over the blocks in use."""
        total = self.zeros(len(self.reach[: self.n_columns][rows]), self.n_columns)
        for piece in self.pieces:
            total += piece.weighted(piece.counted(piece.x[rows])) @ piece.x.T
        return total / self.n_people

    def e_step(self, theta: Tensor) -> list[Tensor]:
        """E[status | results] for each piece, `(lam, person)`."""
        chunks: dict[int, list[Tensor]] = {}
        for _, at in self._derivatives(theta, False, False):
            chunks.setdefault(id(at.batch), []).append(at.posterior_mean())
        return [torch.cat(rows) for rows in chunks.values()]

    def posterior_mean(self, theta: Tensor) -> Tensor:
        """E[status | results], `(lam, person)`, in the data's own order."""
        means = self.zeros(len(theta), self.n_rows)
        for piece, values in zip(self.pieces, self.e_step(theta), strict=True):
            means[:, to_tensor(piece.batch.people, self.device)] = values
        return means

    def complete_score(self, coefficients: Tensor, means: list[Tensor]) -> Tensor:
        """The gradient of EM's Q, the complete-data log-likelihood with `means` for the statuses: `(lam, column)`."""
        point = coefficients.clone().requires_grad_()
        total = torch.zeros_like(coefficients) if self.ridge is None else -self.ridge * coefficients
        for piece, mean in zip(self.pieces, means, strict=True):
            log_negative = self.link.log_negative(piece.eta(point))
            value = torch.lerp(log_negative, log_complement(log_negative), mean)
            total += backward(piece.weighted(piece.counted(value)), [point])[0]
        return total

    def resample(self, references: Tensor, generator: torch.Generator, sweeps: int) -> None:
        """Draw afresh for the sampled blocks, at `references` `(reference, parameter)`."""
        for piece in self.sampled:
            units = piece.units(self.link.log_negative(piece.eta(references)))
            cast(sampling.Sampled, piece.batch.route).sample(units, generator, sweeps)

    def replicas(self) -> list["Likelihood"]:
        """The sampled blocks' likelihood from each independent group of chains."""

        def alone(piece: Piece, group: int) -> Piece:
            route = cast(sampling.Sampled, piece.batch.route).group(group)
            return replace(piece, batch=replace(piece.batch, route=route))

        return [self._with([alone(piece, group) for piece in self.sampled]) for group in range(sampling.GROUPS)]
