"""Rejection-free Gibbs sampling, for tests that depend only on how many members are positive.

Accurate tests leave few plausible statuses, so an ordinary Gibbs sweep changes hardly any. Here every unit's
probability of being flipped by a Gibbs step,

    r_i = expit(log P(y with unit i flipped | results) − log P(y | results)),

is worked out at once, by two matrix products that cost O(tests × units). The chain jumps straight to its next flip,
which is unit i with probability r_i / Σ r. It is credited with the 1 / Σ r sweeps that it would have waited for that,
and draws are read off at even steps of this time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# The fewest jumps, and the least time in sweeps, for each draw: less autocorrelation against more work.
JUMPS_PER_DRAW = 6
SWEEPS_PER_DRAW = 0.25
# The fewest jumps of the burn-in, besides one for each unit that starts positive.
MIN_BURN_IN_JUMPS = 64
# The number of jumps after which a run stops waiting for its time to pass.
MAX_JUMPS = 20_000
# Jumps between two looks at the time, each of which takes a median over the chains.
JUMPS_PER_CHECK = 16
# A floor for a flip's log odds, at which its probability still fits in float32. That precision is ample here.
MIN_FLIP_LOG_ODDS = -80.0


@dataclass(frozen=True)
class CountLikelihood:
    """The tests of a batch of blocks. With k positives, a test's log-likelihood is `values[start + k]`."""

    membership: Tensor  # (block, test, unit)
    start: Tensor  # (block, test)
    values: Tensor

    def entries(self, statuses: Tensor) -> Tensor:
        """Return each test's index into `values`: `(block, chain, unit)` to `(block, chain, test)`."""
        return (statuses @ self.membership.mT).long() + self.start[:, None]


class JumpChains:
    """Chains that move together, from the prior `log_odds` `(block, chain, unit)`."""

    def __init__(self, likelihood: CountLikelihood, log_odds: Tensor, uniform: Callable[..., Tensor]) -> None:
        n_blocks, n_chains, n_units = log_odds.shape
        self.uniform = uniform
        # How a test's log-likelihood changes with one more positive, and with one fewer.
        self.gain_if_added = (likelihood.values.roll(-1) - likelihood.values).float()
        self.gain_if_removed = (likelihood.values.roll(1) - likelihood.values).float()
        self.membership = likelihood.membership.float()
        self.tests_of_unit = likelihood.membership.mT.long().flatten(0, 1)  # (block × unit, test)
        self.block_offset = torch.arange(n_blocks, device=log_odds.device)[:, None] * n_units
        is_padding = likelihood.membership.sum(1, keepdim=True) == 0
        self.log_odds = log_odds.float().masked_fill(is_padding, -torch.inf)

        # Half of the chains start from the prior. In the others, every unit that no test speaks against starts
        # positive, so that a failure to mix shows as Monte Carlo error.
        self.statuses = uniform(*log_odds.shape) < self.log_odds.sigmoid()
        speaks_against = self.gain_if_added[likelihood.start] < 0
        n_tests_against = speaks_against.double()[:, None] @ likelihood.membership
        self.statuses[:, : n_chains // 2] = (n_tests_against == 0) & self.log_odds[:, :1].isfinite()
        self.entries = likelihood.entries(self.statuses.double())

    def jump(self) -> tuple[Tensor, Tensor]:
        """Flip one unit in each chain. Return which, and the wait before it in sweeps, each `(block, chain)`."""
        # A flip's log odds are the prior's plus the change in the log-likelihood of the unit's tests. A flip to
        # negative takes the prior log odds with the opposite sign, which is what `beta=-1` does.
        to_positive = torch.baddbmm(self.log_odds, self.gain_if_added[self.entries], self.membership)
        to_negative = torch.baddbmm(self.log_odds, self.gain_if_removed[self.entries], self.membership, beta=-1)
        flip_log_odds = torch.where(self.statuses, to_negative, to_positive).clamp_(min=MIN_FLIP_LOG_ODDS)
        cumulative_rate = flip_log_odds.sigmoid_().cumsum_(-1)
        total_rate = cumulative_rate[..., -1:]
        threshold = (self.uniform(*total_rate.shape) * total_rate).float()
        unit = torch.searchsorted(cumulative_rate, threshold).clamp_(max=cumulative_rate.shape[-1] - 1)

        was_positive = self.statuses.gather(-1, unit)
        self.statuses.scatter_(-1, unit, ~was_positive)
        tests_of_flipped = self.tests_of_unit[unit[..., 0] + self.block_offset]
        change_in_positives = 1 - 2 * was_positive.long()
        self.entries.addcmul_(tests_of_flipped, change_in_positives)
        return unit[..., 0], total_rate[..., 0].double().reciprocal()

    def run(self, min_jumps: int, min_sweeps: float) -> tuple[Tensor, Tensor]:
        """Make at least `min_jumps` jumps, and go on until each block's median chain has covered `min_sweeps`.

        Returns the flipped units and the waits, each `(block, chain, jump)`.
        """
        units: list[Tensor] = []
        waits: list[Tensor] = []
        elapsed = torch.zeros_like(self.log_odds[..., 0])
        while len(units) < min_jumps or (elapsed.median(1).values.min() < min_sweeps and len(units) < MAX_JUMPS):
            for _ in range(JUMPS_PER_CHECK):
                unit, wait = self.jump()
                units.append(unit)
                waits.append(wait)
                elapsed += wait
        return torch.stack(units, -1), torch.stack(waits, -1)


def sample_by_jumps(
    likelihood: CountLikelihood, log_odds: Tensor, uniform: Callable[..., Tensor], n_draws: int
) -> Tensor:
    """Return posterior statuses `(chain, draw, block, unit)`, from the prior `log_odds` `(chain, block, unit)`."""
    chains = JumpChains(likelihood, log_odds.transpose(0, 1).contiguous(), uniform)
    most_positives = int(chains.statuses.sum(-1).max())
    chains.run(MIN_BURN_IN_JUMPS + most_positives, SWEEPS_PER_DRAW * n_draws / 2)
    start = chains.statuses.clone()
    flipped_units, waits = chains.run(JUMPS_PER_DRAW * n_draws, SWEEPS_PER_DRAW * n_draws)

    # The draws are evenly spaced in time, from a random phase. A flip shows in every draw that is taken after it.
    n_blocks, n_chains, n_units = start.shape
    times = waits.cumsum(-1)
    phase = uniform(n_blocks, n_chains, 1)
    next_draw = (times / times[..., -1:] * n_draws + phase).long().clamp_(max=n_draws)

    # Only the parity of a unit's flips matters, so a byte may overflow.
    flips = torch.zeros(n_blocks, n_chains, (n_draws + 1) * n_units, dtype=torch.uint8, device=start.device)
    flips.scatter_add_(-1, next_draw * n_units + flipped_units, torch.ones_like(flipped_units, dtype=torch.uint8))
    flips_so_far = flips.unflatten(-1, (n_draws + 1, n_units))[:, :, :n_draws].cumsum(2, dtype=torch.uint8)
    has_changed = flips_so_far % 2 == 1
    return (has_changed ^ start[:, :, None]).permute(1, 2, 0, 3)
