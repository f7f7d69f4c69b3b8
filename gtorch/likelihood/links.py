"""Links. Each is one function, from η to log(1 − risk). Autograd supplies its derivatives, unless it has its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import require_one_of
from gtorch.likelihood.numerics import backward

Expansion = tuple[Tensor, Tensor, Tensor | None]  # the value, its slope and, if asked for, its curvature


@dataclass(frozen=True)
class Link:
    log_negative: Callable[[Tensor], Tensor]
    eta_of_risk: Callable[[Floats], Floats]
    closed_form: Callable[[Tensor, bool], Expansion] | None = None

    def expansion(self, eta: Tensor, second: bool) -> Expansion:
        """It may write over `eta`."""
        if self.closed_form:
            return self.closed_form(eta, second)
        value = self.log_negative(eta.requires_grad_())
        (slope,) = backward(value, [eta], again=second)
        return value.detach(), slope.detach(), backward(slope, [eta])[0] if second else None

    def risk(self, eta: Floats) -> Floats:
        values = torch.tensor(eta, dtype=torch.float64, device="cpu")
        return -np.expm1(self.log_negative(values).numpy())

    def mean_risk(self, eta: Floats, spread: Floats | float) -> Floats:
        """Averaged over a normal random intercept with this standard deviation."""
        if not np.any(spread):
            return self.risk(eta)
        nodes, weights = np.polynomial.hermite_e.hermegauss(41)
        total = np.zeros_like(eta)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * self.risk(eta + spread * node)
        return total

    def attenuation(self, eta: Floats, spread: float) -> float:
        """What averaging over a random intercept multiplies the slopes by, among people with these η."""
        x, mean = np.stack([np.ones_like(eta), eta - eta.mean()]), self.mean_risk(eta, spread)
        line = np.array([eta.mean(), 1.0])
        for _ in range(25 if np.ptp(eta) else 0):  # Fisher scoring, with the mean risks for the statuses
            risk, slope = self.risk(line @ x), (self.risk(line @ x + 1e-5) - self.risk(line @ x - 1e-5)) / 2e-5
            weight = slope / (risk * (1 - risk)).clip(min=1e-100)
            line += np.linalg.solve(x * weight * slope @ x.T, x @ (weight * (mean - risk)))
        return float(line[1])


def _logit(eta: Tensor, second: bool) -> Expansion:
    odds = eta.clamp_(max=700.0).exp_()
    value, total = odds.log1p().neg_(), odds + 1.0
    slope = odds.div_(total).neg_()
    return value, slope, slope / total if second else None


def _cloglog(eta: Tensor, second: bool) -> Expansion:
    value = eta.clamp_(max=50.0).exp_().neg_()
    return value, value, value


def _logit_log_negative(eta: Tensor) -> Tensor:
    # logsigmoid(−η) is the same function, but its second derivative rounds to 0 at tiny risks.
    return -torch.nn.functional.softplus(eta, threshold=40)


def _probit_log_negative(eta: Tensor) -> Tensor:
    return torch.special.log_ndtr(-eta)


def _cloglog_log_negative(eta: Tensor) -> Tensor:
    # The clamp keeps a certain infection from being mistaken for an impossible result.
    return -eta.clamp(max=50.0).exp()


def _cloglog_of_risk(risk: Floats) -> Floats:
    return np.log(-np.log1p(-risk))


LINKS = {
    "logit": Link(_logit_log_negative, special.logit, _logit),
    "probit": Link(_probit_log_negative, special.ndtri),
    "cloglog": Link(_cloglog_log_negative, _cloglog_of_risk, _cloglog),
}


def get_link(name: str) -> Link:
    require_one_of("link", name, LINKS)
    return LINKS[name]
