"""Testing in two stages, with individuals sorted by their risk."""

from collections.abc import Sequence
from typing import Any

import torch

from gtorch import GtorchError, Lab
from gtorch_protocols.options import whole
from gtorch_protocols.pooling import EMPTY, pool_and_retest
from gtorch_protocols.standard import Standard


class InformativeDorfman(Standard):
    """Each batch is sorted by rising `column` and cut into pools of the `sizes` given; then as Dorfman's.

    Tests err as in `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is. The members of a
    positive pool are retested alone. An individual in a pool of 1 is tested only once.

    Parameters
    ----------
    sizes : sequence of int
        The pools' sizes, from the lowest risks to the highest. A batch holds as many individuals as they add up to.
    column : str
        The individuals' column by which they are sorted.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import InformativeDorfman
    >>> risks = [0.01, 0.3, 0.01, 0.02, 0.01]
    >>> design = gtorch.planning.characteristics(InformativeDorfman([4, 1]), risks=risks, se=1, sp=1)
    >>> round(design["tests_per_person"].item(), 2)
    0.44
    """

    def __init__(
        self, sizes: Sequence[int] = (8, 4, 2), column: str = "risk", *, se: Any = None, sp: Any = None
    ) -> None:
        super().__init__(se=se, sp=sp)
        listed_sizes = sizes if isinstance(sizes, Sequence) else [sizes]
        if not listed_sizes:
            raise GtorchError("sizes must list at least one pool's size, as 8,4,2 does.")
        self.sizes = [whole("Each size", size) for size in listed_sizes]
        self.column = str(column)

    def schedule(self, lab: Lab) -> None:
        batches = lab.groups(sum(self.sizes))
        risk = torch.where(batches == EMPTY, torch.inf, lab.column(self.column)[batches])  # padding sorts last
        sorted_batches = batches.gather(1, risk.argsort(dim=1, stable=True))
        pool_and_retest(lab, sorted_batches, self.sizes)
