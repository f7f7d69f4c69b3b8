"""The same data, laid out as individuals, as pools or as counts of pools, give the same inference."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gtorch
from cases import close

ALL_METHODS = ["score", "hybrid", "variable", "polyhedral", "shen", "naive"]
ROBUST = {"cluster": "site"}
N_SITES = 12


def three_layouts(seed):
    """Sites differ in the size and the number of their pools, so that rows and individuals are not in proportion."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(N_SITES), 4)
    counts = pd.DataFrame({"site": site, "x": rng.normal(size=len(site)), "size": np.where(site % 3, 2, 7)})
    counts["zone"] = rng.choice(list("abc"), len(site))
    counts["pools"] = rng.integers(3, 12, len(site))
    risk = expit(-2.5 + 0.6 * counts["x"] + 0.8 * (counts["zone"] == "b") + rng.normal(0, 0.4, N_SITES)[site])
    counts["positives"] = rng.binomial(counts["pools"], 1 - (1 - risk) ** counts["size"])

    pools = counts.loc[counts.index.repeat(counts["pools"])]
    result = pools.groupby(level=0).cumcount() < pools["positives"]
    pools = pools.assign(result=1 * result).drop(columns=["pools", "positives"]).reset_index(drop=True)
    individuals = pools.loc[pools.index.repeat(pools["size"])].drop(columns="size").rename_axis("pool").reset_index()
    return [
        gtorch.PooledData.from_people(individuals, pool="pool"),
        gtorch.PooledData.from_pools(pools),
        gtorch.PooledData.from_counts(counts),
    ]


CASES = {
    "jackknife": ("x + zone", ROBUST, ALL_METHODS),
    "plain": ("x + zone", {**ROBUST, "cluster_correction": "plain"}, ["score", "hybrid", "split"]),
    "cloglog": ("x + zone", {**ROBUST, "link": "cloglog"}, ["score", "hybrid", "split"]),
    "probit": ("x + zone", {**ROBUST, "link": "probit", "l1_ratio": 0.5}, ["score", "shen"]),
    "groups": ("x + zone", {**ROBUST, "groups": "terms"}, ["score", "hybrid"]),
    "estimated_se": ("x + zone", {**ROBUST, "se": gtorch.Estimate(95, of=100)}, ["hybrid"]),
    "independent": ("x + zone", {}, ALL_METHODS),
    "random_intercepts": ("x + zone + (1 | site)", {}, ["score", "naive"]),
}


@pytest.mark.parametrize(
    "case", [name if name == "jackknife" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_the_layout_changes_no_interval(case):
    formula, options, methods = CASES[case]
    options = {"se": 0.95, "sp": 0.99, "lam": [12, 4, 1], **options}
    layouts = three_layouts(seed=list(CASES).index(case))
    by_individuals, *others = [gtorch.fit(data, formula, **options).choose("aic").infer(methods) for data in layouts]
    assert np.isfinite(by_individuals["p_value"].sel(term="x")).all()
    for intervals in others:
        for name, expected in by_individuals.data_vars.items():
            if expected.dtype == float:
                close(intervals[name], expected, 1e-5, rtol=1e-4, equal_nan=True)
            else:
                assert intervals[name].values.tolist() == expected.values.tolist()
