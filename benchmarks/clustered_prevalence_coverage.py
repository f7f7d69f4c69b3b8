"""The bias and coverage of a prevalence from pools that were made within clusters.

    python benchmarks/clustered_prevalence_coverage.py results.csv

Each design's row is added to the file as it finishes, and a rerun skips the rows that are there. The data sets of a
design are the groups of one call. Pools hold 25, and tests are perfect.
"""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import gtorch

POOL_SIZE = 25
LOGIT_MEAN = -4.2
# The numbers of sites, and of pools from each.
LAYOUTS = [(30, 20), (60, 3)]
LOGIT_SD = {"all equal": 0.0, "logit-normal, sd 0.7": 0.7, "logit-normal, sd 1.2": 1.2}
BETA_MEAN = 0.025
BETA_CORRELATION = 0.04
HOT_SHARE = 0.25
HOT_PREVALENCE = 0.05
COLD_PREVALENCE = 0.001
DISTRIBUTIONS = [*LOGIT_SD, "beta", "a quarter at 5%, the rest at 0.1%"]


def draw_prevalences(distribution, shape, rng):
    """Return the sites' prevalences, and the mean of their distribution."""
    if distribution in LOGIT_SD:
        sd = LOGIT_SD[distribution]
        mean = stats.norm.expect(lambda z: special.expit(LOGIT_MEAN + sd * z))
        return special.expit(rng.normal(LOGIT_MEAN, sd, shape)), mean
    if distribution == "beta":
        precision = (1 - BETA_CORRELATION) / BETA_CORRELATION
        return rng.beta(BETA_MEAN * precision, (1 - BETA_MEAN) * precision, shape), BETA_MEAN
    mean = HOT_SHARE * HOT_PREVALENCE + (1 - HOT_SHARE) * COLD_PREVALENCE
    return np.where(rng.random(shape) < HOT_SHARE, HOT_PREVALENCE, COLD_PREVALENCE), mean


def study(n_sites, n_pools, distribution, n_data_sets, seed):
    """Return one design's row of the table. Its figures are in percent."""
    rng = np.random.default_rng(seed)
    prevalence, true_mean = draw_prevalences(distribution, (n_data_sets, n_sites), rng)
    data_set, site = np.indices(prevalence.shape).reshape(2, -1)
    positives = rng.binomial(n_pools, 1 - (1 - prevalence.ravel()) ** POOL_SIZE)
    counts = pd.DataFrame({"set": data_set, "site": site, "size": POOL_SIZE, "pools": n_pools, "positives": positives})
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the cautions are counted below
        result = gtorch.prevalence(gtorch.PooledData.from_counts(counts), "set", cluster="site", se=1, sp=1)
    coverage = ((result["lower"] <= true_mean) & (true_mean <= result["upper"])).mean().item()
    return {
        "design": f"{n_sites} × {n_pools}",
        "prevalences": distribution,
        "true_mean": 100 * true_mean,
        "median_bias": 100 * (result["estimate"].median().item() / true_mean - 1),
        "coverage": 100 * coverage,
        "mc_error": 100 * np.sqrt(coverage * (1 - coverage) / n_data_sets),
        "saturated": 100 * (result["caution"] == "saturated_clusters").mean().item(),
        "cpu_seconds": time.process_time() - started,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--data-sets", type=int, default=1000)
    arguments = parser.parse_args()
    rows = pd.read_csv(arguments.results).to_dict("records") if arguments.results.exists() else []
    for seed, ((n_sites, n_pools), distribution) in enumerate(product(LAYOUTS, DISTRIBUTIONS)):
        if seed >= len(rows):
            rows.append(study(n_sites, n_pools, distribution, arguments.data_sets, seed))
            pd.DataFrame(rows).to_csv(arguments.results, index=False)
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
