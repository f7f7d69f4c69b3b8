"""Running Pyro's No-U-Turn sampler (NUTS), and handing its draws to ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import arviz
import numpy as np
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.bayes.likelihood import LogDensity
from gtorch.bayes.posteriors import Posterior
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed, require_count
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
TARGET_ACCEPTANCE = 0.9
# So many starts are tried before the posterior is taken to have no density there.
MAX_STARTS = 100

DensityFunction = Callable[[Floats], LogDensity]


@dataclass(frozen=True)
class Draws:
    """The draws `(chain, draw, ...)` of a model's variables, and which `(chain, draw)` diverged."""

    posterior: dict[str, Floats]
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

    def run(self, posterior: Posterior) -> Draws:
        """Return the draws of a posterior's reported variables."""
        positions, diverged = self.positions(posterior.log_density, posterior.prior.start)
        return Draws(posterior.reported(posterior.prior.terms(positions).value), diverged)

    def positions(self, log_density: DensityFunction, centre: Floats) -> tuple[Floats, Flags]:
        """Run the chains in turn, from near `centre`. Return `(chain, draw, parameter)`, and which draws diverged."""
        positions = np.empty((self.chains, self.draws, len(centre)))
        diverged = np.zeros((self.chains, self.draws), bool)
        seeds = np.random.SeedSequence(self.seed).generate_state(self.chains)
        with progress("Sampling", self.chains * (self.warmup + self.draws)) as advance:
            for chain, seed in enumerate(seeds):
                # A trajectory that diverges may overflow, and is then rejected.
                with seeded_torch(int(seed)), np.errstate(all="ignore"):
                    mcmc = self._run_chain(log_density, centre, advance)
                positions[chain] = mcmc.get_samples()["position"].numpy()
                diverged[chain, mcmc.diagnostics()["divergences"]["chain 0"]] = True
        return positions, diverged

    def _run_chain(self, log_density: DensityFunction, centre: Floats, advance: Callable[[int], None]) -> MCMC:
        kernel = NUTS(
            potential_fn=partial(_potential_energy, log_density),
            full_mass=len(centre) <= MAX_DENSE_PARAMETERS,
            target_accept_prob=TARGET_ACCEPTANCE,
        )
        mcmc = MCMC(
            kernel,
            self.draws,
            self.warmup,
            initial_params={"position": _jittered_start(log_density, centre)},
            disable_progbar=True,
            hook_fn=lambda *_: advance(1),
        )
        differentiable(mcmc.run)()
        return mcmc


def _jittered_start(log_density: DensityFunction, centre: Floats) -> Tensor:
    """Return a position within ±½ of the centre, so that chains begin apart."""
    for _ in range(MAX_STARTS):
        start = torch.from_numpy(centre) + torch.rand(len(centre), dtype=torch.float64, device="cpu") - 0.5
        density = differentiable(log_density)(start.numpy()[None])
        if np.isfinite(density.value).all() and np.isfinite(density.score).all():
            return start
    raise GtorchError("The posterior has no finite density where the chains begin. Check the priors and protocol.")


def _potential_energy(log_density: DensityFunction, sites: dict[str, Tensor]) -> Tensor:
    """Return minus the log density, as a linear function whose gradient by autograd is the one already known."""
    position = sites["position"]
    fixed = position.detach()
    with torch.enable_grad():  # Pyro sometimes turns it off, and some priors and protocols need it
        density = log_density(fixed.numpy()[None])
    return torch.dot(fixed - position, torch.from_numpy(density.score[0])) - float(density.value[0])


def to_inference_data(
    posterior: dict[str, Floats], diverged: Flags, dims: dict[str, str], coords: dict[str, Any]
) -> Any:
    """Return the draws in ArviZ's container, and warn if its diagnostics say that they cannot be trusted.

    The container is `arviz.InferenceData` before ArviZ 1.0, and `xarray.DataTree` from then on.
    """
    groups: dict[str, Any] = {
        "posterior": posterior,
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
