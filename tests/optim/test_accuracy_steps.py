"""Newton's method with an estimated Se or Sp near 1, where plain steps creep."""

import pytest
import torch
from scipy.optimize import minimize

import gtorch
from cases import close
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Dorfman
from simulated_device import simulated_gpu

MOST_EVALUATIONS = 20


def likelihood_of(true_sp):
    """Its parameters are an intercept, a slope and the logit of Sp."""
    data = gtorch.simulate(Dorfman(4), [-2.5, 0.8], 2000, se=0.95, sp=true_sp)
    return build_regression(data, FitOptions(se=0.95, sp=gtorch.Estimate(100, of=100))).likelihood


def climb(likelihood, start, monkeypatch):
    """Return the maximum, having checked that it took few evaluations."""
    calls = []
    evaluate = MarginalLikelihood.evaluate
    monkeypatch.setattr(MarginalLikelihood, "evaluate", lambda *arguments: calls.append(1) or evaluate(*arguments))
    start = torch.tensor([start], dtype=torch.float64)
    solution = proximal_newton(likelihood, no_penalty(torch.ones_like(start, dtype=torch.bool)), start)
    assert solution.status[0] == Status.OK
    assert 0 < len(calls) <= MOST_EVALUATIONS
    return solution.theta[0]


@pytest.mark.parametrize("start", [LOGIT_WALL + 1e-5, 11.0])
def test_an_accuracy_comes_back_from_near_its_wall(start, monkeypatch):
    likelihood = likelihood_of(true_sp=0.985)
    theta = climb(likelihood, [-2.5, 0.8, start], monkeypatch)

    def loss(point):
        evaluation = likelihood.evaluate(torch.tensor(point)[None])
        return -evaluation.loglik.item(), -evaluation.score[0].numpy()

    close(theta, minimize(loss, [-2.5, 0.8, 4.0], jac=True, tol=1e-7).x, 1e-5)


def test_an_accuracy_of_1_reaches_its_wall(monkeypatch):
    theta = climb(likelihood_of(true_sp=1), [-2.5, 0.8, 3.3], monkeypatch)
    assert LOGIT_WALL < theta[-1] < LOGIT_WALL + 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
def test_a_joint_fit_with_estimated_accuracy_is_the_same_on_a_device():
    data = gtorch.simulate(Dorfman(4), {"A": [-2, 0.8], "B": [-2.5, 0.5]}, 400, se=0.95, sp=1)
    options = {"se": gtorch.Estimate(95, of=100), "sp": gtorch.Estimate(100, of=100), "joint": True, "lam": 1}
    with simulated_gpu():
        on_device = gtorch.fit(data, device="cuda", **options)
    close(on_device.path["coef"], gtorch.fit(data, **options).path["coef"], 1e-9)
