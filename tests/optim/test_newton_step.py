"""The lasso's tuned Newton step is the plain one that every penalty has."""

import pytest
import torch

from cases import close
from gtorch.optim.penalties.elastic_net import ElasticNet
from gtorch.optim.penalties.penalty import Penalty


@pytest.mark.parametrize("shift", [3.0, 0.0, -2.0], ids=["well conditioned", "nearly singular", "indefinite"])
def test_the_tuned_step_is_the_plain_one(shift):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(200, *shape, generator=generator, dtype=torch.float64)

    x = normal(6, 7)
    information = x @ x.mT + shift * torch.eye(6)
    theta = normal(6) * (normal(6) > 0)
    score = 2 * normal(6)
    l1 = normal(6).abs() * (normal(6) > -1)
    is_held = (normal(6) > 1) & ((theta == 0) | (l1 == 0))
    penalty = ElasticNet(l1=l1, l2=normal(6).relu(), free=~is_held)

    tuned = penalty.newton_step(theta, score, information)
    plain = Penalty.newton_step(penalty, theta, score, information)
    close(tuned.step, plain.step, atol=1e-9, rtol=1e-9)
    close(tuned.kkt_residual, plain.kkt_residual, atol=1e-14)
    assert torch.equal(theta + tuned.step == 0, theta + plain.step == 0)
    assert not tuned.step[is_held].any()
