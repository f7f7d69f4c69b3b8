"""Planning: what a design costs and finds, the best design, power and sample size."""

import numpy as np

from gtorch import planning
from gtorch_protocols import Array, Dilution, Dorfman, Hierarchical, MasterPool
from release.cases.registry import case
from release.cases.samples import ACCURACY, draws_something

RISKS = np.linspace(0.005, 0.2, 12)


@case
def design_characteristics():
    small = {"specimens": 2000, **ACCURACY}
    return {
        "dorfman": planning.characteristics(Dorfman(5), [0.01, 0.05], **small),
        "stages": planning.characteristics(Hierarchical(), 0.02, se=[0.9, 0.95, 0.99], sp=0.98),
        "array": planning.characteristics(Array(3), 0.05, **small),
        "dilution": planning.characteristics(Dilution(0.1), 0.05, schedule=Dorfman(5), **small),
        "risks": planning.characteristics(Dorfman(4), risks=RISKS, **small),
        "two infections": planning.characteristics(Dorfman(5), {"ct": 0.08, "ng": 0.02}, odds_ratio=4, **small),
    }


def recommended(recommendation):
    return {
        "designs": recommendation.designs,
        "at edge": recommendation.at_edge,
        "protocol": type(recommendation.protocol).__name__,
    }


@case
def best_screening_design():
    recommendation = planning.best(0.04, max_size=9, min_sensitivity=0.8, **ACCURACY)
    return recommended(recommendation) | {"plot": draws_something(recommendation.plot)}


@case
def best_informative_design():
    return recommended(planning.best(risks=RISKS, designs=["informative"], batch=12, max_size=6, **ACCURACY))


@case
def best_survey_design():
    survey = {"goal": "precision", "cost_person": 1, "cost_test": 20, "max_size": 6, **ACCURACY}
    return {
        "independent": recommended(planning.best(0.05, half_width=0.01, **survey)),
        "clustered": recommended(planning.best(0.05, correlation=0.02, cost_cluster=50, max_pools=3, **survey)),
    }


@case
def survey_power_and_size():
    pools = MasterPool(10)
    clusters = {"pools": 3, "correlation": 0.01, **ACCURACY}
    return {
        "power": planning.power(pools, 2000, prevalence=0.02, threshold=0.01, **ACCURACY),
        "precision": planning.sample_size(pools, prevalence=0.02, half_width=0.005, **ACCURACY),
        "clustered": planning.sample_size(pools, prevalence=0.02, threshold=0.01, power=0.9, **clusters),
        "design effect": planning.design_effect(pools, 0.02, form="beta", **clusters),
    }


@case
def power_for_a_coefficient():
    return planning.power(MasterPool(4), 1000, coef=[-2.5, 0.4], **ACCURACY)


@case
def planning_displays():
    result = planning.characteristics(Dorfman(5), [0.01, 0.05], **ACCURACY)
    return {"plot": draws_something(planning.plot, result), "has summary": bool(str(planning.summary(result)))}
