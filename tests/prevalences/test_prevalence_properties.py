"""Properties that hold for every estimator and interval, on seeded data that reach the edges."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import close
from gtorch import PooledData

ACCURACIES = [(1, 1), (0.9, 1), (1, 0.95), (0.9, 0.95)]
INTERVALS = ["profile", "score", "skew"]
ROUNDING = 1e-9


def random_counts(n_groups, most_pools, seed):
    """Each group has one to three sizes of pool. Its share of positives runs from none to all, whatever Se and Sp."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), rng.integers(1, 4, n_groups))
    size = rng.choice([1, 2, 5, 10, 25, 50], len(group))
    pools = rng.integers(1, most_pools, len(group))
    prevalence = rng.choice([0, 0.0003, 0.003, 0.03, 0.3, 1], n_groups)[group]
    positives = rng.binomial(pools, 1 - (1 - prevalence) ** size)
    return pd.DataFrame({"lot": group, "size": size, "pools": pools, "positives": positives})


@pytest.mark.parametrize(("se", "sp"), ACCURACIES)
@pytest.mark.parametrize("interval", INTERVALS)
def test_the_intervals_hold_the_estimate_and_nest(se, sp, interval):
    data = PooledData.from_counts(random_counts(300, 120, seed=1))
    options = {"se": se, "sp": sp, "interval": interval}
    lower = upper = gtorch.prevalence(data, "lot", **options)["estimate"].values
    for level in (0.8, 0.9, 0.95, 0.99):
        result = gtorch.prevalence(data, "lot", level=level, estimator="firth", **options)
        assert np.flatnonzero(~(result["lower"].values <= lower + ROUNDING)).tolist() == []
        assert np.flatnonzero(~(result["upper"].values >= upper - ROUNDING)).tolist() == []
        lower = result["lower"].values
        upper = result["upper"].values
        assert ((lower >= 0) & (lower < upper) & (upper <= 1)).all()
    firth = result["estimate"].values
    assert np.flatnonzero(~((lower <= firth) & (firth <= upper))).tolist() == []


def every_layout(counts, seed):
    """The same data as counts, as pools, as individuals, and as a table of tests. All the rows are shuffled."""

    def shuffled(table):
        return table.sample(frac=1, random_state=seed).reset_index(drop=True)

    pools = counts.loc[counts.index.repeat(counts["pools"])]
    pools = pools.assign(result=(pools.groupby(level=0).cumcount() < pools["positives"]).to_numpy())
    pools = pools[["lot", "size", "result"]].reset_index(drop=True)
    people = pools.loc[pools.index.repeat(pools["size"]), ["lot", "result"]].reset_index(names="test")
    people = people.reset_index(names="person")
    return [
        PooledData.from_counts(shuffled(counts)),
        PooledData.from_pools(shuffled(pools)),
        PooledData.from_people(shuffled(people), pool="test", person="person"),
        PooledData.from_tests(shuffled(people[["person", "lot"]]), shuffled(people.drop(columns="lot"))),
    ]


@pytest.mark.parametrize(("se", "sp"), [(1, 1), (0.9, 0.95)])
def test_the_layout_changes_nothing(se, sp):
    layouts = every_layout(random_counts(20, 12, seed=2), seed=3)
    for estimator, interval in zip(["mle", "firth", "mir"], INTERVALS, strict=True):
        options = {"se": se, "sp": sp, "estimator": estimator, "interval": interval}
        first, *others = (gtorch.prevalence(data, "lot", **options) for data in layouts)
        for other in others:
            for name in ("estimate", "lower", "upper", "n_people", "n_pools", "n_positive_pools"):
                close(other[name], first[name], rtol=1e-8)
            assert other["caution"].values.tolist() == first["caution"].values.tolist()
