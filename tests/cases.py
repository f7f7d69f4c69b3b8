"""The reference data sets and their right answers.

`files/exact.json` comes from an independent NumPy calculation, by brute force where that is possible.
`files/peers.json` is what the R packages print. Files that may not be redistributed are read from the folder
that GTORCH_TEST_DATA names, by default `shared/data` beside the checkout.
"""

import itertools
import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import log_expit, logsumexp, softmax

import gtorch
from gtorch.cli import main
from gtorch.data.pooled import sample_of
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.setup import plan_likelihood
from gtorch_protocols import Standard

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "files"
OUTSIDE = Path(os.environ.get("GTORCH_TEST_DATA", ROOT.parent / "shared" / "data"))
EXACT = json.loads((DATA / "exact.json").read_text())
PEERS = json.loads((DATA / "peers.json").read_text())
PERFECT = {"se": 1, "sp": 1}
ACCURACY = {"se": 0.95, "sp": 0.97}
PAPER_COEF = [-5, 2, 1, 1, *[0] * 7]


def outside(name):
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} may not be redistributed, and is not in {OUTSIDE}")
    return OUTSIDE / name


def tables(case):
    return pd.read_csv(DATA / f"{case}_people.csv"), pd.read_csv(DATA / f"{case}_tests.csv")


@cache
def load(case):
    if case == "chlamydia":
        return gtorch.PooledData.from_people(pd.read_csv(outside("real/chlamydia.csv")), result="chlam")
    if case.startswith("master"):
        return gtorch.PooledData.from_people(pd.read_csv(DATA / f"{case}.csv"), pool="pool")
    return gtorch.PooledData.from_tests(*tables(case))


def fit(case, lam, **options):
    """As the reference files were made: unstandardised."""
    accuracy = {name: EXACT[case][name] for name in ("se", "sp") if name in EXACT[case]}
    return gtorch.fit(load(case), EXACT[case]["terms"][1:], lam=lam, **{"standardize": False, **accuracy, **options})


def one(intervals, method=None):
    """One method's intervals at the only λ."""
    intervals = intervals.isel(method=0) if method is None else intervals.sel({"method": method})
    return intervals.isel(lam=0) if "lam" in intervals.dims else intervals


def close(actual, expected, atol=0.0, rtol=0.0, *, equal_nan=False):
    """Assert that two arrays agree. NaN equals nothing unless `equal_nan`, so that two failed fits do not agree.

    Even then, something must be a number.
    """
    actual = np.asarray(actual, float)
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=equal_nan)
    assert not (actual.size and np.isnan(actual).all()), "every value is NaN"


def people(seed=0, n=600, coef=(-2.5, 1.0, -0.7, 0.0), size=3):
    """A table with a row per person from Dorfman testing, made without gtorch."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, len(coef) - 1)), columns=[f"x{i}" for i in range(1, len(coef))])
    status = rng.random(n) < 1 / (1 + np.exp(-coef[0] - frame.to_numpy() @ coef[1:]))
    pool = np.arange(n) // size
    result = rng.random(pool[-1] + 1) < np.where(np.bincount(pool, status) > 0, 0.95, 0.03)
    retest = rng.random(n) < np.where(status, 0.95, 0.03)
    return frame.assign(pool=pool, result=result[pool].astype(int), retest=np.where(result[pool], retest, np.nan))


def pooled(frame):
    return gtorch.PooledData.from_people(frame, pool="pool", retest="retest")


def from_design(pools, results, x):
    """People with the covariates `x`, and a test for each list of members."""
    frame = pd.DataFrame(np.reshape(x, (len(x), -1))).rename(columns=lambda column: f"x{column + 1}")
    links = [(test, person, results[test]) for test, members in enumerate(pools) for person in members]
    tests = pd.DataFrame(links, columns=["test", "person", "result"])
    return gtorch.PooledData.from_tests(frame.assign(person=range(len(frame))), tests, readings=True)


def likelihood_of(data, protocol, se=None, sp=None, link="logit"):
    """The marginal likelihood with a column for each individual, so that θ is η."""
    model, plans = plan_likelihood(sample_of(data), protocol, se, sp, torch.device("cpu"), exact="the test")
    n = data.n_people
    return MarginalLikelihood(model, plans, get_link(link), list(np.eye(n)), np.zeros(n), np.ones(n))


def brute_force(pools, results, eta, probability):
    """By listing every set of statuses: the log marginal likelihood, and the statuses' mean and covariance.

    `probability(k, m)` is the probability that a test of m people, k of them positive, reads positive.
    """
    statuses = np.array(list(itertools.product((0, 1), repeat=len(eta))))
    weight = statuses @ log_expit(eta) + (1 - statuses) @ log_expit(-eta)
    for members, result in zip(pools, results, strict=True):
        positive = probability(statuses[:, members].sum(1), len(members))
        with np.errstate(divide="ignore"):
            weight = weight + np.log(positive if result else 1 - positive)
    posterior = softmax(weight)
    mean = posterior @ statuses
    return logsumexp(weight), mean, (statuses - mean).T @ (posterior[:, None] * (statuses - mean))


def run(capsys, *arguments):
    """The command line's exit code, output and errors."""
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code, *capsys.readouterr()


class ByBlock(Standard):
    def log_likelihood(self, statuses, tests):
        return super().log_likelihood(statuses, tests)
