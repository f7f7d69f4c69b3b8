"""Infections that are fitted side by side share a grid of λ that spans the grid each would have alone."""

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, close
from gtorch.optim import null_model, path
from gtorch.regression import model
from gtorch.results import shared_grid
from gtorch_protocols import Dorfman

COEF = {"common": [-1.5, 1.0, 0.0], "rare": [-3.0, 0.0, 0.5]}
OPTIONS = {
    "lasso": {},
    "adaptive": {"penalty_weights": "adaptive"},
    "groups": {"covariates": "bs(x1, df=4) + x2", "groups": "terms"},
}


@pytest.fixture(scope="module")
def data():
    return gtorch.simulate(Dorfman(4), COEF, 600, **ACCURACY)


@pytest.fixture
def solved_paths(monkeypatch):
    """A list that gains the grid of every path that is solved."""
    grids = []

    def note_and_solve(problem, lam):
        grids.append(lam)
        return path.solve_path(problem, lam)

    monkeypatch.setattr(model, "solve_path", note_and_solve)
    return grids


def assert_spans_each_grid_alone(fit, data, **options):
    alone = [gtorch.fit(data.only(name), **ACCURACY, **options).path["lam"].values for name in COEF]
    grid = np.geomspace(np.max(alone), np.min(alone), 25)
    close(fit.path["lam"], grid, rtol=1e-12)
    for name in COEF:
        expected = gtorch.fit(data.only(name), lam=grid, **ACCURACY, **options)
        close(fit[name].path["coef"], expected.path["coef"], 1e-12)


@pytest.mark.parametrize("penalty", OPTIONS)
def test_each_path_is_solved_once(penalty, data, solved_paths):
    fit = gtorch.fit(data, **ACCURACY, **OPTIONS[penalty])
    assert len(solved_paths) == len(COEF)
    assert_spans_each_grid_alone(fit, data, **OPTIONS[penalty])


def test_a_grid_that_begins_too_low_is_extended_as_it_would_be_alone(data, monkeypatch):
    def grid_with_a_low_top(problem, null):
        grid = null_model.default_grid(problem, null)
        return np.geomspace(grid[0] / 4, grid[-1], len(grid))

    monkeypatch.setattr(path, "default_grid", grid_with_a_low_top)
    monkeypatch.setattr(shared_grid, "default_grid", grid_with_a_low_top)
    fit = gtorch.fit(data, **ACCURACY)
    assert (fit.path["status"].isel(lam=0) == "nothing_selected").all()
    assert_spans_each_grid_alone(fit, data)


def test_an_infection_with_no_positives_has_no_say_in_the_grid():
    data = gtorch.simulate(Dorfman(4), {"common": [-1.5, 1.0], "absent": [-30, 0.0]}, 400, se=1, sp=1)
    fit = gtorch.fit(data, se=1, sp=1)
    close(fit.path["lam"], gtorch.fit(data.only("common"), se=1, sp=1).path["lam"], rtol=1e-12)
    assert (fit["absent"].path["status"] == "no_positives").all()


def test_with_nothing_penalised_the_grid_is_zero(data, solved_paths):
    fit = gtorch.fit(data, unpenalized=["x1", "x2"], **ACCURACY)
    assert fit.path["lam"].values.tolist() == [0]
    assert len(solved_paths) == len(COEF)
