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
from pathlib import Path

import numpy as np
from coverage_tables import cluster_row, figure, other_rows, score_row

import gtorch
from gtorch.study import Scenario, run
from gtorch.study.paper import COEF, GRIDS, SETTINGS
from gtorch_protocols import Array, Dilution, Dorfman, MasterPool

GRID = np.geomspace(16, 1, 13)
METHODS = ("hybrid", "variable", "naive")
FACTOR_COEF = {"Intercept": -3.2, "x1": 0.8, "site[T.b]": 0.5, "site[T.c]": 1.0, "site[T.d]": -0.4}
MILD = (-3.5, 1, 0.7, 0.5, *[0] * 7)


def design(protocol, coef=COEF, n=1000, fit=None, **changes):
    options = {"se": 0.95, "sp": 0.97, "method": METHODS, "at": (2, 8), **changes}
    return Scenario(protocol=protocol, coef=coef, n=n, fit={"lam": GRID, **(fit or {})}, **options)


def correlated(rng, n, neighbours=0.8):
    steps = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    return rng.multivariate_normal(np.zeros(10), neighbours**steps, n, method="cholesky")


def rare_binary(rng, n):
    return (rng.random((n, 10)) < 0.05).astype(float)


def factors(rng, n):
    levels = {"site": "abcd", "kind": "uvw", "ward": "pqr"}
    numbers = {f"x{place}": rng.standard_normal(n) for place in (1, 2, 3)}
    return numbers | {name: rng.choice(list(own), n) for name, own in levels.items()}


def poor_tests(protocol, se, sp):
    """Se is 0.90 and Sp 0.92, whatever the fit takes them to be."""
    fit = {"se": se, "sp": sp, "lam": 2 * GRID}
    return design(protocol, n=5000, se=0.9, sp=0.92, fit=fit, method=["hybrid"], at=(4, 16))


def paper(setting):
    grid = GRIDS[setting.n][::2]
    methods = (*METHODS, "polyhedral", "shen") if setting.name == "n1000-m4" else METHODS
    scenario = setting.scenario(method=methods, at=grid[[10, 2]])
    return replace(scenario, fit={**scenario.fit, "lam": grid})


VALIDATED = gtorch.Estimate(180, of=200)
TWO = {"method": ("hybrid", "naive")}
DESIGNS = {
    "rare-binary": design(Dorfman(5), (-3, 1.5, 1, 1, *[0] * 7), 2000, covariates=rare_binary),
    "few-positives": design(Dorfman(5), (-4.4, 1, 0.7, 0.5, *[0] * 7)),
    "weak": design(MasterPool(2), (-2.5, 0.3, 0.3, 0.2, 0.2, 0.1, *[0] * 5)),
    "correlated": design(MasterPool(4), MILD, covariates=correlated),
    "dorfman-estimated": poor_tests(Dorfman(5), gtorch.Estimate(), gtorch.Estimate()),
    "master-validated": poor_tests(MasterPool(4), VALIDATED, VALIDATED),
    **{setting.name: paper(setting) for setting in SETTINGS if not setting.misspecified},
    "dorfman": design(Dorfman(5)),
    "array": design(Array(4), COEF[:7], n=800),
    "dilution": design(Dilution(0.15), schedule=Dorfman(4)),
    "confounder": design(MasterPool(2), MILD, fit={"unpenalized": ["x1"]}, covariates=correlated, **TWO),
    "confounder-strong": design(
        MasterPool(2), fit={"unpenalized": ["x1"]}, covariates=partial(correlated, neighbours=0.5), **TWO
    ),
    "elastic-net": design(MasterPool(2), fit={"l1_ratio": 0.5, "lam": 2 * GRID}, at=(4, 16), **TWO),
    "probit": design(
        MasterPool(2), (-2.5, 1, 0.5, 0.5, *[0] * 7), fit={"lam": 2 * GRID}, at=(4, 16), link="probit", **TWO
    ),
    "dorfman-assumed": poor_tests(Dorfman(5), 0.95, 0.97),
    "master-assumed": poor_tests(MasterPool(4), 0.95, 0.97),
    "default-grid": design(MasterPool(2), (*MILD, *[0] * 20), fit={"lam": None}, at=(), **TWO),
    "factors": design(MasterPool(2), FACTOR_COEF, 1500, covariates=factors, fit={"groups": "terms"}),
    "hundred": design(MasterPool(2), (*MILD, *[0] * 90), 2000, fit={"lam": np.geomspace(48, 6, 13)}, at=(12, 24)),
}


def in_clusters(count, across, rng, n):
    """x1 and x3 are the person's, and x2 and x4 the cluster's. Rows are pooled in order."""
    cluster = np.arange(n) * count // n
    cluster = rng.permutation(cluster) if across else cluster
    person, shared = rng.standard_normal((2, n)), rng.standard_normal((2, count))[:, cluster]
    return {"x1": person[0], "x2": shared[0], "x3": person[1], "x4": shared[1], "cluster": cluster}


CLUSTERED = {
    f"{kind}-{count}-{pools}": design(
        Dorfman(4),
        (-2.6, 0.6, 0.4, 0, 0),
        1600,
        covariates=partial(in_clusters, count, pools == "across"),
        cluster_sd=0.7,
        fit={"lam": (24, 12, 6, 3, 0), **options},
        at=[0],
        choose="aic",
        method=("score", "naive"),
    )
    for kind, options in (
        ("robust", {"cluster": "cluster"}),
        ("random", {"covariates": "x1 + x2 + x3 + x4 + (1 | cluster)"}),
    )
    for count in (20, 100)
    for pools in ("within", "across")
}
CORRELATED = ("correlated", "confounder", "confounder-strong")
# With --others. The rest have 1,000.
FEWER = {"dorfman-assumed": 200, "master-assumed": 200} | dict.fromkeys(
    [
        "dorfman-estimated",
        "master-validated",
        "confounder",
        "confounder-strong",
        "elastic-net",
        "probit",
        "default-grid",
    ],
    500,
)


def seed_of(name):
    return zlib.crc32(name.encode()) % 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("designs", nargs="*", help=", ".join(DESIGNS | CLUSTERED))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--others", action="store_true", help="study the methods other than score")
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", gtorch.GtorchWarning)  # failures have a column of their own
    for name in options.designs or (DESIGNS if options.others else DESIGNS | CLUSTERED):
        scenario, folder = (DESIGNS | CLUSTERED)[name], options.folder / name
        replicates = options.replicates or (FEWER.get(name, 1000) if options.others else 1000)
        study = partial(run, replicates=replicates, seed=seed_of(name), workers=options.workers)
        if name in CLUSTERED:
            print(cluster_row(name, study(scenario, checkpoint=folder)), flush=True)
            continue
        if options.others:
            print(other_rows(name, study(scenario, checkpoint=folder / "others")), flush=True)
            continue
        result, full = study(replace(scenario, method=("score", "naive")), checkpoint=folder / "score"), None
        if name in CORRELATED:
            unselected = replace(scenario, method="naive", at=[0], choose=(), fit={**scenario.fit, "lam": 0})
            full = study(unselected, checkpoint=folder / "full")
        gtorch.write_table(result, folder / "result.nc")
        figure(result, folder / "coverage.png")
        print(score_row(name, result, full), flush=True)


if __name__ == "__main__":
    main()
