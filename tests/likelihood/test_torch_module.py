"""`PooledLikelihood`, on each exact route."""

import numpy as np
import pandas as pd
import pytest
import torch
from test_protocols import OnePool
from torch.autograd import gradcheck, gradgradcheck

import gtorch
from cases import ACCURACY, brute_force, close, likelihood_of
from gtorch.likelihood.blocks import enumeration
from gtorch_protocols import Array, Dilution, Dorfman, Hypercube, InformativeDorfman, MasterPool, Overlapping, Standard

ALGORITHMS = {
    "nested": (Standard(), InformativeDorfman([4, 3, 1], "x1"), 8),
    "array": (Standard(), Array(3), 9),
    "nested counts": (Dilution(0.3), Dorfman(4), 8),
    "enumeration": (Dilution(0.3), Overlapping(), 7),
    "elimination": (Standard(), Hypercube(2, 3, retest=True), 11),
    "the protocol's shortcut": (OnePool(), MasterPool(4), 8),
}


@pytest.fixture(params=ALGORITHMS)
def case(request, monkeypatch):
    protocol, schedule, n = ALGORITHMS[request.param]
    if request.param == "elimination":
        monkeypatch.setattr(enumeration, "MAX_UNITS", 0)
        monkeypatch.setattr(enumeration, "MAX_UNITS_ESTIMATED", 0)
    data = gtorch.simulate(protocol, [-1, 1], n, schedule=schedule, seed=1, **ACCURACY)
    assert request.param in {piece.plan.algorithm.name for piece in likelihood_of(data, protocol, **ACCURACY).batches}
    return data, protocol, torch.tensor(np.random.default_rng(0).normal(-1.5, 1.5, (2, 3, n)))


def by_brute_force(data, protocol, eta):
    tests, exponent = data.to_frames()[1].groupby("test"), getattr(protocol, "exponent", 0)
    pools, results = [list(own) for _, own in tests["person"]], tests["result"].first()
    return brute_force(pools, results, eta, lambda k, m: np.where(k, 0.95 * (k / m) ** exponent, 0.03))


def test_its_value_and_posterior_are_brute_forces_in_any_batch_shape(case):
    data, protocol, logits = case
    likelihood = gtorch.PooledLikelihood(data, protocol=protocol, **ACCURACY)
    right = [by_brute_force(data, protocol, eta) for eta in logits.flatten(0, 1).numpy()]
    assert likelihood(logits).shape == (2, 3) and likelihood(logits[0, 0]).shape == ()
    close(likelihood(logits).flatten(), [own[0] for own in right], 1e-10)
    close(likelihood.posterior(logits).flatten(0, 1), [own[1] for own in right], 1e-10)


@pytest.mark.parametrize("shift", [0, -12, 8])
def test_the_engines_information_is_brute_forces_at_any_risk(case, shift):
    data, protocol, logits = case
    eta = logits[0, 0] + shift
    value, mean, covariance = by_brute_force(data, protocol, eta.numpy())
    found, risk = likelihood_of(data, protocol, **ACCURACY).evaluate(eta[None], True), eta.sigmoid().numpy()
    close(found.loglik, [value], 1e-9)
    close(found.score[0], mean - risk, 1e-9)
    close(found.information[0], np.diag(risk * (1 - risk)) - covariance, 1e-9)


def test_it_passes_gradcheck_and_gradgradcheck_in_the_logits_and_the_accuracy(case):
    data, protocol, logits = case
    estimated = {"se": gtorch.Estimate(9, of=10), "sp": gtorch.Estimate(19, of=20)}
    known, unknown = (gtorch.PooledLikelihood(data, protocol=protocol, **own) for own in (ACCURACY, estimated))
    logits, rates = logits[0, :2].requires_grad_(), torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    for check in (gradcheck, gradgradcheck):
        assert check(known, logits, fast_mode=True) and check(unknown, (logits, rates), fast_mode=True)
    # The engine takes a shorter way to the second derivatives on some routes.
    theta = torch.cat([logits[0], rates]).detach()
    hessian = torch.autograd.functional.hessian(lambda own: unknown(own[:-2], own[-2:]), theta)
    close(likelihood_of(data, protocol, **estimated).evaluate(theta[None], True).information[0], -hessian, 1e-9)


def test_it_moves_with_to_and_keeps_its_precision(case):
    data, protocol, logits = case
    likelihood = gtorch.PooledLikelihood(data, protocol=protocol, **ACCURACY)
    before = likelihood(logits)
    assert torch.equal(likelihood.float()(logits), before) and likelihood(logits.float()).dtype == torch.float32
    with pytest.raises(gtorch.GtorchError, match=r"Move it with \.to"):
        likelihood(logits.to("meta"))
    assert likelihood.to("meta")(logits.to("meta")).device.type == "meta"


def test_a_table_of_pools_has_a_logit_for_each_row():
    data = gtorch.PooledData.from_pools(pd.DataFrame({"size": [3, 10], "result": [1, 0]}))
    logits, chance = torch.tensor([-1.0, -2.0], dtype=torch.float64), 1 / (1 + np.exp([-1.0, -2.0]))
    plain, diluted = (gtorch.PooledLikelihood(data, protocol=own, se=1, sp=1) for own in (None, Dilution(1e-12)))
    close([plain(logits), diluted(logits)], [np.log(1 - chance[0] ** 3) + 10 * np.log(chance[1])] * 2, 1e-9)
    close(plain.posterior(logits), [(1 - chance[0]) / (1 - chance[0] ** 3), 0], 1e-12)
    assert gradgradcheck(diluted, logits.requires_grad_())


def test_minibatches_are_whole_blocks_that_add_up_to_the_whole():
    data = gtorch.simulate(Dorfman(5), [-2, 1], 300, **ACCURACY)
    likelihood = gtorch.PooledLikelihood(
        data, se={"pool": gtorch.Estimate(9, of=10), "retest": gtorch.Estimate()}, sp=0.97
    )
    logits, parts = torch.tensor(np.random.default_rng(0).normal(-2, 1, 300)), list(likelihood.minibatches(32))
    assert sorted(torch.cat([people for people, _ in parts]).tolist()) == list(range(300)) and len(parts) == 10
    assert all(len(people) % 5 == 0 for people, _ in parts)
    totals = [sum(part(logits[people]) for people, part in parts), likelihood(logits)]
    close(*(own.detach() for own in totals), 1e-9)
    close(*(torch.autograd.grad(own, likelihood.parameters())[0] for own in totals), 1e-9)


def test_training_a_linear_layer_finds_the_fits_estimates():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 1200, **ACCURACY)
    options = {"se": gtorch.Estimate(90, of=100), "sp": 0.97}
    likelihood, layer = gtorch.PooledLikelihood(data, **options), torch.nn.Linear(1, 1).double()
    torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
    x = torch.tensor(data.to_frames()[0][["x1"]].to_numpy())
    optimiser = torch.optim.LBFGS(
        [*layer.parameters(), *likelihood.parameters()], max_iter=99, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        (value := -likelihood(layer(x).squeeze(-1))).backward()
        return value

    optimiser.step(loss)
    chosen = gtorch.fit(data, lam=0, **options).at(0)
    close([layer.bias.item(), layer.weight.item()], chosen.coef, 1e-4)
    close([likelihood.estimates()["se"]], chosen.protocol_parameters()["estimate"], 1e-4)
    with pytest.raises(gtorch.GtorchError, match="squeeze"):
        likelihood(layer(x))
