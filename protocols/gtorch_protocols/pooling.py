"""Steps that several schedules share."""

import torch
from torch import Tensor

from gtorch import Lab

# What pads a pool in a `Lab`.
EMPTY = -1


def split_pools(pools: Tensor, size: int) -> Tensor:
    """Cut each row of `(..., member)` into pools of `size`, as `(pool, size)`. A row's last pool may be smaller."""
    n_empty = -pools.shape[-1] % size
    return torch.nn.functional.pad(pools, (0, n_empty), value=EMPTY).reshape(-1, size)


def run_dorfman(lab: Lab, pools: Tensor) -> None:
    """Test the `(pool, member)` pools, and then each member of a positive pool alone."""
    positive = lab.test(pools)
    lab.retest(pools[positive])


def pool_and_retest(lab: Lab, batches: Tensor, sizes: list[int]) -> None:
    """Cut each row of `(batch, member)` into pools of these sizes, and run Dorfman testing on them.

    An individual who is alone in a pool is tested only once, with the assay of a retest.
    """
    for pools in batches.split(sizes, dim=1):
        has_one_member = (pools != EMPTY).sum(1) == 1
        lab.retest(pools[has_one_member])
        run_dorfman(lab, pools[~has_one_member])
