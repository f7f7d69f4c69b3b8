"""Formulas as the libraries that write workbooks leave them: with no value, or with a 0 that stands for one."""

import zipfile

import openpyxl
import pytest
import xlsxwriter
import xlwt
from openpyxl.worksheet.formula import ArrayFormula

import gtorch
from cases import close
from gtorch import GtorchError, PooledData

RESULTS = [0, 1, 0, 0, 1, 0]
HEADER = ["size", "call", "result"]
REFUSAL = "row 2, column 'result': '#UNCALCULATED!' stands for a formula"
# Two of six pools of 10 are positive.
PREVALENCE = 1 - (4 / 6) ** (1 / 10)


def prevalence(path, result="result"):
    data = PooledData.from_pools(gtorch.read_table(path), result=result)
    return gtorch.prevalence(data, se=1, sp=1).estimate.item()


def write_with_xlsxwriter(path, mode="auto", with_values=False, as_array=False, with_total=False):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        if as_array:
            sheet.write_array_formula("C2:C7", "{=B2:B7}")
        for row, result in enumerate(RESULTS, 1):
            sheet.write_row(row, 0, [10, result])
            if not as_array:
                sheet.write_formula(row, 2, f"=B{row + 1}", None, result if with_values else 0)
            elif with_values and row > 1:
                sheet.write(row, 2, result)
        if with_total:
            sheet.write(7, 0, "Total")
            sheet.write_formula(7, 2, "=SUM(C2:C7)", None, 2)


def rewrite(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("options", [{}, {"mode": "manual"}, {"as_array": True}, {"with_total": True}])
def test_xlsxwriters_zeros_are_refused_only_where_they_are_used(tmp_path, options):
    path = tmp_path / "pools.xlsx"
    write_with_xlsxwriter(path, **options)
    assert gtorch.read_table(path)["result"].tolist()[:6] == ["#UNCALCULATED!"] * 6
    with pytest.raises(GtorchError, match=REFUSAL):
        prevalence(path)
    close(prevalence(path, "call"), PREVALENCE, 1e-6)


@pytest.mark.parametrize("as_array", [False, True])
def test_values_given_to_xlsxwriter_are_used_with_their_zeros(tmp_path, as_array):
    write_with_xlsxwriter(tmp_path / "pools.xlsx", with_values=True, as_array=as_array)
    assert gtorch.read_table(tmp_path / "pools.xlsx")["result"].tolist() == RESULTS


def test_zeros_that_a_spreadsheet_calculated_are_results(tmp_path):
    path = tmp_path / "pools.xlsx"
    write_with_xlsxwriter(path)
    rewrite(path, "xl/workbook.xml", b'calcId="124519" fullCalcOnLoad="1"', b'calcId="191029"')
    assert gtorch.read_table(path)["result"].tolist() == [0] * 6


def test_a_text_formula_is_blank_only_if_it_has_an_empty_value(tmp_path):
    path = tmp_path / "pools.xlsx"
    write_with_xlsxwriter(path, with_values=True)
    sheet = "xl/worksheets/sheet1.xml"
    rewrite(path, sheet, b'"C2"><f>B2</f><v>0</v>', b'"C2" t="str"><f>B2</f>')
    rewrite(path, sheet, b'"C3"><f>B3</f><v>1</v>', b'"C3" t="str"><f>B3</f><v></v>')
    assert gtorch.read_table(path)["result"].fillna("blank").tolist()[:2] == ["#UNCALCULATED!", "blank"]


def test_openpyxls_array_formula_is_uncalculated_throughout(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADER, *([10, result] for result in RESULTS)]:
        book.active.append(row)
    book.active["C2"] = ArrayFormula("C2:C7", "=B2:B7")
    book.save(tmp_path / "pools.xlsx")
    assert gtorch.read_table(tmp_path / "pools.xlsx")["result"].tolist() == ["#UNCALCULATED!"] * 6


def test_xlwts_formulas_are_not_blanks(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, values in enumerate([HEADER, [10, 1, xlwt.Formula("B2")], [10, 0, ""]]):
        for column, value in enumerate(values):
            sheet.write(row, column, value)
    book.save(tmp_path / "pools.xls")
    assert gtorch.read_table(tmp_path / "pools.xls")["result"].fillna("blank").tolist() == ["#UNCALCULATED!", "blank"]


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ("/>", "#UNCALCULATED!"),
        ('office:value-type="float"/>', "#UNCALCULATED!"),
        ('office:value-type="float" office:value="0"/>', 0),
        ("><text:p/></table:table-cell>", "blank"),
    ],
)
def test_an_ods_formula_needs_a_value(tmp_path, ending, expected):
    text_cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    rows = [
        text_cell("site") + text_cell("result"),
        f'{text_cell("a")}<table:table-cell table:formula="of:=0" {ending}',
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    namespaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    table = f'<table:table table:name="Data">{body}</table:table>'
    with zipfile.ZipFile(tmp_path / "pools.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {namespaces}>{table}</office:document-content>")
    assert gtorch.read_table(tmp_path / "pools.ods")["result"].astype(object).fillna("blank").tolist() == [expected]
