"""`PooledLikelihood`, with each exact marginalisation algorithm."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import gtorch
from cases import ACCURACY, brute_force, close, likelihood_of
from gtorch.likelihood.blocks import enumeration
from gtorch_protocols import Array, Dilution, Dorfman, Hypercube, InformativeDorfman, MasterPool, Overlapping, Standard


class ClosedFormPool(MasterPool):
    """Master pools, with a closed form for the marginal likelihood of a block that has one test."""

    def log_evidence(self, log_positive, log_negative, tests):
        if tests.result.shape[-1] > 1:
            return None
        log_all_negative = log_negative.sum(-1)
        true_positive = tests.sensitivity[:, 0] * -log_all_negative.expm1()
        false_positive = (1 - tests.specificity[:, 0]) * log_all_negative.exp()
        reads_positive = true_positive + false_positive
        return torch.where(tests.result[:, 0] == 1, reads_positive, 1 - reads_positive).log()


# For each algorithm: a model of a test, a schedule and a number of individuals that lead to it.
DESIGNS = {
    "nested": (Standard(), InformativeDorfman([4, 3, 1], "x1"), 8),
    "array": (Standard(), Array(3), 9),
    "nested counts": (Dilution(0.3), Dorfman(4), 8),
    "enumeration": (Dilution(0.3), Overlapping(), 7),
    "elimination": (Standard(), Hypercube(2, 3, retest=True), 11),
    "the protocol's shortcut": (ClosedFormPool(), MasterPool(4), 8),
}
ESTIMATED_ACCURACY = {"se": gtorch.Estimate(9, of=10), "sp": gtorch.Estimate(19, of=20)}


@dataclass
class Case:
    """A small data set, and some logits `(2, 3, individual)` at which to evaluate its likelihood."""

    data: gtorch.PooledData
    protocol: gtorch.Protocol
    logits: torch.Tensor

    def module(self, accuracy=ACCURACY):
        return gtorch.PooledLikelihood(self.data, protocol=self.protocol, **accuracy)

    def by_brute_force(self, eta):
        """Return the log-likelihood, and the statuses' posterior mean and covariance."""
        tests = self.data.to_frames()[1].groupby("test")
        pools = [list(members) for _, members in tests["person"]]
        exponent = getattr(self.protocol, "exponent", 0)

        def reads_positive(n_positive, size):
            return np.where(n_positive, 0.95 * (n_positive / size) ** exponent, 0.03)

        return brute_force(pools, tests["result"].first(), eta, reads_positive)


@pytest.fixture(params=DESIGNS)
def case(request, monkeypatch):
    algorithm = request.param
    protocol, schedule, n = DESIGNS[algorithm]
    if algorithm == "elimination":  # a block this small would otherwise be enumerated
        monkeypatch.setattr(enumeration, "MAX_UNITS", 0)
        monkeypatch.setattr(enumeration, "MAX_UNITS_ESTIMATED", 0)
    data = gtorch.simulate(protocol, [-1, 1], n, schedule=schedule, seed=1, **ACCURACY)
    assert algorithm in {
        batch.plan.algorithm.name for batch in likelihood_of(data, protocol, **ACCURACY).design.batches
    }
    logits = torch.tensor(np.random.default_rng(0).normal(-1.5, 1.5, (2, 3, n)))
    return Case(data, protocol, logits)


def test_its_value_and_posterior_equal_brute_force_in_any_batch_shape(case):
    likelihood = case.module()
    exact = [case.by_brute_force(eta) for eta in case.logits.flatten(0, 1).numpy()]
    assert likelihood(case.logits).shape == (2, 3)
    assert likelihood(case.logits[0, 0]).shape == ()
    close(likelihood(case.logits).flatten(), [loglik for loglik, _, _ in exact], 1e-10)
    close(likelihood.posterior(case.logits).flatten(0, 1), [mean for _, mean, _ in exact], 1e-10)


@pytest.mark.parametrize("shift", [0, -12, 8])
def test_the_fits_score_and_information_equal_brute_force_at_any_risk(case, shift):
    eta = case.logits[0, 0] + shift
    risk = eta.sigmoid().numpy()
    loglik, posterior_mean, posterior_covariance = case.by_brute_force(eta.numpy())
    evaluation = likelihood_of(case.data, case.protocol, **ACCURACY).evaluate(eta[None], True)
    close(evaluation.loglik, [loglik], 1e-9)
    close(evaluation.score[0], posterior_mean - risk, 1e-9)
    close(evaluation.information[0], np.diag(risk * (1 - risk)) - posterior_covariance, 1e-9)


def test_it_passes_gradcheck_and_gradgradcheck_in_the_logits_and_the_accuracy(case):
    with_known = case.module()
    with_estimated = case.module(ESTIMATED_ACCURACY)
    logits = case.logits[0, :2].requires_grad_()
    accuracy_logits = torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    for check in (gradcheck, gradgradcheck):
        assert check(with_known, logits, fast_mode=True)
        assert check(with_estimated, (logits, accuracy_logits), fast_mode=True)

    # With some algorithms, a fit takes a shorter way to the second derivatives.
    theta = torch.cat([logits[0], accuracy_logits]).detach()
    hessian = torch.autograd.functional.hessian(lambda vector: with_estimated(vector[:-2], vector[-2:]), theta)
    evaluation = likelihood_of(case.data, case.protocol, **ESTIMATED_ACCURACY).evaluate(theta[None], True)
    close(evaluation.information[0], -hessian, 1e-9)


def test_it_moves_with_to_and_keeps_its_precision(case):
    likelihood = case.module()
    in_float64 = likelihood(case.logits)
    assert torch.equal(likelihood.float()(case.logits), in_float64)
    assert likelihood(case.logits.float()).dtype == torch.float32
    with pytest.raises(gtorch.GtorchError, match=r"Move it with \.to"):
        likelihood(case.logits.to("meta"))
    assert likelihood.to("meta")(case.logits.to("meta")).device.type == "meta"


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_pickled_or_copied_module_has_the_same_value_and_separate_parameters(case, link):
    likelihood = gtorch.PooledLikelihood(case.data, protocol=case.protocol, link=link, **ESTIMATED_ACCURACY)
    list(likelihood.minibatches(4))  # the module keeps these too
    loglik = likelihood(case.logits)
    for duplicate in (pickle.loads(pickle.dumps(likelihood)), copy.deepcopy(likelihood)):
        assert torch.equal(duplicate(case.logits), loglik)
        with torch.no_grad():
            next(duplicate.parameters()).add_(1)
        assert not torch.equal(duplicate(case.logits), loglik)
        assert torch.equal(likelihood(case.logits), loglik)


def test_a_table_of_pools_has_a_logit_for_each_row():
    data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [3, 10], "result": [1, 0]}))
    logits = torch.tensor([-1.0, -2.0], dtype=torch.float64)
    negative = 1 / (1 + np.exp(logits.numpy()))
    first_pool_positive = 1 - negative[0] ** 3
    loglik = np.log(first_pool_positive) + 10 * np.log(negative[1])

    standard = gtorch.PooledLikelihood(data, se=1, sp=1)
    barely_diluted = gtorch.PooledLikelihood(data, protocol=Dilution(1e-12), se=1, sp=1)
    close(standard(logits), loglik, 1e-9)
    close(barely_diluted(logits), loglik, 1e-9)
    close(standard.posterior(logits), [(1 - negative[0]) / first_pool_positive, 0], 1e-12)
    assert gradgradcheck(barely_diluted, logits.requires_grad_())


def test_minibatches_are_whole_blocks_that_add_up_to_the_whole():
    data = gtorch.simulate(Dorfman(5), [-2, 1], 300, **ACCURACY)
    se = {"pool": gtorch.Estimate(9, of=10), "retest": gtorch.Estimate()}
    likelihood = gtorch.PooledLikelihood(data, se=se, sp=0.97)
    logits = torch.tensor(np.random.default_rng(0).normal(-2, 1, 300))
    minibatches = list(likelihood.minibatches(32))
    assert len(minibatches) == 10
    assert sorted(torch.cat([rows for rows, _ in minibatches]).tolist()) == list(range(300))
    assert all(len(rows) % 5 == 0 for rows, _ in minibatches)

    summed = sum(loglik(logits[rows]) for rows, loglik in minibatches)
    whole = likelihood(logits)
    (summed_gradient,) = torch.autograd.grad(summed, likelihood.parameters())
    (whole_gradient,) = torch.autograd.grad(whole, likelihood.parameters())
    close(summed.detach(), whole.detach(), 1e-9)
    close(summed_gradient, whole_gradient, 1e-9)


def test_training_a_linear_layer_finds_the_fits_estimates():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 1200, **ACCURACY)
    accuracy = {"se": gtorch.Estimate(90, of=100), "sp": 0.97}
    likelihood = gtorch.PooledLikelihood(data, **accuracy)
    layer = torch.nn.Linear(1, 1).double()
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.zeros_(layer.bias)
    x = torch.tensor(data.to_frames()[0][["x1"]].to_numpy())
    parameters = [*layer.parameters(), *likelihood.parameters()]
    optimiser = torch.optim.LBFGS(parameters, max_iter=99, line_search_fn="strong_wolfe")

    def evaluate_loss():
        optimiser.zero_grad()
        loss = -likelihood(layer(x).squeeze(-1))
        loss.backward()
        return loss

    optimiser.step(evaluate_loss)
    chosen = gtorch.fit(data, lam=0, **accuracy).at(0)
    close([layer.bias.item(), layer.weight.item()], chosen.coef, 1e-4)
    close([likelihood.estimates()["se"]], chosen.protocol_parameters()["estimate"], 1e-4)
    with pytest.raises(gtorch.GtorchError, match="squeeze"):
        likelihood(layer(x))
