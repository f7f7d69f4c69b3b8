"""The exact algorithms and their derivatives, against brute force in NumPy and against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, logit

import gtorch
from cases import ACCURACY, brute_force, close, from_design, likelihood_of
from gtorch_protocols import CycleThreshold, Dilution, Dorfman, MasterPool, OpticalDensity, Standard


def nested_design(rng, members=None):
    """A pool that is tested once or twice, and split in two. Each part may be treated likewise."""
    if members is None:
        members = rng.permutation(rng.integers(2, 11))
    pools = [list(members)] * rng.integers(1, 3)
    if len(members) > 1:
        for part in np.split(members, [rng.integers(1, len(members))]):
            if rng.random() < 0.7:
                pools += nested_design(rng, part)
    return pools


def array_design(rng):
    """Rows and columns, perhaps with an empty well, a master pool and some individual tests."""
    n_rows = rng.integers(2, 4)
    n_columns = rng.integers(3, 5)
    n_individuals = n_rows * n_columns - rng.integers(0, 2)
    wells = np.arange(n_rows * n_columns).reshape(n_rows, n_columns)
    lines = [list(line[line < n_individuals]) for line in (*wells, *wells.T)]
    master_pools = [list(range(n_individuals))] * rng.integers(2)
    retests = [[individual] for individual in range(n_individuals) if rng.random() < 0.3]
    return lines + master_pools + retests


def overlapping_design(rng):
    """Pools of seven individuals that are neither nested nor an array."""
    random_pools = [list(rng.permutation(7)[:3]) for _ in range(2)]
    return [[0, 1, 2], [2, 3, 4], [4, 5, 0], [1, 3, 5, 6], *random_pools]


LOG_ODDS = {
    "ordinary": lambda rng, n: rng.normal(-1.5, 1, n),
    "one in a million": lambda rng, n: rng.normal(logit(1e-6), 0.3, n),
    "extreme": lambda rng, n: rng.choice([-40.0, 40.0, -1.0], n),
}


@pytest.mark.parametrize("risks", LOG_ODDS)
@pytest.mark.parametrize(("se", "sp"), [(0.9, 0.95), (1.0, 0.9), (0.9, 1.0), (1.0, 1.0)])
@pytest.mark.parametrize(
    ("design", "dilution", "algorithm"),
    [
        (nested_design, 0, "nested"),
        (array_design, 0, "array"),
        (overlapping_design, 0, "enumeration"),
        (nested_design, 0.3, "counts"),
        (array_design, 0.3, "enumeration"),
    ],
)
def test_each_algorithm_equals_brute_force_in_value_gradient_and_hessian(design, dilution, algorithm, se, sp, risks):
    def p_reads_positive(n_positive, size):
        return np.where(n_positive > 0, se * (n_positive.clip(min=1) / size) ** dilution, 1 - sp)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        pools = design(rng)
        n_individuals = max(map(max, pools)) + 1
        statuses = rng.random(n_individuals) < 0.25
        eta = LOG_ODDS[risks](rng, n_individuals)
        results = [int(rng.random() < p_reads_positive(statuses[members].sum(), len(members))) for members in pools]

        likelihood = likelihood_of(from_design(pools, results, eta), Dilution(dilution), se, sp)
        assert algorithm in likelihood.design.batches[0].plan.algorithm.name
        evaluation = likelihood.evaluate(torch.tensor(eta)[None], information=True)
        log_marginal, posterior_mean, posterior_covariance = brute_force(pools, results, eta, p_reads_positive)
        close(evaluation.loglik[0], log_marginal, 1e-9)
        close(evaluation.score[0], posterior_mean - expit(eta), 1e-9)
        close(evaluation.information[0], np.diag(expit(eta) * expit(-eta)) - posterior_covariance, 1e-9)


@pytest.mark.parametrize("result", [0, 1])
@pytest.mark.parametrize("size", [1, 4, 1000])
def test_a_master_pools_moments_equal_the_papers_closed_forms(size, result):
    se = 0.95
    sp = 0.97
    eta = np.random.default_rng(0).normal(-1 - np.log(size), 1, size)
    risk = expit(eta)
    p_reads_positive = se + (1 - se - sp) * np.prod(1 - risk)
    likelihood_ratio = se / p_reads_positive if result else (1 - se) / (1 - p_reads_positive)
    mean = likelihood_ratio * risk
    second_moments = likelihood_ratio * np.outer(risk, risk)
    np.fill_diagonal(second_moments, mean)
    information = np.diag(risk * (1 - risk)) - second_moments + np.outer(mean, mean)

    likelihood = likelihood_of(from_design([range(size)], [result], eta), Standard(), se, sp)
    theta = torch.tensor(eta)[None]
    close(likelihood.posterior_mean(theta)[0], mean, 1e-12)
    close(likelihood.evaluate(theta, information=True).information[0], information, 1e-12)


@pytest.mark.parametrize(
    ("link", "inverse_link"), [("probit", stats.norm.cdf), ("cloglog", lambda eta: -np.expm1(-np.exp(eta)))]
)
def test_other_links_give_brute_forces_probabilities(link, inverse_link):
    def p_reads_positive(n_positive, size):
        return np.where(n_positive > 0, 0.9, 0.2)

    rng = np.random.default_rng(1)
    pools = overlapping_design(rng)
    results = rng.integers(2, size=len(pools))
    eta = rng.normal(-1, 0.7, 7)
    likelihood = likelihood_of(from_design(pools, results, eta), Standard(), 0.9, 0.8, link)
    _, posterior_mean, _ = brute_force(pools, results, logit(inverse_link(eta)), p_reads_positive)
    close(likelihood.posterior_mean(torch.tensor(eta)[None])[0], posterior_mean, 1e-12)


def cycle_threshold_likelihood(n_positive, reading):
    """For a pool of three. A reading of 40 cycles or more is censored."""
    if n_positive:
        distribution = stats.norm(30 + np.log2(3 / n_positive), 4)
        p_amplifies = 1
    else:
        distribution = stats.norm(38, 2)
        p_amplifies = 0.01
    return p_amplifies * distribution.pdf(reading) if reading < 40 else 1 - p_amplifies * distribution.cdf(40)


def optical_density_likelihood(n_positive, reading):
    """For a pool of three. A reading of 0, or one that was not detected, is censored."""
    n_negative = 3 - n_positive
    mean = (0.1 * n_negative + 2 * n_positive) / 3
    variance = (0.2**2 * n_negative + 0.5**2 * n_positive) / 9 + 0.01**2
    distribution = stats.norm(mean, np.sqrt(variance))
    return distribution.pdf(reading) if 0 < reading < np.inf else distribution.cdf(0)


@pytest.mark.parametrize(
    ("protocol", "formula", "reading"),
    [
        *((CycleThreshold(30, 4), cycle_threshold_likelihood, reading) for reading in (28.5, 39.0, 40.0, np.inf)),
        *((OpticalDensity(0.1, 0.2, 2, 0.5), optical_density_likelihood, reading) for reading in (0.9, 0.0, np.inf)),
    ],
)
def test_a_censored_reading_has_the_stated_likelihood(protocol, formula, reading):
    eta = np.full(3, -1.0)
    expected = sum(stats.binom.pmf(count, 3, expit(-1)) * formula(count, reading) for count in range(4))
    likelihood = likelihood_of(from_design([range(3)], [reading], eta), protocol)
    close(likelihood.evaluate(torch.tensor(eta)[None]).loglik[0], np.log(expected), 1e-12)


def test_pools_of_a_thousand_give_the_closed_form_prevalence():
    data = gtorch.simulate(MasterPool(1000), [-7.5], 60_000, **ACCURACY)
    _, tests = data.to_frames()
    share_positive = tests.groupby("test")["result"].first().mean()
    expected = 1 - ((0.95 - share_positive) / 0.92) ** (1 / 1000)
    close(gtorch.fit(data, [], **ACCURACY).path["coef"][0], [logit(expected)], 1e-6)


def test_pools_of_a_thousand_with_retests_recover_the_truth():
    truth = [-7, 1]
    data = gtorch.simulate(Dorfman(1000), truth, 40_000, se=0.99, sp=0.9999)
    intervals = gtorch.fit(data, se=0.99, sp=0.9999, lam=0, exact=True).at(0).infer("naive", level=0.999)
    assert ((intervals["lower"] < truth) & (intervals["upper"] > truth)).all()


def test_a_ten_by_ten_array_with_everyone_retested_by_a_perfect_assay_is_plain_logistic_regression():
    rng = np.random.default_rng(0)
    eta = rng.normal(-3, 1, 100)
    statuses = rng.random(100) < expit(eta)
    wells = np.arange(100).reshape(10, 10)
    pools = [*wells, *wells.T, *wells.reshape(-1, 1)]
    data = from_design(pools, [int(statuses[members].any()) for members in pools], eta)
    likelihood = likelihood_of(data, Standard(), {"pool": 0.9, "retest": 1}, 1)

    n_positive_lines = statuses[wells].any(0).sum() + statuses[wells].any(1).sum()
    expected = stats.bernoulli.logpmf(statuses, expit(eta)).sum() + n_positive_lines * np.log(0.9)
    close(likelihood.evaluate(torch.tensor(eta)[None]).loglik[0], expected, 1e-9)
