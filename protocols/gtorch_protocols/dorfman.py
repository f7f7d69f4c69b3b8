"""Testing in two stages."""

from gtorch import Lab
from gtorch_protocols.master_pool import MasterPool


class Dorfman(MasterPool):
    """Pools of `size` are tested, then each member of a positive pool alone."""

    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(self.size)
        lab.retest(pools[lab.test(pools)])
