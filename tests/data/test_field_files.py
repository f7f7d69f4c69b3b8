"""R's files and untidy workbooks give the data that they hold."""

import datetime

import openpyxl
import pandas as pd
import pytest
import rdata

import gtorch
from cases import DATA, run
from gtorch import GtorchError, PooledData


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_rs_files_give_the_table(compression, tmp_path):
    pools = pd.read_csv(DATA / "field" / "dates.csv")[["size", "result"]]
    pools.insert(0, "site", pd.Categorical(["North", "south"] * 100))
    other = pd.DataFrame({"site": pd.Categorical(list("aabbb")), "size": [5, 10, 5, 10, 25]})
    rdata.write_rds(tmp_path / "a.rds", pools, compression=compression)
    rdata.write_rda(tmp_path / "a.RData", {"n": 3, "other": other, "pools": pools}, compression=compression)
    _, expected_tests = PooledData.from_pools(pools).to_frames()
    for frame in (gtorch.read_table(tmp_path / "a.rds"), gtorch.read_table(tmp_path / "a.RData", sheet="pools")):
        _, tests = PooledData.from_pools(frame).to_frames()
        pd.testing.assert_frame_equal(tests, expected_tests)


def test_rs_dates_times_factors_and_missing_values_are_kept():
    """R wrote this file."""
    frame = gtorch.read_table(DATA / "field" / "types.rds")
    assert frame["day"].iloc[0].date() == frame["time"].iloc[0].date() == datetime.date(2024, 6, 30)
    assert frame.iloc[1].isna().all()
    assert frame["site"].cat.categories.tolist() == ["west", "east"]


def test_a_merged_title_stays_a_title_and_the_sheet_with_the_columns_is_used(tmp_path, capsys):
    book = openpyxl.Workbook()
    for row in [["trap", "lat"], [1, 40.1], [2, 40.2]]:
        book.active.append(row)
    sheet = book.create_sheet("Pools")
    for row in [["Survey"], ["site", "size", "result"], ["a", 10, 1], [None, 10, 0], ["b", 10, 0]]:
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    sheet.merge_cells("A3:A4")
    path = tmp_path / "a.xlsx"
    book.save(path)

    _, output, errors = run(capsys, "prevalence", path, "--size", "size", "--by", "site", "--se", 1, "--sp", 1)
    percent_at_a = 100 * (1 - 0.5**0.1)  # one of two pools of ten is positive
    assert f" {percent_at_a:.2f} (" in output
    assert "sheet 'Pools'" in errors
    with pytest.raises(GtorchError, match="may be on the sheet 'Pools'"):
        PooledData.from_pools(gtorch.read_table(path))
