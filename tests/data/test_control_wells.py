"""Standards and controls are known by what they hold, and a site with much infection is not taken for them."""

import json

import numpy as np
import pandas as pd
import pytest

from cases import ROOT
from gtorch import PooledData
from gtorch.data.checks.wells import control_wells
from gtorch.diagnostics import collect_diagnostics
from gtorch.io.table import Table

READING = ROOT / "tests" / "files" / "reading"
PLATE = pd.read_csv(READING / "standard_wells.csv")
SPECIMENS = PLATE.query("Task == 'UNKNOWN'")


def warnings_of(frame, result="CT", **options):
    with collect_diagnostics() as diagnostics:
        PooledData.from_pools(frame, result=result, size=25, **options)
    return [str(diagnostic) for diagnostic in diagnostics if diagnostic.code == "control_wells"]


def test_standards_are_noticed_until_they_are_left_out():
    (message,) = warnings_of(PLATE, not_detected="Undetermined")
    assert "--where 'Task!=STANDARD'" in message
    options = {"not_detected": "Undetermined", "where": control_wells(Table.of(PLATE)).condition}
    assert warnings_of(PLATE, **options) == []
    right = json.loads((READING / "expected.json").read_text())["standard_wells.csv"]
    assert PooledData.from_pools(PLATE, result="CT", size=25, **options).n_tests == right.get("right", right)["pools"]


def test_a_dilution_series_is_known_in_any_language():
    plate = PLATE.replace({"UNKNOWN": "näyte", "STANDARD": "vakio, laimennos"}).set_axis(["a", "b=", "c"], axis=1)
    wells = control_wells(Table.of(plate))
    assert wells.labels == ("vakio, laimennos",)
    assert PooledData.from_pools(plate, result="c", size=25, not_detected="ND", where=wells.condition).n_tests == 90


def test_numbered_standards_are_known_among_the_specimens_names():
    names = [f"M{number}" for number in range(89)] + ["NTC"] + [f"wz 1e{power}" for power in range(6)]
    assert set(control_wells(Table.of(PLATE.assign(Task=names))).labels) == set(names[89:])


def test_known_quantities_mark_standards_among_plain_results():
    plate = pd.DataFrame({"kind": ["a", "b", "c"] * 30 + ["d"] * 4, "result": [1] * 6 + [0] * 84 + [1] * 4})
    assert warnings_of(plate, "result") == []
    assert "kind!=d" in warnings_of(plate.assign(amount=[np.nan] * 90 + [10, 100, 1e3, 1e4]), "result")[0]


def test_controls_are_known_by_their_fixed_wells():
    plates = pd.DataFrame({"kind": (["a"] * 22 + ["b", "c"]) * 5, "result": ([1] + [0] * 21 + [1, 0]) * 5})
    assert "kind!=b,c" in warnings_of(plates, "result")[0]


def test_a_remark_on_some_positives_is_no_control():
    result = np.isin(np.arange(200), [3, 20, 31, 77, 90, 121, 140, 166, 171, 190])
    remark = np.where(result & (np.arange(200) < 130), "sequenced", "stored")
    assert warnings_of(pd.DataFrame({"result": result, "remark": remark}), "result") == []


@pytest.mark.parametrize("n_hot", [3, 6, 12])
def test_a_small_hot_site_is_no_control(n_hot):
    rng = np.random.default_rng(n_hot)
    for _ in range(10):
        ordinary = SPECIMENS.assign(Task=rng.choice(["marsh", "wood", "park"], len(SPECIMENS)))
        hot = pd.DataFrame({"Well": "H7", "Task": "pond", "CT": rng.normal(30, 4, n_hot).round(2).astype(str)})
        assert control_wells(Table.of(pd.concat([ordinary, hot], ignore_index=True))) is None
