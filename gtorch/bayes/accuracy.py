"""Priors on Se, Sp and a protocol's own parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro import distributions
from torch import Tensor
from torch.distributions import Distribution, biject_to

from gtorch.data.pooled import PooledData
from gtorch.errors import GtorchError, held_warnings, unknown, warn
from gtorch.likelihood.accuracy import Estimate
from gtorch.likelihood.torch_module import PooledLikelihood
from gtorch.names import fold

Priors = Mapping[str, Distribution]


def number(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def checked(priors: Priors | None) -> Priors:
    if not isinstance(priors or {}, Mapping):
        raise GtorchError("priors maps each name to a torch distribution, as in {'age': Normal(0, 1)}.")
    for name, own in (priors or {}).items():
        if (
            not isinstance(own, Distribution)
            or own.batch_shape
            or own.event_shape
            or getattr(own.support, "is_discrete", False)
        ):
            raise GtorchError(f"The prior of {name!r} must be a torch distribution of one real number; got {own!r}.")
    return priors or {}


def sample(name: str, prior: Any, shape: tuple[int, ...] = (), unit: float = 1.0) -> Tensor:
    """From any of torch's distributions of one number, in float64. NUTS moves in steps of about `unit`."""
    free = unit * pyro.sample(name, distributions.Normal(number(0), number(1)).expand(shape).to_event().mask(False))
    to_support = biject_to(prior.support)
    value = to_support(free)
    pyro.factor(f"{name} prior", (prior.log_prob(value) + to_support.log_abs_det_jacobian(free, value)).sum())
    return value


class Accuracies:
    """The likelihood, with a prior for each of its own parameters."""

    def __init__(self, data: PooledData, se: Any, sp: Any, protocol: Any, link: str, priors: Priors) -> None:
        self.given: dict[str, Any] = {}
        rates = {name: self._to_estimate(name, own) for name, own in (("se", se), ("sp", sp))}
        with held_warnings() as notes:
            self.likelihood = PooledLikelihood(data, **rates, protocol=protocol, link=link)
        for note in notes:
            if not (self.given and note.startswith("Nobody was tested twice")):  # a prior stands in for retests
                warn(note)
        self.model = self.likelihood.tests
        self.names = self.model.parameter_names()
        flat = distributions.Beta(number(1), number(1))
        self.priors = [
            self.given.get(fold(name), priors.get(name, flat))
            if name in self.model.estimated
            else priors.get(name, distributions.Normal(start, 2.5))
            for name, start in zip(self.names, self.model.start, strict=True)
        ]

    def start(self) -> dict[str, float]:
        """Where the chains should begin: on the right side of Se + Sp = 1."""
        count, start = len(self.model.estimated), self.model.start
        values = [*start[:count].sigmoid(), *start[count:]]
        with torch.no_grad():
            free = [biject_to(prior.support).inv(own) for prior, own in zip(self.priors, values, strict=True)]
        return {f"tests {place}": float(own.nan_to_num().clamp(-5, 5)) for place, own in enumerate(free)}

    def _to_estimate(self, name: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {assay: self._to_estimate(f"{name}[{assay}]", own) for assay, own in given.items()}
        if not isinstance(given, Distribution):
            return given
        ends = [float(getattr(given.support, end, np.nan)) for end in ("lower_bound", "upper_bound")]
        if not 0 <= ends[0] < ends[1] <= 1:
            raise GtorchError(f"The prior of {name} must lie between 0 and 1, as a Beta does; got {given!r}.")
        self.given[fold(name)] = checked({name: given})[name]
        return Estimate()

    def require_known(self, priors: Priors, others: list[str]) -> None:
        for name in priors:
            if name not in (*self.names, *others):
                raise unknown("parameter", name, [*others, *self.names], " to give a prior")

    def observe(self, logits: Tensor) -> None:
        values = [sample(f"tests {place}", prior) for place, prior in enumerate(self.priors)]
        count = len(self.model.estimated)
        vector = torch.stack([*(own.logit() for own in values[:count]), *values[count:]]) if values else None
        pyro.factor("results", self.likelihood(logits, vector))
        if vector is not None:
            pyro.deterministic("tests", vector)

    def reported(self, vectors: Tensor) -> dict[str, Tensor]:
        """From the draws `(chain, draw, parameter)`."""
        flat = vectors.flatten(0, 1)
        if self.model.estimated and self.model.worse_than_chance(flat[:, : len(self.model.estimated)].numpy()).any():
            warn("In some draws Se + Sp is below 1, which swaps positive and negative. Give them firmer priors.")
        values = self.model.at(flat, self.model.reported).detach().view(*vectors.shape[:2], -1)
        return dict(zip(self.model.reported_names(), values.unbind(-1), strict=True))
