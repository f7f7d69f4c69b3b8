"""Runs one large task in a new process, so that its peak memory can be read, and prints its measurements as JSON.

    python large.py TASK ARGUMENT...

It is also run against older releases, so it uses only public names. Times are in seconds.
"""

import inspect
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gtorch
from gtorch import PooledData, read_table
from gtorch.study import Scenario, run
from gtorch_protocols import Dorfman, MasterPool, Overlapping

ACCURACY = {"se": 0.95, "sp": 0.97}
# The path's λ, as shares of the largest.
RELATIVE_GRID = np.geomspace(1, 1e-3, 25)


def peak_bytes():
    """Return this process's peak resident memory. getrusage would report the parent's, if that was higher."""
    status = Path("/proc/self/status").read_text()
    kibibytes = status.split("VmHWM:")[1].split()[0]
    return 1024 * int(kibibytes)


def path_from_files(individuals_file, tests_file, largest_lam):
    """Time the reading of two files, and a lasso path."""
    start = time.perf_counter()
    data = PooledData.from_tests(read_table(individuals_file), read_table(tests_file))
    fit_start = time.perf_counter()
    fit = gtorch.fit(data, lam=float(largest_lam) * RELATIVE_GRID, **ACCURACY)
    assert fit.path["converged"].all()
    end = time.perf_counter()
    return {"total": end - start, "fit": end - fit_start}


def simulated_path(n, n_covariates):
    """Time a lasso path with ten non-null covariates. The data are made a column at a time, to save memory."""
    n = int(n)
    n_covariates = int(n_covariates)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{column}": rng.standard_normal(n) for column in range(n_covariates)}, copy=False)
    coef = [-3.3, *np.resize([0.4, -0.3], 10), *[0] * (n_covariates - 10)]
    data = gtorch.simulate(Dorfman(5), coef, covariates=frame, **ACCURACY)
    start = time.perf_counter()
    fit = gtorch.fit(data, lam=0.02 * n * RELATIVE_GRID, **ACCURACY)
    assert fit.path["converged"].all()
    return {"fit": time.perf_counter() - start}


def random_intercepts(n_clinics):
    """Time a mixed model with 100 individuals in each clinic."""
    n_clinics = int(n_clinics)
    coef = [-2.8, 0.8, -0.5, 0]
    data = gtorch.simulate(Dorfman(4), coef, 100 * n_clinics, clusters=n_clinics, cluster_sd=0.7, **ACCURACY)
    start = time.perf_counter()
    intervals = gtorch.fit(data, "x1 + x2 + x3 + (1 | cluster)", lam=0, **ACCURACY).infer("naive")
    assert intervals["status"].item() == "ok"
    return {"fit": time.perf_counter() - start}


def hypercube_pools():
    """Return `(pool, specimen)` for 81 specimens in a 3⁴ hypercube, with a pool for each slice."""
    coordinates = np.indices([3] * 4).reshape(4, 1, 81)
    return (coordinates == np.arange(3)[:, None]).reshape(12, 81)


def random_partition_pools():
    """Return `(pool, specimen)` for 384 specimens, split at random into 8 pools 6 times over."""
    rng = np.random.default_rng(0)
    partitions = [rng.permutation(384) % 8 == np.arange(8)[:, None] for _ in range(6)]
    return np.concatenate(partitions)


def overlapping_pools(design):
    """Return the time of a path and its Monte Carlo error, each as the mean over four seeds."""
    accuracy = {"se": 0.95, "sp": 0.98}
    slopes = [1, 0.5, 0, 0, 0]
    if design == "hypercube":
        data = gtorch.simulate(Overlapping(hypercube_pools()), [-4.6, *slopes], 1620, **accuracy)
    else:
        data = gtorch.simulate(Overlapping(random_partition_pools()), [-5, *slopes], 1920, **accuracy)
    start = time.perf_counter()
    paths = [gtorch.fit(data, seed=seed, **accuracy).path for seed in range(4)]
    mean_errors = []
    for path in paths:
        mc_error = path.get("mc_error", 0 * path["coef"])  # an exact fit has none
        mean_errors.append(mc_error.where(path["selected"]).mean())
    return {"per_fit": (time.perf_counter() - start) / len(paths), "mc_error": float(np.mean(mean_errors))}


def coverage_study():
    """Time a replicate of a study, and return the coverages too, so that releases can be compared."""
    n_replicates = 100
    fit_options = {"lam": np.geomspace(7, 1, 13), "standardize": False}
    scenario = Scenario(protocol=MasterPool(4), coef=[-5, 2, 1, 1, *[0] * 7], n=1000, fit=fit_options, **ACCURACY)
    run(scenario, 2, workers=1)  # a warm-up
    start = time.perf_counter()
    result = run(scenario, n_replicates, workers=1)
    seconds = time.perf_counter() - start
    return {"per_replicate": seconds / n_replicates, "coverage": result["pooled_coverage"].values.ravel().tolist()}


def audit(n_replicates=200):
    """Time an audit after AIC, by the default methods, in one process."""
    data = gtorch.simulate(MasterPool(4), [-5, 2, 1, 1, *[0] * 7], 1000, **ACCURACY)
    chosen = gtorch.fit(data, lam=np.geomspace(7, 1, 25), **ACCURACY).choose("aic")
    one_process = {"workers": 1} if "workers" in inspect.signature(chosen.audit).parameters else {}
    chosen.audit(2, seed=1, **one_process)  # a warm-up
    start = time.perf_counter()
    result = chosen.audit(int(n_replicates), **one_process)
    return {"seconds": time.perf_counter() - start, "methods": result["method"].values.tolist()}


def prevalences(file):
    """Time the reading of a file of pools, and the prevalence in each trap and week."""
    start = time.perf_counter()
    estimates = gtorch.prevalence(PooledData.from_pools(read_table(file)), ["trap", "week"], se=1, sp=1)
    return {"total": time.perf_counter() - start, "n_groups": estimates.sizes["group"]}


TASKS = {
    task.__name__: task
    for task in (
        path_from_files,
        simulated_path,
        random_intercepts,
        overlapping_pools,
        coverage_study,
        audit,
        prevalences,
    )
}


def main(task, *arguments):
    # A tiny fit finishes the lazy imports, so that they are not timed.
    gtorch.fit(gtorch.simulate("dorfman", [-2, 1], 200, **ACCURACY), lam=1, **ACCURACY)
    measurements = TASKS[task](*arguments)
    print(json.dumps(measurements | {"peak_bytes": peak_bytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
