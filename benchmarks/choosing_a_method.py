"""The studies that set the interval methods side by side, for docs/coverage.md: coverage, width and power.

    python benchmarks/choosing_a_method.py FOLDER [DESIGN ...] [--analyses NAME ...] [--replicates N] [--workers N]

It prints a Markdown table. FOLDER keeps the finished replicates, so that an interrupted run resumes, and `--so-far`
prints from those alone. Every analysis of a design sees the same data sets.

Rates are percentages, and coverage is ± one Monte Carlo error. Widths are medians, over those of the naive intervals in
the same analysis. "Declared" is the share of all real effects whose interval is given and excludes zero.
"""

import argparse
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from coverage_studies import DEFAULT_REPLICATES, DESIGNS, seed_of
from coverage_tables import EFFECT_TITLES, markdown_row, percent

import gtorch
from gtorch.study import run
from gtorch.study.runner import CHUNK_SIZE


@dataclass(frozen=True)
class Analysis:
    """The rules for λ, the interval methods, and any further options of the fit."""

    choose: tuple[str, ...]
    method: tuple[str, ...] = ("score", "naive")
    fit: dict = field(default_factory=dict)


ANALYSES = {
    "criteria": Analysis(("aic", "bic")),
    "randomized": Analysis(("aic", "bic"), method=("carve", "naive"), fit={"randomize": 0.5}),
    "cv": Analysis(("cv", "cv1se")),
    "cv-split": Analysis(("cv",), method=("score", "split", "naive")),
    "randomized-cv": Analysis(("cv",), method=("carve", "naive"), fit={"randomize": 0.5}),
    "adaptive": Analysis(("bic", "cv"), fit={"penalty_weights": "adaptive"}),
}
DEFAULT_DESIGNS = ("n1000-m4", "dorfman", "correlated", "rare-binary", "sparse-weak", "sparse-weak-retested")
HEADINGS = (
    *("Design", "Analysis", "λ by", "Method", "Data sets", "Cover null", "Cover non-null"),
    *("Width null", "Width non-null", "Infinite", "Declared", "Cautioned", "Failed"),
)


def scenario_of(design, analysis):
    """Return a design under this analysis. It keeps its grid of λ, and has no intervals at a fixed λ."""
    scenario = DESIGNS[design]
    fit = {**scenario.fit, **analysis.fit}
    return replace(scenario, fit=fit, method=analysis.method, choose=analysis.choose, at=())


def n_finished(checkpoint, replicates):
    """Return how many of these replicates a checkpoint holds, counting from the first up to any gap."""
    for start in range(0, replicates, CHUNK_SIZE):
        stop = min(start + CHUNK_SIZE, replicates)
        if not (checkpoint / f"replicates-{start}-{stop}.npz").exists():
            return start
    return replicates


def share_infinite(measures):
    """Return the share of all of one method's intervals, null or not, that have an infinite limit."""
    is_null = measures["truth"].values == 0
    by_term = measures["n_intervals"].values
    by_effect = np.array([by_term[is_null].sum(), by_term[~is_null].sum()])
    return np.nansum(measures["infinite"].values * by_effect) / max(1, by_effect.sum())


def measure_cells(measures, naive):
    """Return the cells from "Cover null" on, for one method after one rule."""
    cells = []
    for effect in EFFECT_TITLES:
        coverage = measures["pooled_coverage"].sel(effect=effect)
        mc_error = measures["pooled_coverage_mc_error"].sel(effect=effect)
        cells.append(f"{percent(coverage)} ± {percent(mc_error)}")
    width_ratio = (measures["width"] / naive["width"]).sel(quantile=0.5)
    cells += [f"{float(width_ratio.sel(effect=effect)):.2f}" for effect in EFFECT_TITLES]
    cells.append(percent(share_infinite(measures)))
    cells.append(percent(measures["power"].values[measures["truth"].values != 0].mean()))
    cells.append(percent(measures["cautioned"]))
    cells.append(int(measures["failed"]))
    return cells


def study_rows(design, analysis_name, options):
    """Run or resume one analysis of one design, and yield a row for each rule and method."""
    checkpoint = options.folder / design / analysis_name
    replicates = n_finished(checkpoint, options.replicates) if options.so_far else options.replicates
    if not replicates:
        return
    scenario = scenario_of(design, ANALYSES[analysis_name])
    result = run(scenario, replicates, seed=seed_of(design), workers=options.workers, checkpoint=checkpoint)
    for rule in result["rule"].values:
        naive = result.sel({"rule": rule, "method": "naive"})
        for method in result["method"].values:
            measures = result.sel({"rule": rule, "method": method})
            labels = [design, analysis_name, rule, f"`{method}`", f"{replicates:,}"]
            yield markdown_row(labels + measure_cells(measures, naive))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("designs", nargs="*", help=f"by default, {', '.join(DEFAULT_DESIGNS)}")
    parser.add_argument("--analyses", nargs="+", choices=list(ANALYSES), default=list(ANALYSES))
    parser.add_argument("--replicates", type=int, default=DEFAULT_REPLICATES)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--so-far", action="store_true", help="print from the replicates that are already finished")
    options = parser.parse_intermixed_args()
    unknown = [design for design in options.designs if design not in DESIGNS]
    if unknown:
        parser.error(f"unknown design {unknown[0]!r}; choose from {', '.join(DESIGNS)}")

    warnings.simplefilter("ignore", gtorch.GtorchWarning)  # failures are counted in the table
    print(markdown_row(HEADINGS))
    print(markdown_row(["---"] * len(HEADINGS)), flush=True)
    for design in options.designs or DEFAULT_DESIGNS:
        for analysis_name in options.analyses:
            for row in study_rows(design, analysis_name, options):
                print(row, flush=True)


if __name__ == "__main__":
    main()
