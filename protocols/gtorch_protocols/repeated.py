"""Testing the same specimens more than once."""

from typing import Any

import torch

from gtorch import Lab
from gtorch_protocols.master_pool import MasterPool
from gtorch_protocols.options import flag, whole


class Repeated(MasterPool):
    """Each pool is tested `repeats` times. With `confirm`, one that was ever positive gets the assay "confirm".

    Repeats err independently. If they do not in your laboratory, write a `log_likelihood` that says how.
    """

    def __init__(
        self, size: int = 1, repeats: int = 2, confirm: bool = False, *, se: Any = None, sp: Any = None
    ) -> None:
        super().__init__(size, se=se, sp=sp)
        self.repeats, self.confirm = whole("repeats", repeats), flag("confirm", confirm)

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.size)
        positive = torch.stack([lab.test(pools) for _ in range(self.repeats)]).any(0)
        if self.confirm:
            lab.test(pools[positive], "confirm")
