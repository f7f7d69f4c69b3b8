"""Each closed form against autograd, which is the definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gtorch
from cases import ACCURACY, close, load
from gtorch.latent.derivatives import ByAutograd, InClosedForm, has_closed_form
from gtorch.latent.links import get_link
from gtorch.results.fit import answers_of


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
    likelihood = answers_of(gtorch.fit(load(case), lam=1e3, link=link, **accuracy)).live.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (3, likelihood.n_parameters)))
    theta[:, 0] -= 2
    for piece in likelihood.pieces:
        piece = replace(piece, weight=torch.tensor(rng.random(piece.batch.shape[1]))) if weighted else piece
        assert has_closed_form(piece)
        found, expected = (kind(piece, likelihood.link, theta, True) for kind in (InClosedForm, ByAutograd))
        close(found.evidence, expected.evidence, 1e-11)
        for name in ("score", "hessian", "block_scores", "posterior_mean"):
            close(getattr(found, name)(), getattr(expected, name)().detach(), 1e-9, 1e-9)
