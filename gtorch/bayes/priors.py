"""Checking a user's priors, and their log densities on the unconstrained scale on which the sampler moves.

`AnyPrior` serves every distribution, by autograd. The normal, beta and half-normal, which include every default, also
have closed forms, which are tested against it. Priors are a few numbers each, so they stay on the CPU.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, log_expit
from torch import Tensor
from torch.distributions import Beta, Distribution, HalfNormal, Normal, biject_to

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import unvalidated
from gtorch.likelihood.numerics import backward, to_array

Priors = Mapping[str, Distribution]


def as_float64(value: Any) -> Tensor:
    """Return a float64 tensor on the CPU, whatever torch's defaults are."""
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def require_prior(name: str, prior: Any) -> None:
    """Refuse anything but a continuous distribution of one number."""
    is_scalar = isinstance(prior, Distribution) and not prior.batch_shape and not prior.event_shape
    if not is_scalar or getattr(prior.support, "is_discrete", False):
        raise GtorchError(f"The prior of {name!r} must be a torch distribution of one real number; got {prior!r}.")


def require_priors(priors: Priors | None) -> Priors:
    """Check the argument `priors`, and return it as a mapping."""
    priors = priors or {}
    if not isinstance(priors, Mapping):
        raise GtorchError("priors maps each name to a torch distribution, as in {'age': Normal(0, 1)}.")
    for name, prior in priors.items():
        require_prior(name, prior)
    return priors


def require_unit_support(name: str, prior: Distribution) -> None:
    """Refuse a prior of a probability that reaches outside [0, 1]."""
    lower = float(getattr(prior.support, "lower_bound", np.nan))
    upper = float(getattr(prior.support, "upper_bound", np.nan))
    if not 0 <= lower < upper <= 1:
        raise GtorchError(f"The prior of {name} must lie between 0 and 1, as a Beta does; got {prior!r}.")


class PriorTerms(NamedTuple):
    """What a prior gives at unconstrained numbers u. Each has u's shape.

    The log density is that of u, so it includes the Jacobian of the map to the prior's support. It may lack a constant.
    """

    value: Floats
    value_slope: Floats  # ∂value/∂u
    log_density: Floats
    score: Floats  # ∂log_density/∂u


class Prior(ABC):
    """The prior of any number of independent parameters, each a function of one unconstrained number."""

    @abstractmethod
    def terms(self, unconstrained: Floats) -> PriorTerms:
        """Return the parameters' values and log densities, with their derivatives."""


class AnyPrior(Prior):
    """Any torch distribution. With `as_logit`, it is that of a probability, whose logit is given as the value."""

    def __init__(self, distribution: Distribution, as_logit: bool) -> None:
        self.distribution = distribution
        self.to_support = biject_to(distribution.support)
        self.as_logit = as_logit

    def terms(self, unconstrained: Floats) -> PriorTerms:
        position = as_float64(unconstrained).requires_grad_()
        value = self.to_support(position)
        with unvalidated():  # a trajectory that diverges may reach the edge of the support, or NaN
            log_density = self.distribution.log_prob(value) + self.to_support.log_abs_det_jacobian(position, value)
        if self.as_logit:
            value = value.logit()
        (value_slope,) = backward(value, [position])
        (score,) = backward(log_density, [position])
        return PriorTerms(to_array(value), to_array(value_slope), to_array(log_density), to_array(score))


class NormalPrior(Prior):
    """A normal distribution. The value is u itself."""

    def __init__(self, distribution: Normal) -> None:
        self.mean = float(distribution.loc)
        self.precision = float(distribution.scale) ** -2

    def terms(self, unconstrained: Floats) -> PriorTerms:
        deviation = unconstrained - self.mean
        score = -self.precision * deviation
        return PriorTerms(unconstrained, np.ones_like(unconstrained), score * deviation / 2, score)


class BetaPriorOfLogit(Prior):
    """A probability p ~ Beta(a, b). The value is its logit u, whose density is proportional to pᵃ (1 − p)ᵇ."""

    def __init__(self, distribution: Beta) -> None:
        self.a = float(distribution.concentration1)
        self.b = float(distribution.concentration0)

    def terms(self, unconstrained: Floats) -> PriorTerms:
        log_density = self.a * log_expit(unconstrained) + self.b * log_expit(-unconstrained)
        score = self.a - (self.a + self.b) * expit(unconstrained)
        return PriorTerms(unconstrained, np.ones_like(unconstrained), log_density, score)


class HalfNormalPrior(Prior):
    """A half-normal distribution. The value is exp(u)."""

    def __init__(self, distribution: HalfNormal) -> None:
        self.scale = float(distribution.scale)

    def terms(self, unconstrained: Floats) -> PriorTerms:
        value = np.exp(unconstrained)
        squared_ratio = (value / self.scale) ** 2
        return PriorTerms(value, value, unconstrained - squared_ratio / 2, 1 - squared_ratio)


def as_prior(distribution: Distribution, *, as_logit: bool = False) -> Prior:
    """Return a distribution's closed form if it has one. A subclass has none, since it may change the density."""
    if type(distribution) is Normal:
        return NormalPrior(distribution)
    if type(distribution) is HalfNormal:
        return HalfNormalPrior(distribution)
    if type(distribution) is Beta and as_logit:
        return BetaPriorOfLogit(distribution)
    return AnyPrior(distribution, as_logit)


class Parameters(NamedTuple):
    """`size` parameters with one prior. The sampler's position, times `step_scale`, is their unconstrained number.

    Chains begin near the position `start`, with steps of about 1.
    """

    prior: Prior
    size: int = 1
    start: float = 0.0
    step_scale: float = 1.0


class JointPrior:
    """Independent priors, over a vector that holds each group of parameters in turn."""

    def __init__(self, groups: Sequence[Parameters]) -> None:
        sizes = [group.size for group in groups]
        ends = np.cumsum(sizes)
        self.priors = [(group.prior, slice(end - group.size, end)) for group, end in zip(groups, ends, strict=True)]
        self.start = np.repeat([group.start for group in groups], sizes)
        self.step_scale = np.repeat([group.step_scale for group in groups], sizes)

    def terms(self, position: Floats) -> PriorTerms:
        """Return the terms at the sampler's positions `(..., parameter)`, with derivatives in those positions."""
        unconstrained = position * self.step_scale
        by_group = [prior.terms(unconstrained[..., entries]) for prior, entries in self.priors]
        value, value_slope, log_density, score = np.concatenate(by_group, -1)
        return PriorTerms(value, value_slope * self.step_scale, log_density, score * self.step_scale)
