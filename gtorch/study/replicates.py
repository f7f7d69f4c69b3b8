"""Simulating some of a study's replicates, and solving them as one batch."""

from functools import partial

import numpy as np

from gtorch.regression.model import Regression
from gtorch.regression.replicates import Record, repeated
from gtorch.study.scenario import Scenario, build_replicate, draw, plan_of


def replicates_in(scenario: Scenario, terms: list[str], seed: int, indices: range) -> Record:
    """Return the intervals of the replicates with these indices, by (replicate, method, rule, term)."""
    # Each is made only when the batch has room for it, and an error in making it counts against it alone.
    makers = [partial(_make_replicate, scenario, terms, seed, index) for index in indices]
    return repeated(plan_of(scenario, terms), makers)


def _make_replicate(
    scenario: Scenario, terms: list[str], seed: int, index: int
) -> tuple[Regression, np.random.Generator]:
    """Return a replicate's fit, ready to solve, and the generator for the rest of its analysis."""
    data, rng = draw(scenario, seed, index)
    return build_replicate(scenario, data, terms, rng), rng
