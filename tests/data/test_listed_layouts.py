"""Cells that list findings or members, registers with their detections, and percentages in place of counts."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import gtorch
from cases import run
from gtorch import GtorchError, PooledData

FILES = Path(__file__).parents[1] / "files" / "reading"
EXPECTED = json.loads((FILES / "expected.json").read_text())
PEOPLE = {"person": [101, 102, 103, 104, 105], "age": [30, 40, 50, 60, 70]}
REGISTER = {"vial": ["007", "A8", "9", "10"], "n": [1, 1, 1, 1]}


def results_of(data):
    """Each infection's results, in the order of the pools."""
    if data.infections:
        return {name: results_of(data.only(name)) for name in data.infections}
    return data.to_frames()[1]["result"].tolist()


def codes_of(data):
    return [diagnostic.code for diagnostic in data.diagnostics]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """A function that runs a line, and returns the table that it wrote, if any, and its messages."""
    monkeypatch.chdir(FILES)

    def command(line):
        code, _, errors = run(capsys, *shlex.split(line), "--se", 1, "--sp", 1, "--out", tmp_path / "out.csv")
        return None if code else pd.read_csv(tmp_path / "out.csv"), " ".join(errors.split())

    return command


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("findings_in_a_cell.csv", "--size pool_size --found virus"),
        ("register.csv", "--size pool_size --detections register_hits.csv"),
        ("percent_positive.csv", "--size 1 --pools tested --percent-positive 'infected (%)'"),
    ],
)
def test_a_file_gives_its_right_prevalence_without_a_warning(command, name, flags):
    table, messages = command(f"prevalence {name} {flags}")
    right = EXPECTED[name]
    estimates = [right["estimate"]] if "estimate" in right else [right[key]["estimate"] for key in sorted(right)]
    assert table["estimate"].tolist() == pytest.approx(estimates, rel=1e-4)
    assert "arning" not in messages


def test_members_across_columns_are_the_melted_table():
    people = gtorch.read_table(FILES / "members_people.csv")
    tests = gtorch.read_table(FILES / "members_across.csv")
    members = ["member_1", "member_2", "member_3", "member_4"]
    melted = tests.melt(["test", "result"], members, value_name="person").dropna().drop(columns="variable")
    links = [
        set(data.to_frames()[1][["test", "person", "result"]].itertuples(index=False))
        for data in (PooledData.from_tests(people, tests, members=members), PooledData.from_tests(people, melted))
    ]
    assert links[0] == links[1]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("prevalence findings_in_a_cell.csv --size pool_size --infection virus", "--found virus"),
        ("prevalence findings_in_a_cell.csv --size pool_size --where virus=alpha,", "--found virus"),
        ("prevalence findings_in_a_cell.csv --size pool_size --by virus", "--found virus"),
        ("prevalence register.csv --tests register_hits.csv --size pool_size", "--detections register_hits.csv"),
        ("fit members_people.csv --tests members_across.csv", "--members member_1,member_2,member_3,member_4"),
        (
            "prevalence percent_positive.csv --pools tested --positives 'infected (%)' --size 1",
            "--percent-positive 'infected (%)'",
        ),
    ],
)
def test_a_wrong_command_leads_to_the_right_flag(command, line, advice):
    assert advice in command(line)[1]


@pytest.mark.parametrize(
    "both", ["WNV, EEE", "eee;wnv", "WNV/EEE", "WNV + EEE", "WNV and EEE", "WNV EEE", "WNV\nEEE", ["WNV", "EEE"]]
)
def test_findings_are_read_however_they_are_separated(both):
    data = PooledData.from_pools({"virus": ["WNV", "EEE", both, None]}, size=1, found="virus")
    assert results_of(data) == {"EEE": [0, 1, 1, 0], "WNV": [1, 0, 1, 0]}
    assert data.n_people == 4


@pytest.mark.parametrize("nothing", ["", "neg", "-", "None", "No virus detected"])
def test_the_ways_to_write_that_nothing_was_found(nothing):
    assert results_of(PooledData.from_pools({"virus": ["WNV", nothing]}, size=1, found="virus")) == [1, 0]


@pytest.mark.filterwarnings("ignore")
def test_a_column_of_results_tells_untested_pools_from_negative_ones():
    pools = {"virus": ["a", "b", None, None, None], "result": ["pos", "pos", "neg", "pending", None]}
    assert results_of(PooledData.from_pools(pools, size=1, found="virus")) == {"a": [1, 0, 0], "b": [0, 1, 0]}
    pools["state"] = pools.pop("result")
    assert codes_of(PooledData.from_pools(pools, size=1, found="virus")) == ["untested_as_negative"]


@pytest.mark.parametrize(("virus", "result"), [("a", "neg"), (None, "pos"), ("a", "pending"), ("a neg", "neg")])
def test_a_contradiction_is_refused(virus, result):
    with pytest.raises(GtorchError, match="row 1"):
        PooledData.from_pools({"virus": ["a", virus, None], "result": ["pos", result, "neg"]}, size=1, found="virus")


@pytest.mark.parametrize(
    "detections", [[7, "a8"], {"vial": ["7", "A8"], "ct": [31.2, 28.4]}, {"id": ["007", "a8"]}, {"007": ["A8"]}]
)
def test_detections_of_one_infection(detections):
    assert results_of(PooledData.from_pools(REGISTER, size="n", pool="vial", detections=detections)) == [1, 1, 0, 0]


@pytest.mark.filterwarnings("ignore")
def test_a_file_of_numbers_without_a_heading(tmp_path):
    (tmp_path / "ids.txt").write_text("2\n3\n")
    detections = gtorch.read_table(tmp_path / "ids.txt")
    assert results_of(PooledData.from_pools({"id": [1, 2, 3]}, size=1, pool="id", detections=detections)) == [0, 1, 1]


@pytest.mark.filterwarnings("ignore")
def test_a_row_that_is_left_out_counts_once_for_all_its_infections():
    pools = {"n": [1, 1, 0, 9], "virus": ["a, b", None, None, "a"]}
    data = PooledData.from_pools(pools, size="n", found="virus", where="n<9")
    assert "1 row outside the conditions given (n<9), 1 row with no specimens" in data.diagnostics[-1].message


@pytest.mark.filterwarnings("ignore")
def test_a_fragment_of_a_name_is_pointed_out():
    data = PooledData.from_pools({"virus": ["Flu A/B", "Flu A", None]}, size=1, found="virus")
    assert codes_of(data) == ["split_infection_name"]


def test_no_detections():
    assert results_of(PooledData.from_pools(REGISTER, size="n", pool="vial", detections=[])) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("detections", "message"),
    [
        (["7", "11"], "pool '11' is not in"),
        ({"vial": [7, 9], "result": ["pos", "neg"]}, "Keep only the positive rows"),
        ({"vial": [7, 9], "agent": ["a", "b"], "ct": [31.2, 28.4]}, "--infection agent"),
    ],
)
def test_doubtful_detections_are_refused(detections, message):
    with pytest.raises(GtorchError, match=message):
        PooledData.from_pools(REGISTER, size="n", pool="vial", detections=detections)


@pytest.mark.parametrize(
    "columns",
    [
        {"a": [101, 104], "b": [102, 105], "c": [103, None]},
        {"a": [101, 104], "b": [102, 105], "c": [103, 0]},
        {"a": ["101, 102;103", "104 105"]},
        {"a": [[101, 102, 103], [104, 105]]},
        {"a": [101102103, 104105]},
    ],
)
def test_members_are_read_however_they_are_listed(columns):
    tests = PooledData.from_tests(PEOPLE, columns | {"result": [1, 0]}, members=list(columns)).to_frames()[1]
    assert dict(zip(tests["person"], tests["result"], strict=True)) == {101: 1, 102: 1, 103: 1, 104: 0, 105: 0}


def test_tests_without_any_member_are_refused():
    with pytest.raises(GtorchError, match="has a member in 'who'"):
        PooledData.from_tests(PEOPLE, {"who": [None, None], "result": [1, 0]}, members="who")


def test_an_unknown_member_is_refused():
    with pytest.raises(GtorchError, match="row 1, column 'who': person '106'"):
        PooledData.from_tests(PEOPLE, {"who": ["101, 102", "103, 106"], "result": [1, 0]}, members="who")


@pytest.mark.parametrize(
    "rates",
    [[14.3, 25, 0], ["14,3 %", "25%", "0%"], [1 / 7, 0.25, 0], [0.143, 0.25, 0], [14, 25, 0], ["14.29%", 0.25, 0]],
)
def test_percentages_give_their_counts(rates):
    data = PooledData.from_counts({"pools": [7, 8, 2], "rate": rates}, size=1, percent_positive="rate")
    assert results_of(data) == [1, *[0] * 6, 1, 1, *[0] * 8]


@pytest.mark.parametrize(
    ("pools", "rates", "message"),
    [
        ([7, 8], [14.3, 30], "row 1, column 'rate': no whole number"),
        ([7, 113], [14.3, 50], "row 1, column 'rate': no whole number"),
        ([7, 8], [14.3, 125], "not a percentage"),
        ([1000, 1000], [0.2, 0.5], "a percentage (2 positive) or a proportion (200 positive)"),
    ],
)
def test_a_percentage_that_settles_no_count_is_refused(pools, rates, message):
    with pytest.raises(GtorchError, match=re.escape(message)):
        PooledData.from_counts({"pools": pools, "rate": rates}, size=1, percent_positive="rate")


def test_counts_of_several_infections():
    counts = {"agent": ["a", "b", "a"], "pools": [2, 3, 1], "positives": [1, 0, 1]}
    data = PooledData.from_counts(counts, size=1, infection="agent")
    assert results_of(data) == {"a": [1, 0, 1], "b": [0, 0, 0]}
    with pytest.raises(GtorchError, match="Counts do not say"):
        gtorch.prevalence(data, joint=True, se=1, sp=1)


def test_a_stray_finding_in_a_negative_pool_gives_way_to_the_result():
    results = ["pos"] * 100 + ["neg"] * 99 + ["neg", None]
    frame = pd.DataFrame({"size": 1, "result": results, "virus": ["a"] * 100 + [None] * 99 + ["a", "a"]})
    with pytest.warns(gtorch.GtorchWarning) as caught:
        data = gtorch.PooledData.from_pools(frame, found="virus")
    assert "stray_findings" in [warning.message.diagnostic.code for warning in caught]
    assert gtorch.prevalence(data, se=1, sp=1)["estimate"].item() == pytest.approx(100 / 200)
