"""Evidence by Gibbs sampling, for blocks that no exact route covers.

Statuses are drawn from their posterior at a few reference values of θ, and then kept. Reweighting that one
sample gives a smooth likelihood (Geyer and Thompson's Monte Carlo likelihood), which autograd and the
solvers treat like any other. It is the true one only up to a constant for each block.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import rank_within
from gtorch.errors import GtorchError
from gtorch.latent.numerics import LOG_ZERO, log_complement, to_tensor
from gtorch.latent.route import Route, Taken
from gtorch.latent.routes import enumeration
from gtorch.latent.survey import BATCH_PEOPLE, Part, Survey
from gtorch.latent.testmodel import CountTable, TestModel

MAX_UNITS = 500
MAX_TOTAL_UNITS = 50_000
REFERENCES = 4
GROUPS = 8  # independent sets of chains, whose spread gives the Monte Carlo error
REPEATS = 4  # chains for each reference in each group
BURN_IN = 20
SWEEPS = 32
# Stands for log 0 while a chain moves. LOG_ZERO would swallow every other term of a sum.
IMPOSSIBLE = -1e6


class Chains(ABC):
    """Statuses `(chain, block, unit)` and their log-likelihood `(chain, block)`."""

    def __init__(self, statuses: Tensor) -> None:
        self.statuses = statuses

    @abstractmethod
    def change(self, sites: Tensor, steps: Tensor) -> Tensor:
        """The change in log-likelihood if `steps` (±1) were added at `sites`; both are `(chain, block, site)`."""

    @abstractmethod
    def commit(self, accepted: Tensor) -> None:
        """Keep the last change where accepted."""

    @abstractmethod
    def log_likelihood(self) -> Tensor: ...

    def attempt(self, sites: Tensor, log_odds: Tensor, noise: Tensor, allowed: Tensor) -> None:
        """Flip the statuses at `sites` with Gibbs' probability. `noise` is standard logistic."""
        steps = 1 - 2 * self.statuses.gather(-1, sites)
        gain = self.change(sites, steps) + (steps * log_odds.gather(-1, sites)).sum(-1)
        accepted = (gain > noise) & allowed
        self.commit(accepted)
        self.statuses.scatter_add_(-1, sites, steps * accepted[..., None])


class BlockChains(Chains):
    """For any protocol: every move asks it for the whole block's likelihood."""

    def __init__(self, statuses: Tensor, model: TestModel, part: Part) -> None:
        super().__init__(statuses)
        tests, membership = part.layout()
        self.model, self.sheet = model, model.sheet(tests, to_tensor(membership, model.device).double())
        self.current = self.proposed = self._at(statuses)

    def _at(self, statuses: Tensor) -> Tensor:
        return self.model.log_likelihood(statuses, self.sheet).clamp(min=IMPOSSIBLE)

    def change(self, sites: Tensor, steps: Tensor) -> Tensor:
        self.proposed = self._at(self.statuses.scatter_add(-1, sites, steps))
        return self.proposed - self.current

    def commit(self, accepted: Tensor) -> None:
        self.current = torch.where(accepted, self.proposed, self.current)

    def log_likelihood(self) -> Tensor:
        return self.current


class CountChains(Chains):
    """For a protocol with `outcome`: a move looks up only the tests that it touches."""

    def __init__(self, statuses: Tensor, model: TestModel, part: Part) -> None:
        super().__init__(statuses)
        table, (block, rank), (test, slot) = CountTable(model, part.tests), part.test_places(), part.links()
        n_chains, n_blocks, n_slots = statuses.shape
        # Unused places point at one more test, which reads from a run of zeros.
        spare, order = rank.max() + 1, rank_within(block[test] * n_slots + slot)
        tests_of = np.full((n_blocks * n_slots, order.max() + 1), spare)
        tests_of[block[test] * n_slots + slot, order] = rank[test]
        start = np.full((n_blocks, spare + 1), len(table.count))
        start[block, rank] = table.start
        self.values = torch.nn.functional.pad(table.values().clamp(min=IMPOSSIBLE), (0, tests_of.size // n_blocks + 1))
        self.tests_of = to_tensor(tests_of, model.device)
        self.first_slot = torch.arange(n_blocks, device=model.device)[:, None] * n_slots
        self.entry = to_tensor(start, model.device).repeat(n_chains, 1, 1)
        members = statuses.long().repeat_interleave(tests_of.shape[1], -1)
        self.entry.scatter_add_(-1, self.tests_of.view(n_blocks, -1).expand_as(members), members)

    def change(self, sites: Tensor, steps: Tensor) -> Tensor:
        self.touched = self.tests_of[sites + self.first_slot]
        self.steps = steps.long()[..., None].expand_as(self.touched)
        gain = torch.zeros_like(steps[..., 0])
        for tests, step in zip(self.touched.unbind(-2), self.steps.unbind(-2), strict=True):
            before = self.entry.gather(-1, tests)
            gain += (self.values[before + step] - self.values[before]).sum(-1)
            self.entry.scatter_add_(-1, tests, step)
        return gain

    def commit(self, accepted: Tensor) -> None:
        self.entry.scatter_add_(-1, self.touched.flatten(-2), -self.steps.flatten(-2) * ~accepted[..., None])

    def log_likelihood(self) -> Tensor:
        return self.values[self.entry].sum(-1)


class Sampled(Route):
    name = "sampling"
    needs_trial = False

    def __init__(self, model: TestModel, part: Part, by_counts: bool) -> None:
        super().__init__(model)
        self.part, self.chains = part, CountChains if by_counts else BlockChains
        self.footprint = 4 * len(part.blocks) * GROUPS * REFERENCES * REPEATS * SWEEPS
        self.draws: Tensor  # (block, group, draw, unit)
        self.log_weights: Tensor  # (block, group, draw)

    @classmethod
    def take(cls, survey: Survey, left: Flags) -> Taken:
        n_units = survey.structure.n_units
        _refuse_unsampleable(survey, left, n_units)
        keys = [np.ceil(np.log2(n_units)).astype(np.int64)] if survey.by_counts else [n_units, survey.n_tests]
        parts = survey.parts(left, keys, BATCH_PEOPLE // survey.n_people // 8)
        return ((cls(survey.model, part, survey.by_counts), part) for part in parts)

    def sample(self, references: Tensor, generator: torch.Generator, sweeps: int) -> None:
        """Draw at `references`, the units' log(1 − risk): `(reference, slot, block)`."""
        negative = references.mT
        positive = log_complement(negative)
        log_odds = (positive - negative).repeat_interleave(REPEATS, 0).repeat(GROUPS, 1, 1)
        n_chains, n_blocks, n_units = log_odds.shape

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float64, device=self.model.device)

        # Half of the groups start with everyone positive, so that a failure to mix shows as error.
        start = (uniform(*log_odds.shape) < log_odds.sigmoid()).double()
        start[: n_chains // 2] = 1.0
        chains, kept = self.chains(start, self.model, self.part), []
        always = torch.ones_like(start[..., 0], dtype=torch.bool)
        for sweep in range(BURN_IN + sweeps):
            order = uniform(n_chains, n_blocks, n_units).argsort(-1)
            for site, noise in zip(order.split(1, -1), uniform(n_units, n_chains, n_blocks).logit(), strict=True):
                chains.attempt(site, log_odds, noise, always)
            # Accurate tests pin the number of positives, so single flips stall; exchanges keep it.
            for _ in range(max(4, n_units // 8)):
                ranks = chains.statuses.cumsum(-1)
                count = ranks[..., -1:]
                others = torch.arange(1, n_units + 1, device=ranks.device) - ranks
                picks = [
                    torch.searchsorted(side, uniform(n_chains, n_blocks, 1) * side[..., -1:], right=True)
                    for side in (ranks, others)
                ]
                mixed = ((count > 0) & (count < n_units))[..., 0]
                sites = torch.where(mixed[..., None], torch.cat(picks, -1), torch.arange(2, device=ranks.device))
                chains.attempt(sites, log_odds, uniform(n_chains, n_blocks).logit(), mixed)
            if sweep == BURN_IN:
                self._require_possible(chains)
            if sweep >= BURN_IN:
                kept.append(chains.statuses.bool())
        self.draws = torch.stack(kept).unflatten(1, (GROUPS, -1)).permute(3, 1, 0, 2, 4).flatten(2, 3)
        self.log_weights = self._mixture_weights(references).view(self.draws.shape[:-1])

    def _require_possible(self, chains: Chains) -> None:
        stuck = ~(chains.log_likelihood() > IMPOSSIBLE / 2).all(0)
        if stuck.any():
            test = self.part.tests[np.argmax(self.part.test_places()[0] == int(stuck.long().argmax()))]
            raise GtorchError(
                f"The sampler found no statuses that explain the block with {self.model.records.describe(test)}. "
                "Its results may be impossible under this protocol, as with an Se or Sp of 1."
            )

    def _log_priors(self, log_negative: Tensor) -> Tensor:
        """`(lam, slot, block)` to `(block, lam, draw)`."""
        negative = log_negative.permute(2, 0, 1)
        return (log_complement(negative) - negative) @ self.draws.flatten(1, 2).double().mT + negative.sum(
            -1, keepdim=True
        )

    def _mixture_weights(self, references: Tensor) -> Tensor:
        """1 / (each draw's density under the references' mixture), by reverse logistic regression."""
        priors = self._log_priors(references)
        evidence = torch.zeros_like(priors[..., :1])
        for _ in range(100):
            weights = -(priors - evidence).logsumexp(1, keepdim=True)
            previous, evidence = evidence, (priors + weights).logsumexp(-1, keepdim=True)
            evidence = evidence - evidence[:, :1]
            if (evidence - previous).abs().max() < 1e-4:
                break
        return weights.clamp(min=LOG_ZERO)

    def group(self, index: int) -> "Sampled":
        """The same route on one group's draws alone."""
        alone = copy.copy(self)
        alone.draws, alone.log_weights = (self.draws[:, index : index + 1], self.log_weights[:, index : index + 1])
        return alone

    def tables(self) -> None:
        return None

    def evidence(self, log_negative: Tensor, tables: None) -> Tensor:
        return (self._log_priors(log_negative) + self.log_weights.flatten(1)[:, None]).logsumexp(-1).T


def _refuse_unsampleable(survey: Survey, sampled: Flags, n_units: Integers) -> None:
    largest = int(np.argmax(n_units * sampled))
    reasons = {
        "exact=True (--exact) forbids sampling": survey.exact,
        "the sampler cannot estimate Se, Sp or a protocol's parameters": len(survey.model.start) > 0,
        f"the sampler's limit is {MAX_UNITS} people a block": n_units[largest] > MAX_UNITS,
        f"the sampler's limit is {MAX_TOTAL_UNITS:,} people in all": n_units[sampled].sum() > MAX_TOTAL_UNITS,
    }
    for reason, applies in reasons.items():
        if applies:
            raise GtorchError(
                f"No exact route covers {survey.name(largest)}: it is too large to enumerate (the limits are "
                f"{enumeration.MAX_UNITS} people, or {enumeration.MAX_UNITS_ESTIMATED} with estimated parameters, "
                f"and {enumeration.MAX_TABLE_BYTES // 2**30} GiB of tables), and {reason}. "
                "If blocks should be smaller, check that test ids are not reused."
            )
