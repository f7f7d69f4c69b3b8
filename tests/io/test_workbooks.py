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

# Each writer takes the cells as a dict from (row, column) to a number, a text, or one of these errors.
ERROR_CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}
OFFICE_DOCUMENT = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"


def write_xlsx(cells, path):
    book = openpyxl.Workbook()
    for (row, column), value in cells.items():
        book.active.cell(row + 1, column + 1, value)
    book.save(path)


def write_xls(cells, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for (row, column), value in cells.items():
        if value in ERROR_CODES:
            sheet.row(row).set_cell_error(column, ERROR_CODES[value])
        else:
            sheet.write(row, column, value)
    book.save(path)


def write_zip(parts, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def xlsb_record(record_type, content=b""):
    """A type and a length, each in groups of seven bits, and then the content."""
    type_bytes = [record_type] if record_type < 128 else [record_type % 128 + 128, record_type // 128]
    return bytes([*type_bytes, len(content)]) + content


def xlsb_string(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb_cell(column, value):
    """A record of type 3 is an error, 6 a text, and 5 a number."""
    column_and_style = struct.pack("<II", column, 0)
    if value in ERROR_CODES:
        return xlsb_record(3, column_and_style + bytes([ERROR_CODES[value]]))
    if isinstance(value, str):
        return xlsb_record(6, column_and_style + xlsb_string(value))
    return xlsb_record(5, column_and_style + struct.pack("<d", value))


def write_xlsb(cells, path):
    """No library writes this format. These are the fewest records that make a workbook."""
    sheet = xlsb_record(129) + xlsb_record(148, bytes(16)) + xlsb_record(145)  # open the sheet and its data
    for (row, column), value in sorted(cells.items()):
        row_header = xlsb_record(0, struct.pack("<I", row) + bytes(13))
        sheet += row_header + xlsb_cell(column, value)
    sheet += xlsb_record(146) + xlsb_record(130)  # close them
    sheet_entry = xlsb_record(156, bytes(8) + xlsb_string("rId1") + xlsb_string("Data"))
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    parts = {
        "xl/workbook.bin": xlsb_record(131) + xlsb_record(143) + sheet_entry + xlsb_record(144) + xlsb_record(132),
        "xl/_rels/workbook.bin.rels": link.format("rId1", "worksheet", "worksheets/sheet1.bin"),
        "_rels/.rels": link.format("r", OFFICE_DOCUMENT, "xl/workbook.bin"),
        "xl/worksheets/sheet1.bin": sheet,
    }
    write_zip(parts, path)


def ods_cell(value):
    if not isinstance(value, str):
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
    error_attributes = 'office:string-value="" calcext:value-type="error"' if value in ERROR_CODES else ""
    paragraph = f"<text:p>{value}</text:p>"
    return f'<table:table-cell office:value-type="string" {error_attributes}>{paragraph}</table:table-cell>'


def ods_row(values_by_column):
    """One row, in which each run of blank cells is a single repeated element."""
    xml = ""
    next_column = 0
    for column, value in sorted(values_by_column.items()):
        if column > next_column:
            xml += f'<table:table-cell table:number-columns-repeated="{column - next_column}"></table:table-cell>'
        xml += ods_cell(value)
        next_column = column + 1
    return f"<table:table-row>{xml}</table:table-row>"


def write_ods(cells, path):
    rows = {}
    for (row, column), value in cells.items():
        rows.setdefault(row, {})[column] = value
    body = ""
    next_row = 0
    for row in sorted(rows):
        n_blanks = row - next_row
        if n_blanks:
            body += f'<table:table-row table:number-rows-repeated="{n_blanks}"><table:table-cell/></table:table-row>'
        body += ods_row(rows[row])
        next_row = row + 1
    namespaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    table = f'<table:table table:name="Data">{body}</table:table>'
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {namespaces}>{table}</office:document-content>",
    }
    write_zip(parts, path)


WRITERS = {"xlsx": write_xlsx, "xls": write_xls, "xlsb": write_xlsb, "ods": write_ods}
FRAME = people(n=60).round(4).assign(site=["a", "b"] * 30)
CELLS = {
    (row, column): value
    for row, values in enumerate([list(FRAME), *FRAME.astype(object).values])
    for column, value in enumerate(values)
    if pd.notna(value)
}


@pytest.fixture(params=list(WRITERS))
def read(request, tmp_path):
    """A function that saves `FRAME` as a workbook, with some cells changed, and reads it back."""

    def save_and_read(changed_cells):
        path = tmp_path / f"lab.{request.param}"
        WRITERS[request.param](CELLS | changed_cells, path)
        return gtorch.read_table(path)

    return save_and_read


def fitted_coefficients(frame, **options):
    data = PooledData.from_people(frame, pool="pool", retest="retest", **options)
    return gtorch.fit(data, ["x1", "site"], lam=1, **ACCURACY).path["coef"]


def test_a_workbook_gives_the_clean_numbers(read):
    close(fitted_coefficients(read({})), fitted_coefficients(FRAME), 1e-12)


@pytest.mark.parametrize("column", ["x1", "pool", "result", "retest", "site"])
def test_an_error_cell_is_refused_where_it_is_used(read, column):
    with pytest.raises(GtorchError, match=f"row 5, column '{column}': '#REF!' is a spreadsheet's error"):
        fitted_coefficients(read({(4, list(FRAME).index(column)): "#REF!"}), positive=1)


def test_an_error_cell_elsewhere_gets_a_warning(read):
    with pytest.warns(GtorchWarning, match=r"2 cells hold an error .*first B5: #DIV/0!"):
        close(fitted_coefficients(read({(4, 1): "#DIV/0!", (9, 2): "#N/A"})), fitted_coefficients(FRAME), 1e-12)


def test_a_stray_cell_far_away_is_named(read):
    with pytest.raises(GtorchError, match="reaches as far as IV65536"):
        read({(65535, 255): "stray"})


def test_a_formula_that_was_never_calculated_is_not_a_blank(tmp_path):
    write_xlsx(CELLS | {(4, 5): "=E5"}, tmp_path / "lab.xlsx")
    with pytest.raises(GtorchError, match="row 5, column 'retest': '#UNCALCULATED!'"):
        fitted_coefficients(gtorch.read_table(tmp_path / "lab.xlsx"))


def test_an_error_exported_to_text_is_not_a_level():
    with pytest.raises(GtorchError, match="row 3, column 'site': '#VALUE!' is a spreadsheet's error"):
        fitted_coefficients(FRAME.assign(site=FRAME["site"].mask(FRAME.index == 3, "#VALUE!")))


def test_a_sas_data_set_gives_the_clean_numbers():
    """R's haven wrote the file, from `FRAME`."""
    close(fitted_coefficients(gtorch.read_table(DATA / "lab.sas7bdat")), fitted_coefficients(FRAME), 1e-12)
