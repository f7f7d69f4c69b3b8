"""Running Pyro's No-U-Turn sampler (NUTS), and handing its draws to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import arviz
import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from gtorch.arraytypes import Flags
from gtorch.diagnostics import warn
from gtorch.errors import listed, require_count
from gtorch.likelihood.numerics import differentiable
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.progress import progress

# Chains count as unmixed above this R-hat, or below this effective sample size. Stricter limits would warn more often
# of short runs that are good enough.
MAX_R_HAT = 1.05
MIN_EFFECTIVE_DRAWS = 100

# Up to this many parameters NUTS learns a dense mass matrix, which follows correlations but needs more warm-up.
MAX_DENSE_PARAMETERS = 30

# A higher target takes smaller steps: fewer divergences, and more time.
TARGET_ACCEPTANCE = 0.85

PyroModel = Callable[[], None]


@dataclass(frozen=True)
class Draws:
    """The draws `(chain, draw, ...)` of a model's deterministic sites, and which `(chain, draw)` diverged."""

    posterior: dict[str, Tensor]
    diverged: Flags


@dataclass(frozen=True)
class Sampler:
    """NUTS, with `chains` chains that each tune for `warmup` steps and then keep `draws`."""

    draws: int
    warmup: int
    chains: int
    seed: int

    def __post_init__(self) -> None:
        require_count("draws", self.draws, 10)
        require_count("warmup", self.warmup, 10)
        require_count("chains", self.chains, 1)
        require_count("seed", self.seed, 0)

    def run(self, model: PyroModel, starting_values: dict[str, float]) -> Draws:
        """Run the chains in turn. Each site begins near its unconstrained starting value, or else near 0."""
        values_by_draw: list[dict[str, Tensor]] = []
        diverged = np.zeros((self.chains, self.draws), bool)
        seeds = np.random.SeedSequence(self.seed).generate_state(self.chains)
        with progress("Sampling", self.chains * (self.warmup + self.draws)) as advance:
            for chain, seed in enumerate(seeds):
                with seeded_torch(int(seed)):
                    mcmc = self._run_chain(model, starting_values, advance)
                    samples = mcmc.get_samples()
                    for draw in range(self.draws):
                        latent_values = {name: values[draw] for name, values in samples.items()}
                        values_by_draw.append(_deterministic_values(model, latent_values))
                diverged[chain, mcmc.diagnostics()["divergences"]["chain 0"]] = True
        posterior = {
            name: torch.stack([values[name] for values in values_by_draw]).unflatten(0, diverged.shape)
            for name in values_by_draw[0]
        }
        return Draws(posterior, diverged)

    def _run_chain(self, model: PyroModel, starting_values: dict[str, float], advance: Callable[[int], Any]) -> MCMC:
        n_parameters = sum(site["value"].numel() for site in _sample_sites(model) if not site["is_observed"])
        kernel = NUTS(
            model,
            full_mass=n_parameters <= MAX_DENSE_PARAMETERS,
            target_accept_prob=TARGET_ACCEPTANCE,
            init_strategy=partial(_jittered_start, starting_values),
        )
        mcmc = MCMC(kernel, self.draws, self.warmup, disable_progbar=True, hook_fn=lambda *_: advance(1))
        differentiable(mcmc.run)()
        return mcmc


def _jittered_start(starting_values: dict[str, float], site: dict[str, Any]) -> Tensor:
    """Return a start within ±½ of the site's starting value, so that chains begin apart."""
    jitter = torch.rand(site["fn"].shape(), dtype=torch.float64) - 0.5
    return jitter + starting_values.get(site["name"], 0.0)


def _sample_sites(model: PyroModel) -> list[Any]:
    """Run the model once, and return its sample sites, which include its factors and deterministic sites."""
    sites = pyro.poutine.trace(model).get_trace().nodes.values()
    return [site for site in sites if site["type"] == "sample"]


def _deterministic_values(model: PyroModel, latent_values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the values that the model's deterministic sites take in one draw."""
    sites = _sample_sites(pyro.condition(model, latent_values))
    return {site["name"]: site["value"] for site in sites if site["infer"].get("_deterministic")}


def to_inference_data(
    posterior: dict[str, Tensor], diverged: Flags, dims: dict[str, str], coords: dict[str, Any]
) -> Any:
    """Return the draws in ArviZ's container, and warn if its diagnostics say that they cannot be trusted.

    The container is `arviz.InferenceData` before ArviZ 1.0, and `xarray.DataTree` from then on.
    """
    groups: dict[str, Any] = {
        "posterior": {name: draws.numpy() for name, draws in posterior.items()},
        "sample_stats": {"diverging": diverged},
    }
    labels: dict[str, Any] = {"dims": {name: [dim] for name, dim in dims.items()}, "coords": coords}
    if arviz.__version__.startswith("0."):
        inference_data = arviz.from_dict(**groups, **labels)
    else:
        inference_data = arviz.from_dict(groups, **labels)
    unmixed = _unmixed_variables(inference_data, list(posterior), n_chains=len(diverged))
    if unmixed:
        warn(
            "chains_not_mixed",
            f"The chains have not mixed for {listed(unmixed)}: R-hat is over {MAX_R_HAT}, or fewer than "
            f"{MIN_EFFECTIVE_DRAWS} draws are effective.",
            "Raise draws= and warmup=, or use firmer priors.",
        )
    if diverged.any():
        warn(
            "divergent_draws",
            f"{diverged.sum():,} draws diverged, so the posterior may be biased.",
            "Use firmer priors.",
        )
    return inference_data


def _unmixed_variables(inference_data: Any, names: list[str], n_chains: int) -> list[str]:
    """Return the variables with too few effective draws or, if there are several chains, too high an R-hat."""
    posterior = arviz.convert_to_dataset(inference_data)
    is_unmixed = arviz.ess(posterior) < MIN_EFFECTIVE_DRAWS
    if n_chains > 1:
        is_unmixed = is_unmixed | (arviz.rhat(posterior) > MAX_R_HAT)
    return [name for name in names if is_unmixed[name].any()]
