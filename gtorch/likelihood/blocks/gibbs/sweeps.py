"""Gibbs sampling for any protocol, which is asked for the whole block's likelihood at every move.

A move from the statuses y to y′ is accepted with the probability

    expit(log P(y′ | results) − log P(y | results)).

A sweep proposes to flip each unit, in a random order, and then to exchange a few positive units with negative ones. It
costs O(units) evaluations of the likelihood.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Sweeps that are discarded: less dependence on the start against more work.
BURN_IN_SWEEPS = 20
# Chains that share the draws of one set. They run side by side, so more of them take fewer sweeps, but more burn-in.
CHAINS_PER_SET = 4
# A sweep proposes one exchange for so many units, and no fewer than the minimum: better mixing against more work.
UNITS_PER_EXCHANGE = 8
MIN_EXCHANGES = 4


class SweepChains:
    """Chains that move together, from the prior `log_odds` `(chain, block, unit)`."""

    def __init__(
        self, log_likelihood: Callable[[Tensor], Tensor], log_odds: Tensor, uniform: Callable[..., Tensor]
    ) -> None:
        self.log_likelihood = log_likelihood
        self.log_odds = log_odds
        self.uniform = uniform
        self.n_chains, self.n_blocks, self.n_units = log_odds.shape
        self.units = torch.arange(self.n_units, device=log_odds.device)
        # Half of the chains start with every unit positive, so that a failure to mix shows as Monte Carlo error.
        self.statuses = (uniform(*log_odds.shape) < log_odds.sigmoid()).double()
        self.statuses[: self.n_chains // 2] = 1.0
        self.current = log_likelihood(self.statuses)

    def sweep(self) -> None:
        """Propose every flip, and then some exchanges."""
        random_order = self.uniform(*self.log_odds.shape).argsort(-1)
        for unit in random_order.split(1, -1):
            self._propose(unit, allowed=True)
        # Accurate tests pin down the number of positives, so that single flips stall. An exchange keeps that number.
        for _ in range(max(MIN_EXCHANGES, self.n_units // UNITS_PER_EXCHANGE)):
            self._propose_exchange()

    def _propose_exchange(self) -> None:
        positives_so_far = self.statuses.cumsum(-1)
        negatives_so_far = self.units + 1 - positives_so_far
        pair = torch.cat([self._pick(positives_so_far), self._pick(negatives_so_far)], -1)
        n_positive = positives_so_far[..., -1]
        has_both = (n_positive > 0) & (n_positive < self.n_units)
        # A chain with nothing to exchange is given any two units, and then refused.
        self._propose(torch.where(has_both[..., None], pair, self.units[:2]), allowed=has_both)

    def _pick(self, running_count: Tensor) -> Tensor:
        """Pick at random one of the units at which `running_count` rises, as `(chain, block, 1)`."""
        threshold = self.uniform(self.n_chains, self.n_blocks, 1) * running_count[..., -1:]
        return torch.searchsorted(running_count, threshold, right=True)

    def _propose(self, units: Tensor, allowed: Tensor | bool) -> None:
        """Propose to flip all of `units` `(chain, block, flipped unit)` together."""
        changes = 1 - 2 * self.statuses.gather(-1, units)
        proposed = self.log_likelihood(self.statuses.scatter_add(-1, units, changes))
        log_ratio = proposed - self.current + (changes * self.log_odds.gather(-1, units)).sum(-1)
        accepted = (log_ratio > self.uniform(self.n_chains, self.n_blocks).logit()) & allowed
        self.current = torch.where(accepted, proposed, self.current)
        self.statuses.scatter_add_(-1, units, changes * accepted[..., None])


def sample_by_sweeps(
    log_likelihood: Callable[[Tensor], Tensor], log_odds: Tensor, uniform: Callable[..., Tensor], n_draws: int
) -> Tensor:
    """Return posterior statuses `(set, draw, block, unit)`, for each set of prior `log_odds` `(set, block, unit)`."""
    chains = SweepChains(log_likelihood, log_odds.repeat_interleave(CHAINS_PER_SET, 0), uniform)
    for _ in range(BURN_IN_SWEEPS):
        chains.sweep()
    draws = []
    for _ in range(n_draws // CHAINS_PER_SET):
        chains.sweep()
        draws.append(chains.statuses.bool())
    return torch.stack(draws, 1).unflatten(0, (-1, CHAINS_PER_SET)).flatten(1, 2)
