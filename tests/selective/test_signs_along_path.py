"""The batch of polyhedra along a path, against the polyhedral lemma at one λ at a time."""

import numpy as np
import pytest

import gtorch
from gtorch.selective.methods.registry import METHODS
from gtorch.selective.polyhedron import polyhedral_limits, sign_polyhedron

GRID = [60, 12, 5, 1]


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("name", ["shen", "polyhedral"])
def test_each_row_has_the_limits_of_its_own_polyhedron(name, l1_ratio):
    data = gtorch.simulate("individual", [-1, 1, -0.4, 0.2, 0], 300, se=1, sp=1)
    fit = gtorch.fit(data, se=1, sp=1, lam=GRID, l1_ratio=l1_ratio)
    first = fit.at(GRID[0]).selection()
    selections = [type(first)(first.context, first.request, row) for row in range(len(GRID))]
    assert len({selection.model.sum() for selection in selections}) > 2

    for selection, result in zip(selections, METHODS[name].batch(selections), strict=True):
        kept = np.flatnonzero(selection.model)
        lasso = selection.theta[kept]
        # With perfect individual tests, the complete and the observed information are the same.
        information = selection.information(selection.theta)[np.ix_(kept, kept)]
        ridge = selection.lam * np.diag(selection.context.problem.l2.numpy()[kept])
        if name == "shen":
            estimate = lasso + np.linalg.solve(information, selection.score(selection.theta)[kept])
            at_estimate = information
        else:
            estimate = selection.refit().theta[kept]
            at_estimate = selection.information(selection.refit().theta)[np.ix_(kept, kept)]
        polyhedron = sign_polyhedron(lasso, estimate, np.linalg.solve(information + ridge, at_estimate), kept > 0)
        contrasts = selection.weights[np.ix_(result.targets, kept)]
        expected = polyhedral_limits(polyhedron, estimate, np.linalg.inv(at_estimate), contrasts)
        np.testing.assert_allclose(1 / result.truncation_set, 1 / expected, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(result.polyhedron.A, polyhedron.A, atol=1e-6)
        np.testing.assert_allclose(result.polyhedron.b, polyhedron.b, atol=1e-6)
