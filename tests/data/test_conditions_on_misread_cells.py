"""A condition reads dates, and refuses cells, as every other use of a column does."""

import pandas as pd
import pytest

import gtorch
from gtorch import GtorchError, PooledData


def test_a_date_in_a_condition_has_the_order_of_the_files(tmp_path):
    (tmp_path / "pools.csv").write_text("day,size,result\n24-Mar-04,10,1\n24-Mar-05,10,0\n24-Mar-06,10,1\n")
    table = gtorch.read_table(tmp_path / "pools.csv", dates="ymd")
    assert PooledData.from_pools(table, where="day>=24-Mar-05").n_tests == 2


def test_a_condition_on_an_uncalculated_formula_is_refused():
    table = pd.DataFrame({"size": 10, "result": [0, 1, 0], "kind": ["control", "field", "#UNCALCULATED!"]})
    with pytest.raises(GtorchError, match="saved without its value"):
        PooledData.from_pools(table, where="kind!=control")
