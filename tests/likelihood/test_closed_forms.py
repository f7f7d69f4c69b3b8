"""Each closed form against autograd, which is the definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gtorch
from cases import ACCURACY, close, load
from gtorch.likelihood.links import get_link
from gtorch.likelihood.louis import ByAutograd, InClosedForm, has_closed_form
from gtorch.results.fit import store_of
from gtorch.results.multiplex import parts_of
from gtorch_protocols import Hierarchical, MasterPool


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_links_closed_form_equals_autograd(link):
    eta, own = torch.linspace(-30, 3, 200, dtype=torch.float64)[None], get_link(link)
    for found, expected in zip(
        own.expansion(eta.clone(), True), replace(own, closed_form=None).expansion(eta, True), strict=True
    ):
        close(found, expected, rtol=1e-10)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("case", ["master_m1", "master_m4", "dorfman", "three_stage", "halving"])
def test_the_nested_routes_closed_form_equals_autograd(case, link, weighted):
    accuracy = ACCURACY if case.startswith("master") else {}
    likelihood = store_of(gtorch.fit(load(case), lam=1e3, link=link, **accuracy)).live.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (3, likelihood.n_parameters)))
    theta[:, 0] -= 2
    assert_equals_autograd(likelihood, theta, rng, weighted)


@pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rates", [ACCURACY, {"se": 1, "sp": 1}], ids=["erring", "perfect"])
@pytest.mark.parametrize("sizes", [[1], [5], [4, 1], [7, 3, 1], [12, 6, 2]], ids=str)
def test_two_infections_closed_form_equals_autograd(sizes, rates, weighted):
    """The last pools are short, and the rows of θ run from rare to common and from exclusive to linked."""
    coef = {"A": [-2, 0.8], "B": [-2.5, -0.7]}
    schedule = Hierarchical(sizes) if len(sizes) > 1 else MasterPool(*sizes)
    data = gtorch.simulate(schedule, coef, 409, odds_ratio=4, **rates)
    likelihood = parts_of(gtorch.fit(data, joint=True, lam=1e3, **rates))[""].live.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (6, likelihood.n_parameters)))
    theta[:, 0] += torch.tensor([-2, -2, -2, -9, 1, -2])
    theta[:, -1] = torch.tensor([0, 1.5, -3, 2, 6, 20])
    assert_equals_autograd(likelihood, theta[:5], rng, weighted)
    (piece, *_), beyond = likelihood.batches, theta[5:]  # the log odds ratio is held at its largest
    assert not InClosedForm(piece, likelihood.link, beyond, True).hessian()[:, -1].any()


def assert_equals_autograd(likelihood, theta, rng, weighted):
    for piece in likelihood.batches:
        piece = replace(piece, weight=torch.tensor(rng.random(piece.plan.shape[1]))) if weighted else piece
        assert has_closed_form(piece)
        found, expected = (kind(piece, likelihood.link, theta, True) for kind in (InClosedForm, ByAutograd))
        close(found.evidence, expected.evidence, 1e-11)
        for name in ("score", "hessian", "block_scores", "posterior_mean"):
            close(getattr(found, name)(), getattr(expected, name)().detach(), 1e-9, 1e-9)
