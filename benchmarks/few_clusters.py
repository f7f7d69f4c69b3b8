"""How often robust errors find a null effect significant, when few of 30 clusters are exposed.

    python benchmarks/few_clusters.py FOLDER [--replicates N] [--method NAME]

Each cluster has 100 pools of 5, perfect tests, and log odds from a normal distribution with the mean −3 and the
standard deviation 0.6. FOLDER keeps each finished batch of data sets, so an interrupted run resumes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import gtorch

N_CLUSTERS = 30
POOLS_PER_CLUSTER = 100
POOL_SIZE = 5
EXPOSED_COUNTS = (2, 3, 5, 15)
BATCH_SIZE = 50
ALPHA = 0.05
RECORDED = ("estimate", "sd", "p_value", "degrees_of_freedom")


def analyse(n_exposed, seed, method):
    """Simulate and analyse one data set. Return the exposure's `RECORDED` numbers."""
    rng = np.random.default_rng([n_exposed, seed])
    risk = special.expit(rng.normal(-3, 0.6, N_CLUSTERS))
    site = np.arange(N_CLUSTERS)
    counts = pd.DataFrame({"site": site, "exposed": 1 * (site < n_exposed), "size": POOL_SIZE})
    counts["pools"] = POOLS_PER_CLUSTER
    counts["positives"] = rng.binomial(POOLS_PER_CLUSTER, 1 - (1 - risk) ** POOL_SIZE)
    fit = gtorch.fit(gtorch.PooledData.from_counts(counts), ["exposed"], lam=0, cluster="site", se=1, sp=1)
    exposure = fit.infer(method).sel(term="exposed")
    return [exposure[name].item() for name in RECORDED]


def results_of(folder, n_exposed, n_replicates, method):
    """Return a row for each data set, computing the batches that the folder lacks."""
    batches = []
    for start in range(0, n_replicates, BATCH_SIZE):
        file = folder / f"{method}-{n_exposed}-{start}.npy"
        if not file.exists():
            np.save(file, [analyse(n_exposed, seed, method) for seed in range(start, start + BATCH_SIZE)])
        batches.append(np.load(file))
    return pd.DataFrame(np.concatenate(batches)[:n_replicates], columns=RECORDED)


def percent_with_error(is_significant):
    share = is_significant.mean()
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(is_significant)):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--method", default="naive")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", gtorch.GtorchWarning)

    print("| Exposed | Data sets | Median degrees of freedom | Significant | If they were 29 | Failed |")
    print("|---|---|---|---|---|---|")
    for n_exposed in EXPOSED_COUNTS:
        results = results_of(options.folder, n_exposed, options.replicates, options.method)
        sound = results.dropna()
        by_all_clusters = (sound["estimate"] / sound["sd"]).abs() > stats.t.isf(ALPHA / 2, N_CLUSTERS - 1)
        cells = [
            str(n_exposed),
            f"{len(results):,}",
            f"{sound['degrees_of_freedom'].median():.1f}",
            percent_with_error(sound["p_value"] < ALPHA),
            percent_with_error(by_all_clusters),
            str(len(results) - len(sound)),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
