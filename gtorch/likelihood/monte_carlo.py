"""Drawing afresh for the blocks whose marginal likelihood comes from Gibbs sampling, and splitting their chains."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.blocks.gibbs.algorithm import GROUPS, GibbsSampling
from gtorch.likelihood.objective import Likelihood
from gtorch.progress import progress


def resample(likelihood: Likelihood, references: Tensor, generator: torch.Generator, n_draws: int) -> None:
    """Replace the sampled blocks' draws by new ones from their posteriors at `references` `(reference, parameter)`.

    The assay model's parameters are taken from the last reference.
    """
    coefficients = references[:, likelihood.layout.coefficients]
    test_parameters = references[-1, likelihood.layout.assay_model]
    batches = likelihood.design.sampled_batches
    with progress("Sampling", len(batches)) as advance:
        for batch in batches:
            units = batch.unit_log_negative(likelihood.link.log_negative(batch.eta(coefficients)))
            _sampler(batch).sample(units, test_parameters, generator, n_draws)
            advance(1)


def chain_replicas(likelihood: Likelihood) -> list[Likelihood]:
    """Return the sampled blocks' likelihood from each independent group of chains, for the Monte Carlo error."""
    replicas = []
    for group in range(GROUPS):
        batches = []
        for batch in likelihood.design.sampled_batches:
            plan = replace(batch.plan, algorithm=_sampler(batch).group(group))
            batches.append(replace(batch, plan=plan))
        replicas.append(likelihood.with_design(likelihood.design.with_batches(batches)))
    return replicas


def _sampler(batch: BlockBatch) -> GibbsSampling:
    return cast(GibbsSampling, batch.plan.algorithm)
