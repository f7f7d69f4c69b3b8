"""Seeded random data sets and options, for properties that every fit must have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import gtorch

ACCURACY = {"se": 0.95, "sp": 0.99}


def individuals(rng, *, n_pools, size, intercept):
    """Return individuals in master pools, whose risk depends on x, on the level c of f, and on their product."""
    n = n_pools * size
    pool = np.arange(n) // size
    frame = pd.DataFrame(
        {
            "x": rng.normal(0.5, 1, n),
            "z": rng.normal(size=n),
            "f": rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2]),
            "g": rng.choice(list("uv"), n, p=[0.85, 0.15]),
            "site": pool % 12,
            "pool": pool,
        }
    )
    eta = intercept + 0.3 * frame["x"] + 0.8 * frame["x"] * (frame["f"] == "c") + rng.normal(0, 0.3, 12)[frame["site"]]
    holds_positive = np.bincount(pool, rng.random(n) < special.expit(eta)) > 0
    result = rng.random(n_pools) < np.where(holds_positive, ACCURACY["se"], 1 - ACCURACY["sp"])
    return frame.assign(result=result[pool].astype(int))


def pooled(frame):
    return gtorch.PooledData.from_people(frame, pool="pool")


@dataclass(frozen=True)
class Variant:
    """A kind of fit, and the interval methods that it allows."""

    formula: str
    options: dict
    methods: tuple = ("score", "hybrid", "variable", "naive", "split")


VARIANTS = {
    "lasso": Variant("x + z + f + g", {}, ("score", "hybrid", "variable", "naive", "split", "polyhedral", "shen")),
    "unpenalised": Variant("x + z + f + g", {"lam": 0}, ("score", "naive")),
    "firth": Variant("x + f + g", {"firth": True}, ("naive",)),
    "cluster": Variant("x + z + f + g", {"cluster": "site"}),
    "random": Variant("x + f + (1 | site)", {"lam": [3, 1]}, ("score", "hybrid", "naive")),
    "groups": Variant("x + f + g", {"groups": "terms", "lam": [6, 3, 1]}),
    "interaction": Variant("x * f", {"groups": "terms", "lam": [6, 3, 1]}),
}


def disagreements(variant_name, seed):
    """Return the rows of a random fit's tables in which the interval and the p-value are at odds, and the count."""
    rng = np.random.default_rng(seed)
    variant = VARIANTS[variant_name]
    size = int(rng.choice([1, 4, 10, 40]))
    share_of_pools_positive = rng.choice([0.04, 0.1, 0.3])
    frame = individuals(rng, n_pools=120, size=size, intercept=np.log(share_of_pools_positive / size) - 0.5)
    link = str(rng.choice(["logit", "probit", "cloglog"]))
    chosen = gtorch.fit(pooled(frame), variant.formula, link=link, **variant.options, **ACCURACY).choose("aic")
    level = float(rng.choice([0.5, 0.8, 0.95, 0.99]))
    tables = []
    for contrasts in (None, {"c against b": {"f[T.c]": 1, "f[T.b]": -1}}):
        intervals = chosen.infer(list(variant.methods), level=level, contrasts=contrasts)
        tables.append(intervals[["estimate", "lower", "upper", "p_value"]].to_dataframe().dropna(subset="p_value"))
    table = pd.concat(tables).assign(level=level)
    excludes_zero = (table["lower"] > 0) | (table["upper"] < 0)
    is_at_odds = (excludes_zero != (table["p_value"] < 1 - level)) | ~(table["lower"] < table["upper"])
    return table[is_at_odds], len(table)


# Each formula's factors are {f} and {g}.
FORMULAS = (
    "x + {f} + {g}",
    "x * {f}",
    "x * {g}",
    "{f} * {g}",
    "x + x:{f}",
    "{f} / x",
    "x:{f} + x:{g}",
    "{f}:{g} + z",
    "cr(x, df=2) * {g}",
    "x * {f} * {g}",
)
RECODINGS = (
    {"f": "C(f, Treatment('c'))", "g": "C(g, Treatment('v'))"},
    {"f": "C(f, levels=['b', 'c', 'a'])", "g": "C(g, levels=['v', 'u'])"},
    {"f": "C(f, Sum)", "g": "C(g, Sum)"},
    {"f": "C(f, contr.helmert)", "g": "g"},
)


def fits_under_two_codings(frame, formula, recoding, **options):
    return [
        gtorch.fit(pooled(frame), formula.format(**coding), **options, **ACCURACY)
        for coding in ({"f": "f", "g": "g"}, recoding)
    ]
