"""The tuned kernels of the replay and of the pivots, against plain calculations, alone and in company."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import special

import gtorch
from cases import ACCURACY, close, people, pooled
from gtorch.optim.batched import run_in_step
from gtorch.roots import find_increasing_root, find_root_near
from gtorch.selective import truncated_normal
from gtorch.selective.events import homotopy
from gtorch.selective.events.envelope import Pieces, lower_envelopes
from gtorch.selective.events.homotopy import SweptExpansions
from gtorch.selective.events.lasso_event import lasso_truncation_sets
from gtorch.selective.events.lines import Lines
from simulated_device import simulated_gpu


def value_of(pieces, coefficients, function, x):
    of_function = pieces.function == function
    quadratic = pieces.quadratic[of_function][torch.searchsorted(pieces.start[of_function], x, right=True) - 1]
    constant, linear, square = coefficients[quadratic].T
    return constant + x * (linear + x * square)


@pytest.mark.parametrize("kind", ["quadratic", "linear", "tied"])
def test_the_tournament_gives_the_minimum_at_every_point(kind):
    rng = np.random.default_rng(0)
    n_functions = [8, 1, 5, 3]
    functions = [8 * envelope + index for envelope, count in enumerate(n_functions) for index in range(count)]
    starts = [np.unique(np.r_[0, rng.integers(0, 20, rng.integers(5)) / 20]) for _ in functions]
    function = torch.tensor(np.repeat(functions, [len(start) for start in starts]))
    pieces = Pieces(function, torch.tensor(np.concatenate(starts)), torch.arange(len(function)))
    coefficients = torch.tensor(rng.standard_normal((len(function), 3)) * [1, 4, 0 if kind == "linear" else 4])
    if kind == "tied":
        coefficients = coefficients[rng.integers(0, 3, len(function))]

    envelopes = lower_envelopes(pieces, coefficients, n_rounds=3, n_envelopes=4)
    x = torch.linspace(1e-4, 1 - 1e-4, 500, dtype=torch.float64)
    for envelope, count in enumerate(n_functions):
        every_value = [value_of(pieces, coefficients, 8 * envelope + index, x) for index in range(count)]
        close(value_of(envelopes, coefficients, envelope, x), torch.stack(every_value).amin(0), 1e-12)


def orthogonal_lasso(seed, n_lam, n_lines, ridge=0.0):
    """Expansions whose solution is a soft threshold, and lines on which the first term must be selected."""
    rng = np.random.default_rng(seed)
    score_at_zero = np.r_[4.0, rng.standard_normal(4) * 2]
    l1 = np.geomspace(3, 0.3, n_lam)[:, None] * np.ones(5)
    theta = np.sign(score_at_zero) * (np.abs(score_at_zero) - l1).clip(min=0) / (1 + ridge)
    expansions = SweptExpansions.about(
        theta,
        loglik=theta @ score_at_zero - (theta**2).sum(-1) / 2,
        score=score_at_zero - theta,
        information=np.tile(np.eye(5), (n_lam, 1, 1)),
        l1=l1,
        l2=np.full_like(l1, ridge),
    )
    required = np.tile(np.arange(5) == 0, (n_lines, 1))
    tilt = rng.standard_normal((n_lines, 5))
    return expansions, Lines(rng.integers(0, n_lam, n_lines), tilt, np.full(n_lines, 9.0), required, required | True)


@pytest.mark.parametrize("cost", [None, 2.0])
def test_a_truncation_set_does_not_depend_on_its_company(cost, monkeypatch):
    problems = [orthogonal_lasso(0, 9, 3), orthogonal_lasso(1, 1, 1), orthogonal_lasso(2, 4, 6, ridge=0.5)]
    searches = [partial(lasso_truncation_sets, *problem, cost) for problem in problems]
    alone = [search() for search in searches]
    monkeypatch.setattr(homotopy, "LEAST_NUMBERS_TO_DROP", 0)
    for batch_numbers in (homotopy.MAX_BATCH_NUMBERS, 100):
        monkeypatch.setattr(homotopy, "MAX_BATCH_NUMBERS", batch_numbers)
        for in_company, expected in zip(run_in_step(searches), alone, strict=True):
            np.testing.assert_allclose(in_company, expected, rtol=1e-13)


def test_the_homotopy_follows_a_soft_threshold():
    expansions, lines = orthogonal_lasso(3, 4, 20, ridge=0.5)
    segments = homotopy.follow(expansions, lines, keep_fits=True)
    line = segments.line.numpy()
    t = (segments.start + segments.stop(torch.tensor(lines.reach))).numpy() / 2
    score = ((expansions.score * expansions.scale) + expansions.theta / expansions.scale)[0] + t[:, None] * lines.tilt[
        line
    ]
    l1 = (expansions.l1 * expansions.scale)[lines.row[line]]
    theta = np.sign(score) * (np.abs(score) - l1).clip(min=0) / 1.5

    close(segments.theta.numpy() + (t - segments.start.numpy())[:, None] * segments.velocity.numpy(), theta, 1e-12)
    close(np.vecdot(segments.loglik.numpy(), t[:, None] ** [0, 1, 2]), np.vecdot(score - theta / 2, theta), 1e-11)
    assert (segments.model_size.numpy() == (theta != 0).sum(-1)).all()
    assert (segments.in_event.numpy() == (theta[:, 0] != 0)).all()


@pytest.mark.parametrize("rule", ["aic", pytest.param("cv", marks=pytest.mark.slow)])
def test_the_replay_runs_on_the_fits_device(rule):
    def truncation_set(device):
        fitted = gtorch.fit(pooled(people()), lam=[6, 3, 1], device=device, **ACCURACY)
        selection = fitted.choose(rule).selection()
        return selection.truncation_set(selection.refit())

    with simulated_gpu() as gpu:
        on_device = truncation_set("cuda")
    assert gpu.launches
    np.testing.assert_allclose(on_device, truncation_set("cpu"), atol=1e-8)


@pytest.mark.parametrize("shape", [np.arcsinh, np.tanh, np.cbrt, np.sign, lambda x: x**3 + x])
def test_the_secant_search_finds_what_the_bracketed_one_does(shape):
    roots = np.array([-50, -9.9, -1, 0, 0.3, 7, 50])
    bound = np.full(len(roots), 10.0)
    found_roots = find_root_near(lambda some: lambda x: shape(x - roots[some]), 0 * bound, bound / 10, bound)
    close(found_roots, find_increasing_root(lambda x: shape(x - roots), -bound, bound), 1e-9)


def test_only_a_function_that_is_nan_has_a_root_that_is():
    roots = np.array([np.nan, 1.0])
    found_roots = find_root_near(lambda some: lambda x: x - roots[some], np.zeros(2), np.ones(2), np.full(2, 10.0))
    close(found_roots, roots, 1e-12, equal_nan=True)


@pytest.mark.parametrize("cap", [None, np.array([10.0, 3.0, 10.0])])
def test_limits_do_not_depend_on_company_or_padding(cap):
    sets = np.array([[[-np.inf, np.inf], [0, 0]], [[-np.inf, -4], [-0.02, 3]], [[-1e-5, 0.4], [0, 0]]])
    in_company = np.array(truncated_normal.interval(sets, 0.95, cap))
    for case, n_intervals in enumerate([1, 2, 1]):
        alone = truncated_normal.interval(sets[[case], :n_intervals], 0.95, None if cap is None else cap[[case]])
        assert (np.ravel(alone) == in_company[:, case]).all()
    if cap is None:
        close(in_company[:, 0], special.ndtri([0.025, 0.975]), 1e-11)


def test_no_cases_give_no_limits():
    assert np.shape(truncated_normal.interval(np.empty((0, 1, 2)), 0.95)) == (2, 0)
    assert truncated_normal.p_value(np.empty((0, 1, 2)), np.empty(0)).shape == (0,)
