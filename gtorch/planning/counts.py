"""The number of positives among some people. A law's last entry stands for `cap` or more."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats


@dataclass(frozen=True)
class Expected:
    """The `tests` that each block takes, and each person's chance of a positive call `(block, member, status)`."""

    tests: Floats
    calls: Floats


def law(negative: Floats, positive: Floats, among: Flags, cap: int) -> Floats:
    """From each member's two weights `(..., member)`, for the sets `among` `(set, member)`: `(..., set, count)`."""
    found = np.zeros((*negative.shape[:-1], len(among), cap + 1))
    found[..., 0] = 1
    for member in np.flatnonzero(among.any(0)):
        inside = among[:, member, None]
        moved = found * (inside * positive[..., member, None, None])
        found *= np.where(inside, negative[..., member, None, None], 1)
        found[..., 1:] += moved[..., :-1]
        found[..., -1] += moved[..., -1]
    return found


def given_own(others: Floats, values: Floats, most: int) -> Floats:
    """The mean of `values` at the total, where a part holds 0 to `most` and the `others` have this law.

    `(..., set, count)` and `(..., count)` to `(..., set, own count)`.
    """
    cap = values.shape[-1] - 1
    return others @ values[..., np.add.outer(np.arange(cap + 1), np.arange(most + 1)).clip(max=cap)]
