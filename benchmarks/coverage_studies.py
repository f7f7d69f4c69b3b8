"""The coverage studies behind docs/coverage.md.

    python benchmarks/coverage_studies.py FOLDER [DESIGN ...] [--replicates N] [--workers N]

It prints that page's rows. FOLDER gets a figure for each design, and keeps the finished replicates, so that an
interrupted run resumes.
"""

import argparse
import warnings
import zlib
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from coverage_tables import cluster_row, other_rows, save_coverage_figure, score_row
from scipy import stats

import gtorch
from gtorch.study import Scenario, run
from gtorch.study.paper import COEF, GRIDS, SETTINGS
from gtorch_protocols import Array, Dilution, Dorfman, MasterPool

GRID = np.geomspace(16, 1, 13)
METHODS = ("hybrid", "variable", "naive")
FACTOR_COEF = {"Intercept": -3.2, "x1": 0.8, "site[T.b]": 0.5, "site[T.c]": 1.0, "site[T.d]": -0.4}
MODERATE_COEF = (-3.5, 1, 0.7, 0.5, *[0] * 7)


def design(protocol, coef=COEF, n=1000, fit=None, **changes):
    """Return the usual scenario, with extra options for the fit and with other fields changed."""
    options = {"se": 0.95, "sp": 0.97, "method": METHODS, "at": (2, 8), **changes}
    return Scenario(protocol=protocol, coef=coef, n=n, fit={"lam": GRID, **(fit or {})}, **options)


def correlated(rng, n, neighbours=0.8):
    """Draw ten normal covariates with corr(xⱼ, xₖ) = neighbours^|j − k|."""
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    return rng.multivariate_normal(np.zeros(10), neighbours**lags, n, method="cholesky")


def rare_binary(rng, n):
    """Draw ten indicators, each true of 5% of the individuals."""
    return (rng.random((n, 10)) < 0.05).astype(float)


def rare_skewed_correlated(rng, n, *, neighbours, shares, log_sd):
    """Draw ten covariates, from normal ones with corr(zⱼ, zₖ) = neighbours^|j − k|.

    x1, x4, x7 and x10 stay normal. x2, x5 and x8 are indicators, true of these `shares` of the individuals. x3, x6 and
    x9 are log-normal, scaled to a mean of 0 and a variance of 1.
    """
    covariates = correlated(rng, n, neighbours)
    indicators = [1, 4, 7]
    skewed = [2, 5, 8]
    covariates[:, indicators] = covariates[:, indicators] > stats.norm.isf(shares)
    log_normal = stats.lognorm(log_sd)
    covariates[:, skewed] = (np.exp(log_sd * covariates[:, skewed]) - log_normal.mean()) / log_normal.std()
    return covariates


def factors(rng, n):
    """Draw three normal covariates and three factors."""
    columns = {name: rng.standard_normal(n) for name in ("x1", "x2", "x3")}
    for name, levels in {"site": "abcd", "kind": "uvw", "ward": "pqr"}.items():
        columns[name] = rng.choice(list(levels), n)
    return columns


def poor_tests(protocol, se, sp):
    """Return a scenario whose true Se is 0.90 and Sp 0.92, while the fit takes them to be `se` and `sp`."""
    fit = {"se": se, "sp": sp, "lam": 2 * GRID}
    return design(protocol, n=5000, se=0.9, sp=0.92, fit=fit, method=["hybrid"], at=(4, 16))


def paper(setting):
    """Return a setting of Shen, Gregory and Huang, with every other λ of its grid."""
    grid = GRIDS[setting.n][::2]
    methods = (*METHODS, "polyhedral", "shen") if setting.name == "n1000-m4" else METHODS
    scenario = setting.scenario(method=methods, at=grid[[10, 2]])
    return replace(scenario, fit={**scenario.fit, "lam": grid})


VALIDATED = gtorch.Estimate(180, of=200)
HYBRID_AND_NAIVE = {"method": ("hybrid", "naive")}
DESIGNS = {
    "rare-binary": design(Dorfman(5), (-3, 1.5, 1, 1, *[0] * 7), 2000, covariates=rare_binary),
    "few-positives": design(Dorfman(5), (-4.4, 1, 0.7, 0.5, *[0] * 7)),
    "weak": design(MasterPool(2), (-2.5, 0.3, 0.3, 0.2, 0.2, 0.1, *[0] * 5)),
    # Each of these two has about 30 positive pools.
    "sparse-weak": design(
        MasterPool(4),
        (-4.0, 0.4, 0.7, 0.25, *[0] * 7),
        covariates=partial(rare_skewed_correlated, neighbours=0.6, shares=(0.1, 0.05, 0.03), log_sd=0.8),
    ),
    "sparse-weak-retested": design(
        Dorfman(5),
        (-4.2, 0, 0, 0, 0.35, 0.8, 0, 0, 0, 0.2, -0.3),
        1200,
        covariates=partial(rare_skewed_correlated, neighbours=0.5, shares=(0.04, 0.08, 0.06), log_sd=1.0),
    ),
    "correlated": design(MasterPool(4), MODERATE_COEF, covariates=correlated),
    "dorfman-estimated": poor_tests(Dorfman(5), gtorch.Estimate(), gtorch.Estimate()),
    "master-validated": poor_tests(MasterPool(4), VALIDATED, VALIDATED),
    **{setting.name: paper(setting) for setting in SETTINGS if not setting.misspecified},
    "dorfman": design(Dorfman(5)),
    "array": design(Array(4), COEF[:7], n=800),
    "dilution": design(Dilution(0.15), schedule=Dorfman(4)),
    "confounder": design(
        MasterPool(2), MODERATE_COEF, fit={"unpenalized": ["x1"]}, covariates=correlated, **HYBRID_AND_NAIVE
    ),
    "confounder-strong": design(
        MasterPool(2), fit={"unpenalized": ["x1"]}, covariates=partial(correlated, neighbours=0.5), **HYBRID_AND_NAIVE
    ),
    "elastic-net": design(MasterPool(2), fit={"l1_ratio": 0.5, "lam": 2 * GRID}, at=(4, 16), **HYBRID_AND_NAIVE),
    "probit": design(
        MasterPool(2),
        (-2.5, 1, 0.5, 0.5, *[0] * 7),
        fit={"lam": 2 * GRID},
        at=(4, 16),
        link="probit",
        **HYBRID_AND_NAIVE,
    ),
    "dorfman-assumed": poor_tests(Dorfman(5), 0.95, 0.97),
    "master-assumed": poor_tests(MasterPool(4), 0.95, 0.97),
    "default-grid": design(MasterPool(2), (*MODERATE_COEF, *[0] * 20), fit={"lam": None}, at=(), **HYBRID_AND_NAIVE),
    "factors": design(MasterPool(2), FACTOR_COEF, 1500, covariates=factors, fit={"groups": "terms"}),
    "hundred": design(
        MasterPool(2), (*MODERATE_COEF, *[0] * 90), 2000, fit={"lam": np.geomspace(48, 6, 13)}, at=(12, 24)
    ),
}


def in_clusters(n_clusters, pools_cross_clusters, rng, n):
    """Draw x1 and x3 for each individual, and x2 and x4 for each cluster. Rows are pooled in order."""
    cluster = np.arange(n) * n_clusters // n
    if pools_cross_clusters:
        cluster = rng.permutation(cluster)
    x1, x3 = rng.standard_normal((2, n))
    x2, x4 = rng.standard_normal((2, n_clusters))[:, cluster]
    return {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "cluster": cluster}


def clustered_designs():
    """Return the designs with random intercepts, analysed with cluster-robust errors or by a mixed model."""
    analyses = {"robust": {"cluster": "cluster"}, "random": {"covariates": "x1 + x2 + x3 + x4 + (1 | cluster)"}}
    designs = {}
    for analysis, n_clusters, pooling in product(analyses, (20, 100), ("within", "across")):
        designs[f"{analysis}-{n_clusters}-{pooling}"] = design(
            Dorfman(4),
            coef=(-2.6, 0.6, 0.4, 0, 0),
            n=1600,
            covariates=partial(in_clusters, n_clusters, pooling == "across"),
            cluster_sd=0.7,
            fit={"lam": (24, 12, 6, 3, 0), **analyses[analysis]},
            at=[0],
            choose="aic",
            method=("score", "naive"),
        )
    return designs


CLUSTERED_DESIGNS = clustered_designs()
ALL_DESIGNS = DESIGNS | CLUSTERED_DESIGNS
# Their widths are compared with the full model's.
CORRELATED_DESIGNS = ("correlated", "confounder", "confounder-strong")
DEFAULT_REPLICATES = 1000
# The designs that get fewer with --others.
REPLICATES_OF_OTHER_METHODS = {
    "dorfman-assumed": 200,
    "master-assumed": 200,
    "dorfman-estimated": 500,
    "master-validated": 500,
    "confounder": 500,
    "confounder-strong": 500,
    "elastic-net": 500,
    "probit": 500,
    "default-grid": 500,
}


def seed_of(name):
    """Derive a design's seed from its name, so that nobody picks it."""
    return zlib.crc32(name.encode()) % 1000


def study_design(name, options):
    """Run or resume one design's study, and return its rows of the page."""
    scenario = ALL_DESIGNS[name]
    folder = options.folder / name
    replicates = REPLICATES_OF_OTHER_METHODS.get(name, DEFAULT_REPLICATES) if options.others else DEFAULT_REPLICATES
    study = partial(run, replicates=options.replicates or replicates, seed=seed_of(name), workers=options.workers)
    if name in CLUSTERED_DESIGNS:
        return cluster_row(name, study(scenario, checkpoint=folder))
    if options.others:
        return other_rows(name, study(scenario, checkpoint=folder / "others"))

    result = study(replace(scenario, method=("score", "naive")), checkpoint=folder / "score")
    full_model = None
    if name in CORRELATED_DESIGNS:
        without_selection = replace(scenario, method="naive", at=[0], choose=(), fit={**scenario.fit, "lam": 0})
        full_model = study(without_selection, checkpoint=folder / "full")
    gtorch.write_table(result, folder / "result.nc")
    save_coverage_figure(result, folder / "coverage.png")
    return score_row(name, result, full_model)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("designs", nargs="*", help=", ".join(ALL_DESIGNS))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--others", action="store_true", help="study the methods other than score")
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", gtorch.GtorchWarning)  # failures are counted in the table
    default_designs = DESIGNS if options.others else ALL_DESIGNS
    for name in options.designs or default_designs:
        print(study_design(name, options), flush=True)


if __name__ == "__main__":
    main()
