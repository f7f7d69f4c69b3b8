"""Files as laboratories save them give the clean table's numbers, or an error that says where and why."""

import csv
import gzip
import zipfile
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gtorch
from cases import ACCURACY, close, people, pooled
from gtorch import GtorchError, GtorchWarning
from gtorch.io import grid, source


def clean_table(n_rows):
    frame = people(n=n_rows).round(4)
    sites = np.resize(["Zürich", "Genève", "Bern", "Bern"], n_rows)
    return frame.assign(site=sites, retest=frame["retest"].astype("Int64"))


def fitted_coefficients(frame, **options):
    data = gtorch.PooledData.from_people(frame, pool="pool", retest="retest", **options)
    return gtorch.fit(data, ["x1", "x2", "site"], lam=0.5, **ACCURACY).path["coef"]


def as_csv(frame, index=False, **options):
    return frame.to_csv(index=index, **options)


def with_results_spelled(negative, positive):
    words = {0: negative, 1: positive}
    return lambda frame: as_csv(frame.assign(result=frame["result"].map(words), retest=frame["retest"].map(words)))


def with_lines_changed(change):
    return lambda frame: "\n".join(change(as_csv(frame).splitlines())) + "\n"


def encoded_as(encoding):
    return lambda frame: as_csv(frame).encode(encoding)


def with_every_other_id_as_a_float(frame):
    ids = [f"{pool}.0" if row % 2 else pool for row, pool in frame["pool"].items()]
    return as_csv(frame.assign(pool=ids))


RESULT_WORDS = [
    ("neg", "pos"),
    ("Negative", "POSITIVE"),
    ("-", "+"),
    ("no", "Yes"),
    ("FALSE", "TRUE"),
    ("non-reactive", "reactive"),
    ("Not detected", "Detected"),
]
# Each turns the clean table into the content of a file.
UNTIDY_FORMS = {
    "byte-order mark": encoded_as("utf-8-sig"),
    "utf-16": encoded_as("utf-16"),
    "utf-16-be": encoded_as("utf-16-be"),
    "cp1252": encoded_as("cp1252"),
    "gzip": lambda frame: gzip.compress(as_csv(frame).encode()),
    "tabs": lambda frame: as_csv(frame, sep="\t"),
    "decimal commas": lambda frame: as_csv(frame, sep=";", decimal=","),
    "quoted decimal commas": lambda frame: as_csv(frame, decimal=","),
    "separator hint": lambda frame: "sep=;\n" + as_csv(frame, sep=";"),
    "all quoted": lambda frame: as_csv(frame, quoting=csv.QUOTE_ALL),
    "windows lines": lambda frame: as_csv(frame, lineterminator="\r\n"),
    "old mac lines": lambda frame: as_csv(frame, lineterminator="\r"),
    "title": lambda frame: "Screening, spring\n\nExported by:,lab 4\n" + as_csv(frame),
    "padded title": lambda frame: "Screening,,,,,,\n,,,,,,\n" + as_csv(frame),
    "note below": lambda frame: as_csv(frame) + "\nEnd of export\n",
    "blank rows": with_lines_changed(lambda lines: [*lines[:9], "", *lines[9:-5], ",,,,,,", "", *lines[-5:], "", ""]),
    "blank columns": with_lines_changed(lambda lines: ["," + line.replace(",", ",,", 1) + ",," for line in lines]),
    "repeated header": with_lines_changed(lambda lines: [*lines[:31], lines[0], *lines[31:]]),
    "write.csv": lambda frame: as_csv(frame, index=True, na_rep="NA"),
    "write.table": lambda frame: as_csv(frame, index=True, index_label=False, sep=" ", na_rep="NA"),
    "stray spaces": with_lines_changed(lambda lines: [line.replace(",", " , ") for line in lines]),
    "capital names": with_lines_changed(lambda lines: [lines[0].upper(), *lines[1:]]),
    "labels in another case": lambda frame: as_csv(frame.assign(site=frame["site"].mask(frame.index == 2, " BERN"))),
    "decomposed accents": lambda frame: as_csv(frame).replace("ü", "u\u0308", 3),
    "full-width digits": lambda frame: as_csv(frame).replace("7", "７"),
    "padded ids": lambda frame: as_csv(frame.assign(pool=frame["pool"].map("{:03}".format))),
    "ids from a spreadsheet": with_every_other_id_as_a_float,
    "ids like 1.1 and 1.10": lambda frame: as_csv(frame.assign(pool=(frame["pool"] + 1).map("1.{}".format))),
    "long ids": lambda frame: as_csv(frame.assign(pool=frame["pool"] + 10**18)),
    "result on one row": lambda frame: as_csv(frame.assign(result=frame["result"].where(frame.index % 3 == 1))),
    "cell with a line break": lambda frame: as_csv(frame.assign(note=np.where(frame.index == 0, "two\nlines", ""))),
    **{f"{negative}/{positive}": with_results_spelled(negative, positive) for negative, positive in RESULT_WORDS},
}
BINARY_WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


class CleanCase(NamedTuple):
    frame: pd.DataFrame
    coefficients: xr.DataArray


@pytest.fixture(scope="module", params=[72, 300], ids=["short", "long"])
def clean(request):
    """A table and its fit, which never went through a file. Short and long files take different parsers."""
    frame = clean_table(request.param)
    return CleanCase(frame, fitted_coefficients(frame))


@pytest.fixture
def read(tmp_path):
    """A function that saves text or bytes as lab.csv, and reads the file back."""

    def save_and_read(content, **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gtorch.read_table(path, **options)

    return save_and_read


def lower_case_terms(coefficients):
    return [term.lower() for term in coefficients["term"].values]


@pytest.mark.parametrize("form", UNTIDY_FORMS)
def test_an_untidy_file_gives_the_clean_numbers(form, clean, read):
    frame = read(UNTIDY_FORMS[form](clean.frame))
    assert [name.lower() for name in frame if name != "note"] == list(clean.frame)
    coefficients = fitted_coefficients(frame)
    assert lower_case_terms(coefficients) == lower_case_terms(clean.coefficients)
    close(coefficients, clean.coefficients, 1e-9)


@pytest.mark.parametrize("suffix", BINARY_WRITERS)
def test_other_formats_give_the_clean_numbers(suffix, clean, tmp_path):
    path = tmp_path / f"lab.{suffix}"
    BINARY_WRITERS[suffix](clean.frame.astype({"retest": float}), path)
    close(fitted_coefficients(gtorch.read_table(path)), clean.coefficients, 1e-9)


def test_value_labels_are_read_and_a_labelled_code_is_not_a_number(tmp_path):
    frame = pd.DataFrame({"result": [1, 2, 2, 1], "age": [30, 99, 41, 52]})
    labels = {"result": {1: "Positive", 2: "Negative"}, "age": {99: "Refused"}}
    pyreadstat.write_sav(frame, str(tmp_path / "lab.sav"), variable_value_labels=labels)
    data = gtorch.PooledData.from_people(gtorch.read_table(tmp_path / "lab.sav"))
    _, tests = data.to_frames()
    assert tests["result"].tolist() == [1, 0, 0, 1]
    with pytest.raises(GtorchError, match="row 2, column 'age': 'Refused' is not a number"):
        gtorch.fit(data, ["age"], **ACCURACY)


def test_a_workbook_names_the_sheets_left_unread(tmp_path):
    book = openpyxl.Workbook()
    for year in (2023, 2024):
        sheet = book.create_sheet(str(year))
        sheet.append(["year", "result"])
        sheet.append([year, 1])
    book.save(tmp_path / "lab.xlsx")
    with pytest.warns(GtorchWarning, match="sheet '2023' .* not '2024'"):
        gtorch.read_table(tmp_path / "lab.xlsx")
    assert gtorch.read_table(tmp_path / "lab.xlsx", sheet="2024")["year"].tolist() == [2024]


def test_a_coding_of_1_and_2_needs_the_positive_value(clean, read):
    frame = read(with_results_spelled(1, 2)(clean.frame))
    with pytest.raises(GtorchError, match="'2' is not a binary result.*--positive"):
        fitted_coefficients(frame)
    close(fitted_coefficients(frame, positive=2), clean.coefficients, 1e-9)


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
@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")], ids=["commas", "semicolons"])
def test_an_error_names_the_file_the_row_and_the_column(column, cell, message, separator, decimal, clean, read):
    rows = [line.split(separator) for line in as_csv(clean.frame, sep=separator, decimal=decimal).splitlines()]
    rows[70][rows[0].index(column)] = cell
    lines = [separator.join(row) for row in rows]
    # A title and two blank lines move the 71st line down to row 74.
    content = "\n".join(["Title", "", *lines[:60], "", *lines[60:]])
    with pytest.raises(GtorchError, match=f"lab.csv, row 74, column '{column}': {message}"):
        fitted_coefficients(read(content))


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
    content = "a;b\n1.234;1\n2.500;0\n"
    with pytest.warns(GtorchWarning, match="column 'a' could have either decimal mark"):
        read(content)
    assert read(content, decimal=",")["a"].tolist() == [1234, 2500]


def test_text_beside_blanks_is_kept_whole(read):
    frame = read("id,a long heading\n1,north\n2,\n3,south\n4,east\n")
    assert frame.iloc[:, 1].fillna("").tolist() == ["north", "", "south", "east"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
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


def test_the_size_limit_holds_after_decompression(read, monkeypatch, tmp_path):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    too_large = b"0" * 20_000
    with zipfile.ZipFile(tmp_path / "book", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet", too_large)
    for content in (too_large, gzip.compress(too_large), (tmp_path / "book").read_bytes()):
        with pytest.raises(GtorchError, match="which is the limit"):
            read(content)


def test_unnamed_covariates_leave_out_ids_dates_and_free_text(read):
    frame = clean_table(300).assign(
        SampleID=np.arange(300) + 7000,
        seen=pd.date_range("2024-01-01", periods=300).strftime("%d/%m/%Y"),
        remark=[f"called back {count} times" for count in range(300)],
    )
    with pytest.warns(GtorchWarning, match=r"'SampleID' \(ids\), 'seen' \(dates\), 'remark' \(ids or free text\)"):
        fit = gtorch.fit(pooled(read(as_csv(frame))), lam=1, **ACCURACY)
    assert fit.path["term"].values.tolist() == ["Intercept", "x1", "x2", "x3", "site[T.Genève]", "site[T.Zürich]"]


ORDINARY_CELLS = ["0", "1", "1", "0", "2.5", "1,5", "", "NA", "pos", "x", "result"]
AWKWARD_CELLS = ['"', " ", "é", "1e999", "007", "-", "# ", "\n"]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(st.sampled_from(ORDINARY_CELLS + AWKWARD_CELLS), max_size=5), max_size=8),
    separator=st.sampled_from(",;\t "),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    trailing_junk=st.binary(max_size=3),
    is_long=st.booleans(),
)
def test_any_file_is_read_or_refused_on_purpose(tmp_path_factory, rows, separator, encoding, trailing_junk, is_long):
    if is_long:
        rows = [["x", "result"], *rows * grid.SAMPLE_ROWS]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes("\n".join(separator.join(row) for row in rows).encode(encoding) + trailing_junk)
    try:
        assert gtorch.PooledData.from_people(gtorch.read_table(path)).n_people > 0
    except GtorchError as error:
        # Any other cause would be a crash that `read_table` had wrapped.
        assert error.__cause__ is None or isinstance(error.__cause__, csv.Error | UnicodeError)
