"""The reference data sets and their right answers.

`data/exact.json` comes from an independent NumPy calculation, by brute force where that is possible.
`data/peers.json` is what the R packages print. Files that may not be redistributed are read from the folder
that GTORCH_TEST_DATA names, by default `shared/data` beside the checkout.
"""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gtorch

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
OUTSIDE = Path(os.environ.get("GTORCH_TEST_DATA", ROOT.parent / "shared" / "data"))
EXACT = json.loads((DATA / "exact.json").read_text())
PEERS = json.loads((DATA / "peers.json").read_text())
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
    return gtorch.fit(
        load(case), EXACT[case]["terms"][1:], lam=lam, **{"standardize": False, **accuracy, **options}
    )


def one(intervals, method=None):
    """One method's intervals at the only λ."""
    intervals = intervals.isel(method=0) if method is None else intervals.sel({"method": method})
    return intervals.isel(lam=0) if "lam" in intervals.dims else intervals


def close(found, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=rtol, atol=atol)


def people(seed=0, n=600, coef=(-2.5, 1.0, -0.7, 0.0), size=3):
    """A table with a row per person from Dorfman testing, made without gtorch."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        rng.standard_normal((n, len(coef) - 1)), columns=[f"x{i}" for i in range(1, len(coef))]
    )
    status = rng.random(n) < 1 / (1 + np.exp(-coef[0] - frame.to_numpy() @ coef[1:]))
    pool = np.arange(n) // size
    result = rng.random(pool[-1] + 1) < np.where(np.bincount(pool, status) > 0, 0.95, 0.03)
    retest = rng.random(n) < np.where(status, 0.95, 0.03)
    return frame.assign(
        pool=pool, result=result[pool].astype(int), retest=np.where(result[pool], retest, np.nan)
    )


def pooled(frame):
    return gtorch.PooledData.from_people(frame, pool="pool", retest="retest")
