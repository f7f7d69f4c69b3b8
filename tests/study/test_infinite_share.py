"""A study's share of infinite intervals, from records that are small enough to count."""

import numpy as np

from gtorch.optim.solution import Status
from gtorch.regression.coverage_measures import measure
from gtorch.regression.replicates import Plan
from gtorch.selective.methods.registry import METHODS


def test_infinite_intervals_are_counted_among_those_given():
    truth = {"null": 0.0, "real": 1.0}
    plan = Plan(list(truth), (METHODS["score"],), (1.0,), (), 0.95, "louis")
    lower = [[-np.inf, 0.5], [-1, 0.5], [np.nan, -np.inf], [np.nan, 0.2], [-np.inf, -np.inf]]
    upper = [[1, 2], [1, 2], [np.nan, np.inf], [np.nan, 3], [1, 1]]
    records = {name: np.stack([blank] * 5) for name, blank in plan.blank_record().items()}
    records["lower"][:, 0, 0] = lower
    records["upper"][:, 0, 0] = upper
    records["status"][:4] = Status.OK  # the last replicate failed

    assert measure(plan, truth, records)["infinite"].values.tolist() == [[[1 / 2, 1 / 4]]]
