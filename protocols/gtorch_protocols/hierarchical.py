"""Testing in any number of nested stages."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from gtorch import GtorchError, Lab
from gtorch_protocols.informative import pool_and_retest
from gtorch_protocols.options import whole
from gtorch_protocols.standard import Standard


class Hierarchical(Standard):
    """Positive pools are split into smaller ones, stage by stage, of the `sizes` given.

    A last size of 1 retests people alone. Where a size does not divide the one before, the last part is smaller.
    In three stages the second may list its parts, as in `[16, [5, 4, 4, 3], 1]`; a part of 1 is then tested only once.
    """

    def __init__(self, sizes: Sequence[Any] = (9, 3, 1), *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        given, self.parts = list(sizes if isinstance(sizes, Sequence) else [sizes]), None
        if len(given) == 3 and isinstance(given[1], list | tuple):
            self.parts = [whole("Each part", size) for size in given[1]]
            if sum(self.parts) != given[0] or given[2] != 1:
                raise GtorchError(f"The parts must add up to the first size, and the last must be 1; got {sizes!r}.")
            given[1] = max(self.parts)
        self.sizes = [whole("Each size", size) for size in given]
        if not self.sizes or any(later >= earlier for earlier, later in pairwise(self.sizes)):
            raise GtorchError(f"sizes must fall from stage to stage, as 9,3,1 does; got {sizes!r}.")

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.sizes[0])
        pools = pools[lab.test(pools)]
        if self.parts:
            return pool_and_retest(lab, pools, self.parts)
        for size in self.sizes[1:]:
            parts = _split(pools, size)
            pools = parts[lab.test(parts, "retest" if size == 1 else "pool")]


class Halving(Hierarchical):
    """Positive pools are halved, and at the last of the `stages` their members are tested alone."""

    def __init__(self, size: int = 8, stages: int = 3, *, se: Any = None, sp: Any = None) -> None:
        size, stages = whole("size", size, 2), whole("stages", stages, 2)
        halves = [-(-size // 2**stage) for stage in range(stages - 1)]
        super().__init__([*(half for half in halves if half > 1), 1], se=se, sp=sp)


def _split(pools: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(pools, (0, -pools.shape[-1] % size), value=-1).reshape(-1, size)
