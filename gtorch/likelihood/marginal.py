"""The marginal log-likelihood of a data set's test results."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Floats
from gtorch.likelihood import louis, validation
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.design import BlockedDesign
from gtorch.likelihood.links import Link
from gtorch.likelihood.louis import BatchDerivatives
from gtorch.likelihood.numerics import backward
from gtorch.likelihood.objective import Evaluation, Likelihood, LikelihoodWrapper
from gtorch.likelihood.parameters import ParameterLayout
from gtorch.likelihood.threads import shared_out
from gtorch.protocol import overrides

# Values of θ are taken a few at a time, so that no temporary tensor holds many more numbers than this.
# On a CPU it then stays in the cache. A GPU needs larger ones to be kept busy.
CPU_CHUNK_NUMBERS = 2**20
GPU_CHUNK_NUMBERS = 2**25
# About so many numbers for each row are alive at once while a score is computed.
TEMPORARIES_PER_ROW = 8
# An algorithm's `footprint` counts all of its tensors' numbers for one point, so it may fill several chunks' budgets.
FOOTPRINT_IN_CHUNKS = 4
# From this many numbers in the design, the information is worth sharing among cores.
MIN_NUMBERS_FOR_THREADS = 2**21
# An assay parameter has no column to say how far it moves anyone's linear predictor, so it gets a cautious guess.
ASSAY_PARAMETER_ETA_PER_STEP = 8.0


@dataclass(frozen=True)
class Chunk:
    """One batch of blocks, at some of the values of θ."""

    batch: BlockBatch
    points: slice


class MarginalLikelihood(Likelihood):
    """The log-likelihood of the results z, with the latent statuses y summed out:

        ℓ(θ) = Σ over blocks  log Σ_y P(z | y) Π_i p_i^y_i (1 − p_i)^(1 − y_i),    link(p_i) = x_iᵀβ + offset_i.

    A block is a set of individuals whom tests link together, so blocks are independent. The protocol gives P(z | y),
    an algorithm in `blocks/` does the inner sum, and `louis.py` differentiates it. Any validation study of the tests'
    accuracy adds its own log-likelihood.

    Parameters
    ----------
    model
        The protocol, bound to the tests.
    plans
        Which algorithm takes which blocks.
    link
        From the linear predictor to the risk.
    columns, centre, scale, offset, ridge
        The design, as `BlockedDesign.build` takes it.
    """

    def __init__(
        self,
        model: AssayModel,
        plans: list[BatchPlan],
        link: Link,
        columns: Sequence[Floats],
        centre: Floats,
        scale: Floats,
        offset: Floats | None = None,
        ridge: Floats | None = None,
    ) -> None:
        self.model = model
        self.link = link
        self.device = model.device
        self.start = model.start
        self._set_design(BlockedDesign.build(plans, columns, centre, scale, offset, ridge))

    def _set_design(self, design: BlockedDesign) -> None:
        self.design = design
        self.n_individuals = design.n_individuals
        n_accuracies = len(self.model.estimated)
        n_associations = 1 if self.model.records.multiplex else 0
        n_protocol = len(self.start) - n_accuracies - n_associations
        self.layout = ParameterLayout(design.n_columns, n_accuracies, n_associations, n_protocol)
        self.eta_per_step = pad(design.largest_value, (0, len(self.start)), value=ASSAY_PARAMETER_ETA_PER_STEP)

    def with_design(self, design: BlockedDesign) -> Self:
        other = copy.copy(self)
        other._set_design(design)
        return other

    @property
    def has_only_blocks(self) -> bool:
        """Whether ℓ has no part outside the blocks."""
        return self.design.ridge is None and not self.layout.n_assay_model

    @property
    def in_closed_form(self) -> bool:
        algorithms_have_one = all(louis.has_closed_form(batch) for batch in self.design.batches)
        return self.link.closed_form is not None and self.has_only_blocks and algorithms_have_one

    @property
    def has_single_binary_tests(self) -> bool:
        records = self.model.records
        if len(records) != self.design.n_blocks or overrides(self.model.protocol, "log_likelihood"):
            return False
        return records.is_binary

    # The likelihood and its derivatives.

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        """Return ℓ and its score; and, if it is asked for, Louis' observed information."""
        if information:
            loglik, score, hessian = self.sum_over_batches(theta, _to_second_order, second_order=True, matrices=True)
            observed_information = (hessian + hessian.mT).mul_(-0.5)  # symmetric to the last digit
            evaluation = Evaluation(loglik, score, observed_information)
        else:
            loglik, score = self.sum_over_batches(theta, _to_first_order, second_order=False, matrices=False)
            evaluation = Evaluation(loglik, score, self.zeros(len(theta), 0, 0))
        self._add_outside_blocks(theta, evaluation)
        return evaluation

    def loglik_of_all_blocks(self, theta: Tensor) -> Tensor:
        total = self.zeros(len(theta))
        for chunk in self._chunks(len(theta), matrices=False):
            batch = chunk.batch.for_points(chunk.points)
            total[chunk.points] += self.log_marginals(batch, theta[chunk.points]).sum(-1)
        return total

    def log_marginals(self, batch: BlockBatch, theta: Tensor) -> Tensor:
        """Return each block's log marginal likelihood times its weight, `(point, block)`."""
        if louis.has_closed_form(batch):
            return louis.differentiate(batch, self.link, theta, second_order=False).log_marginal
        log_negative = self.link.log_negative(batch.eta(theta[:, self.layout.coefficients]))
        units = batch.unit_log_negative(log_negative)
        log_marginal = batch.plan.algorithm(units, theta[:, self.layout.assay_model]).detach()
        return log_marginal if batch.weight is None else log_marginal * batch.weight

    def outside_blocks(self, theta: Tensor) -> Evaluation:
        """Return the part of ℓ that belongs to no block: validation studies, and a nuisance column's ridge."""
        n_points, n_parameters = theta.shape
        information = self.zeros(n_points, n_parameters, n_parameters)
        evaluation = Evaluation(self.zeros(n_points), torch.zeros_like(theta), information)
        self._add_outside_blocks(theta, evaluation)
        return evaluation

    def _add_outside_blocks(self, theta: Tensor, evaluation: Evaluation) -> None:
        if self.has_only_blocks:
            return
        if self.design.ridge is None and validation.has_closed_form(self.model):
            assay_model = self.layout.assay_model
            loglik, score, information = validation.expansion(self.model, theta[:, assay_model])
            evaluation.loglik.add_(loglik)
            evaluation.score[:, assay_model] += score
            if evaluation.information.numel():
                evaluation.information.diagonal(dim1=1, dim2=2)[:, assay_model] += information
            return
        theta = theta.clone().requires_grad_()
        loglik = self.zeros(len(theta))
        if self.design.ridge is not None:
            loglik = loglik - (self.design.ridge * theta[:, self.layout.coefficients].square()).sum(-1) / 2
        if self.layout.n_assay_model:
            loglik = loglik + self.model.at(theta[:, self.layout.assay_model], self.model.log_validation)
        (score,) = backward(loglik, [theta], again=True)
        evaluation.loglik.add_(loglik.detach())
        evaluation.score.add_(score.detach())
        first_with_curvature = self.layout.n_coefficients
        if self.design.ridge is not None and self.design.ridge.any():
            first_with_curvature = int(self.design.ridge.nonzero()[:, -1].min())
        for parameter in range(first_with_curvature, evaluation.information.shape[-1]):
            evaluation.information[:, parameter] -= backward(score[:, parameter], [theta])[0]

    # What EM needs.

    def e_step(self, theta: Tensor) -> list[Tensor]:
        """Return E[status | results] for each batch, `(point, row)`."""
        means_by_batch: dict[int, list[Tensor]] = {}
        for _, derivatives in self.derivatives(theta, second_order=False, matrices=False):
            means_by_batch.setdefault(id(derivatives.plan), []).append(derivatives.e_step())
        return [torch.cat(means) for means in means_by_batch.values()]

    def posterior_mean(self, theta: Tensor) -> Tensor:
        return self.design.in_data_order(self.e_step(theta))

    def complete_score(self, coefficients: Tensor, posterior_means: list[Tensor]) -> Tensor:
        """Return the gradient of EM's Q in the coefficients, `(point, column)`, given what `e_step` returned."""
        ridge = self.design.ridge
        score = torch.zeros_like(coefficients) if ridge is None else -ridge * coefficients
        for batch, posterior_mean in zip(self.design.batches, posterior_means, strict=True):
            score.addmm_(louis.complete_data_residuals(batch, self.link, coefficients, posterior_mean), batch.x.T)
        return score

    def complete_information(self, theta: Tensor) -> Tensor:
        coefficients = self.layout.coefficients
        information = self.zeros(len(theta), self.layout.size, self.layout.size)
        for chunk in self._chunks(len(theta), matrices=True, runs_algorithm=False):
            weights = louis.complete_data_weights(chunk.batch, self.link, theta[chunk.points, coefficients])
            information[chunk.points, coefficients, coefficients] += chunk.batch.gram(weights)
        information.diagonal(dim1=1, dim2=2)[:, self.layout.nuisance] = 1.0
        return information

    # The blocks' scores. `scores.py` has more.

    def score_products(self, theta: Tensor) -> Tensor:
        (products,) = self.sum_over_batches(theta, _block_score_products, second_order=True, matrices=True)
        return products + self.outside_blocks(theta).information

    def score_sd(self, theta: Tensor) -> Tensor:
        sum_of_squares = self.zeros(self.layout.n_coefficients)
        for _, derivatives in self.derivatives(theta[None], second_order=False, matrices=False):
            block_scores = derivatives.plan.total(derivatives.residuals() * derivatives.batch.x).sum(-2)
            sum_of_squares += block_scores.square().sum(-1)
        return sum_of_squares.sqrt()

    # Going through the batches within a budget of memory. `matrices` says that the work holds a number for each
    # row and column, as an information matrix does, and not just for each row.

    def derivatives(
        self, theta: Tensor, *, second_order: bool, matrices: bool
    ) -> Iterator[tuple[slice, BatchDerivatives]]:
        """Yield each batch's derivatives a few points at a time, and which points those are."""
        for chunk in self._chunks(len(theta), matrices=matrices):
            yield chunk.points, self._differentiate(chunk, theta, second_order)

    def sum_over_batches(
        self,
        theta: Tensor,
        terms: Callable[[BatchDerivatives], Sequence[Tensor]],
        *,
        second_order: bool,
        matrices: bool,
    ) -> Sequence[Tensor]:
        """Return each of the `terms`, added up over the batches in a fixed order."""
        chunks = self._chunks(len(theta), matrices=matrices)
        if len(chunks) == 1:
            return terms(louis.differentiate(chunks[0].batch, self.link, theta, second_order))

        def terms_of(chunk: Chunk) -> Sequence[Tensor]:
            return terms(self._differentiate(chunk, theta, second_order))

        map_chunks = shared_out if matrices and self._suits_threads() else map
        totals: list[Tensor] = []
        for chunk, chunk_terms in zip(chunks, map_chunks(terms_of, chunks), strict=True):
            if not totals:
                totals = [self.zeros(len(theta), *term.shape[1:]) for term in chunk_terms]
            for total, term in zip(totals, chunk_terms, strict=True):
                total[chunk.points].add_(term)
        return totals

    def _suits_threads(self) -> bool:
        # Estimated assay parameters are swapped into the protocol for each call, so threads cannot share it.
        if self.device.type != "cpu" or self.layout.n_assay_model:
            return False
        return self.design.n_rows * self.design.n_columns >= MIN_NUMBERS_FOR_THREADS

    def _differentiate(self, chunk: Chunk, theta: Tensor, second_order: bool) -> BatchDerivatives:
        return louis.differentiate(chunk.batch.for_points(chunk.points), self.link, theta[chunk.points], second_order)

    def _chunks(self, n_points: int, *, matrices: bool, runs_algorithm: bool = True) -> list[Chunk]:
        budget = CPU_CHUNK_NUMBERS if self.device.type == "cpu" else GPU_CHUNK_NUMBERS
        chunks = []
        for batch in self.design.batches:
            numbers_per_point = batch.x.numel() if matrices else TEMPORARIES_PER_ROW * batch.n_rows
            if runs_algorithm:
                numbers_per_point = max(numbers_per_point, batch.plan.algorithm.footprint // FOOTPRINT_IN_CHUNKS)
            step = max(1, budget // numbers_per_point)
            chunks += [Chunk(batch, slice(first, first + step)) for first in range(0, n_points, step)]
        return chunks


def marginal_of(likelihood: Likelihood) -> MarginalLikelihood:
    """Return the marginal likelihood itself, or the one that a wrapper is built on."""
    while isinstance(likelihood, LikelihoodWrapper):
        likelihood = likelihood.inner
    assert isinstance(likelihood, MarginalLikelihood)
    return likelihood


def _to_first_order(derivatives: BatchDerivatives) -> tuple[Tensor, Tensor]:
    return derivatives.log_marginal.sum(-1), derivatives.score()


def _to_second_order(derivatives: BatchDerivatives) -> tuple[Tensor, Tensor, Tensor]:
    return derivatives.log_marginal.sum(-1), derivatives.score(), derivatives.hessian()


def _block_score_products(derivatives: BatchDerivatives) -> tuple[Tensor]:
    scores = derivatives.block_scores()
    return (scores @ scores.mT,)
