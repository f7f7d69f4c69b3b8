"""The usual model of an imperfect test."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from gtorch import Protocol, Tests


class Standard(Protocol):
    """Any design, with tests that err at fixed rates. The default.

    Results are independent given the true statuses. For a test with k positive members,

        P(positive | k) = Se        if k > 0,
                          1 − Sp    if k = 0.

    It has no schedule. Subclass it to add one.

    Parameters
    ----------
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Standard
    >>> data = gtorch.PooledData.from_pools(pd.DataFrame({"result": [1, 0, 0, 0]}), size=10)
    >>> estimate = gtorch.prevalence(data, protocol=Standard(se=0.95, sp=0.99))["estimate"]
    >>> round(estimate.item(), 3)
    0.029
    """

    def outcome(self, positives: Tensor, tests: Tests) -> Distribution:
        return Bernoulli(probs=torch.where(positives > 0, tests.sensitivity, 1 - tests.specificity))
