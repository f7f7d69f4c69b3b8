"""Links. Each is one function, from η to log(1 − risk); autograd supplies its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import require_one_of


@dataclass(frozen=True)
class Link:
    log_negative: Callable[[Tensor], Tensor]
    eta_of_risk: Callable[[Floats], Floats]

    def risk(self, eta: Floats) -> Floats:
        values = torch.tensor(eta, dtype=torch.float64, device="cpu")
        return -np.expm1(self.log_negative(values).numpy())


LINKS = {
    # logsigmoid(−η) is the same function, but its second derivative rounds to 0 at tiny risks.
    "logit": Link(lambda eta: -torch.nn.functional.softplus(eta, threshold=40), special.logit),
    "probit": Link(lambda eta: torch.special.log_ndtr(-eta), special.ndtri),
    # The clamp keeps a certain infection from being mistaken for an impossible result.
    "cloglog": Link(lambda eta: -eta.clamp(max=50.0).exp(), lambda risk: np.log(-np.log1p(-risk))),
}


def get_link(name: str) -> Link:
    require_one_of("link", name, LINKS)
    return LINKS[name]
