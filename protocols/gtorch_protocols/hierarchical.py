"""Testing in any number of nested stages."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from gtorch import GtorchError, Lab
from gtorch_protocols.options import whole
from gtorch_protocols.pooling import pool_and_retest, split_pools
from gtorch_protocols.standard import Standard


class Hierarchical(Standard):
    """Positive pools are split into smaller ones, stage by stage, of the `sizes` given.

    Tests err as in `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is. A pool is tested
    if the pool that it was split from read positive.

    Parameters
    ----------
    sizes : sequence
        The pool size at each stage, falling. A last size of 1 retests individuals alone. Where a size does not divide
        the one before, the last part is smaller. In three stages the second may list its parts, as in
        `[16, [5, 4, 4, 3], 1]`; a part of 1 is then tested only once.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Hierarchical
    >>> gtorch.simulate(Hierarchical([9, 3, 1]), coef=[50], n=9, se=1, sp=1).n_tests  # all positive: 1 + 3 + 9
    13
    """

    def __init__(self, sizes: Sequence[Any] = (9, 3, 1), *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        stages = list(sizes) if isinstance(sizes, Sequence) else [sizes]

        # The sizes of the second stage's pools, if they are listed one by one.
        self.parts: list[int] | None = None
        if len(stages) == 3 and isinstance(stages[1], list | tuple):
            self.parts = [whole("Each part", size) for size in stages[1]]
            if sum(self.parts) != stages[0] or stages[2] != 1:
                raise GtorchError(f"The parts must add up to the first size, and the last must be 1; got {sizes!r}.")
            stages[1] = max(self.parts)

        self.sizes = [whole("Each size", size) for size in stages]
        if not self.sizes or any(later >= earlier for earlier, later in pairwise(self.sizes)):
            raise GtorchError(f"sizes must fall from stage to stage, as 9,3,1 does; got {sizes!r}.")

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.sizes[0])
        positive_pools = pools[lab.test(pools)]
        if self.parts:
            pool_and_retest(lab, positive_pools, self.parts)
            return
        for size in self.sizes[1:]:
            pools = split_pools(positive_pools, size)
            assay = "retest" if size == 1 else "pool"
            positive_pools = pools[lab.test(pools, assay)]


class Halving(Hierarchical):
    """Positive pools are halved, and at the last of the `stages` their members are tested alone.

    This is `Hierarchical` with the sizes ⌈size / 2^s⌉ for s = 0, …, stages − 2, and then 1. Tests err as in
    `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is.

    Parameters
    ----------
    size : int
        The number of specimens in a pool of the first stage.
    stages : int
        The number of stages, counting the last. There are fewer if the halves reach single specimens sooner.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Halving
    >>> Halving(size=10, stages=4).sizes
    [10, 5, 3, 1]
    """

    def __init__(self, size: int = 8, stages: int = 3, *, se: Any = None, sp: Any = None) -> None:
        size = whole("size", size, least=2)
        stages = whole("stages", stages, least=2)
        halved_sizes = [math.ceil(size / 2**stage) for stage in range(stages - 1)]
        pool_sizes = [halved for halved in halved_sizes if halved > 1]
        super().__init__([*pool_sizes, 1], se=se, sp=sp)
