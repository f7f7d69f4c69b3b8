"""How a result's diagnostics appear in the files that `write_table` writes."""

import json

import pandas as pd
import pytest
import xarray as xr

import gtorch
from gtorch.diagnostics import Diagnostic, as_attributes

FIELDS = {"code": "few_clusters", "message": "There are few clusters.", "remedy": "Sample more."}
RESULT = xr.Dataset({"estimate": ("group", [0.1, 0.2])}, attrs=as_attributes([Diagnostic(**FIELDS)]))


def test_json_gives_diagnostics_as_a_list_of_objects(tmp_path):
    gtorch.write_table(RESULT, tmp_path / "result.json")
    attributes = json.loads((tmp_path / "result.json").read_text())["attributes"]
    assert attributes == {"warnings": "There are few clusters. Sample more.", "diagnostics": [FIELDS]}


@pytest.mark.parametrize("suffix", ["csv", "md", "tex"])
def test_a_table_does_not_show_the_raw_diagnostics(suffix, tmp_path):
    path = tmp_path / f"result.{suffix}"
    gtorch.write_table(RESULT, path)
    assert "remedy" not in path.read_text()


def test_a_workbook_does_not_show_the_raw_diagnostics(tmp_path):
    gtorch.write_table(RESULT, tmp_path / "result.xlsx")
    sheet, notes = pd.read_excel(tmp_path / "result.xlsx", sheet_name=None).values()
    assert notes["Notes"].tolist() == ["There are few clusters. Sample more."]
    assert sheet.to_dict("list") == {"group": [0, 1], "estimate": [0.1, 0.2]}
