"""Testing the same specimens more than once."""

from typing import Any

import torch

from gtorch import Lab
from gtorch_protocols.master_pool import MasterPool
from gtorch_protocols.options import flag, whole


class Repeated(MasterPool):
    """Each pool is tested `repeats` times, and may then be confirmed by another assay.

    Tests err as in `Standard`, and repeats err independently. So a pool's number of positive repeats is

        Binomial(repeats, Se)        if any member is positive,
        Binomial(repeats, 1 − Sp)    if none is.

    If repeats do not err independently in your laboratory, write a `log_likelihood` that says how they do.

    Parameters
    ----------
    size : int
        The number of specimens in a pool.
    repeats : int
        How many times each pool is tested.
    confirm : bool
        Whether a pool that was ever positive is tested once more, with the assay "confirm".
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Repeated
    >>> gtorch.simulate(Repeated(size=5, repeats=3), coef=[-3], n=50, se=0.95, sp=0.99).n_tests
    30
    """

    def __init__(
        self, size: int = 1, repeats: int = 2, confirm: bool = False, *, se: Any = None, sp: Any = None
    ) -> None:
        super().__init__(size, se=se, sp=sp)
        self.repeats = whole("repeats", repeats)
        self.confirm = flag("confirm", confirm)

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.size)
        results = torch.stack([lab.test(pools) for _ in range(self.repeats)])
        if self.confirm:
            ever_positive = results.any(0)
            lab.test(pools[ever_positive], "confirm")
