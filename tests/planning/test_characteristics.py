"""A design's operating characteristics, against reference answers and against simulations of its schedule."""

import numpy as np
import pandas as pd
import pytest
import torch
from planning_cases import MEASURES, SCREENING, SURVEYS, accuracy_of, template_protocol

import gtorch
from cases import ACCURACY, close
from gtorch import planning
from gtorch_protocols import Array, Dilution, Dorfman, Hierarchical, InformativeDorfman, MasterPool

# The protocols' options that have no default.
REQUIRED_OPTIONS = {
    "by-specimen": {"sensitivity": {"a": 0.9, "b": 0.7}},
    "cycle-threshold": {"mean": 30, "sd": 3},
    "optical-density": {"negative": 0.1, "negative_sd": 0.05, "positive": 1.5, "positive_sd": 0.4},
}
PROTOCOL_OF_CASE = {
    "dorfman": lambda case: Dorfman(case["size"]),
    "three_stage": lambda case: Hierarchical([sum(case["subpools"]), case["subpools"], 1]),
    "array": lambda case: Array(case["side"]),
    "array_with_master": lambda case: Array(case["side"], master=True),
    "informative_dorfman": lambda case: InformativeDorfman(case["pools"]),
}


@pytest.mark.parametrize("family", PROTOCOL_OF_CASE)
@pytest.mark.slow
def test_characteristics_match_the_reference(family):
    falling_risks = SCREENING["risks_for_informative_dorfman"][::-1]
    for case in SCREENING[family]:
        population = {"prevalence": case["p"]} if "p" in case else {"risks": falling_risks}
        protocol = PROTOCOL_OF_CASE[family](case)
        planned = planning.characteristics(protocol, **population, **accuracy_of(case), specimens=100)
        assert planned.attrs["method"] == "exact"
        close([planned[name] for name in MEASURES], case["values"], 1e-8)


def test_a_pools_information_matches_the_reference():
    for case in SURVEYS["information"]["cases"]:
        planned = planning.characteristics(MasterPool(case["size"]), case["p"], **accuracy_of(case))
        close(planned["information_per_test"], case["information"], rtol=1e-8)


def protocols_and_schedules():
    """Yield every installed protocol, in Dorfman pools if it has no schedule, and then some harder pairs."""
    for name in gtorch.list_protocols():
        protocol = gtorch.get_protocol(name, **REQUIRED_OPTIONS.get(name, {}))
        has_schedule = type(protocol).schedule is not gtorch.Protocol.schedule
        yield pytest.param(protocol, None if has_schedule else Dorfman(4), id=name)
    yield pytest.param(template_protocol(), None, id="template")
    yield pytest.param(Dilution(0.2), Array(3, 4), id="diluted array")
    yield pytest.param(Dilution(0.2), Array(3, master=True), id="diluted master")
    yield pytest.param(Dilution(0.2), Hierarchical([8, 4, 1]), id="diluted stages")
    yield pytest.param(Array(4, master=True, retest=False), None, id="no retests")


def calls_from_table(protocol, tests, n):
    """Call an individual positive if their retest is, or if all of their tests are."""
    tests = tests.assign(positive=protocol.is_positive(torch.tensor(tests["result"].to_numpy())).numpy())
    retests = tests[tests["assay"] == "retest"].set_index("person")
    retest_positive = retests["positive"].reindex(range(n), fill_value=False)
    return (tests.groupby("person")["positive"].all() | retest_positive).to_numpy()


@pytest.mark.parametrize("unequal_risks", [False, True], ids=["prevalence", "risks"])
@pytest.mark.parametrize(("protocol", "schedule"), list(protocols_and_schedules()))
def test_characteristics_agree_with_a_simulation_of_the_schedule(protocol, schedule, unequal_risks):
    rng = np.random.default_rng(5)
    n = 45_365 if unequal_risks else 45_360  # the first leaves the last pools partly filled
    x_sd = 1 if unequal_risks else 0
    people = pd.DataFrame({"x": x_sd * rng.standard_normal(n), "specimen": rng.choice(["a", "b"], n)})
    options = {"schedule": schedule, "se": {"pool": 0.9, "retest": 0.97}, "sp": 0.96}
    data = gtorch.simulate(protocol, {"Intercept": -2.7, "x": 1}, covariates=people, seed=1, **options)

    if protocol.columns and not isinstance(protocol, Array):
        options["people"] = people
    if unequal_risks:
        planned = planning.characteristics(protocol, risks=data.risks, specimens=3000, **options)
    else:
        planned = planning.characteristics(protocol, data.risks[0], specimens=20_000, **options)

    tests = data.to_frames()[1]
    called = calls_from_table(protocol, tests, n)
    infected = data.statuses
    right_calls = {
        "sensitivity": called[infected],
        "specificity": ~called[~infected],
        "ppv": infected[called],
        "npv": ~infected[~called],
    }
    for name, right in right_calls.items():
        simulation_error = 2 * right.std() / np.sqrt(len(right))  # doubled, since a block's calls are correlated
        error = np.hypot(simulation_error, planned[f"{name}_mc_error"])
        close(planned[name], right.mean(), 4 * float(error) + 1e-4)

    tests_by_block = tests.groupby(data.blocks[tests["person"]])["test"].nunique()
    error = np.hypot(tests_by_block.std() * np.sqrt(len(tests_by_block)) / n, planned["tests_per_person_mc_error"])
    close(planned["tests_per_person"], data.n_tests / n, 4 * float(error) + 1e-9)


@pytest.mark.parametrize("protocol", [Dorfman(6), Hierarchical([8, 4, 1]), Array(3), template_protocol()], ids=str)
@pytest.mark.slow
def test_the_information_is_that_of_a_large_survey(protocol):
    data = gtorch.simulate(protocol, [np.log(0.06 / 0.94)], 144_000, **ACCURACY)
    interval = gtorch.prevalence(data, protocol=protocol, **ACCURACY)
    standard_error = (interval["upper"] - interval["lower"]).item() / (2 * 1.96)
    observed = 1 / standard_error**2 / data.n_tests

    planned = planning.characteristics(protocol, [0.02, interval["estimate"].item()], **ACCURACY).isel(prevalence=1)
    mc_error = float(planned["information_per_test_mc_error"])
    close(planned["information_per_test"], observed, 0.02 * observed + 4 * mc_error)
    assert (mc_error > 0) == isinstance(protocol, Array)


def test_a_schedule_that_only_looks_nested_is_simulated():
    class AlwaysRetestsTheLast(Dorfman):
        def schedule(self, lab):
            pools = lab.groups(4)
            positive = lab.test(pools)
            lab.retest(pools[positive][:, :3])
            lab.retest(pools[:, 3])

    planned = planning.characteristics(AlwaysRetestsTheLast(), 0.1, se=1, sp=1, specimens=40_000)
    assert planned.attrs["method"] == "simulated"
    close(planned["tests_per_person"], (2 + 3 * (1 - 0.9**4)) / 4, 4 * float(planned["tests_per_person_mc_error"]))
