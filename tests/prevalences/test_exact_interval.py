"""The exact limits, against reference figures, Clopper and Pearson's formula, and direct convolution."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gtorch.prevalences.closed_form import PoolCounts
from gtorch.prevalences.exact import chance_of_at_most, exact_limits

REFERENCE = json.loads((Path(__file__).parents[1] / "files" / "exact_intervals.json").read_text())


def pool_counts(sizes, pools, positives, se=1.0, sp=1.0, group=0):
    group, *cells = np.broadcast_arrays(group, sizes, se, sp, pools, positives)
    return PoolCounts(group, *np.array(cells, float))


@pytest.mark.parametrize("case", REFERENCE)
def test_the_limits_match_the_reference(case):
    counts = pool_counts(case["sizes"], case["pools"], case["positives"], case["se"], case["sp"])
    assert np.ravel(exact_limits(counts, 0.95)) == pytest.approx([case["lower"], case["upper"]], rel=1e-6, abs=0)
    assert exact_limits(counts, 0.9)[1] == pytest.approx([case["upper_one_sided"]], rel=1e-6)


def test_one_size_gives_clopper_and_pearsons_limits_for_many_groups_and_many_pools():
    rng = np.random.default_rng(0)
    pools = np.r_[rng.integers(1, 200, 3000), 10**6, 10**6, 10**6]
    positives = np.r_[rng.integers(0, pools[:-3] + 1), 1, 400_000, 999_999]
    lower, upper = exact_limits(pool_counts(10, pools, positives, group=np.arange(len(pools))), 0.95)
    pool_lower = np.nan_to_num(stats.beta.ppf(0.025, positives, pools - positives + 1), nan=0)
    pool_upper = np.nan_to_num(stats.beta.ppf(0.975, positives + 1, pools - positives), nan=1)
    np.testing.assert_allclose(lower, 1 - (1 - pool_lower) ** 0.1, rtol=1e-6)
    np.testing.assert_allclose(upper, 1 - (1 - pool_upper) ** 0.1, rtol=1e-6)


@pytest.mark.parametrize("prevalence", [1e-5, 0.01, 0.3])
def test_the_tail_of_mixed_sizes_is_that_of_the_convolved_binomials(prevalence):
    sizes = np.array([1, 7, 50])
    pools = np.array([300, 2000, 900])
    distribution = np.ones(1)
    for size, n_pools in zip(sizes, pools, strict=True):
        chance = 0.9 - 0.89 * (1 - prevalence) ** size
        distribution = np.convolve(distribution, stats.binom.pmf(np.arange(n_pools + 1), n_pools, chance))
    every_count = np.arange(len(distribution))
    counts = pool_counts(sizes, pools, 0, se=0.9, sp=0.99).take(np.zeros_like(every_count))
    hazard = np.full(len(every_count), -np.log1p(-prevalence))
    np.testing.assert_allclose(chance_of_at_most(counts, hazard, every_count), distribution.cumsum(), atol=1e-11)
