"""Gibbs sampling without its rejections, for a protocol with `outcome`.

Accurate tests leave few plausible statuses, so a Gibbs sweep changes hardly anyone. Here every flip's chance is found
at once, by two matrix products, and the chain jumps straight to the next flip. It is credited with the time that the
sweeps would have spent waiting. Draws are then read off at even steps of that time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

JUMPS = 6  # for each draw, at the least
SWEEPS = 0.25  # the time to cover for each draw, in Gibbs sweeps
LEAST_BURN_IN, MOST_JUMPS = 64, 20_000
STEEPEST = 80.0  # a flip's log odds, at which its chance still fits in float32. That precision is ample for chances


@dataclass(frozen=True)
class Board:
    """`membership` is `(block, test, unit)`. With k positives, a test's log-likelihood is `values[start + k]`."""

    membership: Tensor
    start: Tensor
    values: Tensor

    def entries(self, statuses: Tensor) -> Tensor:
        """`(block, chain, unit)` to `(block, chain, test)`."""
        return (statuses @ self.membership.mT).long() + self.start[:, None]


class Chains:
    """Everything is `(block, chain, ...)`."""

    def __init__(self, board: Board, log_odds: Tensor, uniform: Callable[..., Tensor]) -> None:
        self.uniform = uniform
        self.rise, self.fall = ((board.values.roll(step) - board.values).float() for step in (-1, 1))
        self.membership = board.membership.float()
        self.tests_of = board.membership.mT.long().flatten(0, 1)
        self.first = torch.arange(len(log_odds), device=log_odds.device)[:, None] * log_odds.shape[-1]
        self.log_odds = log_odds.float().masked_fill(board.membership.sum(1, keepdim=True) == 0, -torch.inf)
        # Half of the chains start with every suspect positive, so that a failure to mix shows as error.
        self.statuses = uniform(*log_odds.shape) < self.log_odds.sigmoid()
        against = (self.rise[board.start] < 0).double()[:, None] @ board.membership
        self.statuses[:, : log_odds.shape[1] // 2] = (against == 0) & self.log_odds[:, :1].isfinite()
        self.entry = board.entries(self.statuses.double())

    def jump(self) -> tuple[Tensor, Tensor]:
        """Flip one status in each chain. It gives which, and how long the chain had stayed as it was."""
        on = torch.baddbmm(self.log_odds, self.rise[self.entry], self.membership)
        off = torch.baddbmm(self.log_odds, self.fall[self.entry], self.membership, beta=-1)
        rates = torch.where(self.statuses, off, on).clamp_(min=-STEEPEST).sigmoid_().cumsum_(-1)
        total = rates[..., -1:]
        site = torch.searchsorted(rates, (self.uniform(*total.shape) * total).float()).clamp_(max=rates.shape[-1] - 1)
        was = self.statuses.gather(-1, site)
        self.statuses.scatter_(-1, site, ~was)
        self.entry.addcmul_(self.tests_of[site[..., 0] + self.first], 1 - 2 * was.long())
        return site[..., 0], total[..., 0].double().reciprocal()

    def run(self, jumps: int, sweeps: float) -> tuple[Tensor, Tensor]:
        """At least so many jumps, and until most chains of each block have covered so many sweeps."""
        steps, elapsed = list[tuple[Tensor, Tensor]](), torch.zeros_like(self.log_odds[..., 0])
        while len(steps) < jumps or (elapsed.median(1).values.min() < sweeps and len(steps) < MOST_JUMPS):
            for _ in range(16):
                steps.append(self.jump())
                elapsed += steps[-1][1]
        sites, waits = (torch.stack(own, -1) for own in zip(*steps, strict=True))
        return sites, waits


def jump(board: Board, log_odds: Tensor, uniform: Callable[..., Tensor], draws: int) -> Tensor:
    """From the prior `(set, block, unit)` to statuses `(set, draw, block, unit)`."""
    chains = Chains(board, log_odds.transpose(0, 1).contiguous(), uniform)
    chains.run(LEAST_BURN_IN + int(chains.statuses.sum(-1).max()), SWEEPS * draws / 2)
    first = chains.statuses.clone()
    sites, waits = chains.run(JUMPS * draws, SWEEPS * draws)
    times = waits.cumsum(-1)
    # Each flip shows in every draw from the first that is taken after it.
    since = (times / times[..., -1:] * draws + uniform(*times.shape[:2], 1)).long().clamp_(max=draws)
    flips = torch.zeros(*sites.shape[:2], (draws + 1) * first.shape[-1], dtype=torch.uint8, device=first.device)
    flips.scatter_add_(-1, since * first.shape[-1] + sites, torch.ones_like(sites, dtype=torch.uint8))
    odd = flips.unflatten(-1, (draws + 1, -1))[:, :, :draws].cumsum(2, dtype=torch.uint8) % 2 == 1
    return (odd ^ first[:, :, None]).permute(1, 2, 0, 3)
