"""Every exact route, and autograd's derivatives of it, against brute force and the paper's closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, logit

import gtorch
from cases import ACCURACY, brute_force, close, from_design, likelihood_of
from gtorch_protocols import CycleThreshold, Dilution, Dorfman, MasterPool, OpticalDensity, Standard


def nested(rng, members=None):
    members = rng.permutation(rng.integers(2, 11)) if members is None else members
    pools = [list(members)] * rng.integers(1, 3)
    if len(members) > 1:
        for part in np.split(members, [rng.integers(1, len(members))]):
            pools += nested(rng, part) if rng.random() < 0.7 else []
    return pools


def array(rng):
    rows, columns = rng.integers(2, 4), rng.integers(3, 5)
    n = rows * columns - rng.integers(0, 2)
    wells = np.arange(rows * columns).reshape(rows, columns)
    lines = [list(line[line < n]) for line in (*wells, *wells.T)]
    return lines + [list(range(n))] * rng.integers(2) + [[person] for person in range(n) if rng.random() < 0.3]


def overlapping(rng):
    return [[0, 1, 2], [2, 3, 4], [4, 5, 0], [1, 3, 5, 6], *(list(rng.permutation(7)[:3]) for _ in range(2))]


RISKS = {
    "ordinary": lambda rng, n: rng.normal(-1.5, 1, n),
    "one in a million": lambda rng, n: rng.normal(logit(1e-6), 0.3, n),
    "extreme": lambda rng, n: rng.choice([-40.0, 40.0, -1.0], n),
}


@pytest.mark.parametrize("risks", RISKS)
@pytest.mark.parametrize(("se", "sp"), [(0.9, 0.95), (1.0, 0.9), (0.9, 1.0), (1.0, 1.0)])
@pytest.mark.parametrize(
    ("design", "exponent", "route"),
    [
        (nested, 0, "nested"),
        (array, 0, "array"),
        (overlapping, 0, "enumeration"),
        (nested, 0.3, "counts"),
        (array, 0.3, "enumeration"),
    ],
)
def test_each_route_equals_brute_force_in_value_gradient_and_hessian(design, exponent, route, se, sp, risks):
    def chance(positives, size):
        return np.where(positives > 0, se * (positives.clip(min=1) / size) ** exponent, 1 - sp)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        pools = design(rng)
        n = max(map(max, pools)) + 1
        statuses, eta = rng.random(n) < 0.25, RISKS[risks](rng, n)
        results = [int(rng.random() < chance(statuses[members].sum(), len(members))) for members in pools]
        likelihood = likelihood_of(from_design(pools, results, eta), Dilution(exponent), se, sp)
        assert route in likelihood.batches[0].plan.algorithm.name
        found = likelihood.evaluate(torch.tensor(eta)[None], information=True)
        evidence, mean, covariance = brute_force(pools, results, eta, chance)
        close(found.loglik[0], evidence, 1e-9)
        close(found.score[0], mean - expit(eta), 1e-9)
        close(found.information[0], np.diag(expit(eta) * expit(-eta)) - covariance, 1e-9)


@pytest.mark.parametrize("result", [0, 1])
@pytest.mark.parametrize("size", [1, 4, 1000])
def test_a_master_pools_moments_equal_the_papers_closed_forms(size, result):
    se, sp, eta = 0.95, 0.97, np.random.default_rng(0).normal(-1 - np.log(size), 1, size)
    risk = expit(eta)
    positive = se + (1 - se - sp) * np.prod(1 - risk)
    ratio = se / positive if result else (1 - se) / (1 - positive)
    mean, products = ratio * risk, ratio * np.outer(risk, risk)
    np.fill_diagonal(products, mean)
    likelihood = likelihood_of(from_design([range(size)], [result], eta), Standard(), se, sp)
    theta = torch.tensor(eta)[None]
    close(likelihood.posterior_mean(theta)[0], mean, 1e-12)
    expected = np.diag(risk * (1 - risk)) - products + np.outer(mean, mean)
    close(likelihood.evaluate(theta, information=True).information[0], expected, 1e-12)


@pytest.mark.parametrize(
    ("link", "risk"), [("probit", stats.norm.cdf), ("cloglog", lambda eta: -np.expm1(-np.exp(eta)))]
)
def test_other_links_give_brute_forces_probabilities(link, risk):
    rng = np.random.default_rng(1)
    pools = overlapping(rng)
    results, eta = rng.integers(2, size=len(pools)), rng.normal(-1, 0.7, 7)
    likelihood = likelihood_of(from_design(pools, results, eta), Standard(), 0.9, 0.8, link)
    _, mean, _ = brute_force(pools, results, logit(risk(eta)), lambda k, m: np.where(k > 0, 0.9, 0.2))
    close(likelihood.posterior_mean(torch.tensor(eta)[None])[0], mean, 1e-12)


def ct(k, reading):
    curve, present = (stats.norm(30 + np.log2(3 / k), 4), 1) if k else (stats.norm(38, 2), 0.01)
    return present * curve.pdf(reading) if reading < 40 else 1 - present * curve.cdf(40)


def density(k, reading):
    curve = stats.norm((0.1 * (3 - k) + 2 * k) / 3, np.sqrt((0.2**2 * (3 - k) + 0.5**2 * k) / 9 + 0.01**2))
    return curve.pdf(reading) if 0 < reading < np.inf else curve.cdf(0)


@pytest.mark.parametrize(
    ("protocol", "formula", "reading"),
    [
        *((CycleThreshold(30, 4), ct, reading) for reading in (28.5, 39.0, 40.0, np.inf)),
        *((OpticalDensity(0.1, 0.2, 2, 0.5), density, reading) for reading in (0.9, 0.0, np.inf)),
    ],
)
def test_a_censored_reading_has_the_stated_likelihood(protocol, formula, reading):
    eta = np.full(3, -1.0)
    expected = sum(stats.binom.pmf(k, 3, expit(-1)) * formula(k, reading) for k in range(4))
    found = likelihood_of(from_design([range(3)], [reading], eta), protocol).evaluate(torch.tensor(eta)[None])
    close(found.loglik[0], np.log(expected), 1e-12)


def test_pools_of_a_thousand_give_the_closed_form_prevalence():
    data = gtorch.simulate(MasterPool(1000), [-7.5], 60_000, **ACCURACY)
    positive = data.to_frames()[1].groupby("test")["result"].first().mean()
    expected = 1 - ((0.95 - positive) / 0.92) ** (1 / 1000)
    close(gtorch.fit(data, [], **ACCURACY).path["coef"][0], [logit(expected)], 1e-6)


def test_pools_of_a_thousand_with_retests_recover_the_truth():
    data = gtorch.simulate(Dorfman(1000), [-7, 1], 40_000, se=0.99, sp=0.9999)
    found = gtorch.fit(data, se=0.99, sp=0.9999, lam=0, exact=True).at(0).infer("naive", level=0.999)
    assert ((found["lower"] < [-7, 1]) & (found["upper"] > [-7, 1])).all()


def test_a_ten_by_ten_array_with_everyone_retested_by_a_perfect_assay_is_plain_logistic_regression():
    rng = np.random.default_rng(0)
    eta = rng.normal(-3, 1, 100)
    statuses, wells = rng.random(100) < expit(eta), np.arange(100).reshape(10, 10)
    pools = [*wells, *wells.T, *wells.reshape(-1, 1)]
    data = from_design(pools, [int(statuses[members].any()) for members in pools], eta)
    found = likelihood_of(data, Standard(), {"pool": 0.9, "retest": 1}, 1).evaluate(torch.tensor(eta)[None])
    lines = statuses[wells].any(0).sum() + statuses[wells].any(1).sum()
    close(found.loglik[0], stats.bernoulli.logpmf(statuses, expit(eta)).sum() + lines * np.log(0.9), 1e-9)
