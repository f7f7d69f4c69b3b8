"""Running Pyro's NUTS, and handing its draws to ArviZ."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from gtorch.errors import listed, require_count, warn
from gtorch.likelihood.numerics import differentiable
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.progress import progress

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
    import arviz

MAX_R_HAT, LEAST_EFFECTIVE = 1.05, 100
DENSE = 30  # parameters, up to which NUTS learns their whole covariance


@dataclass(frozen=True)
class Chains:
    draws: int
    warmup: int
    chains: int
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("warmup", 10), ("chains", 1), ("seed", 0)):
            require_count(name, getattr(self, name), least)

    def run(self, model: Callable[[], None], start: dict[str, float]) -> tuple[dict[str, Tensor], Any]:
        """The model's deterministic sites `(chain, draw, ...)`, and which draws diverged. Chains begin near `start`."""
        kept, diverged = [], np.zeros((self.chains, self.draws), bool)

        def near(site: dict[str, Any]) -> Tensor:
            return torch.rand(site["fn"].shape(), dtype=torch.float64) - 0.5 + start.get(site["name"], 0.0)

        with progress("Sampling", self.chains * (self.warmup + self.draws)) as advance:
            for chain, seed in enumerate(np.random.SeedSequence(self.seed).generate_state(self.chains)):
                with seeded_torch(int(seed)):
                    size = sum(site["value"].numel() for site in _sites(model, False).values())
                    kernel = NUTS(model, full_mass=size <= DENSE, target_accept_prob=0.85, init_strategy=near)
                    mcmc = MCMC(kernel, self.draws, self.warmup, disable_progbar=True, hook_fn=lambda *_: advance(1))
                    differentiable(mcmc.run)()
                    draws = mcmc.get_samples()
                    for row in range(self.draws):
                        fixed = pyro.condition(model, {name: own[row] for name, own in draws.items()})
                        kept.append({name: site["value"] for name, site in _sites(fixed, True).items()})
                diverged[chain, mcmc.diagnostics()["divergences"]["chain 0"]] = True
        return {
            name: torch.stack([own[name] for own in kept]).unflatten(0, diverged.shape) for name in kept[0]
        }, diverged


def _sites(model: Callable[[], None], deterministic: bool) -> dict[str, Any]:
    nodes = pyro.poutine.trace(model).get_trace().nodes
    wanted = (
        (lambda site: site["infer"].get("_deterministic")) if deterministic else (lambda site: not site["is_observed"])
    )
    return {name: site for name, site in nodes.items() if site["type"] == "sample" and wanted(site)}


def inference_data(posterior: dict[str, Tensor], diverged: Any, dims: dict[str, str], coords: dict[str, Any]) -> Any:
    """It warns where ArviZ's diagnostics say that the draws cannot be trusted."""
    found = arviz.from_dict(
        posterior={name: own.numpy() for name, own in posterior.items()},
        sample_stats={"diverging": diverged},
        dims={name: [dim] for name, dim in dims.items()},
        coords=coords,
    )
    effective, r_hat = arviz.ess(found), arviz.rhat(found) if len(diverged) > 1 else None
    poor = [
        name
        for name in posterior
        if (effective[name] < LEAST_EFFECTIVE).any() or (r_hat is not None and (r_hat[name] > MAX_R_HAT).any())
    ]
    if poor:
        warn(
            f"The chains have not mixed for {listed(poor)}: R-hat is over {MAX_R_HAT}, or fewer than {LEAST_EFFECTIVE} "
            "draws are effective. Raise draws= and warmup=, or use firmer priors."
        )
    if diverged.any():
        warn(f"{diverged.sum():,} draws diverged, so the posterior may be biased. Use firmer priors.")
    return found
