"""Truncated-normal interval ends and p-values against mpmath, far into both tails."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from cases import close
from gtorch.selective import truncated_normal

INF = np.inf
TRUNCATION_SETS = [
    [(-INF, INF)],
    [(-0.5, 2.0)],
    [(-1e-3, INF)],
    [(-INF, 1e-5)],
    [(-1e-7, 3e-7)],
    [(-INF, -4.0), (-0.02, INF)],
    [(-30.0, -29.0), (-1.0, 0.01), (8.0, 9.0)],
]


def tails(truncation_set, mean):
    """The probabilities below and above the observation, at 0."""

    def mass(low, high):
        low = mpmath.mpf(low) - mean
        high = mpmath.mpf(high) - mean
        if high <= low:
            return 0
        return mpmath.ncdf(-low) - mpmath.ncdf(-high) if low > 0 else mpmath.ncdf(high) - mpmath.ncdf(low)

    with mpmath.workdps(80):
        below = sum(mass(low, min(high, 0)) for low, high in truncation_set)
        above = sum(mass(max(low, 0), high) for low, high in truncation_set)
        return float(below / (below + above)), float(above / (below + above))


@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-9])
@pytest.mark.parametrize("truncation_set", TRUNCATION_SETS)
def test_each_end_leaves_half_of_alpha(truncation_set, level):
    (lower,), (upper,) = truncated_normal.interval(np.array([truncation_set]), level)
    close([tails(truncation_set, lower)[1], tails(truncation_set, upper)[0]], [(1 - level) / 2] * 2, rtol=1e-6)


@pytest.mark.parametrize("mean", [-1e4, -35, -3, 0, 0.7, 35, 1e4])
@pytest.mark.parametrize("truncation_set", TRUNCATION_SETS)
def test_p_values_are_right_in_both_tails(truncation_set, mean):
    p_value = truncated_normal.p_value(np.array([truncation_set]), np.array([float(mean)]))
    close(p_value, [2 * min(tails(truncation_set, mean))], atol=1e-300, rtol=1e-7)


@pytest.mark.parametrize("truncation_set", TRUNCATION_SETS[:4] + TRUNCATION_SETS[5:])
def test_a_capped_end_leaves_mccloskeys_level_on_the_capped_set(truncation_set):
    cap = np.sqrt(stats.chi2.ppf(0.995, 10))
    alpha = 0.045 / 0.995
    ends = truncated_normal.interval(np.array([truncation_set]), 0.95, np.array([10.0]))
    for (end,), side in zip(ends, (1, 0), strict=True):
        cut = [(max(low, end - cap), min(high, end + cap)) for low, high in truncation_set]
        close(tails(cut, end)[side], alpha / 2, rtol=1e-4)
        close(
            truncated_normal.capped_p_value(np.array([truncation_set]), np.array([end]), np.array([10.0]), 0.95),
            [0.05],
            1e-5,
        )


@pytest.mark.parametrize("truncation_set", TRUNCATION_SETS)
def test_capped_intervals_are_nested_even_at_the_edge_of_the_truncation_set(truncation_set):
    ends = np.array(
        [
            truncated_normal.interval(np.array([truncation_set]), level, np.array([10.0]))
            for level in (0.5, 0.9, 0.95, 0.99)
        ]
    )
    assert (np.diff(ends[:, 0, 0]) <= 1e-9).all() and (np.diff(ends[:, 1, 0]) >= -1e-9).all()
