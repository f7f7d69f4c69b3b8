"""The study of two infections in docs/coverage.md.

    python benchmarks/joint_coverage.py FOLDER [--replicates N]

FOLDER keeps each finished data set's results, so an interrupted run resumes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import gtorch
from gtorch.regression.coverage_measures import ratio_with_error
from gtorch_protocols import Dorfman

COEF = {"A": [-2.7, 0.8, -0.5, 0.4, 0], "B": [-3.4, 0.5, 0, -0.6, 0.7]}
ACCURACY = {"se": {"A": 0.95, "B": 0.92}, "sp": {"A": 0.98, "B": 0.99}}
LOG_ODDS_RATIO = 1.5
ANALYSES = ("λ = 0, Wald", "after AIC, `score`")
# The parameters whose intervals are judged: each infection's slopes, and then the log odds ratio.
TRUE_VALUES = np.array([*COEF["A"][1:], *COEF["B"][1:], LOG_ODDS_RATIO])
PARAMETER_KINDS = np.repeat(["A", "B", "association"], [4, 4, 1])


def confidence_limits(seed):
    """Simulate and analyse one data set. Return its limits as `(analysis, lower or upper, parameter)`."""
    data = gtorch.simulate(Dorfman(4), COEF, 3000, odds_ratio=np.exp(LOG_ODDS_RATIO), seed=seed, **ACCURACY)
    fit = gtorch.fit(data, joint=True, lam=[24, 12, 6, 3, 1.5, 0], **ACCURACY)
    return [limits_of(fit.at(0), "naive"), limits_of(fit.choose("aic"), "score")]


def limits_of(chosen, method):
    intervals = chosen.infer(method).squeeze("method")
    association = chosen.association()
    limits = []
    for end in ("lower", "upper"):
        slopes = intervals[end][:, 1:].values.ravel()
        limits.append([*slopes, association[end].item()])
    return limits


def print_coverage(limits):
    """Print a row for each analysis, from limits `(replicate, analysis, lower or upper, parameter)`."""
    lower = limits[:, :, 0]
    upper = limits[:, :, 1]
    has_interval = ~np.isnan(lower)
    covers = (lower <= TRUE_VALUES) & (upper >= TRUE_VALUES)

    is_null = TRUE_VALUES == 0
    table_columns = [
        (PARAMETER_KINDS == "A") & ~is_null,
        (PARAMETER_KINDS == "B") & ~is_null,
        is_null,
        PARAMETER_KINDS == "association",
    ]
    in_column = np.column_stack(table_columns).astype(int)  # (parameter, column)
    coverages, mc_errors = ratio_with_error(covers @ in_column, has_interval @ in_column)
    n_failed = (~has_interval[..., -1]).sum(0)  # only a failure leaves the odds ratio without an interval
    for row, analysis in enumerate(ANALYSES):
        pairs = zip(coverages[row], mc_errors[row], strict=True)
        cells = [f"{100 * coverage:.1f} ± {100 * mc_error:.1f}" for coverage, mc_error in pairs]
        print(f"| {analysis} | {' | '.join(cells)} | {n_failed[row]} |")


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
            np.save(file, confidence_limits(seed))
    print_coverage(np.array([np.load(file) for file in files]))


if __name__ == "__main__":
    main()
