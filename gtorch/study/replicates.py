"""A study's replicates, solved in step."""

from functools import partial

import numpy as np

from gtorch.regression.model import Engine
from gtorch.regression.replicates import Record, repeated
from gtorch.study.scenario import Scenario, draw, plan_of, posed


def replicates_in(scenario: Scenario, terms: list[str], seed: int, indices: range) -> Record:
    """Each replicate's intervals, by (replicate, method, rule, term)."""

    def made(index: int) -> tuple[Engine, np.random.Generator]:
        data, rng = draw(scenario, seed, index)
        return posed(scenario, data, terms, rng), rng

    return repeated(plan_of(scenario, terms), [partial(made, index) for index in indices])
