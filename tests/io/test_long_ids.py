"""Ids too long for floating point are kept exactly, or refused."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import rdata

import gtorch
from gtorch import GtorchError, PooledData

LONG_ID = 202406010000000000
REFUSAL = "column 'pool': .* is too long a number"


def people_from(first_id):
    """Six pools of two, with consecutive ids."""
    return pd.DataFrame({"pool": first_id + np.arange(12) // 2, "result": [1, 1] + [0] * 10})


def n_tests(table):
    return PooledData.from_people(table, pool="pool").n_tests


@pytest.mark.parametrize(("first_id", "id_type"), [(LONG_ID, pa.int64()), (2**63 + 1, pa.uint64()), (1, pa.int32())])
def test_parquet_ids_with_a_null_are_exact(tmp_path, first_id, id_type):
    ids = [first_id + person // 2 for person in range(12)]
    table = pa.table({"pool": pa.array([*ids, None], id_type), "result": [0] * 12 + [1]})
    pyarrow.parquet.write_table(table, tmp_path / "people.parquet")
    frame = gtorch.read_table(tmp_path / "people.parquet")
    assert frame["pool"].dropna().tolist() == ids
    assert n_tests(frame) == 7


WRITERS_OF_FLOATS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}


@pytest.mark.parametrize("suffix", WRITERS_OF_FLOATS)
def test_ids_stored_as_floats_are_refused_only_if_too_long(tmp_path, suffix):
    path = tmp_path / f"people.{suffix}"
    WRITERS_OF_FLOATS[suffix](people_from(LONG_ID).astype(float), path)
    with pytest.raises(GtorchError, match=REFUSAL):
        n_tests(gtorch.read_table(path))
    WRITERS_OF_FLOATS[suffix](people_from(LONG_ID // 100).astype(float), path)
    assert n_tests(gtorch.read_table(path)) == 6


@pytest.mark.parametrize("dtype", ["float64", "Float64", "double[pyarrow]", "float32", object, "category"])
def test_a_data_frames_long_floats_are_refused(dtype):
    with pytest.raises(GtorchError, match=REFUSAL):
        n_tests(people_from(LONG_ID).astype({"pool": float}).astype({"pool": dtype}))


def test_statas_single_precision_is_not_hidden(tmp_path):
    people_from(20240601).astype("float32").to_stata(tmp_path / "people.dta", write_index=False)
    with pytest.raises(GtorchError, match=REFUSAL):
        n_tests(gtorch.read_table(tmp_path / "people.dta"))


def test_ids_that_excel_cut_to_fifteen_digits_are_refused(tmp_path):
    people_from(LONG_ID // 100 + 7).round({"pool": -1}).to_excel(tmp_path / "people.xlsx", index=False)
    with pytest.raises(GtorchError, match=REFUSAL):
        n_tests(gtorch.read_table(tmp_path / "people.xlsx"))


def test_numbers_that_excel_abridged_in_a_csv_are_quantities_but_not_ids(tmp_path):
    (tmp_path / "people.csv").write_text("pool,result\n2.02406E+11,1\n2.02407E+11,0\n2.02408E+11,0\n")
    frame = gtorch.read_table(tmp_path / "people.csv")
    with pytest.raises(GtorchError, match=REFUSAL):
        n_tests(frame)
    assert PooledData.from_people(frame, where="pool>202406500000").n_tests == 2
