"""`describe` says how a table was read. The expected sentences are counted by hand from the tables."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gtorch
from gtorch import PooledData
from gtorch.data.pooled import sample_of

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")


def reading_of(data):
    return data.describe()


def test_a_table_of_pools():
    pools = {
        "site": list("aabbab"),
        "year": [2020] * 5 + [2019],
        "n": [10, 10, 25, 0, 10, 10],
        "call": ["Positivo", "Negativo", "Negativo", None, None, "Positivo"],
    }
    data = PooledData.from_pools(pools, "call", "n", where="year=2020")
    reading = reading_of(data)
    assert reading.headline == "Read 3 pools of 10 to 25 specimens (45 in all); 1 is positive."
    assert reading.layout[0] == "Each row of the table (6 rows) is one pool, whose size is in 'n'."
    assert "Sizes: 2 pools of 10, 1 pool of 25." in reading.layout
    assert reading.results == (
        "Results in 'call': 'Positivo' (1) is positive; 'Negativo' (2) is negative; blank (1) is left out.",
    )
    for reason in ("1 row outside the conditions", "1 row with no specimens", "1 test with a blank result"):
        assert reason in reading.left_out[0]
    assert reading.unused_columns == ("site",)
    assert repr(reading) == str(reading)
    assert str(reading).isascii()
    assert reading_of(pickle.loads(pickle.dumps(data))) == pickle.loads(pickle.dumps(reading))


def test_results_are_counted_by_test_and_not_by_row():
    people = {
        "pool": [1, 1, 2, 2, 3, 3],
        "result": [None, "pos", "neg", "neg", None, "pending"],
        "retest": [1, 0, None, None, None, None],
    }
    reading = reading_of(PooledData.from_people(people, pool="pool", retest="retest"))
    assert reading.headline == (
        "Read 2 pools of 2 specimens each (4 in all); 1 is positive. Also 2 individual retests; 1 is positive."
    )
    assert reading.results == (
        "Results in 'result': 'pos' (1) is positive; 'neg' (1) is negative; 'pending' (1) is left out.",
        "Results in 'retest': '1' (1) is positive; '0' (1) is negative; blank (4) is not tested.",
    )
    assert "2 people who are in no test" in reading.left_out[1]


def test_readings_give_their_rule():
    pools = {"size": [5] * 5, "result": ["21.5", "33", "39", "40", "Undetermined"]}
    assert reading_of(PooledData.from_pools(pools, not_detected=">=38")).results == (
        "Results in 'result': any reading but >=38 (2: 21.5 to 33) is positive; "
        "'Undetermined' (1) and a reading of >=38 (2: 39 to 40) are negative.",
    )
    kept = reading_of(PooledData.from_pools(pools, readings=True, not_detected=">=38"))
    assert kept.headline.endswith("something was detected in 2.")
    assert "kept as measured" in kept.results[0]


def test_counts_of_pools():
    reading = reading_of(PooledData.from_counts({"size": [10, 10], "pools": [50, 30], "positives": [7, 0]}))
    assert reading.headline == "Read 80 pools of 10 specimens each (800 in all); 7 are positive."
    assert "counts several pools" in reading.layout[0]


def test_several_infections_and_one_of_them():
    data = PooledData.from_pools({"size": [5, 5, 5], "ct": [1, 1, 0], "ng": [0, 0, 1]}, ["ct", "ng"])
    pools = "Read 3 pools of 5 specimens each (15 in all)"
    assert reading_of(data).headline == f"{pools}; 2 are positive for 'ct', 1 for 'ng'."
    assert reading_of(data).unused_columns == ()
    assert reading_of(data.only("ng")).headline == f"{pools}; 1 is positive."
    assert "only one is kept" in str(reading_of(data.only("ng")))


def test_pools_that_would_count_twice_are_a_caution_and_no_error():
    pools = pd.DataFrame({"vial": np.repeat(range(6), 2), "virus": ["a", "b"] * 6, "size": 5, "result": [0, 0, 1] * 4})
    reading = reading_of(PooledData.from_pools(pools, pool="vial"))
    assert "--by virus" in str(reading)


def test_data_from_no_table():
    data = gtorch.simulate(gtorch.get_protocol("master-pool", size=4), n=40, coef=[-2, 1], se=1, sp=1, seed=0)
    assert str(reading_of(data)).startswith("Read 10 pools of 4 specimens each (40 in all); ")
    assert reading_of(PooledData.from_tests(*data.to_frames())).headline == reading_of(data).headline


def test_the_headline_is_of_what_was_read_even_after_blocks_are_dropped():
    sample = sample_of(PooledData.from_people({"result": [1, 0, 0]}))
    kept = sample.keep_blocks(np.array([True, True, False]))
    assert kept.headline == "Read 3 pools of one specimen each; 1 is positive."


def test_a_cell_that_lists_what_was_found():
    data = PooledData.from_pools({"size": [5, 5, 5], "virus": ["wnv, slev", None, "wnv"]}, found="virus")
    reading = reading_of(data)
    assert reading.headline.startswith("Read 3 pools of 5 specimens each (15 in all); ")
    assert "positive for what 'virus' lists" in reading.layout[0]
