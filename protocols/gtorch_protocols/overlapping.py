"""Testing by any pooling matrix."""

from typing import Any

import numpy as np
import torch

from gtorch import GtorchError, Lab
from gtorch_protocols.options import flag
from gtorch_protocols.standard import Standard

# Seven people, each in three of seven pools; any two people share exactly one.
FANO_PLANE = tuple(tuple(int((person - pool) % 7 in (0, 1, 3)) for person in range(7)) for pool in range(7))


class Overlapping(Standard):
    """Each batch of people is pooled by one 0/1 `matrix`, with a row per pool and a column per person.

    With `retest`, people whose pools were all positive are tested alone. The default is the Fano plane.
    """

    def __init__(self, matrix: Any = None, retest: bool = False, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        entries = np.asarray(FANO_PLANE if matrix is None else matrix)
        if entries.ndim != 2 or not np.isin(entries, (0, 1)).all() or not entries.any(axis=0).all():
            raise GtorchError("matrix must hold 0s and 1s, a row per pool, and put every person in some pool.")
        self.matrix, self.retest = entries.astype(int).tolist(), flag("retest", retest)

    def schedule(self, lab: Lab) -> None:
        batches = lab.groups(len(self.matrix[0]))
        member = torch.tensor(self.matrix, dtype=torch.bool, device=batches.device)
        positive = lab.test(torch.where(member, batches[:, None], -1))
        if self.retest:
            lab.retest(batches[(positive[:, :, None] | ~member).all(1)])
