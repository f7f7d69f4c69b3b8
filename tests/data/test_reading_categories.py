"""Reading results in categories, in every layout that has them."""

import pickle

import pandas as pd
import pytest

from gtorch import GtorchError, PooledData
from gtorch.cli import loading
from gtorch.cli.options import Source

CALLS = ["negative", "equivocal", "positive"]


def results_of(data):
    return data.to_frames()[1].drop_duplicates("test")["result"].tolist()


def pools(results, categories=CALLS, **options):
    return PooledData.from_pools({"result": results}, size=5, categories=categories, **options)


def test_case_and_spaces_do_not_count():
    data = pools([" Positive", "NEGATIVE ", "equivocal.", "Negative"])
    assert results_of(data) == ["positive", "negative", "equivocal", "negative"]
    assert pickle.loads(pickle.dumps(data)).categories == tuple(CALLS)


@pytest.mark.parametrize(
    ("cells", "categories", "expected"),
    [
        ([3.0, 1.0, 2.0], [1, 2, 3], ["3", "1", "2"]),
        ([1, 0, 0], [0, 1, 2], ["1", "0", "0"]),
        (["+/-", "−", "+"], ["-", "+/-", "+"], ["+/-", "-", "+"]),
        (["Pending", "neg", "pos"], ["neg", "pending", "pos"], ["pending", "neg", "pos"]),
    ],
)
def test_numbers_signs_and_reserved_words_can_be_categories(cells, categories, expected):
    assert results_of(pools(cells, categories)) == expected


def test_every_layout_keeps_the_categories():
    negative, equivocal, positive = CALLS
    people = {"pool": [1, 1], "result": [equivocal, None], "retest": [negative, positive]}
    halving = {"groupn": [1] * 4, "gres": [equivocal] * 4, "subgroup": [negative, negative, positive, positive]}
    array = {"arrayn": [1, 1], "rown": [1, 1], "coln": [1, 2], "row.resp": [equivocal] * 2}
    array["col.resp"] = [negative, positive]
    tests = {"test": [1, 1, 2, 3], "person": [1, 2, 1, 2], "result": [equivocal, equivocal, negative, positive]}
    matrix = [[1, 1], [1, 0], [0, 1]]
    for data in (
        PooledData.from_people(people, pool="pool", retest="retest", categories=CALLS),
        PooledData.from_halving(halving, categories=CALLS),
        PooledData.from_arrays(array, categories=CALLS),
        PooledData.from_tests({"person": [1, 2]}, tests, categories=CALLS),
        PooledData.from_matrix({"age": [1, 2]}, matrix, [equivocal, negative, positive], categories=CALLS),
    ):
        assert results_of(data) == [equivocal, negative, positive]


def test_each_infection_keeps_the_categories():
    table = {"a": ["negative", "equivocal"], "b": ["positive", "negative"]}
    data = PooledData.from_pools(table, ["a", "b"], size=5, categories=CALLS)
    assert results_of(data.only("a")) == table["a"]


def test_an_unlisted_result_names_its_row():
    with pytest.raises(GtorchError, match=r"row 2.*'weak' is not one of the categories"):
        pools(["negative", "positive", "weak"])
    with pytest.raises(GtorchError, match="'invalid' is not one.*undecided='drop'"):
        pools(["negative", "invalid"])


def test_results_that_are_no_category_follow_the_usual_options():
    cells = ["negative", "invalid", "equivocal", "pending", None]
    assert results_of(pools(cells, undecided="drop")) == ["negative", "equivocal"]
    filled = pools(cells, undecided="positive", not_detected="blank")
    assert results_of(filled) == ["negative", "positive", "equivocal", "negative"]


def test_a_filler_that_is_the_negative_category_stays_in_pools_that_were_retested():
    people = {"pool": [1, 1, 2, 2], "result": ["clear", "clear", "faint", "faint"], "retest": ["clear"] * 4}
    data = PooledData.from_people(
        people, pool="pool", retest="retest", not_retested="clear", categories=["clear", "faint", "strong"]
    )
    assert results_of(data) == ["clear", "faint", "clear", "clear"]


def test_without_categories_an_equivocal_result_points_to_them():
    with pytest.raises(GtorchError, match=r"categories= \(--categories\)"):
        pools(["negative", "equivocal"], categories=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categories": "negative,positive"}, "a list in order"),
        ({"categories": set(CALLS)}, "a list in order"),
        ({"categories": ["negative"]}, "two or more"),
        ({"categories": ["negative", "NA", "positive"]}, "missing result"),
        ({"categories": ["negative", "Negative ", "positive"]}, "repeats"),
        ({"categories": CALLS[::-1]}, "'positive' is out of order"),
        ({"categories": sorted(CALLS)}, "'equivocal' is out of order"),
        ({"categories": ["negative", "positive", "equivocal"]}, "'equivocal' is out of order"),
        ({"positive": "positive"}, "positive="),
        ({"readings": True}, "readings="),
        ({"not_detected": 0}, "not_detected="),
        ({"found": "result"}, "found=.*categories="),
        ({"detections": [1], "pool": "result"}, "detections=.*categories="),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, message):
    with pytest.raises(GtorchError, match=message):
        pools(["negative", "positive"], **options)


def test_the_description_counts_each_category():
    reading = pools(["negative", "Equivocal", "negative"]).describe()
    assert reading.headline.endswith("the results are 'negative' (2), 'equivocal' (1) and 'positive' (0).")
    assert reading.results == ("Results in 'result': 'negative' (2) is category 0; 'Equivocal' (1) is category 1.",)


def test_the_flag_lists_the_categories(tmp_path):
    file = tmp_path / "pools.csv"
    pd.DataFrame({"n": [5, 4], "result": ["Equivocal", "negative"]}).to_csv(file, index=False)
    flag = "negative, equivocal, positive"
    assert results_of(loading.load(file, Source(size="n", categories=flag))) == ["equivocal", "negative"]
    with pytest.raises(GtorchError, match="--categories does not apply to the layout 'counts'"):
        loading.load(file, Source(pools="n", categories=flag))
