"""An exported vector index holds each number once, so that its columns may be summed."""

import json

import pandas as pd
import pytest

import gtorch
from cases import PERFECT, close

READERS = {
    "csv": pd.read_csv,
    "xlsx": gtorch.read_table,
    "json": lambda path: pd.DataFrame(json.loads(path.read_text())["rows"]),
}


@pytest.mark.parametrize("suffix", READERS)
def test_the_columns_sum_to_the_index(suffix, tmp_path):
    counts = pd.DataFrame(
        {"week": [1, 1, 2, 2], "trap": 1, "species": list("abab"), "size": 1, "pools": 20, "positives": [1, 2, 4, 0]}
    )
    data = gtorch.PooledData.from_counts(counts)
    index = gtorch.vector_index(data, "species", "week", collection="trap", estimator="mle", **PERFECT)
    gtorch.write_table(index, tmp_path / f"index.{suffix}")
    table = READERS[suffix](tmp_path / f"index.{suffix}")
    assert table["species"].tolist() == ["(all)", "a", "b"] * 2
    assert pd.to_numeric(table["week"]).tolist() == [1, 1, 1, 2, 2, 2]
    for column, total in {"estimate": 7, "infected_per_night": 7, "per_night": 80}.items():
        close(pd.to_numeric(table[column]).sum(), total, rtol=1e-9)
