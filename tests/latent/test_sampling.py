"""The Gibbs sampler, made to take blocks whose exact answer is known."""

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, close
from gtorch.latent.routes import enumeration
from gtorch_protocols import Overlapping, Standard


class ByBlock(Standard):
    def log_likelihood(self, statuses, tests):
        return super().log_likelihood(statuses, tests)


@pytest.mark.parametrize("protocol", [Standard(), ByBlock()], ids=["outcome", "log_likelihood"])
def test_sampled_intervals_are_the_exact_ones_within_their_stated_error(protocol, monkeypatch):
    data = gtorch.simulate(Overlapping(), [-2.2, 1, 0], 350, **ACCURACY)

    def analyse():
        return gtorch.fit(data, protocol=protocol, lam=[4, 0], **ACCURACY).infer(["hybrid", "naive"])

    exact = analyse()
    monkeypatch.setattr(enumeration, "MAX_UNITS", 2)
    with pytest.warns(gtorch.GtorchWarning, match="were sampled"):
        sampled = analyse()
    assert (exact.attrs["evidence"], sampled.attrs["evidence"]) == ("exact", "sampled")
    assert ((sampled["mc_error"] > 0) == exact["selected"]).all()
    assert ((abs(sampled["estimate"] - exact["estimate"]) < 4 * sampled["mc_error"]) == exact["selected"]).all()
    close(sampled["sd"], exact["sd"], rtol=0.03)


def test_a_block_too_large_to_enumerate_is_sampled_by_its_seed_alone():
    matrix = np.random.default_rng(0).permuted(np.tile(np.arange(12)[:, None] < 3, 30), axis=0)
    data = gtorch.simulate(Overlapping(matrix), [-3, 1], 300, **ACCURACY)
    first, again, other = (gtorch.fit(data, lam=0, seed=seed, **ACCURACY) for seed in (1, 1, 2))
    assert first.path.identical(again.path) and first.path["loglik"].isnull().all()
    gap = abs(first.path["coef"] - other.path["coef"])
    assert ((gap > 0) & (gap < 6 * first.path["mc_error"])).all()
    assert first.test()["status"].values.ravel().tolist() == ["ok", "monte_carlo_error"]
