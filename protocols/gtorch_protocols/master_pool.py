"""Testing in one stage."""

from typing import Any

from gtorch import Lab
from gtorch_protocols.options import whole
from gtorch_protocols.standard import Standard


class MasterPool(Standard):
    """Each pool of `size` is tested once, and nobody is retested.

    Tests err as in `Standard`. So a pool whose members have the risks pᵢ has

        P(positive) = Se − (Se + Sp − 1) ∏ᵢ (1 − pᵢ).

    Parameters
    ----------
    size : int
        The number of specimens in a pool. The last pool may have fewer.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> gtorch.simulate(MasterPool(size=10), coef=[-3], n=100, se=0.95, sp=0.99).n_tests
    10
    """

    def __init__(self, size: int = 4, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        self.size = whole("size", size)

    def schedule(self, lab: Lab) -> None:
        lab.test(lab.groups(self.size))


class Individual(Standard):
    """Each individual is tested once, alone.

    Tests err as in `Standard`. So an individual with the risk p has

        P(positive) = Se · p + (1 − Sp) · (1 − p).

    The assay is named "pool", as it is in data that are read from a table of individuals.

    Parameters
    ----------
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Individual
    >>> gtorch.simulate(Individual(), coef=[-3], n=100, se=0.95, sp=0.99).n_tests
    100
    """

    def schedule(self, lab: Lab) -> None:
        lab.test(lab.groups(1))
