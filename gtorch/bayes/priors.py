"""Checking a user's priors, and putting them in a Pyro model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from gtorch.errors import GtorchError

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


def sample_prior(name: str, prior: Any, shape: tuple[int, ...] = (), step_scale: float = 1.0) -> Tensor:
    """Add a float64 parameter with this prior to a Pyro model, and return its value.

    Pyro samples only its own distributions. So the site `name` is an unconstrained number with a flat density, which
    is mapped to the prior's support, and the prior and the map's Jacobian enter as a factor. NUTS begins with steps of
    about `step_scale` in that number.
    """
    flat = pyro.distributions.Normal(as_float64(0), as_float64(1)).expand(shape).to_event().mask(False)
    unconstrained = step_scale * pyro.sample(name, flat)
    to_support = biject_to(prior.support)
    value = to_support(unconstrained)
    log_density = prior.log_prob(value) + to_support.log_abs_det_jacobian(unconstrained, value)
    pyro.factor(f"{name} prior", log_density.sum())
    return value
