"""Testing in one stage."""

from typing import Any

from gtorch import Lab
from gtorch_protocols.options import whole
from gtorch_protocols.standard import Standard


class MasterPool(Standard):
    """Each pool of `size` is tested once, and nobody is retested."""

    def __init__(self, size: int = 4, *, se: Any = None, sp: Any = None) -> None:
        super().__init__(se=se, sp=sp)
        self.size = whole("size", size)

    def schedule(self, lab: Lab) -> None:
        lab.test(lab.groups(self.size))


class Individual(Standard):
    """Each person is tested once, alone. The assay is named "pool", as in a table of people."""

    def schedule(self, lab: Lab) -> None:
        lab.test(lab.groups(1))
