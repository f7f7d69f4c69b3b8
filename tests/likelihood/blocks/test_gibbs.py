"""The Gibbs sampler, made to take blocks whose exact answer is known."""

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, ByBlock, close
from gtorch.likelihood.blocks import elimination, enumeration
from gtorch_protocols import Hypercube, Overlapping, Standard


@pytest.mark.parametrize("protocol", [Standard(), ByBlock()], ids=["outcome", "log_likelihood"])
@pytest.mark.slow
def test_sampled_intervals_are_the_exact_ones_within_their_stated_error(protocol, monkeypatch):
    data = gtorch.simulate(Overlapping(), [-2.2, 1, 0], 350, **ACCURACY)

    def analyse():
        return gtorch.fit(data, protocol=protocol, lam=[4, 0], **ACCURACY).infer(["hybrid", "naive"])

    exact = analyse()
    monkeypatch.setattr(enumeration, "MAX_UNITS", 2)
    monkeypatch.setattr(elimination, "MAX_STEPS", 0)
    with pytest.warns(gtorch.GtorchWarning, match="were sampled"):
        sampled = analyse()

    assert exact.attrs["evidence"] == "exact"
    assert sampled.attrs["evidence"] == "sampled"
    assert ((sampled["mc_error"] > 0) == exact["selected"]).all()
    is_within_error = abs(sampled["estimate"] - exact["estimate"]) < 4 * sampled["mc_error"]
    assert (is_within_error == exact["selected"]).all()
    close(sampled["sd"], exact["sd"], rtol=0.03, equal_nan=True)  # a term that was not selected has none


def test_a_block_too_large_to_enumerate_is_sampled_by_its_seed_alone():
    # Each of 40 individuals is in 3 of 18 pools.
    membership = np.random.default_rng(0).permuted(np.tile(np.arange(18)[:, None] < 3, 40), axis=0)
    data = gtorch.simulate(Overlapping(membership), [-3, 1], 400, **ACCURACY)
    first = gtorch.fit(data, lam=0, seed=1, **ACCURACY)
    same_seed = gtorch.fit(data, lam=0, seed=1, **ACCURACY)
    other_seed = gtorch.fit(data, lam=0, seed=2, **ACCURACY)

    assert first.path.identical(same_seed.path)
    assert first.path["loglik"].isnull().all()
    difference = abs(first.path["coef"] - other_seed.path["coef"])
    assert ((difference > 0) & (difference < 6 * first.path["mc_error"])).all()
    assert first.test()["status"].values.ravel().tolist() == ["ok", "monte_carlo_error"]


@pytest.mark.parametrize("protocol", [Standard(), ByBlock()], ids=str)
@pytest.mark.slow
def test_a_sampled_prevalence_and_sensitivity_are_the_exact_ones_within_their_error(protocol, monkeypatch):
    data = gtorch.simulate(Hypercube(3, 3), [-3.2], 540, se=0.9, sp=0.97)

    def prevalence_and_sensitivity(protocol):
        options = {"se": gtorch.Estimate(), "sp": 0.97, "protocol": protocol}
        fit = gtorch.fit(data, [], lam=0, **options)
        return gtorch.prevalence(data, **options), fit.at(0).protocol_parameters()

    exact, exact_sensitivity = prevalence_and_sensitivity(Standard())
    monkeypatch.setattr(elimination, "MAX_STEPS", 0)
    sampled, sampled_sensitivity = prevalence_and_sensitivity(protocol)

    assert "mc_error" not in exact
    assert 0 < sampled["mc_error"] < 0.02 * exact["estimate"]
    close(sampled["estimate"], exact["estimate"], 4 * sampled["mc_error"].item())
    close([sampled["lower"], sampled["upper"]], [exact["lower"], exact["upper"]], rtol=0.03)
    close(sampled_sensitivity["estimate"], exact_sensitivity["estimate"], 0.1 * exact_sensitivity["sd"].item())


@pytest.mark.slow
def test_the_samplers_stated_error_is_its_real_error(monkeypatch):
    data = gtorch.simulate(Hypercube(), [-4.2, 1], 810, **ACCURACY)
    exact = gtorch.fit(data, lam=0, **ACCURACY).path["coef"]
    monkeypatch.setattr(elimination, "MAX_STEPS", 0)
    paths = [gtorch.fit(data, lam=0, seed=seed, **ACCURACY).path for seed in range(6)]
    standardised_errors = np.array([(path["coef"] - exact) / path["mc_error"] for path in paths])
    assert 0.3 < np.sqrt(np.mean(standardised_errors**2)) < 2
