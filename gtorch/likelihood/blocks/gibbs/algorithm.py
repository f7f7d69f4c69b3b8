"""Evidence by sampling, for blocks that no exact route covers.

Statuses are drawn from their posterior at a few reference values of θ, and then kept. Reweighting that one
sample gives a smooth likelihood (Geyer and Thompson's Monte Carlo likelihood), which autograd and the
solvers treat like any other. It is the true one only up to a constant for each block.
"""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import rank_within
from gtorch.errors import GtorchError
from gtorch.likelihood.blocks import elimination as patterns
from gtorch.likelihood.blocks import enumeration
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm, Taken
from gtorch.likelihood.blocks.gibbs.jumps import Board, jump
from gtorch.likelihood.blocks.gibbs.sparse import Indicators
from gtorch.likelihood.blocks.gibbs.sweeps import sweep
from gtorch.likelihood.blocks.structure import BATCH_PEOPLE, BlockStructure, BlockSubset
from gtorch.likelihood.numerics import LOG_ZERO, log_complement
from gtorch.likelihood.test_model import CountTable, TestModel

MAX_UNITS = 500
MAX_TOTAL_UNITS = 50_000
REFERENCES = 4
GROUPS = 8  # independent sets of chains, whose spread gives the Monte Carlo error
DRAWS = 128  # for each reference in each group
# Stands for log 0 while a chain moves. LOG_ZERO would swallow every other term of a sum.
IMPOSSIBLE = -1e6


class GibbsSampling(BlockAlgorithm):
    name = "sampling"
    needs_trial = False

    def __init__(self, model: TestModel, part: BlockSubset, by_counts: bool) -> None:
        super().__init__(model)
        tests, membership = part.layout()
        self.part, self.membership = part, self.put(membership).double()
        self.table = CountTable(model, part.tests) if by_counts else None
        self.sheet = None if by_counts else model.sheet(tests, self.membership, part.members())
        if self.table:
            start = np.full(tests.shape, len(self.table.count))  # a block with fewer tests reads a zero past the table
            start[part.test_places()] = self.table.start
            self.start = self.put(start)
        self.draws: Tensor  # (block, draw, unit), each distinct
        self.positives: Indicators  # the same
        self.entries: Tensor  # (block, draw, test), into the table
        self.counts: Tensor  # (block, group, draw)
        self.log_density: Tensor  # (block, draw), up to a constant for each block

    @classmethod
    def take(cls, survey: BlockStructure, left: Flags) -> Taken:
        n_units = survey.structure.n_units
        _refuse_unsampleable(survey, left, n_units)
        keys = [np.ceil(np.log2(n_units)).astype(np.int64)] if survey.by_counts else [n_units, survey.n_tests]
        parts = survey.parts(left, keys, BATCH_PEOPLE // survey.n_people // 8)
        return ((cls(survey.model, part, survey.by_counts), part) for part in parts)

    def _values(self) -> Tensor:
        assert self.table
        return torch.nn.functional.pad(self.table.values().clamp(min=IMPOSSIBLE), (0, 1))

    def _whole(self, statuses: Tensor) -> Tensor:
        assert self.sheet
        return self.model.log_likelihood(statuses, self.sheet).clamp(min=IMPOSSIBLE)

    def _log_likelihoods(self) -> Tensor:
        """`(block, draw)`."""
        if self.table:
            return self._values()[self.entries].sum(-1)
        return torch.cat([self._whole(own.double()) for own in self.draws.transpose(0, 1).split(256)]).T

    @torch.no_grad()
    def sample(self, references: Tensor, parameters: Tensor, generator: torch.Generator, draws: int) -> None:
        """Draw at `references`, the units' log(1 − risk) `(reference, slot, block)`, and one set of `parameters`."""
        log_odds = (log_complement(references) - references).mT.repeat(GROUPS, 1, 1)

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float64, device=self.model.device)

        def there(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            own = partial(function, *arguments)
            return self.model.at(parameters[None], own)[0] if len(parameters) else own()

        if self.table:
            board = Board(self.membership, self.start, there(self._values))
            self._keep(jump(board, log_odds, uniform, draws))
            self.entries = board.entries(self.draws.double())
        else:
            self._keep(sweep(partial(there, self._whole), log_odds, uniform, draws))
        likelihoods = there(self._log_likelihoods)
        self._require_possible(likelihoods)
        self.log_density = self._mixture(references) + (likelihoods if len(parameters) else 0)

    def _keep(self, statuses: Tensor) -> None:
        """From `(group × reference, draw, block, unit)` to each block's distinct draws, and their counts by group."""
        flat = statuses.permute(2, 0, 1, 3).flatten(0, 2)
        n_blocks, packed = statuses.shape[2], np.packbits(flat.cpu().numpy(), axis=1)
        block = np.arange(len(flat)) // (len(flat) // n_blocks)
        rows = np.ascontiguousarray(np.c_[block.astype(">u4")[:, None].view(np.uint8), packed])
        _, first, kind = np.unique(rows.view(f"V{rows.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        place = rank_within(block[first])
        source = np.repeat(first[place == 0][:, None], place.max() + 1, 1)
        source[block[first], place] = first
        cell = np.arange(len(flat)) // (len(flat) // n_blocks // GROUPS) * source.shape[1] + place[kind]
        self.counts = self.put(np.bincount(cell, minlength=GROUPS * source.size)).double().view(n_blocks, GROUPS, -1)
        self.draws, self.footprint = flat[self.put(source)], 4 * source.size
        self.positives = Indicators(self.draws)

    def _require_possible(self, likelihoods: Tensor) -> None:
        stuck = ~(likelihoods > IMPOSSIBLE / 2).all(-1)
        if stuck.any():
            test = self.part.tests[np.argmax(self.part.test_places()[0] == int(stuck.long().argmax()))]
            raise GtorchError(
                f"The sampler found no statuses that explain the block with {self.model.records.describe(test)}. "
                "Its results may be impossible under this protocol, as with an Se or Sp of 1."
            )

    def _log_priors(self, log_negative: Tensor) -> Tensor:
        """`(lam, slot, block)` to `(block, lam, draw)`."""
        negative = log_negative.permute(2, 1, 0)
        return (self.positives.times(log_complement(negative) - negative) + negative.sum(1, keepdim=True)).mT

    def _log_counts(self) -> Tensor:
        return self.counts.sum(1, keepdim=True).log().clamp(min=LOG_ZERO)

    def _mixture(self, references: Tensor) -> Tensor:
        """Each draw's log prior under the references' mixture, by reverse logistic regression."""
        priors, counts = self._log_priors(references).contiguous(), self._log_counts()
        evidence = torch.zeros_like(priors[..., :1])
        for _ in range(100):
            mixture = (priors - evidence).logsumexp(1, keepdim=True)
            previous, evidence = evidence, (priors + counts - mixture).logsumexp(-1, keepdim=True)
            evidence = evidence - evidence[:, :1]
            if (evidence - previous).abs().max() < 1e-4:
                break
        return mixture[:, 0]

    def group(self, index: int) -> "GibbsSampling":
        """The same route on one group's draws alone."""
        alone = copy.copy(self)
        alone.counts = self.counts[:, index : index + 1]
        return alone

    def tables(self) -> None:
        return None

    def evidence(self, log_negative: Tensor, tables: Tensor | None) -> Tensor:
        """`tables` are the draws' log-likelihoods `(block, lam, draw)`, where those are not constant."""
        weights = self._log_counts() - self.log_density[:, None]
        terms = self._log_priors(log_negative) + (weights if tables is None else weights + tables)
        top = terms.detach().amax(-1, keepdim=True)  # logsumexp's own derivatives take the exponential again and again
        return ((terms - top).exp().sum(-1).log() + top[..., 0]).T

    def __call__(self, log_negative: Tensor, parameters: Tensor) -> Tensor:
        tables = self.model.at(parameters, self._log_likelihoods).transpose(0, 1) if parameters.shape[-1] else None
        return self.evidence(log_negative, tables)


def _refuse_unsampleable(survey: BlockStructure, sampled: Flags, n_units: Integers) -> None:
    largest = int(np.argmax(n_units * sampled))
    reasons = {
        f"{survey.exact} forbids sampling": survey.exact,
        f"the sampler's limit is {MAX_UNITS:,} people a block": n_units[largest] > MAX_UNITS,
        f"the sampler's limit is {MAX_TOTAL_UNITS:,} people in all": n_units[sampled].sum() > MAX_TOTAL_UNITS,
    }
    for reason, applies in reasons.items():
        if applies:
            raise GtorchError(
                f"No exact route covers {survey.name(largest)}: it is too large to enumerate (the limits are "
                f"{enumeration.MAX_UNITS} people, or {enumeration.MAX_UNITS_ESTIMATED} with estimated parameters, "
                f"and {enumeration.MAX_TABLE_BYTES // 2**30} GiB of tables; or {patterns.MAX_POOLS} pools that do not "
                f"dilute), and {reason}. If blocks should be smaller, check that test ids are not reused."
            )
