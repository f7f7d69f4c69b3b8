"""A Monte Carlo marginal likelihood, for blocks that no exact algorithm covers.

Vectors of statuses y₁, ..., y_D are drawn from their posterior at a few **reference** values of θ, and then kept. With
q the density of that mixture of posteriors, importance sampling gives

    L_b(θ) ∝ Σ_d P(results | y_d) P_θ(y_d) / q(y_d),

which is Geyer and Thompson's Monte Carlo likelihood. It is smooth in θ, so autograd and the solvers treat it like any
other. It estimates the true one only up to a constant for each block. An evaluation costs O(positives in the distinct
draws).

The statuses are those of **units**: individuals, merged where they were in the same tests and those ask only whether
any member is positive. A unit's **slot** is its position in its block.
"""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Flags
from gtorch.data.records import rank_within
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks import elimination, enumeration
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Claims
from gtorch.likelihood.blocks.gibbs.jumps import CountLikelihood, sample_by_jumps
from gtorch.likelihood.blocks.gibbs.sparse import SparseIndicators
from gtorch.likelihood.blocks.gibbs.sweeps import sample_by_sweeps
from gtorch.likelihood.blocks.structure import BATCH_INDIVIDUALS, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement

# The most units in one block, and in all sampled blocks together. They bound the time and the memory.
MAX_UNITS = 500
MAX_TOTAL_UNITS = 50_000
# Reference values of θ: more cover a path better, and cost more draws.
REFERENCES = 4
# Independent groups of chains. The standard deviation between them gives the Monte Carlo error.
GROUPS = 8
# Draws for each reference in each group: Monte Carlo error against time.
DRAWS = 128
# Stands for log 0 while a chain moves. LOG_ZERO would swallow every other term of a sum.
IMPOSSIBLE = -1e6
# How many draws a protocol's `log_likelihood` is given at once: fewer calls against more memory.
DRAWS_PER_CALL = 256
# When the search for the references' normalising constants stops: its accuracy, in logs, against time.
MIXTURE_TOLERANCE = 1e-4
MAX_MIXTURE_ITERATIONS = 100


class GibbsSampling(BlockAlgorithm):
    """The Monte Carlo likelihood of a batch of blocks. It can be evaluated once `sample` has been called.

    If tests depend only on their numbers of positives (`by_counts`), their likelihoods come from `table`. Otherwise the
    protocol is asked for whole blocks, with `tensors`.
    """

    name = "sampling"
    needs_trial_run = False

    # Set by `sample`. Each block's draws are distinct, and are padded with draws that have a count of 0.
    draws: Tensor  # (block, draw, unit)
    sparse_draws: SparseIndicators  # the same
    counts: Tensor  # (block, group, draw): how often each was drawn
    table_entries: Tensor  # (block, draw, test)
    log_density: Tensor  # log q (block, draw), without P(results | y) where that does not depend on θ and so cancels

    def __init__(self, model: AssayModel, subset: BlockSubset, by_counts: bool) -> None:
        super().__init__(model)
        tests, membership = subset.layout()
        self.first_test = tests[:, 0]  # by block, to name it in an error
        self.membership = self.to_device(membership).double()
        self.table = CountTable(model, subset.tests) if by_counts else None
        self.tensors = None if by_counts else model.test_tensors(tests, self.membership, subset.members())
        if self.table is not None:
            table_start = np.full(tests.shape, len(self.table.count))  # padding tests read a zero past the table's end
            table_start[subset.test_positions()] = self.table.start
            self.table_start = self.to_device(table_start)

    @classmethod
    def claim(cls, structure: BlockStructure, unclaimed: Flags) -> Claims:
        _refuse_unsampleable(structure, unclaimed)
        n_units = structure.pools.n_units
        size_class = np.ceil(np.log2(n_units)).astype(np.int64)
        # Only blocks whose likelihoods come from a table can be padded.
        keys = [size_class] if structure.by_counts else [n_units, structure.n_tests]
        for subset in structure.batches(unclaimed, keys, BATCH_INDIVIDUALS // structure.n_individuals // 8):
            yield cls(structure.model, subset, structure.by_counts), subset

    def tables(self) -> None:
        return None

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        if parameters.shape[-1] == 0:
            return self.log_marginal(log_negative, None)
        return self.log_marginal(log_negative, self.model.at(parameters, self._draw_log_likelihoods).transpose(0, 1))

    def log_marginal(self, log_negative: Tensor, tables: Tensor | None) -> Tensor:
        """Return log L_b. `tables` is the draws' log P(results | y), `(block, point, draw)`, if that depends on θ."""
        log_weights = self._log_counts() - self.log_density[:, None]
        if tables is not None:
            log_weights = log_weights + tables
        log_terms = self._draw_log_priors(log_negative) + log_weights
        # Written out, because the derivatives of torch's logsumexp take the exponential again and again.
        largest = log_terms.detach().amax(-1, keepdim=True)
        return ((log_terms - largest).exp().sum(-1).log() + largest[..., 0]).T

    def group(self, index: int) -> "GibbsSampling":
        """Return the same likelihood from one group's draws alone."""
        alone = copy.copy(self)
        alone.counts = self.counts[:, index : index + 1]
        return alone

    @torch.no_grad()
    def sample(self, references: Tensor, parameters: Tensor, generator: torch.Generator, draws: int) -> None:
        """Replace the sample by so many `draws` for each reference in each group.

        `references` is the units' log P(negative) `(reference, slot, block)`. All share one vector of `parameters`.
        The `generator` is the CPU's, so that a seed gives the same draws on every device.
        """
        log_odds = (log_complement(references) - references).mT.repeat(GROUPS, 1, 1)

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu").to(self.model.device)

        def at_parameters(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            if len(parameters) == 0:
                return function(*arguments)
            return self.model.at(parameters[None], partial(function, *arguments))[0]

        if self.table is not None:
            likelihood = CountLikelihood(self.membership, self.table_start, at_parameters(self._table_values))
            self._keep_distinct(sample_by_jumps(likelihood, log_odds, uniform, draws))
            self.table_entries = likelihood.entries(self.draws.double())
        else:
            block_log_likelihood = partial(at_parameters, self._block_log_likelihood)
            self._keep_distinct(sample_by_sweeps(block_log_likelihood, log_odds, uniform, draws))

        log_likelihoods = at_parameters(self._draw_log_likelihoods)
        self._require_possible(log_likelihoods)
        self.log_density = self._log_mixture(references)
        if len(parameters):
            self.log_density = self.log_density + log_likelihoods

    def _keep_distinct(self, statuses: Tensor) -> None:
        """Keep each block's distinct draws among `(group × reference, draw, block, unit)`, and count them by group."""
        n_blocks = statuses.shape[2]
        rows = statuses.permute(2, 0, 1, 3).flatten(0, 2)  # by block, then by group
        rows_per_block = len(rows) // n_blocks
        block = np.arange(len(rows)) // rows_per_block
        block_and_group = np.arange(len(rows)) // (rows_per_block // GROUPS)

        # Compare the rows as strings of bytes. A big-endian block number in front sorts them by block.
        block_bytes = block.astype(">u4")[:, None].view(np.uint8)
        row_bytes = np.ascontiguousarray(np.hstack([block_bytes, np.packbits(rows.cpu().numpy(), axis=1)]))
        strings = row_bytes.view(f"V{row_bytes.shape[1]}")[:, 0]
        _, distinct_rows, distinct_of_row = np.unique(strings, return_index=True, return_inverse=True)

        # A block with fewer distinct draws is padded with copies of its first.
        position = rank_within(block[distinct_rows])
        n_draws = position.max() + 1
        kept_rows = np.repeat(distinct_rows[position == 0][:, None], n_draws, 1)
        kept_rows[block[distinct_rows], position] = distinct_rows
        counts = np.bincount(block_and_group * n_draws + position[distinct_of_row], minlength=GROUPS * kept_rows.size)

        self.counts = self.to_device(counts).double().view(n_blocks, GROUPS, -1)
        self.draws = rows[self.to_device(kept_rows)]
        self.sparse_draws = SparseIndicators(self.draws)
        self.footprint = 4 * kept_rows.size

    def _require_possible(self, log_likelihoods: Tensor) -> None:
        """Raise if some block's draws `(block, draw)` include statuses that its results rule out."""
        is_stuck = ~(log_likelihoods > IMPOSSIBLE / 2).all(-1)
        if is_stuck.any():
            test = self.first_test[int(is_stuck.long().argmax())]
            raise GtorchError(
                f"The sampler found no statuses that explain the block with {self.model.records.describe(test)}. "
                "Its results may be impossible under this protocol, as with an Se or Sp of 1."
            )

    def _log_mixture(self, references: Tensor) -> Tensor:
        """Return log Σ_r P_r(y) / L_r over the references r, for each draw y: `(block, draw)`.

        The references' marginal likelihoods L_r are unknown. Reverse logistic regression estimates their ratios, as the
        fixed point of the Monte Carlo likelihood itself.
        """
        log_priors = self._draw_log_priors(references).contiguous()
        log_counts = self._log_counts()
        log_marginals = torch.zeros_like(log_priors[..., :1])
        for _ in range(MAX_MIXTURE_ITERATIONS):
            log_mixture = (log_priors - log_marginals).logsumexp(1, keepdim=True)
            previous = log_marginals
            log_marginals = (log_priors + log_counts - log_mixture).logsumexp(-1, keepdim=True)
            log_marginals = log_marginals - log_marginals[:, :1]
            if (log_marginals - previous).abs().max() < MIXTURE_TOLERANCE:
                break
        return log_mixture[:, 0]

    def _log_counts(self) -> Tensor:
        """Return the log of how often each draw was drawn, `(block, 1, draw)`."""
        return self.counts.sum(1, keepdim=True).log().clamp(min=LOG_ZERO)

    def _draw_log_priors(self, log_negative: Tensor) -> Tensor:
        """Return log P_θ(y) `(block, point, draw)`, from `(point, slot, block)`."""
        by_block = log_negative.permute(2, 1, 0)
        log_odds = log_complement(by_block) - by_block
        return (self.sparse_draws.times(log_odds) + by_block.sum(1, keepdim=True)).mT

    def _draw_log_likelihoods(self) -> Tensor:
        """Return log P(results | y), `(block, draw)`."""
        if self.table is not None:
            return self._table_values()[self.table_entries].sum(-1)
        chunks = self.draws.transpose(0, 1).split(DRAWS_PER_CALL)
        return torch.cat([self._block_log_likelihood(chunk.double()) for chunk in chunks]).T

    def _table_values(self) -> Tensor:
        assert self.table is not None
        return pad(self.table.values().clamp(min=IMPOSSIBLE), (0, 1))

    def _block_log_likelihood(self, statuses: Tensor) -> Tensor:
        assert self.tensors is not None
        return self.model.log_likelihood(statuses, self.tensors).clamp(min=IMPOSSIBLE)


def _refuse_unsampleable(structure: BlockStructure, sampled: Flags) -> None:
    """Raise if sampling is forbidden, or if the blocks that need it are too large."""
    n_units = structure.pools.n_units
    largest = int(np.argmax(n_units * sampled))
    if structure.exact_required_by:
        reason = f"{structure.exact_required_by} forbids sampling"
    elif n_units[largest] > MAX_UNITS:
        reason = f"the sampler's limit is {MAX_UNITS:,} individuals a block"
    elif n_units[sampled].sum() > MAX_TOTAL_UNITS:
        reason = f"the sampler's limit is {MAX_TOTAL_UNITS:,} individuals in all"
    else:
        return
    raise GtorchError(
        f"No exact algorithm covers {structure.describe(largest)}: it is too large to enumerate (the limits are "
        f"{enumeration.MAX_UNITS} individuals, or {enumeration.MAX_UNITS_ESTIMATED} with estimated parameters, "
        f"and {enumeration.MAX_TABLE_BYTES // 2**30} GiB of tables; or {elimination.MAX_POOLS} pools that do not "
        f"dilute), and {reason}. If blocks should be smaller, check that test ids are not reused."
    )
