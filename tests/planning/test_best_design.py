"""The search for the best design, against reference answers and against each design's characteristics."""

import copy
import pickle

import pytest
from planning_cases import MEASURES, REFERENCE, SURVEYS, accuracy_of

import gtorch
from cases import ACCURACY, close
from gtorch import planning
from gtorch.cli import parsing
from gtorch_protocols import Dilution

# For each of the reference's names: the family, and the protocol's attribute that the reference reports.
FAMILY_AND_ATTRIBUTE = {
    "dorfman": ("dorfman", "size"),
    "three_stage": ("three-stage", "parts"),
    "array": ("array", "rows"),
    "array_with_master": ("array-master", "rows"),
    "informative_dorfman": ("informative", "sizes"),
}


@pytest.mark.parametrize("case", REFERENCE["best_configuration"]["cases"], ids=lambda case: case["protocol"])
def test_the_best_configuration_matches_the_reference(case):
    family, attribute = FAMILY_AND_ATTRIBUTE[case["protocol"]]
    population = {"prevalence": case["p"], "risk_shape": 2} if "p" in case else {"risks": case["risks"]}

    def search(limit):
        max_size = limit**2 if family == "array-master" else limit  # the reference limits an array's side
        return planning.best(
            **population, **accuracy_of(case), designs=family, max_size=max_size, rank_by="tests_per_person"
        )

    best = search(case["searched"][1])
    assert getattr(best.protocol, attribute) == case["best"]
    assert best.at_edge == ("best_in_a_wider_range" in case)
    close(best.designs["tests_per_person"][0], case["tests_per_person"], 1e-8)
    if best.at_edge:
        wider = search(30)
        assert getattr(wider.protocol, attribute) == case["best_in_a_wider_range"]
        close(wider.designs["tests_per_person"][0], case["its_tests_per_person"], 1e-8)


def test_a_surveys_best_pool_size_matches_the_reference():
    for case in SURVEYS["best_pool_size"]["cases"]:
        costs = {name: case[name] for name in ("cost_person", "cost_test")}
        best = planning.best(case["p"], goal="precision", max_size=case["largest"], **costs, **accuracy_of(case))
        assert best.protocol.size == case["best_size"]
        assert best.at_edge == (case["best_size"] == case["largest"])
        close(best.designs["cost_times_variance"][0], case["cost_times_variance"], rtol=1e-8)


def test_the_best_cluster_design_matches_the_reference():
    for case in SURVEYS["best_cluster_design"]["cases"]:
        options = {name: case[name] for name in ("cost_person", "cost_test", "cost_cluster", "correlation", "se", "sp")}
        best = planning.best(case["p"], goal="precision", max_size=50, **options).designs.isel(rank=0)
        assert best["size"] == case["best_size"]
        assert best["pools"] == case["best_pools"]
        close(best["cost_times_variance"], case["cost_times_variance"], rtol=1e-5)


@pytest.mark.parametrize(("test_model", "n_families"), [(None, 6), (Dilution(0.15), 5)], ids=["plain", "diluted"])
def test_each_familys_figures_are_those_of_its_protocol(test_model, n_families):
    accuracy = {"se": {"pool": 0.95, "retest": 0.99}, "sp": 0.98}
    best = planning.best(0.01, protocol=test_model, max_size=16, max_stages=4, **accuracy)
    designs = best.designs.to_dataframe()
    assert designs["tests_per_positive"].is_monotonic_increasing
    assert designs["family"].nunique() == n_families

    for _, row in designs.groupby("family").first().iterrows():
        schedule = parsing.protocol(row["protocol"])
        planned = planning.characteristics(test_model or schedule, 0.01, schedule=schedule, specimens=100, **accuracy)
        close([planned[name] for name in MEASURES], row[MEASURES], 1e-10)
    close(planning.characteristics(best.protocol, 0.01, specimens=100)["ppv"], designs["ppv"].iloc[0], 1e-10)
    assert gtorch.simulate(best.protocol, [-4.6], 1600).n_tests < 400


def test_limits_bind_the_search():
    designs = planning.best(0.01, max_size=12, max_stages=2, min_sensitivity=0.9, **ACCURACY).designs
    assert designs["size"].max() == 12
    assert designs["stages"].max() == 2
    assert designs["sensitivity"].min() >= 0.9


def test_a_recommendation_keeps_its_schedule_when_pickled_and_copied():
    best = planning.best(0.05, protocol=Dilution(0.1), designs="dorfman", max_size=12, **ACCURACY)
    restored = copy.deepcopy(pickle.loads(pickle.dumps(best)))
    planned = planning.characteristics(restored.protocol, 0.05)
    close(planned["tests_per_person"], best.designs["tests_per_person"][0], 1e-10)
