from torch import Tensor, distributions

import gtorch


class IndependentDetection(gtorch.Protocol):
    """Each of a pool's k positives is missed independently: P(positive | k) = 1 − (1 − false_alarm) · miss^k."""

    def __init__(self, size: int = 5, miss: float = 0.1, false_alarm: float = 0.02) -> None:
        super().__init__()
        self.size = size
        self.miss = miss
        self.false_alarm = false_alarm

    def outcome(self, positives: Tensor, tests: gtorch.Tests) -> distributions.Distribution:
        return distributions.Bernoulli(probs=1 - (1 - self.false_alarm) * self.miss**positives)

    def schedule(self, lab: gtorch.Lab) -> None:
        pools = lab.groups(self.size)
        lab.retest(pools[lab.test(pools)])
