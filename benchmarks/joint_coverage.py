"""The study of two infections in docs/coverage.md.

    python benchmarks/joint_coverage.py FOLDER [--replicates N]

FOLDER keeps each finished data set's results, so an interrupted run resumes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import gtorch
from gtorch.regression.coverage_measures import rate
from gtorch_protocols import Dorfman

COEF = {"A": [-2.7, 0.8, -0.5, 0.4, 0], "B": [-3.4, 0.5, 0, -0.6, 0.7]}
RATES = {"se": {"A": 0.95, "B": 0.92}, "sp": {"A": 0.98, "B": 0.99}}
LOG_RATIO, TRUTH = 1.5, np.array(list(COEF.values()))[:, 1:]
ROWS = ("λ = 0, Wald", "after AIC, `score`")


def limits(seed):
    """`(rule, end, value)`: each infection's slopes, and then the log odds ratio."""
    data = gtorch.simulate(Dorfman(4), COEF, 3000, odds_ratio=np.exp(LOG_RATIO), seed=seed, **RATES)
    fit = gtorch.fit(data, joint=True, lam=[24, 12, 6, 3, 1.5, 0], **RATES)
    return [
        [[*own[end].squeeze("method")[:, 1:].values.ravel(), ratio[end].item()] for end in ("lower", "upper")]
        for chosen, method in ((fit.at(0), "naive"), (fit.choose("aic"), "score"))
        for own, ratio in [(chosen.infer(method), chosen.association())]
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", gtorch.GtorchWarning)
    files = [options.folder / f"{seed}.npy" for seed in range(options.replicates)]
    for seed, file in enumerate(files):
        if not file.exists():
            np.save(file, limits(seed))
    (lower, upper), truth = np.moveaxis([np.load(file) for file in files], 2, 0), np.r_[TRUTH.ravel(), LOG_RATIO]
    given, owner = ~np.isnan(lower), np.arange(len(truth)) // TRUTH.shape[1]
    kinds = np.array([(owner == 0) & (truth != 0), (owner == 1) & (truth != 0), truth == 0, owner == 2]).T
    shares, errors = rate(((lower <= truth) & (truth <= upper)) @ (kinds * 1), given @ (kinds * 1))
    for name, *own, failed in zip(ROWS, shares, errors, (~given[..., -1]).sum(0), strict=True):
        cells = (f"{100 * share:.1f} ± {100 * error:.1f}" for share, error in zip(*own, strict=True))
        print(f"| {name} | {' | '.join(cells)} | {failed} |")


if __name__ == "__main__":
    main()
