"""Polars and Arrow tables, eager or lazy, are taken wherever a pandas data frame is."""

import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

from gtorch import GtorchError, PooledData
from gtorch.data.pooled import sample_of
from gtorch.formula.design import build
from gtorch.io.table import Table, as_pandas, is_table

KINDS = {
    "polars": lambda frame: frame,
    "polars-lazy": lambda frame: frame.lazy(),
    "arrow": lambda frame: frame.to_arrow(),
    "arrow-batch": lambda frame: frame.to_arrow().to_batches()[0],
    "arrow-reader": lambda frame: frame.to_arrow().to_reader(),
    "arrow-dataset": lambda frame: pyarrow.dataset.dataset(frame.to_arrow()),
}
LONG_ID = 2**62 + 1  # a float cannot tell it from its neighbours


@pytest.fixture(params=list(KINDS))
def convert(request):
    return KINDS[request.param]


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column.astype(object)]


def test_every_value_survives_exactly(convert):
    columns = {
        "id": [LONG_ID, None, LONG_ID + 1],
        "unsigned": [2**64 - 1, None, 0],
        "small": [-3, None, 3],
        "count": [1, 2, 3],
        "flag": [True, None, False],
        "text": ["007", None, "Zoë"],
        "site": ["south", None, "north"],
        "dose": ["high", "low", None],
        "weight": [0.1, None, 1e-300],
    }
    dtypes = {"unsigned": pl.UInt64, "small": pl.Int8, "site": pl.Categorical, "dose": pl.Enum(["low", "high"])}
    days = {"day": [date(2024, 2, 29), None, date(1969, 12, 31)]}
    table = convert(pl.DataFrame(columns | days, schema_overrides=dtypes))
    assert is_table(table)
    frame = as_pandas(table)
    assert {name: cells(frame[name]) for name in columns} == columns
    assert cells(frame["day"]) == [pd.Timestamp("2024-02-29"), None, pd.Timestamp("1969-12-31")]
    assert list(frame["dose"].cat.categories) == ["low", "high"]
    assert frame["site"].dtype == "category"
    assert frame["count"].dtype == np.int64
    assert frame["flag"].dtype == "boolean"


def test_the_reference_level_of_a_polars_categorical_does_not_depend_on_the_order_of_rows():
    frame = pl.DataFrame({"site": ["south", "north"]}, schema={"site": pl.Categorical})
    assert list(as_pandas(frame)["site"].cat.categories) == ["north", "south"]


def test_integers_too_long_for_pandas_keep_their_digits_as_text():
    frame = pl.DataFrame({"id": [10**30 + 1]}, schema={"id": pl.Int128})
    assert as_pandas(frame)["id"].tolist() == [str(10**30 + 1)]


def test_an_unnamed_pandas_index_does_not_come_back_from_arrow_as_a_column():
    table = pa.Table.from_pandas(pd.DataFrame({"age": [30, 40, 50]}, index=[7, 2, 4]))
    assert as_pandas(table).to_dict("list") == {"age": [30, 40, 50]}


def test_long_ids_with_nulls_keep_pools_apart(convert):
    individuals = pl.DataFrame({"pool": [LONG_ID, LONG_ID, LONG_ID + 1, LONG_ID + 1], "result": [1, 1, 0, 0]})
    assert PooledData.from_people(convert(individuals), pool="pool", result="result").n_tests == 2
    with_a_null = pl.concat([individuals, pl.DataFrame({"pool": [None], "result": [0]})])
    assert Table.of(convert(with_a_null))["pool"].nunique() == 2


@pytest.mark.parametrize("covariates", [["age", "site", "smoker", "month(day)"], "age + site + smoker + month(day)"])
def test_a_recipe_codes_new_individuals_from_any_kind_of_table(convert, covariates):
    individuals = pl.DataFrame(
        {
            "pool": [1, 1, 2, 2, 3, 3],
            "result": [1, 1, 0, 0, 0, 0],
            "age": [31, 45, 27, 52, 38, 60],
            "site": ["north", "south", "south", "north", "north", "south"],
            "smoker": [True, False, True, False, False, False],
            "day": [date(2024, month, 15) for month in (3, 1, 4, 1, 5, 9)],
        },
        schema_overrides={"site": pl.Enum(["north", "south"])},
    )
    data = PooledData.from_people(convert(individuals), pool="pool", result="result")
    _, design = build(sample_of(data), covariates)
    matrix, offset = design.recipe.apply(convert(individuals[1:3]))
    assert design.recipe.terms == ["age", "site[T.south]", "smoker", "month(day)"]
    assert matrix.tolist() == [[1, 45, 1, 0, 1], [1, 27, 1, 1, 4]]
    assert offset.tolist() == [0, 0]

    unknown_smoker = individuals[1:3].with_columns(smoker=pl.Series([True, None]))
    with pytest.raises(GtorchError, match=r"1 in column 'smoker' \(first in row 1\)"):
        design.recipe.apply(convert(unknown_smoker))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pl.Series([1, 2]), "Polars or Arrow table, for the table, not Series"),
        ("pools.csv", "not str. gtorch.read_table"),
        (pl.LazyFrame({"age": [1]}).select("height"), "Cannot read the table: .*height"),
        (pl.DataFrame({"age": []}), "no rows"),
    ],
    ids=["series", "file-name", "failing-query", "empty"],
)
def test_what_is_no_usable_table_is_refused(table, message):
    with pytest.raises(GtorchError, match=message):
        Table.of(table)


@pytest.mark.slow
def test_a_pandas_table_does_not_import_narwhals():
    script = (
        "import sys, pandas; from gtorch.io.table import Table; Table.of(pandas.DataFrame({'age': [1]})); "
        "assert 'narwhals' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
