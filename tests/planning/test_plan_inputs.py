"""The forms in which a plan or a simulation takes its inputs, and the options that do not apply."""

from types import MappingProxyType

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import special

import gtorch
from cases import ACCURACY, close
from gtorch import planning
from gtorch.diagnostics import collect_diagnostics
from gtorch.study.checkpoint import describe_scenario
from gtorch_protocols import Dorfman, MasterPool

COLUMNS = {"x": [0.0, 1.0]}
COEF = {"x": 0.5, "Intercept": -1}  # the intercept is not first, so only its name finds it


def table_of(library):
    return pa.table(COLUMNS) if library == "arrow" else pytest.importorskip("polars").LazyFrame(COLUMNS)


@pytest.mark.parametrize(("coef", "library"), [(pd.Series(COEF), "arrow"), (MappingProxyType(COEF), "polars")])
def test_power_takes_any_mapping_and_any_table(coef, library):
    plan = planning.power("individual", 1000, coef=coef, covariates=table_of(library), se=1, sp=1)
    risk = special.expit([-1, -0.5])
    close(plan["sd"], np.sqrt((1 / (500 * risk * (1 - risk))).sum()), rtol=0.01)


@pytest.mark.parametrize("library", ["arrow", "polars"])
@pytest.mark.parametrize("coef", [pd.Series(COEF), pd.Series([-1, 0.5])], ids=["named", "in order"])
def test_simulate_takes_a_series_and_any_table(coef, library):
    for covariates in (table_of(library), lambda rng, n: table_of(library)):
        data = gtorch.simulate("individual", coef, 2, covariates=covariates, se=1, sp=1)
        close(data.risks, special.expit([-1, -0.5]), 1e-12)
        assert "x" in data.to_frames()[0]


def test_a_checkpoint_knows_a_scenario_in_any_kind_of_table():
    from_pandas = gtorch.study.Scenario(protocol="individual", coef=COEF, covariates=pd.DataFrame(COLUMNS))
    from_arrow = gtorch.study.Scenario(protocol="individual", coef=pd.Series(COEF), covariates=pa.table(COLUMNS))
    assert describe_scenario(from_arrow).replace("-1.0", "-1") == describe_scenario(from_pandas)


def test_a_study_does_not_take_a_sensitivity_of_zero_as_missing():
    scenario = gtorch.study.Scenario(protocol=Dorfman(4), coef=[-2, 1], n=200, fit={"se": 0}, **ACCURACY)
    with pytest.raises(gtorch.GtorchError, match="(?i)se"):
        gtorch.study.run(scenario, 2, workers=1)


@pytest.mark.parametrize("option", [{"half_width": 0.01}, {"link": "probit"}], ids=lambda option: next(iter(option)))
def test_an_option_of_power_that_does_nothing_gets_a_warning(option):
    with collect_diagnostics() as diagnostics:
        planning.power(MasterPool(10), 1000, prevalence=0.02, **option, **ACCURACY)
    assert [diagnostic.code for diagnostic in diagnostics] == ["option_ignored"]
    assert diagnostics[0].message.startswith(next(iter(option)))


@pytest.mark.parametrize("option", [{"max_pools": 5}, {"batch": 20}, {"level": 0.9}])
def test_an_option_of_best_that_does_nothing_gets_a_warning(option):
    with collect_diagnostics() as diagnostics:
        planning.best(0.05, designs="dorfman", max_size=9, **option, **ACCURACY)
    assert [diagnostic.code for diagnostic in diagnostics] == ["option_ignored"]


def test_the_new_options_are_refused_where_they_do_not_apply():
    with pytest.raises(gtorch.GtorchError, match="method= is for a prevalence"):
        planning.power(MasterPool(10), 1000, coef=[-2, 1], method="normal", **ACCURACY)
    with pytest.raises(gtorch.GtorchError, match="rank_by= is for screening"):
        planning.best(0.05, goal="precision", rank_by="tests_per_person", **ACCURACY)


def test_several_infections_at_several_prevalences_each_get_their_row():
    prevalences = {"ct": [0.08, 0.04], "ng": 0.02}
    result = planning.characteristics(Dorfman(5), prevalences, specimens=20_000, se=1, sp=1)
    expected_tests = 1.2 - (np.array([0.92, 0.96]) * 0.98) ** 5
    close(result["tests_per_person"].sel(infection="ng"), expected_tests, 0.025)

    def labels(dataset):
        lines = str(planning.summary(dataset)).splitlines()
        return [" ".join(line.split()[:2]) for line in lines if line.startswith(("ct ", "ng "))]

    assert labels(result) == ["ct 8%", "ng 2%", "ct 4%", "ng 2%"]
    assert labels(result.transpose()) == ["ct 8%", "ct 4%", "ng 2%", "ng 2%"]
    assert labels(result.sel(infection="ct")) == ["ct 8%", "ct 4%"]


def test_without_covariates_a_series_is_read_in_order():
    data = gtorch.simulate("individual", pd.Series({"Intercept": -1, "age": 0.5}), 5, se=1, sp=1)
    individuals, _ = data.to_frames()
    close(data.risks, special.expit(-1 + 0.5 * individuals["x1"].to_numpy()), 1e-12)
