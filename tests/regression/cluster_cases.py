"""Clustered data, and their reference answers, for the tests of robust errors and of random intercepts."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import gtorch
from cases import DATA, tables
from gtorch_protocols import Dorfman

REFERENCE = json.loads((DATA / "clusters.json").read_text())
SE_SP = {"se": 0.95, "sp": 0.98}


def clinics():
    individuals, tests = tables("clinics")
    return gtorch.PooledData.from_tests(individuals, tests.drop(columns=["se", "sp"], errors="ignore"))


def wald(fit):
    return fit.at(0).infer("naive").isel(method=0)


def simulated(protocol=None, n=800, clusters=20, sd=0.8, seed=0, **options):
    options = {"clusters": clusters, "cluster_sd": sd, "seed": seed, **SE_SP, **options}
    return gtorch.simulate(protocol or Dorfman(4), [-2.2, 0.9, 0], n, **options)


@dataclass
class MasterPools:
    """60 pools of 3 in 6 clinics, with their likelihood written out."""

    x: np.ndarray
    clinic: np.ndarray
    result: np.ndarray

    @classmethod
    def draw(cls, seed, mix_clinics):
        rng = np.random.default_rng(seed)
        clinic = (rng.permutation(180) if mix_clinics else np.arange(180)) // 30
        x = np.c_[np.ones(180), rng.standard_normal(180)]
        status = rng.random(180) < expit(x @ [-1.5, 0.8] + rng.standard_normal(6)[clinic])
        return cls(x, clinic, status.reshape(-1, 3).any(1))

    @property
    def pool(self):
        return np.arange(180) // 3

    @property
    def data(self):
        columns = {"x": self.x[:, 1], "clinic": self.clinic, "pool": self.pool, "result": self.result.repeat(3)}
        return gtorch.PooledData.from_people(pd.DataFrame(columns), pool="pool")

    def pool_logliks(self, eta):
        """From `(..., individual)` to `(..., pool)`."""
        all_negative = expit(-eta).reshape(*eta.shape[:-1], -1, 3).prod(-1)
        reads_positive = 0.95 - 0.93 * all_negative
        return np.log(np.where(self.result, reads_positive, 1 - reads_positive))


def gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / 2 / step for move in moves])


def hessian(function, point, step):
    return gradient(lambda nearby: gradient(function, nearby, step), point, step)
