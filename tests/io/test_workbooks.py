"""Each kind of workbook: its values, its error cells, and a stray cell far away."""

import struct
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import gtorch
from cases import ACCURACY, DATA, close, people
from gtorch import GtorchError, GtorchWarning, PooledData

CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}


def xlsx(cells, path):
    book = openpyxl.Workbook()
    for (row, column), value in cells.items():
        book.active.cell(row + 1, column + 1, value)
    book.save(path)


def xls(cells, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), value in cells.items():
        if value in CODES:
            sheet.row(row).set_cell_error(column, CODES[value])
        else:
            sheet.write(row, column, value)
    book.save(path)


def zipped(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def xlsb(cells, path):
    """No library writes this format. These are the fewest records that make one."""

    def record(kind, data=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128])) + bytes([len(data)]) + data

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in sorted(cells.items()):
        kind, data = (6, text(value)) if isinstance(value, str) else (5, struct.pack("<d", value))
        kind, data = (3, bytes([CODES[value]])) if value in CODES else (kind, data)
        sheet += record(0, struct.pack("<I", row) + bytes(13)) + record(kind, struct.pack("<II", column, 0) + data)
    link = '<Relationships><Relationship Id="rId1" Type="worksheet" Target="worksheets/sheet1.bin"/></Relationships>'
    book = record(131) + record(143) + record(156, bytes(8) + text("rId1") + text("Data")) + record(144) + record(132)
    root = '<Relationships><Relationship Id="r" Type="{}" Target="xl/workbook.bin"/></Relationships>'
    parts = {"xl/workbook.bin": book, "xl/_rels/workbook.bin.rels": link, "_rels/.rels": root.format(OFFICE)}
    zipped(path, parts | {"xl/worksheets/sheet1.bin": sheet + record(146) + record(130)})


OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"


def ods(cells, path):
    def gap(kind, what, count):
        inside = "<table:table-cell/>" * (kind == "row")
        return f'<table:table-{kind} table:number-{what}-repeated="{count}">{inside}</table:table-{kind}>' * (count > 0)

    def cell(value):
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        error = 'office:string-value="" calcext:value-type="error"' * (value in CODES)
        return f'<table:table-cell office:value-type="string" {error}><text:p>{value}</text:p></table:table-cell>'

    body, last = "", -1
    for row in sorted({row for row, _ in cells}):
        body, last, before = body + gap("row", "rows", row - last - 1) + "<table:table-row>", row, -1
        for column in sorted(column for own, column in cells if own == row):
            body, before = body + gap("cell", "columns", column - before - 1) + cell(cells[row, column]), column
        body += "</table:table-row>"
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    content = f'<office:document-content {spaces}><table:table table:name="Data">{body}</table:table>'
    parts = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<manifest/>"}
    zipped(path, parts | {"content.xml": content + "</office:document-content>"})


FRAME = people(n=60).round(4).assign(site=["a", "b"] * 30)
CELLS = {
    (row, column): value
    for row, values in enumerate([list(FRAME), *FRAME.astype(object).values])
    for column, value in enumerate(values)
    if pd.notna(value)
}


@pytest.fixture(params=[xlsx, xls, xlsb, ods], ids=lambda write: write.__name__)
def read(request, tmp_path):
    def read(changes):
        request.param(CELLS | changes, path := tmp_path / f"lab.{request.param.__name__}")
        return gtorch.read_table(path)

    return read


def fit(frame, **options):
    data = PooledData.from_people(frame, pool="pool", retest="retest", **options)
    return gtorch.fit(data, ["x1", "site"], lam=1, **ACCURACY).path["coef"]


def test_a_workbook_gives_the_clean_numbers(read):
    close(fit(read({})), fit(FRAME), 1e-12)


@pytest.mark.parametrize("column", ["x1", "pool", "result", "retest", "site"])
def test_an_error_cell_is_refused_where_it_is_used(read, column):
    with pytest.raises(GtorchError, match=f"row 5, column '{column}': '#REF!' is a spreadsheet's error"):
        fit(read({(4, list(FRAME).index(column)): "#REF!"}), positive=1)


def test_an_error_cell_elsewhere_gets_a_warning(read):
    with pytest.warns(GtorchWarning, match=r"2 cells hold an error .*first B5: #DIV/0!"):
        close(fit(read({(4, 1): "#DIV/0!", (9, 2): "#N/A"})), fit(FRAME), 1e-12)


def test_a_stray_cell_far_away_is_named(read):
    with pytest.raises(GtorchError, match="reaches as far as IV65536"):
        read({(65535, 255): "stray"})


def test_a_formula_that_was_never_calculated_is_not_a_blank(tmp_path):
    xlsx(CELLS | {(4, 5): "=E5"}, tmp_path / "lab.xlsx")
    with pytest.raises(GtorchError, match="row 5, column 'retest': '#UNCALCULATED!'"):
        fit(gtorch.read_table(tmp_path / "lab.xlsx"))


def test_an_error_exported_to_text_is_not_a_level():
    with pytest.raises(GtorchError, match="row 3, column 'site': '#VALUE!' is a spreadsheet's error"):
        fit(FRAME.assign(site=FRAME["site"].mask(FRAME.index == 3, "#VALUE!")))


def test_a_sas_data_set_gives_the_clean_numbers():
    """R's haven wrote the file, from `FRAME`."""
    close(fit(gtorch.read_table(DATA / "lab.sas7bdat")), fit(FRAME), 1e-12)
