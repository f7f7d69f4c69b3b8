"""Repeated headings, and counts whose thousands are separated."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import gtorch
from gtorch.data.parsing import cells
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError
from gtorch.io.table import Table

FILES = Path(__file__).parents[1] / "files" / "reading"
DIFFERING = "More than one column of .* is named 'age', and their values differ: see column 3 and column 4"


@pytest.fixture
def read(tmp_path):
    def read_text(content, **options):
        (tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return Table.of(gtorch.read_table(tmp_path / "table.csv", **options))

    return read_text


def differing_ages():
    rows = [[5, row % 3 == 0, 20 + row, 60 - row] for row in range(12)]
    return pd.DataFrame(rows, columns=["size", "result", "age", "age"])


def test_copies_with_the_same_values_are_one_column():
    frame = gtorch.read_table(FILES / "repeated_header.csv")
    assert list(frame) == ["swabs", "flu", "adeno", "rhino"]
    result = gtorch.prevalence(gtorch.PooledData.from_pools(frame, result="rhino", size="swabs"), se=1, sp=1)
    assert result["estimate"].item() == pytest.approx(0.0167082, rel=1e-5)
    assert list(Table.of(pd.DataFrame([[1, 1.0]], columns=["a", "a"])).frame) == ["a"]


def test_copies_that_differ_matter_only_when_used_and_either_can_be_named():
    data = gtorch.PooledData.from_pools(differing_ages(), result="result", size="size")
    assert gtorch.prevalence(data, se=1, sp=1)["estimate"].item() == pytest.approx(1 - (2 / 3) ** 0.2)
    assert Table.of(differing_ages())["age (copy in column 4)"].iloc[0] == 60


@pytest.mark.parametrize(
    "use",
    [
        lambda data: gtorch.prevalence(data, by="Age", se=1, sp=1),
        lambda data: gtorch.fit(data, se=1, sp=1),
        lambda data: gtorch.fit(data, ["age"], se=1, sp=1),
        lambda data: gtorch.fit(data, "log(age)", se=1, sp=1),
        lambda data: gtorch.PooledData.from_pools(differing_ages(), result="result", size="size", where="age>25"),
        lambda data: gtorch.PooledData.from_pools(differing_ages(), result="result", size="age"),
    ],
    ids=["by", "automatic", "covariate", "formula", "where", "role"],
)
def test_copies_that_differ_are_refused_when_used(use):
    data = gtorch.PooledData.from_pools(differing_ages(), result="result", size="size")
    with pytest.raises(GtorchError, match=DIFFERING):
        use(data)


def test_the_positions_are_those_in_the_file_or_the_arrow_table(read):
    with pytest.raises(GtorchError, match=DIFFERING):
        read(",size,age,age\nr1,5,1,2\nr2,5,3,4\n")["age"]
    with pytest.raises(GtorchError, match="More than one column of the table is named 'age'"):
        Table.of(pa.table([[1], [2]], names=["age", "age"]))["age"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('n,b\n"1,922",1\n"2,000",0\n', [1922, 2000]),
        ('n,b\n"1,000",1\n"2,000",0\n', [1000, 2000]),
        ("n;b\n1.922;1\n2.000;0\n", [1922, 2000]),
        ("n\tb\n1.922\t0,5\n2.000\t1\n", [1922, 2000]),
        ("n\tb\n1,922\t0.5\n2,000\t1\n", [1922, 2000]),
        ("n\tb\n2,500\t1\n40\t0\n", [2500, 40]),
        ("n,b\n1.922,1\n850,0\n", [1922, 850]),
        ("n,b\n1.922,1\n1.000.000,0\n", [1922, 1_000_000]),
        ("n,b\n1 922,1\n1'554,0\n", [1922, 1554]),
    ],
)
def test_thousands_are_read_where_the_file_settles_them(content, expected, read):
    assert cells.counts(read(content), "n").tolist() == expected


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        ("n,b\n1.922,1\n2.500,0\n", ","),
        ("n;b\n1,922;1\n2,500;0\n", "."),
        ("n\tb\n1,922\t1\n2,500\t0\n", "."),
    ],
)
def test_otherwise_the_message_gives_the_flag_that_settles_them(content, decimal, read):
    with pytest.raises(GtorchError, match=rf"row 2, column 'n'.*If it means 1922.*\(--decimal [{decimal}]\)"):
        cells.counts(read(content), "n")
    assert cells.counts(read(content, decimal=decimal), "n").tolist() == [1922, 2500]


def test_average_sizes_are_not_taken_for_thousands(read):
    with pytest.raises(GtorchError, match=r"'33\.333' is no count"):
        cells.counts(read("n,b\n33.333,1\n100,0\n"), "n")


@pytest.mark.parametrize(
    ("content", "n_warnings"),
    [("n,b\n1.000,1\n2.000,0\n", 1), ("n;b\n1,000;1\n2,000;0\n", 1), ("n,b\n1.000,0.950\n2.000,0.950\n", 0)],
)
def test_a_count_either_way_is_announced_unless_the_file_shows_decimals(content, n_warnings, read):
    table = read(content)
    with collect_diagnostics() as diagnostics:
        assert cells.counts(table, "n").tolist() == [1, 2]
    assert [diagnostic.code for diagnostic in diagnostics] == ["ambiguous_thousands"] * n_warnings


def test_text_in_a_data_frame_is_settled_by_its_column():
    table = Table.of(pd.DataFrame({"spaced": ["1 922", None], "mixed": ["2,500", 40], "open": ["1,922", "1,554"]}))
    assert cells.counts(table, "spaced")[0] == 1922
    assert cells.counts(table, "mixed").tolist() == [2500, 40]
    with pytest.raises(GtorchError, match="thousands=','"):
        cells.counts(table, "open")
