"""Data and independent likelihoods that the tests of prevalences share.

`files/prevalence.json` holds figures from PooledInfRate 1.6 (the "peer") and from an independent calculation.
"""

import json

import numpy as np
import pandas as pd
from scipy import special

from cases import DATA, brute_force
from gtorch import PooledData

REFERENCE = json.loads((DATA / "prevalence.json").read_text())
CASES = REFERENCE["perfect_test"]["cases"]


def reference_counts(*names):
    """The named cases' counts of pools, with their names in the column `case`."""
    tables = [pd.DataFrame({key: CASES[name][key] for key in ("size", "pools", "positive")}) for name in names]
    table = pd.concat(tables, keys=names, names=["case"]).reset_index(0)
    return PooledData.from_counts(table, positives="positive")


def estimate_and_limits(result):
    return [result[name].item() for name in ("estimate", "lower", "upper")]


def dorfman_loglik(frame):
    """The log-likelihood of a prevalence, by brute force, for a table of Dorfman pools of 3 from `cases.people`."""
    outcomes = frame.groupby("pool").agg(result=("result", "first"), n_positive=("retest", "sum")).value_counts()

    def chance_of_positive(n_positive_members, size):
        return np.where(n_positive_members, 0.95, 0.03)

    def of_one_pool(result, n_positive_retests, prevalence):
        tests = [[0, 1, 2]]
        results = [result]
        if result:
            tests += [[0], [1], [2]]
            results += list(np.arange(3) < n_positive_retests)
        return brute_force(tests, results, np.full(3, special.logit(prevalence)), chance_of_positive)[0]

    def loglik(prevalence):
        return sum(n_pools * of_one_pool(*outcome, prevalence) for outcome, n_pools in outcomes.items())

    return loglik
