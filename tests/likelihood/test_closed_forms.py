"""Each closed-form derivative against autograd, which is the definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gtorch
from cases import ACCURACY, close, load
from gtorch.likelihood.links import get_link
from gtorch.likelihood.louis import ByAutograd, InClosedForm, has_closed_form
from gtorch.results.fit import store_of
from gtorch.results.multiplex import stores_of
from gtorch_protocols import Hierarchical, MasterPool


def assert_equals_autograd(likelihood, theta, rng, weighted):
    """Compare the two ways on every batch, with random weights for the blocks if `weighted`."""
    for batch in likelihood.design.batches:
        if weighted:
            batch = replace(batch, weight=torch.tensor(rng.random(len(batch.plan.blocks))))
        assert has_closed_form(batch)
        closed_form = InClosedForm(batch, likelihood.link, theta, True)
        autograd = ByAutograd(batch, likelihood.link, theta, True)
        close(closed_form.log_marginal, autograd.log_marginal, 1e-11)
        for quantity in ("score", "hessian", "block_scores", "e_step"):
            close(getattr(closed_form, quantity)(), getattr(autograd, quantity)().detach(), 1e-9, 1e-9)


@pytest.mark.parametrize("name", ["logit", "cloglog"])
def test_a_links_closed_form_equals_autograd(name):
    eta = torch.linspace(-30, 3, 200, dtype=torch.float64)[None]
    link = get_link(name)
    closed_form = link.expansion(eta.clone(), True)
    autograd = replace(link, closed_form=None).expansion(eta, True)
    for actual, expected in zip(closed_form, autograd, strict=True):
        close(actual, expected, rtol=1e-10)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("case", ["master_m1", "master_m4", "dorfman", "three_stage", "halving"])
def test_the_closed_form_for_nested_pools_equals_autograd(case, link, weighted):
    accuracy = ACCURACY if case.startswith("master") else {}
    likelihood = store_of(gtorch.fit(load(case), lam=1e3, link=link, **accuracy)).regression.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (3, likelihood.layout.size)))
    theta[:, 0] -= 2
    assert_equals_autograd(likelihood, theta, rng, weighted)


@pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("accuracy", [ACCURACY, {"se": 1, "sp": 1}], ids=["imperfect", "perfect"])
@pytest.mark.parametrize("sizes", [[1], [5], [4, 1], [7, 3, 1], [12, 6, 2]], ids=str)
def test_the_closed_form_for_two_infections_equals_autograd(sizes, accuracy, weighted):
    """The last pools are short, and the rows of θ run from rare to common and from exclusive to linked."""
    coef = {"A": [-2, 0.8], "B": [-2.5, -0.7]}
    schedule = Hierarchical(sizes) if len(sizes) > 1 else MasterPool(*sizes)
    data = gtorch.simulate(schedule, coef, 409, odds_ratio=4, **accuracy)
    likelihood = stores_of(gtorch.fit(data, joint=True, lam=1e3, **accuracy)).first.regression.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (6, likelihood.layout.size)))
    theta[:, 0] += torch.tensor([-2, -2, -2, -9, 1, -2])  # the first infection's intercept
    theta[:, -1] = torch.tensor([0, 1.5, -3, 2, 6, 20])  # the log odds ratio
    assert_equals_autograd(likelihood, theta[:5], rng, weighted)

    # The last row's log odds ratio is held at its limit, and so has no derivative.
    beyond_the_limit = InClosedForm(likelihood.design.batches[0], likelihood.link, theta[5:], True)
    assert not beyond_the_limit.hessian()[:, -1].any()
