"""Checks that a protocol's likelihood is a probability distribution, and the one that its simulation draws from.

Each check raises `GtorchError` if it fails, and otherwise returns whether it could be applied.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.likelihood.assay_model import CountTable, plug_in_errors, unvalidated
from gtorch.likelihood.numerics import LOG_ZERO, to_array
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.protocol import log_probability, overrides
from gtorch.testing.samples import MAX_ENUMERATED, N_EXAMPLES, RISK, SimulatedBlocks

# Draws from each outcome distribution. More would show a smaller error, and take longer.
N_DRAWS = 20_000

# A discrepancy of this many standard errors fails. Many are compared, and a correct protocol must not fail by chance.
MAX_STANDARD_ERRORS = 5.0

# How far from 1 a total probability may be: summed exactly, or integrated between draws.
SUM_TOLERANCE = 1e-5
INTEGRAL_TOLERANCE = 0.01

# The bins of posterior probability in which calibration is judged. One is narrow around `RISK`, which is the posterior
# of an individual about whom the results say nothing.
CALIBRATION_EDGES = (0.003, 0.03, 0.1, 0.14, 0.16, 0.4, 0.7, 0.9, 0.99)


def check_normalisation(batches: list[SimulatedBlocks], seed: int) -> bool:
    """Check that the probabilities of all possible results sum to 1, given the statuses."""
    model = batches[0].model
    if not overrides(model.protocol, "log_likelihood"):
        _check_outcome_distributions(batches[0], seed)
        return True
    n_values = len(model.records.categories or (0, 1))
    if not np.isin(model.records.result, range(n_values)).all():
        return False
    enumerable = [blocks for blocks in batches if n_values**blocks.n_tests <= 2**MAX_ENUMERATED]
    for blocks in enumerable:
        _check_sum_over_results(blocks, n_values)
    return bool(enumerable)


def _check_sum_over_results(blocks: SimulatedBlocks, n_values: int) -> None:
    """Sum the first block's likelihood over every pattern of results, for several patterns of statuses."""
    results = torch.tensor(list(product(range(n_values), repeat=blocks.n_tests)), dtype=torch.float64)
    copies_of_first_block = np.zeros(len(results), np.int64)
    tensors = replace(blocks.test_tensors(copies_of_first_block), result=results)
    statuses = blocks.single_flips(slice(1))[: MAX_ENUMERATED + 1].expand(-1, len(results), -1)
    totals = blocks.model.log_likelihood(statuses, tensors).detach().exp().sum(-1)
    worst_total = float(totals[(totals - 1).abs().argmax()])
    if not abs(worst_total - 1) < SUM_TOLERANCE:
        raise blocks.failure(
            f".log_likelihood is not a log probability: over all results of {blocks.n_tests} tests it sums to "
            f"{worst_total:.6g}, not 1. Give negative results their share, and count each test once."
        )


def _check_outcome_distributions(blocks: SimulatedBlocks, seed: int) -> None:
    """Integrate `log_prob` across a large sample: it must come to 1, and match the sample's distribution function."""
    model = blocks.model
    test_features = np.column_stack([model.size, model.records.assay, model.means.T.round(1)])
    _, distinct_tests = np.unique(test_features, axis=0, return_index=True)
    stride = 1 + len(distinct_tests) // N_EXAMPLES
    table = CountTable(model, distinct_tests[::stride], most=N_EXAMPLES)

    # These are `(draw, case)`, where a case is a kind of test with a number of positive members.
    with seeded_torch(seed), unvalidated(), plug_in_errors(model.protocol, "outcome"):
        draws = table.outcome().sample((N_DRAWS,)).double().sort(0).values
        midpoints = torch.cat([draws[:1], (draws[1:] + draws[:-1]) / 2])
        density = to_array(log_probability(table.outcome(), draws).exp())
        midpoint_density = to_array(log_probability(table.outcome(), midpoints).exp())

    # An empirical distribution function's standard error is at most 1 / (2 √n).
    max_discrepancy = MAX_STANDARD_ERRORS / 2 / np.sqrt(N_DRAWS)
    for case, case_draws in enumerate(to_array(draws).T):
        claimed, empirical = _distribution_functions(case_draws, density[:, case], midpoint_density[:, case])
        description = f"for {table.count[case]} positives among {model.size[table.owner[case]]}"
        if not abs(claimed[-1] - 1) < INTEGRAL_TOLERANCE:
            raise blocks.failure(
                f".outcome has probabilities that sum to {claimed[-1]:.3g}, not 1, over the results that it draws "
                f"{description}. Make `log_prob` a normalised log density, with a censored reading's whole tail as its "
                "probability."
            )
        if not np.abs(claimed - empirical).max() < max_discrepancy:
            raise blocks.failure(
                f".outcome draws results that disagree with its own `log_prob` {description}. Make `sample` match it."
            )


def _distribution_functions(draws: Floats, density: Floats, midpoint_density: Floats) -> tuple[Floats, Floats]:
    """Return the distribution function at each distinct sorted draw: by the density, and empirically.

    A value that is whole, or was drawn twice, is taken as a point mass. Between other values the density is integrated
    by the midpoint rule.
    """
    values, first_draw, counts = np.unique(draws, return_index=True, return_counts=True)
    is_point_mass = (counts > 1) | (values == np.round(values))
    gaps = np.diff(np.where(is_point_mass, np.nan, values), prepend=np.nan)
    continuous_mass = np.nan_to_num(gaps * midpoint_density[first_draw])
    mass = np.where(is_point_mass, density[first_draw], continuous_mass)
    return np.cumsum(mass), np.cumsum(counts) / len(draws)


def check_calibration(batches: list[SimulatedBlocks]) -> bool:
    """Check that, of the individuals to whom the likelihood gives a posterior probability p, a share p are positive."""
    edges = torch.tensor(CALIBRATION_EDGES, dtype=torch.float64)
    n_bins = len(edges) + 1
    observed, expected, binomial_variance, between_block_variance = torch.zeros(4, n_bins, dtype=torch.float64)
    for blocks in batches:
        posterior = _full_conditionals(blocks)
        in_bin = torch.nn.functional.one_hot(torch.bucketize(posterior.contiguous(), edges), n_bins)
        observed_by_block = _sum_by_bin(blocks.statuses, in_bin)
        expected_by_block = _sum_by_bin(posterior, in_bin)
        observed += observed_by_block.sum(0)
        expected += expected_by_block.sum(0)
        binomial_variance += _sum_by_bin(posterior * (1 - posterior), in_bin).sum(0)
        between_block_variance += (observed_by_block - expected_by_block).square().sum(0)

    # A block's members are dependent, so the larger variance is taken. The 1 guards nearly empty bins.
    standard_error = (torch.maximum(binomial_variance, between_block_variance) + 1).sqrt()
    discrepancy = (observed - expected).abs() / standard_error
    worst = int(discrepancy.argmax())
    if not discrepancy[worst] < MAX_STANDARD_ERRORS:
        raise batches[0].disagreement(
            f"where it expects {expected[worst]:.0f} positive individuals, there are {observed[worst]:.0f}"
        )
    return True


def _full_conditionals(blocks: SimulatedBlocks) -> Tensor:
    """Return P(positive | results, the other members' true statuses) as `(block, member)`."""
    logliks = blocks.model.log_likelihood(blocks.single_flips(), blocks.test_tensors()).detach()
    at_truth = logliks[0]
    if not (at_truth > LOG_ZERO / 2).all():
        raise blocks.disagreement("it drew results that have no probability")
    change_on_flipping = (logliks[1:] - at_truth).T
    log_likelihood_ratio = change_on_flipping * (1 - 2 * blocks.statuses)  # of positive to negative
    prior_log_odds = np.log(RISK / (1 - RISK))
    return (log_likelihood_ratio + prior_log_odds).sigmoid()


def _sum_by_bin(values: Tensor, in_bin: Tensor) -> Tensor:
    """Sum `(block, member)` values to `(block, bin)`. `in_bin` is `(block, member, bin)`."""
    return (in_bin * values[..., None]).sum(1)
