"""Files as laboratories save them give the clean table's numbers, or an error that says where and why."""

import csv
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gtorch
from cases import ACCURACY, close, people, pooled
from gtorch import GtorchError, GtorchWarning
from gtorch.io import grid, source


def table(n):
    frame = people(n=n).round(4)
    return frame.assign(site=np.resize(["Zürich", "Genève", "Bern", "Bern"], n), retest=frame["retest"].astype("Int64"))


def numbers(frame, **options):
    data = gtorch.PooledData.from_people(frame, pool="pool", retest="retest", **options)
    return gtorch.fit(data, ["x1", "x2", "site"], lam=0.5, **ACCURACY).path["coef"]


def text(frame, **options):
    return frame.to_csv(**{"index": False, **options})


def spelled(negative, positive):
    words = {0: negative, 1: positive}
    return lambda frame: text(frame.assign(result=frame["result"].map(words), retest=frame["retest"].map(words)))


def lines(change):
    return lambda frame: "\n".join(change(text(frame).splitlines())) + "\n"


FORMS = {
    "byte-order mark": lambda frame: text(frame).encode("utf-8-sig"),
    **{name: lambda frame, name=name: text(frame).encode(name) for name in ("utf-16", "utf-16-be", "cp1252")},
    "gzip": lambda frame: gzip.compress(text(frame).encode()),
    "tabs": lambda frame: text(frame, sep="\t"),
    "decimal commas": lambda frame: text(frame, sep=";", decimal=","),
    "quoted decimal commas": lambda frame: text(frame, decimal=","),
    "separator hint": lambda frame: "sep=;\n" + text(frame, sep=";"),
    "all quoted": lambda frame: text(frame, quoting=csv.QUOTE_ALL),
    "windows lines": lambda frame: text(frame, lineterminator="\r\n"),
    "old mac lines": lambda frame: text(frame, lineterminator="\r"),
    "title": lambda frame: "Screening, spring\n\nExported by:,lab 4\n" + text(frame),
    "padded title": lambda frame: "Screening,,,,,,\n,,,,,,\n" + text(frame),
    "note below": lambda frame: text(frame) + "\nEnd of export\n",
    "blank rows": lines(lambda rows: [*rows[:9], "", *rows[9:-5], ",,,,,,", "", *rows[-5:], "", ""]),
    "blank columns": lines(lambda rows: ["," + row.replace(",", ",,", 1) + ",," for row in rows]),
    "repeated header": lines(lambda rows: [*rows[:31], rows[0], *rows[31:]]),
    "write.csv": lambda frame: text(frame, index=True, na_rep="NA"),
    "write.table": lambda frame: text(frame, index=True, index_label=False, sep=" ", na_rep="NA"),
    "stray spaces": lines(lambda rows: [row.replace(",", " , ") for row in rows]),
    "capital names": lines(lambda rows: [rows[0].upper(), *rows[1:]]),
    "labels in another case": lambda frame: text(frame.assign(site=frame["site"].mask(frame.index == 2, " BERN"))),
    "decomposed accents": lambda frame: text(frame).replace("ü", "u\u0308", 3),
    "full-width digits": lambda frame: text(frame).replace("7", "７"),
    "padded ids": lambda frame: text(frame.assign(pool=frame["pool"].map("{:03}".format))),
    "ids from a spreadsheet": lambda frame: text(
        frame.assign(pool=[f"{p}.0" if i % 2 else p for i, p in frame["pool"].items()])
    ),
    "ids like 1.1 and 1.10": lambda frame: text(frame.assign(pool=frame["pool"].map(lambda p: f"1.{p + 1}"))),
    "long ids": lambda frame: text(frame.assign(pool=frame["pool"] + 10**18)),
    "result on one row": lambda frame: text(frame.assign(result=frame["result"].where(frame.index % 3 == 1))),
    "cell with a line break": lambda frame: text(frame.assign(note=["two\nlines", *[""] * (len(frame) - 1)])),
    **{
        "/".join(pair): spelled(*pair)
        for pair in (
            ("neg", "pos"),
            ("Negative", "POSITIVE"),
            ("-", "+"),
            ("no", "Yes"),
            ("FALSE", "TRUE"),
            ("non-reactive", "reactive"),
            ("Not detected", "Detected"),
        )
    },
}


@pytest.fixture(scope="module", params=[72, 300], ids=["short", "long"])
def clean(request):
    """Short and long files take different parsers."""
    frame = table(request.param)
    return frame, numbers(frame)


@pytest.fixture
def read(tmp_path):
    def read(content, name="lab.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return gtorch.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_an_untidy_file_gives_the_clean_numbers(form, clean, read):
    found = read(FORMS[form](clean[0]))
    assert [name.lower() for name in found if name != "note"] == list(clean[0])
    coef = numbers(found)
    assert [term.lower() for term in coef["term"].values] == [term.lower() for term in clean[1]["term"].values]
    close(coef, clean[1], 1e-9)


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats_give_the_clean_numbers(suffix, clean, tmp_path):
    WRITERS[suffix](clean[0].astype({"retest": float}), tmp_path / f"lab.{suffix}")
    close(numbers(gtorch.read_table(tmp_path / f"lab.{suffix}")), clean[1], 1e-9)


def test_value_labels_are_read_and_a_labelled_code_is_not_a_number(tmp_path):
    frame = pd.DataFrame({"result": [1, 2, 2, 1], "age": [30, 99, 41, 52]})
    labels = {"result": {1: "Positive", 2: "Negative"}, "age": {99: "Refused"}}
    pyreadstat.write_sav(frame, str(tmp_path / "lab.sav"), variable_value_labels=labels)
    data = gtorch.PooledData.from_people(gtorch.read_table(tmp_path / "lab.sav"))
    assert data.to_frames()[1]["result"].tolist() == [1, 0, 0, 1]
    with pytest.raises(GtorchError, match="row 2, column 'age': 'Refused' is not a number"):
        gtorch.fit(data, ["age"], **ACCURACY)


def test_a_workbook_names_the_sheets_left_unread(tmp_path):
    book = openpyxl.Workbook()
    for name in ("2023", "2024"):
        sheet = book.create_sheet(name)
        sheet.append(["year", "result"])
        sheet.append([int(name), 1])
    book.save(tmp_path / "lab.xlsx")
    with pytest.warns(GtorchWarning, match="sheet '2023' .* not '2024'"):
        gtorch.read_table(tmp_path / "lab.xlsx")
    assert gtorch.read_table(tmp_path / "lab.xlsx", sheet="2024")["year"].tolist() == [2024]


def test_a_coding_of_1_and_2_needs_the_positive_value(clean, read):
    found = read(spelled(1, 2)(clean[0]))
    with pytest.raises(GtorchError, match="'2' is not a binary result.*--positive"):
        numbers(found)
    close(numbers(found, positive=2), clean[1], 1e-9)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("result", "Inconclusive", "'Inconclusive' is neither positive nor negative"),
        ("retest", "invalid", "'invalid' is neither"),
        ("x1", "refused", "'refused' is not a number"),
        ("x1", "<0.5", "'<0.5' is not a number"),
        ("x1", "inf", "the covariate is infinite"),
        ("pool", "", "the id is missing"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}], ids=["commas", "semicolons"])
def test_an_error_names_the_file_the_row_and_the_column(column, cell, message, options, clean, read):
    rows = [row.split(options.get("sep", ",")) for row in text(clean[0], **options).splitlines()]
    rows[70][rows[0].index(column)] = cell
    content = [options.get("sep", ",").join(row) for row in rows]
    with pytest.raises(GtorchError, match=f"lab.csv, row 74, column '{column}': {message}"):
        numbers(read("\n".join(["Title", "", *content[:60], "", *content[60:]])))


def test_invalid_is_not_negative_even_when_the_positive_value_is_given():
    with pytest.raises(GtorchError, match="neither positive nor negative"):
        gtorch.PooledData.from_people(pd.DataFrame({"result": ["R", "invalid"]}), positive="R")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b\n1.234,5;1\n2,5;0\n", [1234.5, 2.5]),
        ('a,b\n"1,234.5",1\n2.5,0\n', [1234.5, 2.5]),
        ("a;b\n1.234;0,5\n2.500;1,25\n", [1234, 2500]),
        ("a;b\n1,234;1\n2,500;0\n", [1.234, 2.5]),
        ("a,b\n1.234,1\n2.500,0\n", [1.234, 2.5]),
        ("a,b\n−1.5,1\n2,0\n", [-1.5, 2]),
        ("a\tb\n1,234\t1\n2,500\t0\n", ["1,234", "2,500"]),
    ],
)
def test_the_decimal_mark_is_taken_from_the_file_or_left_undecided(content, expected, read):
    assert read(content)["a"].tolist() == expected


def test_a_guess_at_the_decimal_mark_is_announced_and_can_be_overridden(read):
    with pytest.warns(GtorchWarning, match="column 'a' could have either decimal mark"):
        read("a;b\n1.234;1\n2.500;0\n")
    assert read("a;b\n1.234;1\n2.500;0\n", decimal=",")["a"].tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "More than one column .* 'a'"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "row 3 has more cells"),
        ('a,b\n1,"x\n2,y\n3,"z"w\n', "a quote in row 2 is not closed"),
        ("a,b\n" + "1,x\n" * 150 + '1,"x\n2,y\n', "a quote in row 152 is not closed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
        (b"PK\x03\x04 cut short", "Cannot read"),
        ("a," * 30_000 + "\n1,2\n", "limits are 20,000 columns"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_broken_file_is_refused(content, message, read):
    with pytest.raises(GtorchError, match=message):
        read(content)


def test_the_size_limit_holds_after_unpacking(read, monkeypatch, tmp_path):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "book", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet", "0" * 20_000)
    for content in (b"0" * 20_000, gzip.compress(b"0" * 20_000), (tmp_path / "book").read_bytes()):
        with pytest.raises(GtorchError, match="which is the limit"):
            read(content)


def test_unnamed_covariates_leave_out_ids_dates_and_free_text(read):
    frame = table(300)
    extra = {
        "SampleID": np.arange(300) + 7000,
        "seen": pd.date_range("2024-01-01", periods=300).strftime("%d/%m/%Y"),
        "remark": [f"called back {day} times" for day in range(300)],
    }
    with pytest.warns(GtorchWarning, match=r"'SampleID' \(ids\), 'seen' \(dates\), 'remark' \(ids or free text\)"):
        found = gtorch.fit(pooled(read(text(frame.assign(**extra)))), lam=1, **ACCURACY)
    assert found.path["term"].values.tolist() == ["Intercept", "x1", "x2", "x3", "site[T.Genève]", "site[T.Zürich]"]


CELLS = [
    "0",
    "1",
    "1",
    "0",
    "2.5",
    "1,5",
    "",
    "NA",
    "pos",
    "x",
    "result",
    '"',
    " ",
    "é",
    "1e999",
    "007",
    "-",
    "# ",
    "\n",
]
ROWS = st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=8)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    ROWS, st.sampled_from(",;\t "), st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.binary(max_size=3), st.booleans()
)
def test_any_file_is_read_or_refused_on_purpose(tmp_path_factory, rows, separator, encoding, junk, long):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    rows = [["x", "result"], *rows * grid.SAMPLE_ROWS] if long else rows
    path.write_bytes("\n".join(separator.join(row) for row in rows).encode(encoding) + junk)
    try:
        assert gtorch.PooledData.from_people(gtorch.read_table(path)).n_people > 0
    except GtorchError as error:
        assert error.__cause__ is None or isinstance(error.__cause__, csv.Error | UnicodeError)


def test_text_beside_blanks_is_kept_whole(tmp_path):
    (tmp_path / "t.csv").write_text("id,a long heading\n1,north\n2,\n3,south\n4,east\n")
    assert gtorch.read_table(tmp_path / "t.csv").iloc[:, 1].fillna("").tolist() == ["north", "", "south", "east"]
