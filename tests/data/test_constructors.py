"""What holds for the data from every constructor."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gtorch import Diagnostic, GtorchError, GtorchWarning, PooledData
from gtorch.data.multiplex import paired
from gtorch.data.pooled import sample_of

AGES = {"age": [31.5, 44.0, 27.5, 58.0]}
PEOPLE = {**AGES, "pool": ["A", "A", "B", "B"], "result": [1, 1, 0, 0], "retest": [1, 0, None, None]}
HALVES = {**AGES, "groupn": [1, 1, 1, 1], "gres": [1, 1, 1, 1], "subgroup": [1, 1, 0, 0]}
ARRAY = {
    **AGES,
    "arrayn": [1, 1, 1, 1],
    "rown": [1, 1, 2, 2],
    "coln": [1, 2, 1, 2],
    "row.resp": [1, 1, 0, 0],
    "col.resp": [1, 0, 1, 0],
}
TESTS = {"test": [7, 7, 8, 8], "person": [1, 2, 3, 4], "result": [1, 1, 0, 0]}
POOLS = {"size": [5, 10], "result": [0, 1], "zika": [1, 0]}
COUNTS = {"size": [5, 10], "pools": [2, 1], "positives": [1, 0]}
MATRIX = {"a": [1, 0], "b": [1, 0], "c": [0, 1], "d": [0, 1]}
AENETGT = {"result": [1, 0], "size": [2, 2], "assay": [1, 1], "first": [1, 3], "second": [2, 4]}
GTDATA = {"z": [1, 0], "psz": [2, 2], "se": [0.9, 0.9], "sp": [0.9, 0.9], "assay": [1, 1], "a": [1, 3], "b": [2, 4]}
MULTIPLEX = {
    "Z1": [1, 0],
    "Z2": [0, 1],
    "psz": [2, 2],
    **{name: [0.9, 0.9] for name in ("Se1", "Se2", "Sp1", "Sp2")},
    "Indv1": [1, 3],
    "Indv2": [2, 4],
}

# Each takes the function that makes a table from a dict of columns.
CONSTRUCTORS = {
    "people": lambda table: PooledData.from_people(table(PEOPLE), pool="pool", retest="retest"),
    "halving": lambda table: PooledData.from_halving(table(HALVES)),
    "arrays": lambda table: PooledData.from_arrays(table(ARRAY)),
    "tests": lambda table: PooledData.from_tests(table({**AGES, "person": [1, 2, 3, 4]}), table(TESTS)),
    "pools": lambda table: PooledData.from_pools(table(POOLS)),
    "multiplex pools": lambda table: PooledData.from_pools(table(POOLS), ["result", "zika"]),
    "counts": lambda table: PooledData.from_counts(table(COUNTS)),
    "matrix": lambda table: PooledData.from_matrix(table(AGES), table(MATRIX), table(POOLS)["zika"]),
    "gtdata": lambda table: PooledData.from_gtdata(table(AGES), table(GTDATA)),
    "multiplex gtdata": lambda table: PooledData.from_gtdata(table(AGES), table(MULTIPLEX)),
    "multiplex": lambda table: PooledData.from_multiplex(table(MULTIPLEX)),
    "aenetgt": lambda table: PooledData.from_aenetgt(table(AGES), table(AENETGT)),
}


def names_of_tests(data):
    records = sample_of(data).records
    return [records.describe(test) for test in range(len(records))]


def assert_same_data(data, expected):
    assert repr(data) == repr(expected)
    if expected.infections:
        pairs = [(data.only(name), expected.only(name)) for name in expected.infections]
    else:
        pairs = [(data, expected)]
    for part, expected_part in pairs:
        for frame, expected_frame in zip(part.to_frames(), expected_part.to_frames(), strict=True):
            pd.testing.assert_frame_equal(frame, expected_frame)


@pytest.mark.parametrize("layout", CONSTRUCTORS)
def test_data_can_be_pickled_and_copied(layout):
    data = CONSTRUCTORS[layout](pd.DataFrame)
    for duplicate in (pickle.loads(pickle.dumps(data)), copy.deepcopy(data)):
        assert_same_data(duplicate, data)
        assert names_of_tests(duplicate) == names_of_tests(data)


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ("people", ["pool 'A'", "pool 'B'", "the retest in row 0", "the retest in row 1"]),
        ("halving", ["pool '1'", "the first half of pool '1'", "the second half of pool '1'"]),
        ("arrays", [f"{line} '{number}' of array '1'" for line in ("row", "column") for number in (1, 2)]),
        ("counts", ["a pool in row 0", "a pool in row 0", "a pool in row 1"]),
        ("multiplex", [f"the test in row {row} for '{name}'" for name in ("Z1", "Z2") for row in (0, 1)]),
    ],
)
def test_a_test_is_named_as_its_user_would_name_it(layout, expected):
    assert names_of_tests(CONSTRUCTORS[layout](pd.DataFrame)) == expected


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("layout", CONSTRUCTORS)
def test_polars_and_arrow_tables_give_what_pandas_gives(layout, table):
    assert_same_data(CONSTRUCTORS[layout](table), CONSTRUCTORS[layout](pd.DataFrame))


@pytest.mark.parametrize("layout", CONSTRUCTORS)
def test_the_data_keep_the_warnings_that_were_shown(layout):
    def with_a_pending_result(columns):
        frame = pd.DataFrame(columns)
        if "positives" in frame:
            return frame.assign(positives=[1, None])
        for name in frame.columns.intersection(["retest", "subgroup", "row.resp", "Z1", "z", "zika", "result"]):
            frame[name] = frame[name].astype(object).mask(frame.index >= len(frame) / 2, "pending")
        return frame

    with pytest.warns(GtorchWarning) as shown:
        data = CONSTRUCTORS[layout](with_a_pending_result)
    assert data.diagnostics == tuple(warning.message.diagnostic for warning in shown)
    assert "left_out" in [diagnostic.code for diagnostic in data.diagnostics]
    assert pickle.loads(pickle.dumps(data)).diagnostics == data.diagnostics


def test_a_tidy_table_has_no_diagnostics():
    assert CONSTRUCTORS["people"](pd.DataFrame).diagnostics == ()


def test_diagnostics_survive_taking_part_of_the_data():
    pools = {"size": [5, 10, 4], "dengue": [0, 1, "pending"], "zika": [1, 0, 0]}
    with pytest.warns(GtorchWarning):
        data = PooledData.from_pools(pools, ["dengue", "zika"])
    zika = sample_of(data.only("zika"))
    for part in (data, zika, zika.by_individual(), zika.keep_blocks(np.arange(3) < 2), paired(sample_of(data))):
        assert part.diagnostics == (Diagnostic("left_out", "Left out 1 test pending or untested."),)


def test_a_warning_is_shown_even_if_an_error_follows():
    pools = {"site": ["a", "b", "Total"], "size": [5, 10, 15], "result": [0, 1, 1]}
    with pytest.warns(GtorchWarning, match="for totals"), pytest.raises(GtorchError, match="no value 'Total'"):
        PooledData.from_pools(pools, where="site=Total")
