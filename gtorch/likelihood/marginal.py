"""The whole data set's likelihood, at many θ at once, within a memory budget."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.data.cluster_structure import Clusters, Grouping
from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.blocks.gibbs import algorithm as sampling
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.links import Link
from gtorch.likelihood.louis import Derivatives, derivatives, has_closed_form
from gtorch.likelihood.numerics import LEAST_RISK, backward, to_tensor
from gtorch.likelihood.test_model import TestModel
from gtorch.likelihood.threads import shared_out
from gtorch.progress import progress
from gtorch.protocol import overrides

BUDGET = 2**20  # numbers in the largest temporary tensor
SHARED_OUT = 2**21  # numbers in the design, from which a second core pays


@dataclass(frozen=True)
class Evaluation:
    """`loglik` `(lam)`, `score` `(lam, parameter)`, and `information` `(lam, parameter, parameter)` if asked for."""

    loglik: Tensor
    score: Tensor
    information: Tensor


class MarginalLikelihood:
    """ℓ(θ), where θ holds the columns' coefficients and then the protocol's estimated parameters.

    `columns` are by person, and are stored as `(column − centre) / scale`. `ridge` is a fixed precision for
    each column's coefficient: zero for all but a nuisance term that must be kept finite.
    """

    clusters: Clusters | None = None  # for robust errors
    groupings: tuple[Grouping, ...] = ()  # for random intercepts, whose standard deviations end θ
    precision: Tensor | None = None  # of a normal prior on θ, for working fits that must stay finite
    passes = 1  # over the data, in one evaluation
    noise = 0.0  # in ℓ, beyond rounding

    def __init__(
        self,
        model: TestModel,
        batches: list[BatchPlan],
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
        self.n_people //= 2 if model.records.panel else 1
        self.n_blocks = sum(len(batch.blocks) for batch in batches)
        self.ridge = None if ridge is None else to_tensor(ridge, self.device)
        self.mean_offset = 0.0 if offset is None else float(offset.mean())
        self.batches, reach = [], np.ones(len(columns))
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
            self.batches.append(BlockBatch(batch, to_tensor(x, self.device), shift, alike))
        # How far a unit step in each parameter can move anyone's η. The protocol's get a cautious guess.
        self.reach = to_tensor(np.r_[reach, np.full(len(model.start), 8.0)], self.device)

    @property
    def n_columns(self) -> int:
        return self.batches[0].x.shape[0]

    @property
    def n_parameters(self) -> int:
        return self.n_columns + len(self.start)

    @property
    def start(self) -> Tensor:
        """For the parameters that follow the columns."""
        return self.model.start

    @property
    def in_closed_form(self) -> bool:
        """Whether `evaluate` does without autograd."""
        return self.link.closed_form is not None and self.is_all_blocks and all(map(has_closed_form, self.batches))

    @property
    def is_all_blocks(self) -> bool:
        """Whether ℓ has no part outside the blocks."""
        return self.ridge is None and not len(self.model.start)

    @property
    def single_tests(self) -> bool:
        """Whether each block is one test, read as positive or negative. Its information then has a known mean."""
        result = self.model.records.result
        own = len(result) == self.n_blocks and not overrides(self.model.protocol, "log_likelihood")
        return own and bool(((result == 0) | (result == 1)).all())

    @property
    def footprint(self) -> int:
        return sum(piece.plan.algorithm.footprint for piece in self.batches)

    @property
    def sampled(self) -> list[BlockBatch]:
        return [piece for piece in self.batches if isinstance(piece.plan.algorithm, sampling.GibbsSampling)]

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def with_pieces(self, pieces: list[BlockBatch]) -> Self:
        other = copy.copy(self)
        other.batches = pieces
        return other

    def restricted(self, parameters: Tensor) -> "MarginalLikelihood":
        """The likelihood of these parameters alone, in rising order and including all of the protocol's."""
        if len(parameters) == self.n_parameters:
            return self
        columns = parameters[: len(parameters) - len(self.start)]
        other = self.with_pieces([replace(piece, x=piece.x[columns]) for piece in self.batches])
        other.reach = self.reach[parameters]
        other.ridge = None if self.ridge is None else self.ridge[columns]
        return other

    def sheared(self, pivot: int, ratios: Tensor) -> Self:
        """The likelihood with `ratios @ θ` as the parameter `pivot`, whose own ratio is 1. The others stay the same."""
        others = ratios.index_fill(0, torch.tensor([pivot], device=self.device), 0.0)
        columns = others[: self.n_columns, None]
        other = self.with_pieces([replace(piece, x=piece.x - columns * piece.x[pivot]) for piece in self.batches])
        other.reach = self.reach + others.abs() * self.reach[pivot]
        return other

    def mixed(self, mixing: Tensor) -> Self:
        """The likelihood of φ, where θ = `mixing` @ φ. Only columns are mixed."""
        columns = mixing[: self.n_columns, : self.n_columns].T
        other = self.with_pieces([replace(piece, x=columns @ piece.x) for piece in self.batches])
        other.reach = self.reach @ mixing.abs()
        return other

    def on_blocks(self, chosen: Flags) -> "MarginalLikelihood":
        """The likelihood of the chosen blocks alone."""
        return self.with_pieces(
            [
                replace(piece, weight=to_tensor(chosen[piece.plan.blocks], self.device).double())
                for piece in self.batches
            ]
        )

    def take(self, rows: Tensor) -> Self:
        """For these rows of θ. One data set serves them all."""
        return self

    def _chunks(self, n_rows: int, wide: bool, routed: bool = True) -> list[tuple[BlockBatch, slice]]:
        chunks = []
        for piece in self.batches:
            per_row = max(
                piece.x.numel() if wide else 8 * piece.x.shape[1], routed * piece.plan.algorithm.footprint // 4
            )
            step = max(1, (BUDGET if self.device.type == "cpu" else 32 * BUDGET) // per_row)
            chunks += [(piece, slice(first, first + step)) for first in range(0, n_rows, step)]
        return chunks

    def _derivatives(self, theta: Tensor, second: bool, wide: bool) -> Iterator[tuple[slice, Derivatives]]:
        for piece, rows in self._chunks(len(theta), wide):
            yield rows, derivatives(piece.for_rows(rows), self.link, theta[rows], second)

    def _summed(
        self, theta: Tensor, terms: Callable[[Derivatives], Sequence[Tensor]], second: bool, wide: bool
    ) -> Sequence[Tensor]:
        """Each of the `terms`, added up over the pieces."""
        chunks = self._chunks(len(theta), wide)
        if len(chunks) == 1:
            return terms(derivatives(self.batches[0], self.link, theta, second))

        def work(chunk: tuple[BlockBatch, slice]) -> Sequence[Tensor]:
            return terms(derivatives(chunk[0].for_rows(chunk[1]), self.link, theta[chunk[1]], second))

        # Estimated parameters are swapped into the protocol for each call, which threads cannot share.
        # A score alone is many short operations, between which threads would only wait for Python's lock.
        shareable = wide and self.device.type == "cpu" and not len(self.model.start)
        large = shareable and self.n_rows * self.n_columns >= SHARED_OUT
        totals: list[Tensor] = []
        for (_, rows), parts in zip(chunks, (shared_out if large else map)(work, chunks), strict=True):
            totals = totals or [self.zeros(len(theta), *part.shape[1:]) for part in parts]
            for total, part in zip(totals, parts, strict=True):
                total[rows].add_(part)
        return totals

    def _matrix(self, theta: Tensor, term: Callable[[Derivatives], Tensor], second: bool) -> Tensor:
        (total,) = self._summed(theta, lambda at: [term(at)], second, wide=True)
        return torch.nn.functional.pad(total, (0, self.n_parameters - total.shape[1]) * 2)

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        if information:
            loglik, score, hessian = self._summed(
                theta, lambda at: (at.evidence.sum(-1), at.score(), at.hessian()), True, True
            )
            total = Evaluation(loglik, score, (hessian + hessian.mT).mul_(-0.5))
        else:
            loglik, score = self._summed(theta, lambda at: (at.evidence.sum(-1), at.score()), False, False)
            total = Evaluation(loglik, score, self.zeros(len(theta), 0, 0))
        self._add_outside(theta, total)
        return self.with_prior(theta, total)

    def shrunk(self, precision: Tensor) -> Self:
        other = self.with_pieces(self.batches)
        other.precision = precision
        return other

    def with_prior(self, theta: Tensor, total: Evaluation) -> Evaluation:
        if self.precision is None:
            return total
        pull, information = theta @ self.precision, total.information
        information = information + self.precision if information.numel() else information
        return Evaluation(total.loglik - (pull * theta).sum(-1) / 2, total.score - pull, information)

    def _add_outside(self, theta: Tensor, total: Evaluation) -> None:
        """Add what is known apart from the blocks: validation studies, and the nuisance term's ridge."""
        if self.is_all_blocks:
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
        for piece, rows in self._chunks(len(theta), False):
            total[rows] += self.evidence(piece.for_rows(rows), theta[rows]).sum(-1)
        return total

    def evidence(self, piece: BlockBatch, theta: Tensor) -> Tensor:
        """`(lam, block)`, with the blocks' weights."""
        if has_closed_form(piece):
            return derivatives(piece, self.link, theta, False).evidence
        units = piece.units(self.link.log_negative(piece.eta(theta[:, : self.n_columns])))
        evidence = piece.plan.algorithm(units, theta[:, self.n_columns :]).detach()
        return evidence if piece.weight is None else evidence * piece.weight

    def complete_weight(self, piece: BlockBatch, theta: Tensor) -> Tensor:
        """Each person's information about η, were the statuses seen: `(lam, person)`."""
        log_negative, slope, _ = self.link.expansion(piece.eta(theta[:, : self.n_columns]), False)
        return piece.weighted(piece.counted(slope.square())) / torch.expm1(-log_negative).clamp_(min=LEAST_RISK)

    def complete_information(self, theta: Tensor) -> Tensor:
        """XᵀWX. The protocol's parameters have no part in it, and get the identity."""
        total = self.zeros(len(theta), self.n_parameters, self.n_parameters)
        for piece, rows in self._chunks(len(theta), wide=True, routed=False):
            total[rows, : self.n_columns, : self.n_columns] += piece.gram(self.complete_weight(piece, theta[rows]))
        total.diagonal(dim1=1, dim2=2)[:, self.n_columns :] = 1.0
        return total

    def outside(self, theta: Tensor) -> Evaluation:
        """The part of ℓ that is no block's."""
        total = Evaluation(self.zeros(len(theta)), torch.zeros_like(theta), self.zeros(*theta.shape, theta.shape[1]))
        self._add_outside(theta, total)
        return total

    def score_products(self, theta: Tensor) -> Tensor:
        """Σ over blocks of score · scoreᵀ. Validation studies, taken to be binomial, add their information."""
        return self._matrix(theta, Derivatives.score_products, True) + self.outside(theta).information

    def residuals(self, theta: Tensor) -> Tensor:
        """∂ℓ/∂η at one θ, `(1, person)`, in the data's own order."""
        return self.in_order([at.person_score() for _, at in self._derivatives(theta, False, False)])

    def by_person(self, theta: Tensor) -> Tensor:
        """Each person's share of the score at one θ, `(parameter, person)`. A block's members share the protocol's."""
        shares = self.zeros(self.n_parameters, self.n_rows)
        for _, at in self._derivatives(theta[None], len(self.model.start) > 0, True):
            own, batch = [at.person_score() * at.x], at.plan
            if len(self.model.start):
                each = at.block_scores()[0, self.n_columns :] / batch.total(torch.ones_like(at.x[0])).sum(0)
                own.append(each[:, batch.block_of_person()])
            shares[:, to_tensor(batch.people, self.device)] = torch.cat(own)
        return shares

    def by_block(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's log evidence `(lam, block)` and score `(lam, parameter, block)`."""
        evidence, scores = self.zeros(len(theta), self.n_blocks), self.zeros(*theta.shape, self.n_blocks)
        for rows, at in self._derivatives(theta, len(self.model.start) > 0, True):
            blocks = to_tensor(at.plan.blocks, self.device)
            evidence[rows, blocks], scores[rows, :, blocks] = at.evidence, at.block_scores()
        return evidence, scores

    def person_score_products(self, theta: Tensor) -> Tensor:
        """The same sum over people, as if they were independent."""
        return self._matrix(theta, lambda at: at.piece.gram(at.piece.each(at.person_score().square())), False)

    def score_spread(self, theta: Tensor) -> Tensor:
        """The standard deviation of each column's score, `(column)`, at one θ with no covariates."""
        total = self.zeros(self.n_columns)
        for _, at in self._derivatives(theta[None], False, False):
            total += at.plan.total(at.person_score() * at.x).sum(-2).square().sum(-1)
        return total.sqrt()

    def gram(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """These rows of XᵀX / n, over the blocks in use."""
        total = self.zeros(len(self.reach[: self.n_columns][rows]), self.n_columns)
        for piece in self.batches:
            total += piece.weighted(piece.counted(piece.x[rows])) @ piece.x.T
        return total / self.n_people

    def e_step(self, theta: Tensor) -> list[Tensor]:
        """E[status | results] for each piece, `(lam, person)`."""
        chunks: dict[int, list[Tensor]] = {}
        for _, at in self._derivatives(theta, False, False):
            chunks.setdefault(id(at.plan), []).append(at.posterior_mean())
        return [torch.cat(rows) for rows in chunks.values()]

    def expected_positives(self, theta: Tensor) -> float:
        """The sum of everyone's risks, over the rows of θ."""
        risks = (
            self.link.log_negative(piece.eta(theta[:, : self.n_columns])).expm1_().neg_() for piece in self.batches
        )
        return sum(float(piece.counted(own).sum()) for piece, own in zip(self.batches, risks, strict=True))

    def eta(self, theta: Tensor) -> Tensor:
        """`(lam, person)`, in the data's own order."""
        return self.in_order([piece.eta(theta[:, : self.n_columns]) for piece in self.batches])

    def in_order(self, parts: list[Tensor]) -> Tensor:
        """From `(row, person)` for each piece, to the data's own order of people."""
        whole = self.zeros(len(parts[0]), self.n_rows)
        for piece, values in zip(self.batches, parts, strict=True):
            whole[:, to_tensor(piece.plan.people, self.device)] = values
        return whole

    def posterior_mean(self, theta: Tensor) -> Tensor:
        """E[status | results], `(lam, person)`, in the data's own order."""
        return self.in_order(self.e_step(theta))

    def complete_score(self, coefficients: Tensor, means: list[Tensor]) -> Tensor:
        """The gradient of EM's Q, the complete-data log-likelihood with `means` for the statuses: `(lam, column)`."""
        total = torch.zeros_like(coefficients) if self.ridge is None else -self.ridge * coefficients
        for piece, mean in zip(self.batches, means, strict=True):
            log_negative, slope, _ = self.link.expansion(piece.eta(coefficients), False)
            # The slope of Q in log(1 − risk) is 1 − mean / risk.
            slope = slope.addcdiv(slope * mean, log_negative.expm1().clamp_(max=-LEAST_RISK))
            total.addmm_(piece.weighted(piece.counted(slope)), piece.x.T)
        return total

    def resample(self, references: Tensor, generator: torch.Generator, draws: int) -> None:
        """Draw afresh for the sampled blocks, at `references` `(reference, parameter)`. The tests' are the last's."""
        coefficients, parameters = references[:, : self.n_columns], references[-1, self.n_columns :]
        with progress("Sampling", len(self.sampled)) as advance:
            for piece in self.sampled:
                units = piece.units(self.link.log_negative(piece.eta(coefficients)))
                cast(sampling.GibbsSampling, piece.plan.algorithm).sample(units, parameters, generator, draws)
                advance(1)

    def replicas(self) -> list["MarginalLikelihood"]:
        """The sampled blocks' likelihood from each independent group of chains."""

        def alone(piece: BlockBatch, group: int) -> BlockBatch:
            algorithm = cast(sampling.GibbsSampling, piece.plan.algorithm).group(group)
            return replace(piece, plan=replace(piece.plan, algorithm=algorithm))

        return [self.with_pieces([alone(piece, group) for piece in self.sampled]) for group in range(sampling.GROUPS)]
