"""Testing by any pooling matrix."""

from typing import Any

import numpy as np
import torch

from gtorch import GtorchError, Lab
from gtorch_protocols.options import flag
from gtorch_protocols.pooling import EMPTY
from gtorch_protocols.standard import Standard

# Seven individuals (columns), each in three of seven pools (rows). Any two individuals share exactly one pool.
FANO_PLANE = (
    (1, 1, 0, 1, 0, 0, 0),
    (0, 1, 1, 0, 1, 0, 0),
    (0, 0, 1, 1, 0, 1, 0),
    (0, 0, 0, 1, 1, 0, 1),
    (1, 0, 0, 0, 1, 1, 0),
    (0, 1, 0, 0, 0, 1, 1),
    (1, 0, 1, 0, 0, 0, 1),
)


class Overlapping(Standard):
    """Each batch of individuals is pooled by one 0/1 `matrix`, with a row per pool and a column per individual.

    Tests err as in `Standard`. With the matrix A and a batch's statuses y,

        P(pool t is positive | y) = Se        if (A y)ₜ > 0,
                                    1 − Sp    if (A y)ₜ = 0.

    Parameters
    ----------
    matrix : array_like, optional
        The pooling matrix. By default the Fano plane: seven individuals, each in three of seven pools.
    retest : bool
        Whether individuals whose pools were all positive are tested alone.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Overlapping
    >>> two_pools = Overlapping([[1, 1, 0], [0, 1, 1]])
    >>> gtorch.simulate(two_pools, coef=[-3], n=30, se=0.95, sp=0.99).n_tests
    20
    """

    def __init__(self, matrix: Any = None, retest: bool = False, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        entries = np.asarray(FANO_PLANE if matrix is None else matrix)
        if entries.ndim != 2 or not np.isin(entries, (0, 1)).all() or not entries.any(axis=0).all():
            raise GtorchError("matrix must hold 0s and 1s, a row per pool, and put every individual in some pool.")
        self.matrix = entries.astype(int).tolist()
        self.retest = flag("retest", retest)

    def schedule(self, lab: Lab) -> None:
        batches = lab.groups(len(self.matrix[0]))  # (batch, member)
        in_pool = torch.tensor(self.matrix, dtype=torch.bool, device=batches.device)  # (pool, member)
        positive = lab.test(torch.where(in_pool, batches[:, None], EMPTY))  # (batch, pool)
        if self.retest:
            in_negative_pool = (in_pool & ~positive[:, :, None]).any(1)
            lab.retest(batches[~in_negative_pool])
