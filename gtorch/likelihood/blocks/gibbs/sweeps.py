"""Gibbs sampling for any protocol: every move asks it for the whole block's likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor

BURN_IN = 20
REPEATS = 4  # chains behind each set of draws


def sweep(
    log_likelihood: Callable[[Tensor], Tensor], log_odds: Tensor, uniform: Callable[..., Tensor], draws: int
) -> Tensor:
    """From the prior `(set, block, unit)` to statuses `(set, draw, block, unit)`."""
    log_odds = log_odds.repeat_interleave(REPEATS, 0)
    n_chains, n_blocks, n_units = log_odds.shape
    # Half of the sets start with everyone positive, so that a failure to mix shows as error.
    statuses = (uniform(*log_odds.shape) < log_odds.sigmoid()).double()
    statuses[: n_chains // 2] = 1.0
    current, kept, places = log_likelihood(statuses), [], torch.arange(n_units, device=statuses.device)

    def attempt(sites: Tensor, allowed: Tensor | bool) -> None:
        """Flip the statuses at `sites` with Gibbs' probability."""
        steps = 1 - 2 * statuses.gather(-1, sites)
        proposed = log_likelihood(statuses.scatter_add(-1, sites, steps))
        gain = proposed - current + (steps * log_odds.gather(-1, sites)).sum(-1)
        accepted = (gain > uniform(n_chains, n_blocks).logit()) & allowed
        current.copy_(torch.where(accepted, proposed, current))
        statuses.scatter_add_(-1, sites, steps * accepted[..., None])

    for _ in range(BURN_IN + draws // REPEATS):
        for site in uniform(n_chains, n_blocks, n_units).argsort(-1).split(1, -1):
            attempt(site, True)
        # Accurate tests pin the number of positives, so single flips stall; exchanges keep it.
        for _ in range(max(4, n_units // 8)):
            ranks = statuses.cumsum(-1)
            picks = [
                torch.searchsorted(side, uniform(n_chains, n_blocks, 1) * side[..., -1:], right=True)
                for side in (ranks, places + 1 - ranks)
            ]
            mixed = (ranks[..., -1] > 0) & (ranks[..., -1] < n_units)
            attempt(torch.where(mixed[..., None], torch.cat(picks, -1), places[:2]), mixed)
        kept.append(statuses.bool())
    return torch.stack(kept[BURN_IN:], 1).unflatten(0, (-1, REPEATS)).flatten(1, 2)
