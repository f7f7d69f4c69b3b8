"""Reading tables, the layouts of pooled data, writing results, and the example data sets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gtorch
from gtorch import PooledData
from release.cases import samples
from release.cases.registry import case

ROWS = np.arange(16)


def contents(data):
    people, tests = data.to_frames()
    return {
        "counts": [data.n_people, data.n_tests, data.n_blocks],
        "assays": data.assays,
        "infections": data.infections,
        "blocks": data.blocks,
        "people": people,
        "tests": tests,
    }


@case
def layout_people():
    table = samples.people(16).assign(pool=ROWS // 4, result=np.where(ROWS < 4, 2, 1), name=ROWS + 50)
    return contents(PooledData.from_people(table, pool="pool", person="name", positive=2, where="site!=d"))


@case
def layout_halving():
    halves = np.where(ROWS < 8, ROWS % 4 < 2, np.nan)
    table = samples.people(16).assign(groupn=ROWS // 4, gres=ROWS < 8, subgroup=halves)
    return contents(PooledData.from_halving(table))


@case
def layout_arrays():
    table = samples.people(16).assign(arrayn=1, rown=ROWS // 4, coln=ROWS % 4)
    table["row.resp"] = ROWS < 4
    table["col.resp"] = ROWS % 4 == 1
    return contents(PooledData.from_arrays(table))


@case
def layout_pools():
    table = pd.DataFrame({"size": [2, 3, 4], "result": ["pos", "neg", "equivocal"], "ct": [31.5, 0, 39]})
    return {
        "words": contents(PooledData.from_pools(table, undecided="negative")),
        "cut-off": contents(PooledData.from_pools(table, "ct", not_detected=[0, ">=38"])),
        "readings": contents(PooledData.from_pools(table, "ct", readings=True, not_detected=0)),
    }


@case
def layout_counts():
    table = pd.DataFrame({"specimens": [12, 10], "pools": [3, 2], "positives": [1, 0]})
    return contents(PooledData.from_counts(table, total="specimens"))


@case
def layout_matrices():
    people = samples.people(4)
    memberships = np.array([[1, 1, 0, 0], [0, 1, 1, 1]])
    gtdata = [[1, 2, 0.9, 0.95, 1, 1, 2], [0, 1, 0.99, 0.98, 2, 2, -9], [1, 2, 0.9, 0.95, 1, 3, 4]]
    return {
        "matrix": contents(PooledData.from_matrix(people, memberships, [1, 0])),
        "gtdata": contents(PooledData.from_gtdata(people, gtdata)),
        "aenetgt": contents(PooledData.from_aenetgt(people, np.delete(gtdata, [2, 3], axis=1))),
    }


@case
def layout_multiplex():
    columns = ["Z1", "Z2", "psz", "Se1", "Se2", "Sp1", "Sp2", "Indv1", "Indv2"]
    rows = [[1, 0, 2, 0.9, 0.95, 0.99, 0.98, 1, 2], [0, 1, 2, 0.9, 0.95, 0.99, 0.98, 3, 4]]
    return contents(PooledData.from_multiplex(pd.DataFrame(rows, columns=columns)))


@case
def read_a_european_table():
    Path("table.csv").write_bytes("Title\n\nid;x;site\n007;1,5;Zürich\n8;2.000,25;Bern\n".encode("cp1252"))
    table = gtorch.read_table("table.csv", encoding="cp1252", decimal=",")
    return {"table": table, "rows": table.index}


@case
def written_tables():
    result = gtorch.prevalence(samples.trap_pools(), "zone", se=1, sp=1)
    for suffix in ("csv", "json", "nc", "xlsx", "md", "tex"):
        gtorch.write_table(result, f"result.{suffix}")
    document = json.loads(Path("result.json").read_text("utf-8"))
    return {
        "csv": pd.read_csv("result.csv"),
        "json rows": pd.DataFrame(document["rows"]),
        "json attributes": dict.fromkeys(document["attributes"], True),
        "nc": xr.load_dataset("result.nc"),
        "written": [Path(f"result.{suffix}").stat().st_size > 0 for suffix in ("xlsx", "md", "tex")],
    }


@case
def example_data_sets():
    return {
        "screening": gtorch.datasets.simulate_screening(100, seed=3),
        "traps": gtorch.datasets.simulate_traps(seed=1).iloc[::20],
    }
