"""`TruncatedNormal` against mpmath and SciPy, and `polyhedral_limits` against a search along the line."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gtorch.selective import TruncatedNormal, polyhedral_limits

INF = np.inf
# The mean, the standard deviation, the truncation set and an observation.
CASES = {
    "whole line": (1, 2, [(-INF, INF)], -70.0),
    "far tail": (0, 1, [(1000, INF)], 1000.002),
    "very far tail": (3e8, 0.5, [(-INF, -2)], -2 - 1e-9),
    "both tails": (0.01, 1, [(-INF, -60), (60, INF)], 60.5),
    "at the edge": (0, 1, [(2, INF)], 2 + 1e-12),
    "narrow": (-40, 3, [(5, 5 + 1e-9)], 5 + 3e-10),
    "small units": (1e-7, 1e-9, [(-1e-8, 0), (2e-8, 3e-8), (1.5e-7, INF)], 2.5e-8),
    "about the mean": (0.2, 1, [(-3, -2), (-0.5, 0.9), (1, 8)], 0.3),
}
every_case = pytest.mark.parametrize(("mean", "sd", "intervals", "x"), CASES.values(), ids=CASES)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


def exact_mass(mean, sd, intervals, start=-INF, stop=INF):
    total = mp.mpf(0)
    for low, high in intervals:
        low = (mp.mpf(max(low, start)) - mean) / sd
        high = (mp.mpf(min(high, stop)) - mean) / sd
        if high > low:
            total += mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)
    return total


def exact_cdf(mean, sd, intervals, x):
    return exact_mass(mean, sd, intervals, stop=x) / exact_mass(mean, sd, intervals)


@every_case
def test_the_functions_match_mpmath(mean, sd, intervals, x):
    distribution = TruncatedNormal(mean, sd, intervals)
    total = exact_mass(mean, sd, intervals)
    cdf = exact_cdf(mean, sd, intervals, x)
    sf = exact_mass(mean, sd, intervals, start=x) / total
    pdf = mp.npdf(x, mean, sd) / total
    for name, exact in {"cdf": cdf, "sf": sf, "pdf": pdf}.items():
        assert_allclose(getattr(distribution, name)(x), float(exact), rtol=1e-12)
        assert_allclose(getattr(distribution, f"log{name}")(x), float(mp.log(exact)), rtol=1e-12, atol=1e-70)
    assert_allclose(distribution.p_value(x), float(2 * min(cdf, sf)), rtol=1e-12)
    assert_allclose(distribution.p_value(x, alternative="greater"), float(sf), rtol=1e-12)
    assert_allclose(distribution.p_value(x, alternative="less"), float(cdf), rtol=1e-12)


@every_case
def test_quantiles_match_mpmath(mean, sd, intervals, x):
    probabilities = [1e-200, 1e-9, 0.3, 0.9, 1 - 1e-12]
    quantiles = TruncatedNormal(mean, sd, intervals).quantile(probabilities)
    for probability, quantile in zip(probabilities, quantiles, strict=True):
        margin = 1e-13 * abs(quantile)
        assert exact_cdf(mean, sd, intervals, quantile - margin) <= probability
        assert exact_cdf(mean, sd, intervals, quantile + margin) >= probability


@every_case
def test_the_confidence_limits_solve_mpmaths_pivot(mean, sd, intervals, x):
    limits = TruncatedNormal(mean, sd, intervals).confidence_interval(x, level=0.9)
    assert_allclose([float(exact_cdf(limit, sd, intervals, x)) for limit in limits], [0.95, 0.05], rtol=1e-8)


def test_everything_broadcasts_as_scipy_does():
    mean = np.array([[-1.0], [2.0]])
    lower = np.array([-INF, 0, 1])
    distribution = TruncatedNormal(mean, 2, lower=lower, upper=4)
    reference = stats.truncnorm((lower - mean) / 2, (4 - mean) / 2, mean, 2)
    x = np.array([-INF, -3, 0.5, 3, 9, INF])[:, None, None]
    for name in ("cdf", "sf", "pdf", "logcdf", "logsf", "logpdf"):
        assert_allclose(getattr(distribution, name)(x), getattr(reference, name)(x), rtol=1e-11)
    probabilities = np.array([0, 0.2, 1])[:, None, None]
    assert_allclose(distribution.quantile(probabilities), reference.ppf(probabilities), rtol=1e-11)
    limits = distribution.confidence_interval([[2], [3]])
    assert_allclose(
        stats.truncnorm.cdf([[2], [3]], (lower - limits.lower) / 2, (4 - limits.lower) / 2, limits.lower, 2), 0.975
    )


def test_overlaps_and_padding_count_once_and_gaps_are_flat():
    untidy = TruncatedNormal(0, 1, [(2, 5), (np.nan, np.nan), (-2, -1), (1, 3), (7, 7), (2.5, 2.6)])
    x = [-1.5, -1, 0, 1, 2.7, 7]
    assert_allclose(untidy.cdf(x), [float(exact_cdf(0, 1, [(-2, -1), (1, 5)], point)) for point in x])
    assert untidy.pdf([0, 7]).tolist() == [0, 0]
    assert untidy.quantile([0, 1]).tolist() == [-2, 5]


def test_polyhedral_limits_are_where_the_line_leaves_the_polyhedron():
    generator = np.random.default_rng(0)
    A = generator.normal(size=(30, 4))
    estimate = generator.normal(size=4)
    b = A @ estimate + generator.uniform(0.5, 2, 30)
    covariance = np.cov(generator.normal(size=(4, 9)) * [[1], [3], [0.5], [2]])
    contrasts = generator.normal(size=(3, 4))
    limits = polyhedral_limits(A, b, estimate, covariance, contrasts)
    for contrast, lower, upper in zip(contrasts, *limits, strict=True):
        values = contrast @ estimate + np.linspace(-10, 10, 20001)
        direction = covariance @ contrast / (contrast @ covariance @ contrast)
        points = estimate + np.outer(values - contrast @ estimate, direction)
        inside = values[(points @ A.T <= b).all(-1)]
        assert_allclose([lower, upper], [inside.min(), inside.max()], atol=1e-3)


def test_limits_can_be_given_straight_to_the_distribution():
    limits = polyhedral_limits(-np.eye(2), [-1, -2], [3, 3], np.eye(2))
    assert_allclose(TruncatedNormal(0, 1, limits).sf(3), stats.norm.sf(3) / stats.norm.sf([1, 2]))


def test_no_constraints_set_no_limits():
    assert polyhedral_limits(np.empty((0, 2)), [], [1, 2], np.eye(2), [1, 1]) == (-INF, INF)
    assert polyhedral_limits([[0.1 + 0.2, -0.3]], [0], [0, 0], np.eye(2), [1, 1]) == (-INF, INF)
