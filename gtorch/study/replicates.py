"""A study's replicates, solved in step."""

from functools import partial

import numpy as np

from gtorch.analysis.engine import Engine
from gtorch.analysis.repeats import Plan, Record, repeated
from gtorch.inference.fitted import Rule
from gtorch.study.scenario import Scenario, draw, posed


def replicates_in(scenario: Scenario, terms: list[str], seed: int, indices: range) -> Record:
    """Each replicate's intervals, by (replicate, method, rule, term)."""

    def made(index: int) -> tuple[Engine, np.random.Generator]:
        data, rng = draw(scenario, seed, index)
        return posed(scenario, data, terms, rng), rng

    rules = tuple(Rule.of(criterion) for criterion in scenario.choose)
    plan = Plan(terms, tuple(scenario.method), tuple(scenario.at), rules, scenario.level, scenario.covariance)
    return repeated(plan, [partial(made, index) for index in indices])
