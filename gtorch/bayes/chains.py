"""Running the sampler's chains side by side, and handing their draws to ArviZ."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import arviz
import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.bayes.likelihood import LogDensity
from gtorch.bayes.nuts import Chain, Point
from gtorch.bayes.posteriors import Posterior
from gtorch.diagnostics import warn
from gtorch.errors import listed, require_count
from gtorch.progress import progress

# Chains count as unmixed above this R-hat, or below this effective sample size. Stricter limits would warn more often
# of short runs that are good enough.
MAX_R_HAT = 1.05
MIN_EFFECTIVE_DRAWS = 100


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
        """Run the chains, as many at a time as the likelihood can take in one batch."""
        seeds = np.random.SeedSequence(self.seed).spawn(self.chains)
        chains = [Chain(posterior.prior.start, self.draws, self.warmup, np.random.default_rng(seed)) for seed in seeds]
        batch_size = posterior.likelihood.max_points
        with progress("Sampling", self.chains * (self.warmup + self.draws)) as advance:
            for first in range(0, self.chains, batch_size):
                run_together(chains[first : first + batch_size], posterior.log_density, advance)
        values = posterior.prior.terms(np.stack([chain.positions for chain in chains])).value
        return Draws(posterior.reported(values), np.stack([chain.diverged for chain in chains]))


def run_together(
    chains: Sequence[Chain], log_density: Callable[[Floats], LogDensity], advance: Callable[[int], None]
) -> None:
    """Run the chains to their ends. Each call of `log_density` answers every chain that is still running."""
    runs = [chain.sample(advance) for chain in chains]
    requests = {run: next(run) for run in runs}
    with np.errstate(all="ignore"):  # a trajectory that diverges may overflow, and is then rejected
        while requests:
            densities = log_density(np.array(list(requests.values())))
            next_requests = {}
            for (run, position), value, score in zip(requests.items(), densities.value, densities.score, strict=True):
                with suppress(StopIteration):
                    next_requests[run] = run.send(Point(position, float(value), score))
            requests = next_requests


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
