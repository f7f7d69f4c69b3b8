"""Testing in two stages, with people sorted by their risk."""

from collections.abc import Sequence
from typing import Any

import torch

from gtorch import Lab
from gtorch_protocols.options import whole
from gtorch_protocols.standard import Standard


class InformativeDorfman(Standard):
    """Each batch is sorted by rising `column` and cut into pools of the `sizes` given; then as Dorfman's.

    A batch holds as many people as the sizes add up to. Someone in a pool of 1 is tested only once.
    """

    def __init__(
        self, sizes: Sequence[int] = (8, 4, 2), column: str = "risk", *, se: Any = None, sp: Any = None
    ) -> None:
        super().__init__(se=se, sp=sp)
        self.sizes = [whole("Each size", size) for size in (sizes if isinstance(sizes, Sequence) else [sizes]) or [0]]
        self.column = str(column)

    def schedule(self, lab: Lab) -> None:
        batches = lab.groups(sum(self.sizes))
        risk = torch.where(batches < 0, torch.inf, lab.column(self.column)[batches])
        pool_and_retest(lab, batches.gather(1, risk.argsort(dim=1, stable=True)), self.sizes)


def pool_and_retest(lab: Lab, batches: torch.Tensor, sizes: list[int]) -> None:
    """Cut each row into pools of these sizes, and retest the members of those that are positive."""
    for pools in batches.split(sizes, 1):
        alone = (pools >= 0).sum(1) == 1
        lab.retest(pools[alone])
        lab.retest(pools[~alone][lab.test(pools[~alone])])
