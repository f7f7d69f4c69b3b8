from torch import Tensor
from torch.distributions import Bernoulli, Distribution

import gtorch


class IndependentDetection(gtorch.Protocol):
    """Each positive member of a pool is missed, independently, with chance `miss`."""

    def __init__(self, size: int = 5, miss: float = 0.1, false_alarm: float = 0.02) -> None:
        super().__init__()
        self.size, self.miss, self.false_alarm = size, miss, false_alarm

    def outcome(self, positives: Tensor, tests: gtorch.Tests) -> Distribution:
        return Bernoulli(probs=1 - (1 - self.false_alarm) * self.miss**positives)

    def schedule(self, lab: gtorch.Lab) -> None:
        pools = lab.groups(self.size)
        lab.retest(pools[lab.test(pools)])
