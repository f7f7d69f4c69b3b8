"""`gtorch.vector_index`, against PooledInfRate and a calculation by hand."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import PERFECT, close
from gtorch import GtorchWarning, PooledData
from prevalences.prevalence_cases import REFERENCE


def test_the_vector_index_equals_pooledinfrates():
    expected = REFERENCE["vector_index"]
    data = PooledData.from_pools(pd.DataFrame(expected["data"]))
    with pytest.warns(GtorchWarning, match="--collection"):
        result = gtorch.vector_index(data, "species", nights="nights", **PERFECT)
    close(result["estimate"], [expected["index"]], rtol=1e-6)
    close(result["per_night"][0], expected["per_night_a_b"])

    one_night_each = gtorch.vector_index(data, "species", **PERFECT)
    close(one_night_each["estimate"], [expected["index_with_nights_omitted"]], rtol=1e-6)


def test_a_trap_night_counts_once_and_empty_and_untested_catches_count_too():
    rows = [
        ("T1", "a", 50, "pos"),
        ("T1", "a", 50, "neg"),
        ("T2", "a", 50, "neg"),
        ("T2", "a", 30, "pending"),
        ("T3", "b", 0, None),
    ]
    data = PooledData.from_pools(pd.DataFrame(rows, columns=["trap", "species", "size", "result"]).assign(nights=2))
    result = gtorch.vector_index(data, "species", collection="trap", nights="nights", estimator="mle", **PERFECT)
    per_night = 180 / 6
    close(result["estimate"], [per_night * (1 - (2 / 3) ** (1 / 50))], rtol=1e-9)
    close(result["upper"], per_night * gtorch.prevalence(data, interval="skew", **PERFECT)["upper"], rtol=1e-9)


def test_clusters_give_the_catch_times_the_clustered_prevalence():
    rng = np.random.default_rng(0)
    positives = rng.binomial(20, 1 - (1 - rng.beta(0.5, 30, 24)) ** 25)
    counts = pd.DataFrame({"trap": range(24), "species": "a", "size": 25, "pools": 20, "positives": positives})
    data = PooledData.from_counts(counts)
    with pytest.warns(GtorchWarning, match="cluster='trap'"):
        gtorch.vector_index(data, "species", collection="trap", **PERFECT)

    result = gtorch.vector_index(data, "species", collection="trap", cluster="trap", **PERFECT)
    prevalence = gtorch.prevalence(data, cluster="trap", **PERFECT)
    for name in ("estimate", "lower", "upper"):
        close(result[name], 500 * prevalence[name], rtol=1e-9)
    assert result["n_clusters"].item() == 24
