"""Testing in two stages."""

from gtorch import Lab
from gtorch_protocols.master_pool import MasterPool


class Dorfman(MasterPool):
    """Pools of `size` are tested, then each member of a positive pool alone.

    Tests err as in `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is. With pools of m at
    the prevalence p,

        E[tests for each individual] = 1/m + Se − (Se + Sp − 1)(1 − p)^m.

    The two stages' assays are named "pool" and "retest".

    Parameters
    ----------
    size : int
        The number of specimens in a pool. The last pool may have fewer.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> design = gtorch.planning.characteristics(Dorfman(size=5), prevalence=0.02, se=0.95, sp=0.99)
    >>> round(design["tests_per_person"].item(), 3)
    0.3
    """

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.size)
        positive = lab.test(pools)
        lab.retest(pools[positive])
