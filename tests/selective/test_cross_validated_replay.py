"""The replay of cross-validation and of adaptive weights, against really refitting on tilted data."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gtorch
from gtorch.likelihood.perturbation import Perturbation, Perturbed
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.cross_validation import random_folds
from gtorch.optim.path import solve_path
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.events.splitting import Splitting
from gtorch.selective.methods.score.grid import ScoreGrids
from gtorch.selective.methods.score.perturbation import tilts_and_drifts, with_shares
from gtorch_protocols import Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

ACCURACY = {"se": 0.95, "sp": 0.98}
LAM = [40, 20, 10, 5, 2.5, 1]
N_FOLDS = 3
COEF = [-1.5, 0.6, 0.25, 0, 0]


def chosen(criterion, protocol=None, **options):
    data = gtorch.simulate(protocol or Dorfman(3), COEF, 900, seed=1, **ACCURACY)
    fit = gtorch.fit(data, lam=LAM, **ACCURACY, **options)
    return fit.at(5) if criterion is None else fit.choose(criterion, folds=N_FOLDS)


def score_line(selection):
    """Return the replay, and the line of the last term that was selected."""
    context, request = selection.context, selection.request
    target = [np.flatnonzero(selection.model)[-1]]
    needs = request.targets.needs[target]
    grids = context.shared(ScoreGrids).for_targets(request.targets.weights[target], needs)
    replay = Replay.for_request(context, request)
    tilt, drift = tilts_and_drifts(context, replay, grids, request.covariance)
    line = Lines(np.array([selection.row]), tilt, np.array([12.0]), needs, np.ones_like(needs), drift)
    return replay, with_shares(line, replay, grids)


def tilted_path(problem, likelihood, tilt, lam):
    noise = torch.tensor(tilt)
    tilted = replace(problem, likelihood=Perturbed(likelihood, Perturbation(noise, torch.zeros_like(noise))))
    return solve_path(with_adaptive_weights(tilted), np.array(lam, float))


def refitted_model(selection, line, t):
    """Do the whole selection again, with the likelihood itself, at t along the line."""
    problem = selection.context.unweighted_problem
    likelihood = problem.likelihood
    path = tilted_path(problem, likelihood, t * line.tilt[0], LAM)
    if selection.rule is None:
        return path.active[selection.row]
    if selection.rule == "aic":
        return path.active[np.argmin(path.active.sum(-1) - path.loglik)]

    fold_of_block = random_folds(problem, N_FOLDS, 0)
    deviance = []
    for fold, share in enumerate(line.folds):
        tilt = t * share.held_out_tilt[0, 0]
        training = likelihood.on_blocks(fold_of_block != fold)
        theta = tilted_path(problem, training, t * line.tilt[0] - tilt, np.multiply(LAM, 1 - 1 / N_FOLDS)).theta
        held_out = likelihood.on_blocks(fold_of_block == fold).loglik_of_all_blocks(torch.tensor(theta))
        deviance.append(-2 * (held_out.numpy() + theta @ tilt))
    mean = np.mean(deviance, 0)
    error = np.std(deviance, 0, ddof=1) / np.sqrt(N_FOLDS)  # the folds are of one size
    allowance = error[mean.argmin()] if selection.rule == "cv1se" else 0
    return path.active[np.argmax(mean <= mean.min() + allowance + 1e-8)]


@pytest.mark.parametrize(
    ("criterion", "options"),
    [
        ("cv", {}),
        (None, {"penalty_weights": "adaptive"}),
        pytest.param("cv1se", {}, marks=pytest.mark.slow),
        pytest.param("cv", {"l1_ratio": 0.5}, marks=pytest.mark.slow),
        pytest.param("aic", {"penalty_weights": "adaptive"}, marks=pytest.mark.slow),
        pytest.param("cv", {"penalty_weights": "adaptive"}, marks=pytest.mark.slow),
    ],
)
def test_the_set_ends_where_a_refit_changes_its_mind(criterion, options):
    selection = chosen(criterion, **options).selection()
    replay, line = score_line(selection)
    (intervals,) = replay.truncation_sets(line)
    ends = intervals[np.isfinite(intervals)]
    assert len(ends)
    # The replay is of second order, so its error grows with the distance.
    margins = 0.03 + 0.01 * ends**2
    for t in np.r_[ends - margins, ends + margins]:
        is_in_set = ((intervals[:, 0] < t) & (t < intervals[:, 1])).any()
        assert refitted_model(selection, line, t)[line.required[0]].all() == is_in_set, (t, intervals)


@pytest.mark.parametrize("criterion", ["cv", "cv1se"])
@pytest.mark.parametrize("options", [{}, {"penalty_weights": "adaptive"}, {"groups": "terms"}, {"randomize": 1.0}])
def test_at_the_observation_the_replay_makes_the_actual_choice(criterion, options):
    selection = chosen(criterion, MasterPool(2), **options).selection()
    replay, line = score_line(selection)
    (row,) = replay.cross_validated.chosen_rows(line, np.zeros(1, int), np.zeros(1))
    assert replay.rows[row] == selection.row


def test_following_the_path_agrees_with_solving_at_each_point():
    """With one column in each group, the group lasso is the lasso. Its replay shares no solver with the lasso's."""
    sets = []
    for options in ({}, {"groups": "terms"}):
        replay, line = score_line(chosen("cv", MasterPool(2), **options).selection())
        sets.append(replay.truncation_sets(line))
    np.testing.assert_allclose(*sets, atol=0.005)


def test_the_folds_shares_add_up_to_the_tilt():
    _, line = score_line(chosen("cv").selection())
    np.testing.assert_allclose(sum(share.held_out_tilt[:, 0] for share in line.folds), line.tilt, atol=1e-9)


def test_the_folds_of_a_randomised_fit_share_its_noise():
    noisy = chosen("cv", MasterPool(2), randomize=1.0).selection()
    replay, _ = score_line(noisy)
    likelihood = noisy.context.problem.likelihood
    shares = noisy.context.problem.randomization.by_fold(likelihood, N_FOLDS)
    for index, fold in enumerate(replay.cross_validated.folds):
        held_out = Perturbed(likelihood.on_blocks(replay.cross_validated.fold_of_block == index), shares[index])
        expected = held_out.evaluate(torch.tensor(fold.theta), information=True)
        for name in ("loglik", "score", "information"):
            np.testing.assert_allclose(getattr(fold, name), getattr(expected, name), atol=1e-8)


def test_splitting_meets_the_conditions_for_an_optimum():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((3, 20, 6))
    hessian = columns.mT @ columns
    linear_term = 5 * rng.standard_normal((3, 40, 6))
    weights = rng.exponential(4, linear_term.shape)
    theta = Splitting.of(hessian).solve(linear_term, weights, np.zeros_like(weights), linear_term)
    gradient = linear_term - theta @ hessian
    np.testing.assert_allclose(gradient[theta != 0], (weights * np.sign(theta))[theta != 0], atol=1e-3)
    assert (np.abs(gradient) <= weights + 1e-3).all()
