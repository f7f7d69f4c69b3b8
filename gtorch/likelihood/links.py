"""Link functions, between the linear predictor η and an individual's risk.

To add one, write its log(1 − risk) and its inverse, and give it a line in `LINKS`. Autograd supplies the derivatives.
Solvers do not restrict η, so every real η must give a risk between 0 and 1. That rules out the log and identity links.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.errors import require_one_of
from gtorch.likelihood.numerics import backward

HERMITE_NODES = 41
FISHER_SCORING_STEPS = 25
# The step in η of a central difference. Its truncation and rounding errors are then both near 1e-10.
DIFFERENCE_STEP = 1e-5
# The largest η whose exponential is finite.
MAX_LOG_ODDS = 700.0
# Past this cloglog η, log(1 − risk) would pass for log 0, and a certain infection for an impossible result.
MAX_LOG_HAZARD = 50.0


class Expansion(NamedTuple):
    """log(1 − risk) with its first derivative in η and, if it was asked for, its second."""

    value: Tensor
    slope: Tensor
    curvature: Tensor | None


@dataclass(frozen=True)
class Link:
    """A link function.

    Attributes
    ----------
    log_negative
        From η to log(1 − risk). Pools need that, and it keeps its precision at tiny risks.
    eta_of_risk
        From a risk to η.
    closed_form
        Optionally, a quicker way to the `Expansion` than autograd. It may write over its argument.
    """

    log_negative: Callable[[Tensor], Tensor]
    eta_of_risk: Callable[[Floats], Floats]
    closed_form: Callable[[Tensor, bool], Expansion] | None = None

    def expansion(self, eta: Tensor, second_order: bool) -> Expansion:
        """Return log(1 − risk) and its derivatives. It may write over `eta`."""
        if self.closed_form:
            return self.closed_form(eta, second_order)
        value = self.log_negative(eta.requires_grad_())
        (slope,) = backward(value, [eta], again=second_order)
        curvature = backward(slope, [eta])[0] if second_order else None
        return Expansion(value.detach(), slope.detach(), curvature)

    def risk(self, eta: Floats) -> Floats:
        log_negative = self.log_negative(torch.tensor(eta, dtype=torch.float64, device="cpu"))
        return -np.expm1(log_negative.numpy())

    def mean_risk(self, eta: Floats, sd: Floats | float) -> Floats:
        """Return the risk averaged over a normal random intercept with this standard deviation."""
        if not np.any(sd):
            return self.risk(eta)
        nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
        mean = np.zeros_like(eta)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            mean += weight * self.risk(eta + sd * node)
        return mean

    def attenuation(self, eta: Floats, sd: float) -> float:
        """Return the ratio of marginal to conditional slopes, among individuals with these η.

        It is the slope of the regression, with this link, of the risks averaged over a random intercept on η itself.
        """
        if not np.ptp(eta):
            return 1.0
        x = np.stack([np.ones_like(eta), eta - eta.mean()])
        mean_risk = self.mean_risk(eta, sd)
        coefficients = np.array([eta.mean(), 1.0])
        for _ in range(FISHER_SCORING_STEPS):
            fitted_eta = coefficients @ x
            risk = self.risk(fitted_eta)
            rise = self.risk(fitted_eta + DIFFERENCE_STEP) - self.risk(fitted_eta - DIFFERENCE_STEP)
            risk_slope = rise / (2 * DIFFERENCE_STEP)
            variance = (risk * (1 - risk)).clip(min=1e-100)  # it is divided by
            score = x @ (risk_slope / variance * (mean_risk - risk))
            information = (x * risk_slope**2 / variance) @ x.T
            coefficients += np.linalg.solve(information, score)
        return float(coefficients[1])


def _logit_log_negative(eta: Tensor) -> Tensor:
    # logsigmoid(−η) is the same function, but its second derivative rounds to 0 at tiny risks.
    return -torch.nn.functional.softplus(eta, threshold=40)


def _logit_expansion(eta: Tensor, second_order: bool) -> Expansion:
    odds = eta.clamp_(max=MAX_LOG_ODDS).exp_()
    value = odds.log1p().neg_()
    one_plus_odds = odds + 1.0
    slope = odds.div_(one_plus_odds).neg_()
    return Expansion(value, slope, slope / one_plus_odds if second_order else None)


def _probit_log_negative(eta: Tensor) -> Tensor:
    return torch.special.log_ndtr(-eta)


def _cloglog_log_negative(eta: Tensor) -> Tensor:
    return -eta.clamp(max=MAX_LOG_HAZARD).exp()


def _cloglog_of_risk(risk: Floats) -> Floats:
    return np.log(-np.log1p(-risk))


def _cloglog_expansion(eta: Tensor, second_order: bool) -> Expansion:
    value = eta.clamp_(max=MAX_LOG_HAZARD).exp_().neg_()
    return Expansion(value, value, value)


LINKS = {
    "logit": Link(_logit_log_negative, special.logit, _logit_expansion),
    "probit": Link(_probit_log_negative, special.ndtri),
    "cloglog": Link(_cloglog_log_negative, _cloglog_of_risk, _cloglog_expansion),
}


def get_link(name: str) -> Link:
    require_one_of("link", name, LINKS)
    return LINKS[name]
