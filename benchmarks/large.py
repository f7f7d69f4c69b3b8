"""One large task in a process of its own, so that its peak memory can be read.

python large.py FUNCTION ARGUMENT...
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gtorch
from gtorch import PooledData, fit, read_table
from gtorch.study import Scenario, run
from gtorch_protocols import Dorfman, MasterPool, Overlapping


def peak_bytes():
    # getrusage would report the parent's peak, if that was higher.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def files(people, tests, largest):
    began = time.perf_counter()
    data = PooledData.from_tests(read_table(people), read_table(tests))
    read = time.perf_counter()
    found = fit(data, se=0.95, sp=0.97, lam=float(largest) * np.geomspace(1, 1e-3, 25))
    assert found.path["converged"].all()
    ended = time.perf_counter()
    return {"all": ended - began, "fit": ended - read}


def simulated(n, width):
    """It makes its own data, a column at a time, and the time leaves that out."""
    n, width, rng = int(n), int(width), np.random.default_rng(0)
    frame = pd.DataFrame({f"x{place}": rng.standard_normal(n) for place in range(width)}, copy=False)
    coef = [-3.3, *np.resize([0.4, -0.3], 10), *[0] * (width - 10)]
    data = gtorch.simulate(Dorfman(5), coef, covariates=frame, se=0.95, sp=0.97)
    began = time.perf_counter()
    found = fit(data, se=0.95, sp=0.97, lam=0.02 * n * np.geomspace(1, 1e-3, 25))
    assert found.path["converged"].all()
    return {"fit": time.perf_counter() - began}


def clinics(count):
    rates, count = {"se": 0.95, "sp": 0.97}, int(count)
    data = gtorch.simulate(Dorfman(4), [-2.8, 0.8, -0.5, 0], 100 * count, clusters=count, cluster_sd=0.7, **rates)
    began = time.perf_counter()
    found = fit(data, "x1 + x2 + x3 + (1 | cluster)", lam=0, **rates).infer("naive")
    assert found["status"].item() == "ok"
    return {"fit": time.perf_counter() - began}


def overlapping(design):
    """The mean of four seeds' times and Monte Carlo errors."""
    rng, rates = np.random.default_rng(0), {"se": 0.95, "sp": 0.98}
    if design == "hypercube":
        matrix, intercept, n = np.indices([3] * 4).reshape(4, 1, -1) == np.arange(3)[:, None], -4.6, 1620
    else:
        matrix, intercept, n = np.array([rng.permutation(384) % 8 == np.arange(8)[:, None] for _ in range(6)]), -5, 1920
    data = gtorch.simulate(Overlapping(matrix.reshape(-1, matrix.shape[-1])), [intercept, 1, 0.5, 0, 0, 0], n, **rates)
    began = time.perf_counter()
    paths = [fit(data, seed=seed, **rates).path for seed in range(4)]
    errors = [path.get("mc_error", 0 * path["coef"]).where(path["selected"]).mean() for path in paths]
    return {"each": (time.perf_counter() - began) / 4, "error": float(np.mean(errors))}


def study():
    options = {"lam": np.geomspace(7, 1, 13), "standardize": False}
    scenario = Scenario(protocol=MasterPool(4), coef=[-5, 2, 1, 1, *[0] * 7], n=1000, se=0.95, sp=0.97, fit=options)
    run(scenario, 2, workers=1)
    began = time.perf_counter()
    found = run(scenario, 100, workers=1)
    return {"each": (time.perf_counter() - began) / 100, "coverage": found["pooled_coverage"].values.ravel().tolist()}


def pools(file):
    began = time.perf_counter()
    found = gtorch.prevalence(PooledData.from_pools(read_table(file)), ["trap", "week"], se=1, sp=1)
    return {"all": time.perf_counter() - began, "groups": found.sizes["group"]}


if __name__ == "__main__":
    fit(gtorch.simulate("dorfman", [-2, 1], 200, se=0.95, sp=0.97), se=0.95, sp=0.97, lam=1)  # finishes the imports
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]) | {"peak": peak_bytes()}))
