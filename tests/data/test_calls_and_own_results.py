"""A second column of calls, and a column of members' own results, are known by what they hold."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import ROOT, outside
from gtorch import PooledData
from gtorch.data.checks.calls import column_of_calls
from gtorch.data.checks.own_results import own_result_column
from gtorch.diagnostics import collect_diagnostics
from gtorch.io.table import Table

READING = ROOT / "tests" / "files" / "reading"
CALLS = pd.read_csv(READING / "call_named_for_virus.csv")
VALIDATION = pd.read_csv(READING / "own_result_column.csv")


def warnings_of_calls(frame, not_detected="blank"):
    with collect_diagnostics() as diagnostics:
        PooledData.from_pools(frame, result="ct", size=5, not_detected=not_detected)
    return [str(diagnostic) for diagnostic in diagnostics if diagnostic.code == "calls_differ_from_readings"]


@pytest.mark.parametrize("code", ["blank", "Undetermined", 0])
def test_calls_that_differ_are_named_however_no_reading_is_written(code):
    frame = CALLS if code == "blank" else CALLS.assign(ct=CALLS["ct"].astype(object).fillna(code).astype(str))
    frame = frame.rename(columns={"lyssa": "bat virus"})
    (message,) = warnings_of_calls(frame, code)
    assert "on 13 rows" in message
    assert "--result 'bat virus'" in message
    assert column_of_calls(Table.of(frame), "ct") == "bat virus"


def test_calls_in_another_language_come_with_their_positive_word():
    frame = CALLS.assign(lyssa=CALLS["lyssa"].map({0: "ujemny", 1: "dodatni"}))
    assert "--result lyssa --positive dodatni" in warnings_of_calls(frame)[0]


def test_calls_that_agree_and_unrelated_columns_draw_no_warning():
    assert warnings_of_calls(CALLS.assign(agreed=CALLS["ct"].notna())) == []
    rng = np.random.default_rng(0)
    unrelated = {f"x{number}": rng.random(len(CALLS)) < rng.random() for number in range(100)}
    assert warnings_of_calls(pd.DataFrame({"ct": CALLS["ct"], **unrelated})) == []


def warnings_of_fit(data, *covariates):
    with collect_diagnostics() as diagnostics:
        gtorch.fit(data, *covariates, se=1, sp=1, lam=1)
    return {diagnostic.code: str(diagnostic) for diagnostic in diagnostics}


def test_own_results_are_left_out_unless_named():
    data = PooledData.from_people(VALIDATION, result="pool_result", pool="pool")
    automatic = warnings_of_fit(data)
    assert "--retest HBV" in automatic["own_results_left_out"]
    assert "'HBV'" in warnings_of_fit(data, "age + HBV")["own_results_as_covariate"]
    assert not any("HBV" in message for message in warnings_of_fit(data, ["age", "travelled"]).values())


def test_own_results_are_found_in_a_real_survey():
    frame = pd.read_csv(outside("real/hivsurv.csv"))
    assert own_result_column(Table.of(frame), frame["gnum"].to_numpy(), frame["groupres"].to_numpy() == 1) == "HIV"


@pytest.mark.parametrize("seed", range(10))
def test_imperfect_own_results_are_found_and_a_strong_risk_factor_is_not(seed):
    rng = np.random.default_rng(seed)
    pool = np.arange(1000) // 4
    exposed = rng.random(1000) < 0.15
    infected = rng.random(1000) < np.where(exposed, 0.4, 0.02)  # an odds ratio of 33
    pool_is_positive = rng.random(250) < np.where(np.bincount(pool, infected) > 0, 0.95, 0.01)
    alone = np.where(rng.random(1000) < np.where(infected, 0.95, 0.01), "kyllä", "ei")
    table = Table.of(pd.DataFrame({"exposed": exposed, "alone": alone}))
    assert own_result_column(table, pool, pool_is_positive[pool]) == "alone"
